"""Dislocation: who pays more, why, and what a cap on changes costs."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import optimize

from fs_keras._common import Array
from fs_keras.comparison._lift import gini_table, loss_ratios
from fs_keras.comparison._priced_book import PricedBook, by_feature
from fs_keras.metrics import paired_difference
from fs_keras.metrics._errors import COST_POWER, unit_deviance
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._values import MISSING_LEVEL

UNEXPLAINED = "(other)"
_EDGES = np.array([-0.5, -0.25, -0.15, -0.05, 0.05, 0.15, 0.25, 0.5, 1])
_USUAL_CAPS, _SWEEPS, _MOVES = (0, 0.05, 0.1, 0.15, 0.25, 0.5, np.inf), 25, 10


def against_current(
    priced: PricedBook,
    rivals: dict[str, Array],
    cap: float,
    bounded: Callable[[float], Array | None],
) -> dict[str, pd.DataFrame]:
    """Return the review's frames that need a current price, which is the first rival's.

    `bounded` gives the model's prices under a `max_change`, if it can have one.
    """
    if not priced.loss.any():
        raise ValueError("Every amount is 0, so prices cannot be compared.")
    current, book = next(iter(rivals.values())), priced.book
    new = priced.price * current.sum() / priced.price.sum()
    capped, effects = capped_prices(new, current, cap), causes(priced, new, current)
    columns = {"current": current, "new": new, "change": new / current - 1}
    columns |= {"capped": capped, "capped_change": capped / current - 1}
    prices = pd.DataFrame(columns, book.X.index)
    if book.ids is not None:
        prices = pd.concat([book.ids.drop(columns=list(columns), errors="ignore"), prices], axis=1)
    by_cap = {size: capped_prices(new, current, size) for size in sorted({*_USUAL_CAPS, cap})}
    by_bound = {size: found for size in _USUAL_CAPS[1:-1] if (found := bounded(size)) is not None}
    by_bound = {size: found * current.sum() / found.sum() for size, found in by_bound.items()}
    bounds = cap_costs(priced, by_bound | {np.inf: new}, current) if by_bound else pd.DataFrame()
    return {
        "bounds": bounds.drop(columns="at_the_cap", errors="ignore").rename_axis("max_change"),
        "gini": gini_table(priced, rivals),
        "loss_ratios": loss_ratios(priced, new, current),
        "changes": change_distribution(new, current),
        "changes_by_factor": changes_by_factor(priced, new, current),
        "largest_moves": largest_moves(priced, prices, effects),
        "drivers": drivers(effects),
        "caps": cap_costs(priced, by_cap, current),
        "prices": prices,
    }


def capped_prices(new: Array, current: Array, cap: float) -> Array:
    """Return k·new, held within ±cap of the current price, with the k that keeps the total."""
    if cap in (0, np.inf):
        return new if cap else current

    def prices(log_scale: float) -> Array:
        return np.clip(np.exp(log_scale) * new, (1 - cap) * current, (1 + cap) * current)

    return prices(optimize.brentq(lambda log: prices(log).sum() / current.sum() - 1, -50, 50))


def change_distribution(new: Array, current: Array) -> pd.DataFrame:
    """Count the policies in each range of change."""
    ends = [f"{edge:+.0%}" for edge in _EDGES]
    inner = [f"{low} to {high}" for low, high in pairwise(ends)]
    labels = pd.Index([f"below {ends[0]}", *inner, f"above {ends[-1]}"], name="change")
    band = band_of(new / current - 1, _EDGES)
    policies, premium = (np.bincount(band, weight, len(labels)) for weight in (None, current))
    columns = {"policies": policies, "share": policies / len(band), "current": premium}
    return pd.DataFrame(columns, labels)


def changes_by_factor(priced: PricedBook, new: Array, current: Array) -> pd.DataFrame:
    """Return each band's change in total, and the 10th and 90th percentiles of its policies'."""
    rows, tables = pd.DataFrame({"current": current, "new": new, "ratio": new / current - 1}), {}
    for bands, place in priced.banded:
        each = rows.groupby(place)
        table = each[["current", "new"]].sum()
        table = table.assign(
            policies=each.size(),
            change=table.new / table.current - 1,
            tenth=each.ratio.quantile(0.1),
            ninetieth=each.ratio.quantile(0.9),
        )
        tables[bands.name] = table.set_axis(pd.Index(bands.labels, name="band")[table.index])
    return by_feature(tables)


def causes(priced: PricedBook, new: Array, current: Array) -> pd.DataFrame:
    """Split each policy's log change into an effect of each feature's band, and the rest."""
    rest = np.log(new / current)
    rest -= rest.mean()
    effects = {bands.name: np.zeros(len(rest)) for bands, _ in priced.banded}
    for _ in range(_SWEEPS):
        for bands, place in priced.banded:
            # Half steps share out what correlated features have in common.
            step = 0.5 * (np.bincount(place, rest) / np.maximum(np.bincount(place), 1))[place]
            effects[bands.name] += step
            rest -= step
    return pd.DataFrame(effects | {UNEXPLAINED: rest})


def drivers(effects: pd.DataFrame) -> pd.DataFrame:
    """Return each cause's share of the variance of the log changes, and its typical size."""
    total = effects.sum(axis=1)
    share = effects.mul(total, axis=0).sum() / max(total @ total, 1e-18)
    table = pd.DataFrame({"share": share, "typical_change": np.expm1(effects.abs().mean())})
    return table.sort_values("share", ascending=False).rename_axis("feature")


