"""The prices of several perils' models, added up over the covers that each policy holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import warning_once
from fs_keras.models.core._fitted import Fitted, Policies, Priced
from fs_keras.models.fitting._baseline import Baseline, Source
from fs_keras.models.pricing._pricing import LogMeans, Pricing, shared_measures
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._schema import Factor, Feature


@dataclass(frozen=True, eq=False)
class PerilPricing:
    """Its log means have the key "peril: component", and the key "peril" marks the holders."""

    perils: dict[str, Pricing]

    @property
    def measures(self) -> list[str]:
        return shared_measures(pricing.measures for pricing in self.perils.values())

    def by_peril(self, measure: str, logs: LogMeans, exposure: Array | float) -> dict[str, Array]:
        """Return each peril's expected count or cost."""
        return {
            peril: logs[peril] * pricing.price(measure, _of_peril(logs, peril, pricing), exposure)
            for peril, pricing in self.perils.items()
        }

    def price(
        self,
        measure: str,
        logs: LogMeans,
        exposure: Array | float = 1.0,
        count: Array | None = None,
    ) -> Array:
        if measure != "severity":
            return np.sum([*self.by_peril(measure, logs, exposure).values()], axis=0)
        years = np.where(exposure, exposure, 1.0)
        cost, claims = (self.price(name, logs, years) for name in ("cost", "count"))
        return cost / np.where(claims > 0, claims, 1)


@dataclass(frozen=True, eq=False)
class PerilSum(Priced):
    """Each peril's fit, and the column that says who holds its cover."""

    perils: dict[str, Fitted]
    covers: dict[str, str]
    columns: list[str]
    baseline: Baseline | None = None
    source: Source | None = None

    def __post_init__(self) -> None:
        fits = self.perils.values()
        first = next(iter(fits))
        offsets = {name: name for fit in fits for name in fit.roles.offset_columns}
        controls = {name: value for fit in fits for name, value in fit.roles.controls.items()}
        roles = Roles(self.columns, first.roles.exposure, offsets, controls)
        vars(self).update(roles=roles, exposure_name=first.exposure_name, unknown=first.unknown)

    @cached_property
    def features(self) -> list[Feature]:
        found: dict[str, Feature] = {}
        for feature in (feature for fit in self.perils.values() for feature in fit.features):
            first = found.setdefault(feature.name, feature)
            if isinstance(first, Factor) and isinstance(feature, Factor):
                levels = list(dict.fromkeys([*first.levels, *feature.levels]))
                found[feature.name] = replace(first, levels=levels)
        covers = {name: Factor(name, ["False", "True"]) for name in self.cover_flags}
        return [*(found | covers).values()]

    @property
    def pricing(self) -> PerilPricing:
        return PerilPricing({peril: fit.pricing for peril, fit in self.perils.items()})

    @property
    def members(self) -> dict[str, Fitted]:
        return self.perils

    def lenient(self) -> "PerilSum":
        return replace(self, perils={peril: fit.lenient() for peril, fit in self.perils.items()})

    def logs(self, X: Policies, measure: str | None = None) -> dict[str, Array]:
        frame = self.frame(X)
        return self._gathered(frame, lambda fit, held: fit.logs(frame[held]))

    def expected_logs(self, book: Portfolio) -> dict[str, Array]:
        return self._gathered(
            self.frame(book), lambda fit, held: fit.expected_logs(book.take(held))
        )

    def _gathered(
        self, frame: pd.DataFrame, logs_of: Callable[[Fitted, Array], dict[str, Array]]
    ) -> dict[str, Array]:
        """Run each model on its holders alone, since the others may lack its features."""
        logs = self.holders(frame)
        with warning_once():
            for peril, fit in self.perils.items():
                for name, log in logs_of(fit, held := logs[peril]).items():
                    logs[key := f"{peril}: {name}"] = np.zeros((len(frame), *log.shape[1:]))
                    logs[key][held] = log
        return logs


def _of_peril(logs: LogMeans, peril: str, pricing: Pricing) -> LogMeans:
    return {name: logs[f"{peril}: {name}"] for name in pricing.components}
