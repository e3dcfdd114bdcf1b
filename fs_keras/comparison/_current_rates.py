"""The prices that a model started from, and those that a `max_change` would give."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import deferred_warnings, warn
from fs_keras.models.core._fitted import Fitted, Priced
from fs_keras.models.tariff._from_current import within
from fs_keras.models.tariff._rating_tables import Tables
from fs_keras.portfolio import Portfolio

_SAME_PRICES = 0.01


def current_prices(fit: Priced, book: Portfolio) -> Array | None:
    """Return what the policies pay today, or None unless every member has current rates."""
    return _summed(fit, book, None)


def starts_from(fit: Priced, book: Portfolio, rival: Array) -> bool:
    """Say whether the model's current rates are the rival's prices, and warn if they are others."""
    if (current := current_prices(fit, book)) is None:
        return False
    difference = np.mean(np.abs(current * rival.sum() / current.sum() / rival - 1))
    if difference > _SAME_PRICES:
        warn(
            "The model started from other prices than those that it is reviewed against. They "
            f"differ by {difference:.0%} on average, and that is part of every change shown here. "
            "`max_change` bounds only the change from the model's own start."
        )
    return bool(difference <= _SAME_PRICES)


def bounded_prices(fit: Priced, book: Portfolio, most: float) -> Array | None:
    """Return the prices of revised tariffs, with their changes bounded on this book."""
    shared = len(fit.current_columns) < sum(bool(m.roles.current) for m in fit.members.values())
    is_revised = all(map(_revised, fit.members.values()))
    return _summed(fit, book, most) if is_revised and not shared else None


def _summed(fit: Priced, book: Portfolio, most: float | None) -> Array | None:
    frame, years, prices = fit.frame(book), book.exposure.to_numpy(), dict[tuple, Array]()
    for (peril, member), holds in zip(
        fit.members.items(), fit.holders(frame).values(), strict=True
    ):
        if member.roles.current is None and not _revised(member):
            return None
        # A column that several perils share is the price of them all.
        price = prices.setdefault(
            (member.roles.current or peril, not member.roles.current), 0 * years
        )
        with deferred_warnings():  # pricing the book has given them
            price[holds] = (
                _of_member(member, frame[holds], years[holds], most) if holds.any() else 0
            )
    return np.sum([*prices.values()], axis=0)


def _revised(fit: Fitted) -> dict[str, Tables]:
    found = {name: part.predictor for name, part in fit.trained.components.items()}
    return found if all(getattr(tables, "current_rate", None) for tables in found.values()) else {}


def _of_member(fit: Fitted, frame: pd.DataFrame, years: Array, most: float | None) -> Array:
    known = years * np.exp(sum(fit.roles.offsets_in(frame).values()))
    if not (parts := _revised(fit)):
        return known
    codes = fit.roles.widened(fit.encode(frame), fit.trained_features)
    rate = np.prod([tables.current_rate or 1 for tables in parts.values()])
    before = rate * known * np.exp(sum(tables.before.log_mean(codes) for tables in parts.values()))
    if most is None:
        return before
    tables = {name: part.tables for name, part in parts.items()}
    found = within(tables, fit.roles, fit.trained_features, codes, known, most)
    after = known * np.exp(sum(replace(parts[n], tables=found[n]).log_mean(codes) for n in parts))
    return after * before.sum() / after.sum()