def largest_moves(priced: PricedBook, prices: pd.DataFrame, effects: pd.DataFrame) -> pd.DataFrame:
    """Return the largest rises and falls, each with the feature that pushes it most."""
    order = np.argsort(-prices.change.to_numpy(), kind="stable")
    rows = order if len(order) <= 2 * _MOVES else np.append(order[:_MOVES], order[-_MOVES:])
    pushes = effects.iloc[rows, : max(effects.shape[1] - 1, 1)]
    sign = np.sign(prices.change.iloc[rows].to_numpy())
    names = pushes.mul(sign, axis=0).idxmax(axis=1)
    columns = {feature.name: pd.Series(values) for feature, values in priced.values.items()}
    columns |= dict(priced.book.X.items())
    told = [
        name if name == UNEXPLAINED else f"{name} = {_brief(columns[name].iloc[row])}"
        for row, name in zip(rows, names, strict=True)
    ]
    return prices.iloc[rows].assign(main_cause=told)


def cap_costs(priced: PricedBook, by_cap: dict[float, Array], current: Array) -> pd.DataFrame:
    """Score capped prices by their gain in deviance over the current price, at the same level."""
    power, level = (
        1 if list(priced.measures) == ["count"] else COST_POWER,
        priced.loss.sum() / current.sum(),
    )

    def losses(prices: Array) -> Array:
        return unit_deviance(priced.capped, level * prices, power)

    before, rows = losses(current), {}
    for cap, prices in by_cap.items():
        gain = paired_difference(before, after := losses(prices), groups=priced.observed.group)
        rows[cap] = {
            "at_the_cap": np.mean(np.abs(prices / current - 1) >= cap - 1e-9),
            "deviance": after.mean(),
            "gain": gain.mean,
            "gain_low": gain.low,
            "gain_high": gain.high,
            "mean_change": np.mean(np.abs(prices / current - 1)),
        }
    table = pd.DataFrame(rows).T.rename_axis("cap")
    # A share of a gain that may be noise would mean nothing.
    whole = table.gain[np.inf] if table.gain_low[np.inf] > 0 else np.nan
    return table.assign(gain_kept=table.gain / whole)


def _brief(value: object) -> str:
    if pd.isna(value):
        return MISSING_LEVEL
    return f"{value:.10g}" if isinstance(value, float) else str(value)
