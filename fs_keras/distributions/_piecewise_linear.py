"""A distribution whose survival function joins given points by straight lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fs_keras._common import Array

_GRID = 2**18
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """`chances` of passing `values` fall from 1. What is left at the last value is an atom."""

    values: Array
    chances: Array

    def survival(self, x: Array) -> Array:
        """Return P(R > x)."""
        return np.interp(x, self.values, self.chances, left=1, right=0)

    def exceeded(self, chance: Array) -> Array:
        """Return the value that is passed with this chance."""
        return np.interp(chance, self.chances[::-1], self.values[::-1])

    def limited(self, cap: Array | float, order: int = 1) -> Array:
        """Return E[min(R, cap)^order], for order 1 or 2."""
        cap = np.minimum(cap, self.values[-1])
        at = np.maximum(np.searchsorted(self.values, cap, "right") - 1, 0)
        piece = _integral(self.values[at], cap, self.chances[at], self.survival(cap), order)
        return self._up_to_each[order][at] + piece

    def average_of(self, count: int, cap: float) -> "PiecewiseLinear":
        """Return the average of `count` independent min(R, cap), as a multiple of its mean."""
        cap = min(cap, self.values[-1])
        mean = float(self.limited(cap))
        reach = count * mean + 3 * cap + 12 * np.sqrt(count * self.limited(cap, 2))
        grid = np.linspace(0, min(reach, 1.01 * count * cap), _GRID + 1)
        # Differences of limited means put each value on its two neighbours, and keep the mean.
        above = np.diff(self.limited(np.minimum(grid, cap))) / grid[1]
        masses = fft.irfft(fft.rfft(-np.diff(above, prepend=1)) ** count)
        chances = np.minimum.accumulate(np.clip(1 - np.cumsum(masses), _ROUNDING, 1))
        levels = np.round(100 * (np.log(chances) - np.log(1 + _ROUNDING - chances)))
        moves = np.diff(levels) != 0
        kept = np.append(moves, False) | np.append(True, moves)
        return PiecewiseLinear((grid[:-1] + grid[1] / 2)[kept] / (count * mean), chances[kept])

    @cached_property
    def _up_to_each(self) -> dict[int, Array]:
        ends = (self.values[:-1], self.values[1:], self.chances[:-1], self.chances[1:])
        return {k: np.cumsum([self.values[0] ** k, *_integral(*ends, k)]) for k in (1, 2)}


def _integral(a: Array, b: Array | float, at_a: Array, at_b: Array, order: int) -> Array:
    """Integrate order·x^(order - 1) times a straight line from a to b."""
    if order == 1:
        return (b - a) * (at_a + at_b) / 2
    return (b - a) * (at_a * (2 * a + b) + at_b * (a + 2 * b)) / 3
