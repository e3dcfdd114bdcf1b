"""A design matrix with the same few entries in every row, as splines and factors give it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras._compiled import compiled
from fs_keras._threads import in_threads

_ROWS_PER_THREAD = 2**15


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Each row's columns and values. Its methods are those of a tabmat matrix."""

    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, entries: Sequence[tuple[Array | int, Array]], width: int) -> "SparseRows":
        """Take each entry's column, for all rows or for each, and its values."""
        shape = len(entries), len(entries[0][1])
        columns, values = np.empty(shape, "int32"), np.empty(shape)
        for place, entry in enumerate(entries):
            columns[place], values[place] = entry
        return cls(columns.T.copy(), values.T.copy(), width)

    def entries(self) -> list[tuple[Array, Array]]:
        return list(zip(self.columns.T, self.values.T, strict=True))

    def take(self, rows: Array) -> "SparseRows":
        return SparseRows(self.columns.take(rows, 0), self.values.take(rows, 0), self.width)

    def __matmul__(self, coefficients: Array) -> Array:
        product = np.zeros(len(self.values))
        _multiply(self.columns, self.values, np.array(coefficients, float), product)
        return product

    def transpose_matvec(self, weights: Array) -> Array:
        totals = np.zeros(self.width)
        _add_rows(self.columns, self.values, np.array(weights, float), totals)
        return totals

    def sandwich(self, weights: Array) -> Array:
        """Return XᵀWX."""

        def of_rows(rows: slice) -> Array:
            half = np.zeros((self.width, self.width))
            _add_products(
                self.columns[rows], self.values[rows], np.array(weights[rows], float), half
            )
            return half

        size = max(_ROWS_PER_THREAD, len(weights) // 4 + 1)
        half = np.sum(in_threads(of_rows, chunks(len(weights), size)), axis=0)
        return half + half.T - np.diag(np.diag(half))


@compiled
def _multiply(columns: Array, values: Array, coefficients: Array, product: Array) -> None:
    for row in range(len(values)):
        total = 0.0
        for a in range(values.shape[1]):
            total += values[row, a] * coefficients[np.uint32(columns[row, a])]
        product[row] = total


@compiled
def _add_rows(columns: Array, values: Array, weights: Array, totals: Array) -> None:
    for row in range(len(values)):
        for a in range(values.shape[1]):
            totals[np.uint32(columns[row, a])] += weights[row] * values[row, a]


@compiled
def _add_products(columns: Array, values: Array, weights: Array, half: Array) -> None:
    for row in range(len(values)):
        for a in range(values.shape[1]):
            weighted = weights[row] * values[row, a]
            if weighted != 0:
                line = np.uint32(columns[row, a])
                for b in range(a + 1):
                    half[line, np.uint32(columns[row, b])] += weighted * values[row, b]
