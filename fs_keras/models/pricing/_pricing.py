"""The one way from fitted components to a price."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fs_keras._common import Array, describe_rows
from fs_keras.distributions import Binomial, ParetoTail, Poisson, TotalCost
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record

# What each component predicts. Where there are several, the cost is their product.
MEASURE_OF = {"frequency": "count", "severity": "severity", "cost": "cost"}
# The components that a model can have, with how it says so.
LAYOUTS = {
    ("frequency", "severity"): "",
    ("frequency",): "on claim counts only",
    ("severity",): "on claim sizes only",
    ("cost",): "on the cost alone",
}
LogMeans = Mapping[str, Array]


@record
@dataclass(frozen=True, eq=False)
class Tails:
    """What the distribution of the cost needs besides the means. None of it moves a price.

    Attributes:
        sizes: Stands in for the severity family.
        doubt, level_error: As in `TotalCost`.

    """

    sizes: ParetoTail | None = None
    doubt: str = ""
    level_error: float = 0.0


class Prices(Protocol):
    """The way from log means to prices, of one model or of a sum over perils."""

    @property
    def measures(self) -> list[str]:
        """What can be priced. The last is what `predict` gives."""

    def price(
        self,
        measure: str,
        logs: LogMeans,
        exposure: Array | float = 1.0,
        count: Array | None = None,
    ) -> Array:
        """Return one measure. The severity is that given the `count`, if there is one."""


@dataclass(frozen=True, eq=False)
class Pricing:
    """Named components, each with the mean exp(offset + predictor), and how they combine."""

    components: dict[str, Part]
    tails: Tails = field(default_factory=Tails)

    @property
    def measures(self) -> list[str]:
        """What can be priced. The last is what `predict` gives."""
        return measures_of(self.components)

    def require(self, measure: str) -> None:
        """Refuse a measure that the components cannot give."""
        if measure not in self.measures:
            unknown = "costs" if self.measures == ["count"] else f"the {measure}"
            unless = ", and without `target` or `current` prices" * (self.measures == ["cost"])
            raise ValueError(
                f"This model was fitted {LAYOUTS[tuple(self.components)]}, so it knows nothing of "
                f"{unknown}. Fit it with both the number of claims and their total amount{unless}."
            )

    def log_means(self, codes: Array, measure: str | None = None) -> dict[str, Array]:
        """Return the log mean at exposure 1 of each component that the measure may need."""
        if measure is not None:
            self.require(measure)
        names = ["frequency"] if measure == "count" else self.components
        return {name: self.components[name].log_mean(codes) for name in names}

    def factors(self, measure: str, example: Array) -> list[str] | None:
        """Name the components of which the measure is a plain product, or return None."""
        is_dependent = any(
            self.components[name].gamma or log.size > len(example)
            for name, log in self.log_means(example, measure).items()
        )
        names = [name for name in self.components if measure in (MEASURE_OF[name], "cost")]
        return None if is_dependent else names

    def price(
        self,
        measure: str,
        logs: LogMeans,
        exposure: Array | float = 1.0,
        count: Array | None = None,
    ) -> Array:
        """Return one measure. The severity is that given the `count`, if there is one."""
        self.require(measure)
        if "frequency" not in self.components:
            return _exp(logs[measure]) * (exposure if measure == "cost" else 1)
        if measure == "count":
            return self.components["frequency"].counts.mean(exposure * _exp(logs["frequency"]))
        cost = self.distribution(logs, exposure)
        return cost.mean() if measure == "cost" else cost.severity(count)

    def distribution(
        self, logs: LogMeans, exposure: Array | float = 1.0, nil_share: Array | float = 0.0
    ) -> TotalCost:
        """Return the distribution of the cost, or without a frequency that of one claim."""
        if isinstance(tweedie := [*self.components.values()][-1].family, Tweedie):
            rate = tweedie.rate(premium := _exp(logs["cost"]))
            return TotalCost(
                Poisson(), tweedie.claims, exposure * rate, premium / rate, doubt=self.tails.doubt
            )
        self.require("severity")
        severity, frequency = self.components["severity"], self.components.get("frequency")
        sizes = _exp(logs["severity"])
        families = (
            frequency.counts if frequency else Binomial(1),
            self.tails.sizes or severity.sizes,
        )
        means = exposure * _exp(logs["frequency"]) if frequency else np.ones(len(sizes)), sizes
        tails = self.tails
        return TotalCost(
            *families, *means, severity.gamma, tails.doubt, tails.level_error, nil_share
        )


def measures_of(components: Collection[str]) -> list[str]:
    """Return what these components price between them."""
    return [*map(MEASURE_OF.__getitem__, components), *["cost"] * (len(components) > 1)]


def shared_measures(perils: Iterable[list[str]]) -> list[str]:
    """Return the measures that every peril has, and so their sum."""
    first, *others = perils
    return [measure for measure in first if all(measure in theirs for theirs in others)]


def _exp(log_mean: Array) -> Array:
    with np.errstate(over="ignore"):
        mean = np.exp(log_mean)
    if not np.isfinite(mean).all():
        overflows = ~np.isfinite(mean).reshape(len(mean), -1).all(axis=1)
        raise ValueError(
            f"The prediction overflows in {describe_rows(np.asarray(overflows))}, "
            "where a feature lies far outside its training range."
        )
    return mean
