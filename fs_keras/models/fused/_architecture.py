"""The weights of one `build_fused_net` network, in the vector that the training steps use."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fused._gradient_steps import LEVEL_HEIGHT, TREND_HEIGHT, Layers, aligned_zeros
from fs_keras.models.fused._vectors import LANES
from fs_keras.models.linear._axes import Axis

_FIRST_LIMIT = 0.02


@dataclass(frozen=True, eq=False)
class Architecture:
    """A network's inputs and widths. `shares` has each axis's share of the data at each point."""

    axes: list[Axis]
    hidden: tuple[int, ...]
    shares: list[Array]
    output_limit: float = 0.1

    @cached_property
    def layers(self) -> Layers:
        """What the training steps are told."""
        decays, low, high = (aligned_zeros(self._size) for _ in range(3))
        for kernel in self.arrays(decays)[2::2]:
            kernel[:] = 1
        low[:], high[:] = -np.inf, np.inf
        kernels = (self.arrays(bounds)[::2] for bounds in (low, high))
        for lowest, highest, signs in zip(*kernels, self._signs(), strict=True):
            lowest[signs >= 0], highest[signs <= 0] = 0, 0
        bounded = self._size * any(axis.sign for axis in self.axes)
        return Layers(
            np.array(self._widths),
            np.cumsum([0, *(axis.size for axis in self.axes)]),
            np.array([axis.kind == "number" for axis in self.axes]),
            np.concatenate(self.shares, dtype="float32"),
            decays,
            low[:bounded],
            high[:bounded],
        )

    def arrays(self, vector: Array) -> list[Array]:
        """Return views of each layer's kernel and bias, as Keras holds them."""
        found, at = list[Array](), 0
        shapes = pairwise([sum(self._kernel_rows), *self.hidden, 1])
        padded = pairwise([sum(self._kernel_rows), *self._widths])
        for (inputs, outputs), shape in zip(shapes, padded, strict=True):
            end = at + math.prod(shape)
            kernel = vector[at:end].reshape(shape, order="F" if found else "C")
            found += [kernel[:inputs, :outputs], vector[end : end + outputs]]
            at = end + shape[1]
        return found

    def start(self, rng: np.random.Generator) -> Array:
        """Draw starting weights. The output is nearly the constant model's."""
        vector = aligned_zeros(self._size)
        first, *middle, last = self.arrays(vector)[::2]
        limits = [
            _FIRST_LIMIT,
            *(math.sqrt(6 / len(kernel)) for kernel in middle),
            self.output_limit,
        ]
        for kernel, limit, signs in zip((first, *middle, last), limits, self._signs(), strict=True):
            drawn = rng.uniform(-limit, limit, kernel.shape)
            kernel[:] = np.where(np.isnan(signs), drawn, signs * np.abs(drawn) / 4)
        return vector

    def tables(self, kernel: Array) -> list[Array]:
        """Sum the first kernel's ramps, spikes and trends into a table for each axis."""
        tables, blocks = [], np.split(kernel, np.cumsum(self._kernel_rows)[:-1])
        for axis, block in zip(self.axes, blocks, strict=True):
            if axis.kind != "number":
                tables.append(LEVEL_HEIGHT * block)
                continue
            trend = np.linspace(0, TREND_HEIGHT, axis.size)[:, None]
            ramps = np.tri(axis.size, axis.size - 1, -1)
            tables.append(np.hstack([ramps, np.eye(axis.size), trend]) @ block)
        return tables

    @property
    def _widths(self) -> list[int]:
        return [*(LANES * math.ceil(width / LANES) for width in self.hidden), 1]

    @property
    def _kernel_rows(self) -> list[int]:
        return [axis.size * (2 if axis.kind == "number" else 1) for axis in self.axes]

    @property
    def _size(self) -> int:
        return sum((a + 1) * b for a, b in pairwise([sum(self._kernel_rows), *self._widths]))

    def _signs(self) -> list[Array]:
        """Return the sign that each kernel's weights must have, or NaN where they are free.

        In a monotone network, half of each layer's units carry the mirror image of the effect.
        """
        units = [np.where(np.arange(n) < n - n // 2, 1.0, -1.0) for n in (*self.hidden, 1)]
        lines = [
            axis.sign * np.r_[np.ones(axis.size - 1), np.zeros(axis.size), 1]
            if axis.sign
            else np.full(rows, np.nan)
            for axis, rows in zip(self.axes, self._kernel_rows, strict=True)
        ]
        free = 1 if any(axis.sign for axis in self.axes) else np.nan
        return [free * np.outer(*ends) for ends in pairwise([np.concatenate(lines), *units])]
