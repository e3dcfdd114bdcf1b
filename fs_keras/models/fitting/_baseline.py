"""How a model fared on its training policies, which is what a later book is held against."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._read_options import Reading
from fs_keras.metrics._arrays import squares_by_band
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._bands import FeatureBands
from fs_keras.portfolio._schema import Feature

_CAPPED_SHARE = 0.01


@record
@dataclass(frozen=True, eq=False)
class Source:
    """The portfolio that a model was fitted to."""

    name: str
    notes: list[str]
    reading: Reading | None
    reconciliation: pd.DataFrame | None


@dataclass(frozen=True, eq=False)
class ActualAndExpected:
    """Policies' claims beside a model's expectations.

    Attributes:
        paid: The positions of the policies whose claims cost money.
        ratio: Their average claim over the one expected.
    """

    exposure: Array
    count: Array
    expected: Array
    paid: Array
    ratio: Array
    group: Array | None

    @property
    def usual_cap(self) -> float:
        """The ratio above which a claim is large."""
        return float(np.quantile(self.ratio, 1 - _CAPPED_SHARE)) if len(self.ratio) else np.inf

    def tally(self, band: Array, size: int, cap: float, clustered: bool = False) -> pd.DataFrame:
        """Total each band, with the squared residuals about the band's own actual over expected."""
        table = {"exposure": np.bincount(band, self.exposure, size)}
        table["exposure_squares"] = np.bincount(band, self.exposure**2, size)
        claims = self.count[self.paid]
        measures: dict[str, tuple[Array | slice, Array, Array]] = {
            "count": (slice(None), self.count, self.expected),
            "severity": (self.paid, claims * np.minimum(self.ratio, cap), claims),
        }
        for name, (rows, actual, expected) in measures.items():
            own: Array = band[rows]
            sums = [np.bincount(own, values, size) for values in (actual, expected)]
            residual = actual - expected * (sums[0] / np.maximum(sums[1], 1e-300))[own]
            groups = self.group[rows] if clustered and self.group is not None else None
            table[f"{name}_actual"], table[f"{name}_expected"] = sums
            table[f"{name}_squares"] = squares_by_band(residual, own, size, groups)
        return pd.DataFrame(table, dtype=float)

    def overall(self, cap: float) -> pd.DataFrame:
        """Total all policies as one band, with residuals summed within each group."""
        return self.tally(np.zeros(len(self.count), np.intp), 1, cap, clustered=True)


@record
@dataclass(frozen=True, eq=False)
class Baseline:
    """Tallies of all training policies, and of each feature's bands. It holds no single policy."""

    cap: float
    overall: pd.DataFrame
    bands: list[FeatureBands]
    tallies: list[pd.DataFrame]

    @classmethod
    def of(cls, observed: ActualAndExpected, features: list[Feature], codes: Array) -> "Baseline":
        """Summarise encoded policies."""
        cap, bands, tallies = observed.usual_cap, [], []
        for feature, column in zip(features, codes.T, strict=True):
            bands.append(own := FeatureBands.of(feature, column, observed.exposure))
            tallies.append(observed.tally(own.place(column), len(own.labels), cap))
        return cls(cap, observed.overall(cap), bands, tallies)
