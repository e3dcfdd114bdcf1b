"""Each peril's current rates, and a bound on the change of their sum."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from fs_keras._common import listed
from fs_keras._warnings import SettingWarning, deferred_warnings, warn
from fs_keras.models.core._base import fitted
from fs_keras.portfolio import Portfolio

_NOTABLE = 0.05


def current_of(estimator: Any, peril: str, perils: list[str]) -> Any:
    """Return a peril's current rates: a column, a tariff or None."""
    current = getattr(estimator, "current", None)
    current = current.estimator if isinstance(current, FrozenEstimator) else current
    if not isinstance(current := getattr(current, "estimators_", current), Mapping):
        return current
    if set(map(str, current)) != set(perils):
        raise ValueError(
            f"`current` must have one entry for each peril ({listed(perils, 12)}), but has "
            f"{listed(list(current), 12)}. For a peril without current rates, give None."
        )
    return {str(name): rates for name, rates in current.items()}[peril]


def for_peril(estimator: Any, peril: str, perils: list[str]) -> Any:
    """Give an estimator this peril's current rates, in place of every peril's."""
    if hasattr(estimator, "current"):
        estimator.set_params(current=current_of(estimator, peril, perils))
    return estimator


def check_bound(models: Mapping[str, Any]) -> bool:
    """Say whether `max_change` is to hold for the sum, and refuse it where it cannot."""
    if not all(getattr(model, "max_change", None) for model in models.values()):
        return False
    rates = [
        m.current if isinstance(m.current, str | int) else id(m.current) for m in models.values()
    ]
    if len(set(rates)) < len(rates):
        raise ValueError(
            "To keep a sum over perils within `max_change`, each peril needs `current` rates of "
            "its own. With one price for all perils, fit one Tariff to all claims."
        )
    return True


def at_one_loss_ratio(tariffs: dict[str, Any], books: Mapping[str, Portfolio]) -> dict[str, Any]:
    """Keep each peril's share of the premium, without which a policy's total would move further."""
    with deferred_warnings():  # fitting has given them
        claims = np.array(
            [fitted(t).prices(books[p]).iloc[:, -1].sum() for p, t in tariffs.items()]
        )
        ratios = np.array([tariff.loss_ratio_ for tariff in tariffs.values()])
        scales = dict(zip(tariffs, claims.sum() / (claims / ratios).sum() / ratios, strict=True))
        found = {
            p: copy(t)._rebalanced(books[p], None, None, scales[p]) for p, t in tariffs.items()
        }
    if told := [
        f"'{p}' at {scale:.0%}" for p, scale in scales.items() if abs(scale - 1) > _NOTABLE
    ]:
        warn(
            "To keep every total within `max_change`, the perils keep today's shares of the "
            f"premium. So they are not each priced at their own claims: {', '.join(told)}.",
            SettingWarning,
        )
    return found
