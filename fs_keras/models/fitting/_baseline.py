"""How a model fared on its training policies, which is what a later book is held against."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._read_options import Reading
from fs_keras.metrics._arrays import squares_by_band
from fs_keras.models.fitting._relative_claims import CAPPED_SHARE
from fs_keras.models.pricing._pricing import LogMeans, Prices
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import FeatureBands, level_totals
from fs_keras.portfolio._labels import group_codes
from fs_keras.portfolio._periods import period_times
from fs_keras.portfolio._schema import Factor, Feature


@record
@dataclass(frozen=True, eq=False)
class Source:
    """The portfolio that a model was fitted to.

    Attributes:
        time: The average of its periods in years, unless it has none or its claims were adjusted.
    """

    name: str
    notes: list[str]
    reading: Reading | None
    reconciliation: pd.DataFrame | None
    exposure_unit: str = "years"
    time: float | None = None

    @classmethod
    def of(cls, book: Portfolio) -> "Source":
        time = None
        if book.period is not None and book.count_factors is None:
            with suppress(ValueError):  # a period need not be a time
                time = float(np.average(period_times(book.period), weights=book.exposure))
        unit = book.exposure_unit
        return cls(book.name, list(book.notes), book.reading, book.reconciliation, unit, time)


@dataclass(frozen=True, eq=False)
class ActualAndExpected:
    """Policies' claims beside a model's expectations.

    Attributes:
        measure: What `actual` and `expected` are: "count", "cost", or None where they are unknown.
        claimed: The positions of the policies whose claim sizes are known.
        average, mean_claim: Their average claim, and the one expected given their count.
    """

    exposure: Array
    count: Array
    measure: str | None
    actual: Array
    expected: Array
    group: Array | None
    claimed: Array
    average: Array
    mean_claim: Array

    @classmethod
    def of(
        cls,
        pricing: Prices,
        logs: LogMeans,
        exposure: Array,
        count: Array,
        amount: Array | None,
        group: Array | None,
        measures: list[str] | None = None,
    ) -> "ActualAndExpected":
        """Price the policies, given their components' log means, in these measures or in all."""
        measures = measures or pricing.measures
        measure = None if measures[0] == "severity" else measures[0]
        expected = count if measure is None else pricing.price(measure, logs, exposure)
        actual = np.asarray(amount) if measure == "cost" else count
        counts = exposure, count, measure, actual, expected, group
        if amount is None or "severity" not in measures:
            return cls(*counts, np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
        rows = np.flatnonzero(count)
        mean = pricing.price("severity", {n: log[rows] for n, log in logs.items()}, 1, count[rows])
        return cls(*counts, rows, amount[rows] / count[rows], mean)

    @classmethod
    def of_book(cls, pricing: Prices, logs: LogMeans, book: Portfolio) -> "ActualAndExpected":
        """The same in the measures that a portfolio has. For severity alone, exposure is claims."""
        count, measures = book._claim_counts, [m for m in pricing.measures if m in book._measures]
        amount = None if measures == ["count"] else book.y.amount.to_numpy()
        exposure = count if measures == ["severity"] else book.exposure.to_numpy()
        group = group_codes(book.group, len(book))
        return cls.of(pricing, logs, exposure, count, amount, group, measures)

    @property
    def ratio(self) -> Array:
        """The average claims over the expected ones."""
        return self.average / self.mean_claim

    @property
    def usual_cap(self) -> float:
        """The ratio above which a claim is large, or without counts the amount."""
        is_cost = self.measure == "cost"
        paid = self.actual[self.actual > 0] if is_cost else self.ratio[self.average > 0]
        return float(np.quantile(paid, 1 - CAPPED_SHARE)) if len(paid) else np.inf

    def tally(self, band: Array, size: int, cap: float, clustered: bool = False) -> pd.DataFrame:
        """Total each band, with the squared residuals about the band's own actual over expected."""
        table = {"exposure": np.bincount(band, self.exposure, size)}
        table["exposure_squares"] = np.bincount(band, self.exposure**2, size)
        claims = self.count[self.claimed]
        measures: dict[str, tuple[Array | slice, Array, Array]] = {}
        if self.measure is not None:
            actual = np.minimum(self.actual, cap) if self.measure == "cost" else self.actual
            measures[self.measure] = slice(None), actual, self.expected
        measures["severity"] = self.claimed, claims * np.minimum(self.ratio, cap), claims
        for name, (rows, actual, expected) in measures.items():
            place: Array = band[rows]
            sums = [np.bincount(place, values, size) for values in (actual, expected)]
            residual = actual - expected * (sums[0] / np.maximum(sums[1], 1e-300))[place]
            groups = self.group[rows] if clustered and self.group is not None else None
            table[f"{name}_actual"], table[f"{name}_expected"] = sums
            table[f"{name}_squares"] = squares_by_band(residual, place, size, groups)
        return pd.DataFrame(table, dtype=float)

    def overall(self, cap: float) -> pd.DataFrame:
        """Total all policies as one band, with residuals summed within each group."""
        return self.tally(np.zeros(len(self.count), np.intp), 1, cap, clustered=True)


@record
@dataclass(frozen=True, eq=False)
class Baseline:
    """Tallies of all training policies, and of each feature's bands. It holds no single policy.

    Attributes:
        level_exposure: For each factor whose bands pool its smaller levels, every level's exposure.
    """

    cap: float
    overall: pd.DataFrame
    bands: list[FeatureBands]
    tallies: list[pd.DataFrame]
    level_exposure: dict[str, Array] | None = None

    @classmethod
    def of(cls, seen: ActualAndExpected, columns: dict[Feature, Array]) -> "Baseline":
        """Summarise encoded policies."""
        cap, all_bands, tallies, levels = seen.usual_cap, [], [], {}
        for feature, column in columns.items():
            all_bands.append(bands := FeatureBands.of(feature, column, seen.exposure))
            tallies.append(seen.tally(bands.place(column), len(bands.labels), cap))
            if isinstance(feature, Factor) and len(bands.points) < len(feature.levels):
                levels[feature.name] = level_totals(feature, column, seen.exposure)
        return cls(cap, seen.overall(cap), all_bands, tallies, levels)
