"""Capping large claims, so that one of them cannot decide a comparison."""

from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array

_LEVEL = 0.99


@dataclass(frozen=True)
class Capping:
    """A cap at the 99th percentile of the positive amounts, and the load that keeps the total."""

    cap: float
    load: float

    @classmethod
    def of(cls, amounts: Array, weight: Array | float = 1.0) -> "Capping":
        if not np.any(amounts > 0):
            return cls(np.inf, 1.0)
        cap = float(np.quantile(amounts[amounts > 0], _LEVEL))
        return cls(cap, float(np.sum(weight * amounts) / np.sum(weight * amounts.clip(max=cap))))

    def __call__(self, amounts: Array) -> Array:
        return self.load * np.minimum(amounts, self.cap)
