"""Adding up rows by cell, which is most of the work of growing tables."""

import numpy as np

from fs_keras._common import Array

# Neighbouring rows often share a cell, and each would wait for the last one's sum. So the rows take
# turns among several sums, which is three times as fast. A large table has no such queue.
_LANES, _MOST_CELLS_WITH_LANES = 8, 2000


class CellSums:
    """Each row's cell in a flattened table of the given size."""

    def __init__(self, cell: Array, size: int) -> None:
        self._size, self._lanes = size, _LANES if size <= _MOST_CELLS_WITH_LANES else 1
        turns = np.tile(np.arange(self._lanes, dtype=np.int8), len(cell) // self._lanes + 1)
        self._index = np.multiply(cell, self._lanes, dtype=np.intp)
        self._index += turns[: len(cell)]

    def total(self, values: Array) -> Array:
        """Return each cell's sum of its rows' values."""
        sums = np.zeros(self._size * self._lanes)
        np.add.at(sums, self._index, np.asarray(values, float))
        return sums.reshape(self._size, self._lanes).sum(axis=1)

    def spread(self, values: Array) -> Array:
        """Return each row's value, given each cell's."""
        return np.repeat(values, self._lanes).take(self._index, mode="clip")  # skips the checks
