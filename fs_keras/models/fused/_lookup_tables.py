"""A trained FusedNet as look-up tables, which predict without Keras."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fs_keras._common import Array, chunks
from fs_keras._threads import in_threads
from fs_keras.models.fitting._monotone import in_order
from fs_keras.models.fused._architecture import Architecture
from fs_keras.models.linear._axes import Axis
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._schema import Feature

_ROWS_PER_CHUNK = 1024
# A first-layer row that can move no price by more than about this share is set to zero.
_NEGLIGIBLE_EFFECT = 0.002


@record
@dataclass(frozen=True, eq=False)
class FusedTables:
    """The average of several networks' log outputs, up to a constant. Without axes it is flat.

    Attributes:
        tables: For each axis, its effect on every member's first layer at each position. The last
            column is the linear bypass, which goes straight to the output.
        bias: The first layers' biases, side by side.
        kernels, biases: The later layers, with one entry for each member in the first dimension.
        search: The validation deviance of each penalty that was tried.
        relativities: A table for each feature.
    """

    axes: list[Axis] = field(default_factory=list)
    tables: list[Array] = field(default_factory=list)
    bias: Array = field(default_factory=lambda: np.zeros(1, "float32"))
    kernels: list[Array] = field(default_factory=list)
    biases: list[Array] = field(default_factory=list)
    penalty: float = math.inf
    search: pd.DataFrame = field(default_factory=pd.DataFrame)
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    relativities: list[pd.DataFrame] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        architecture: Architecture,
        linear: list[Array],
        members: Sequence[list[Array]],
        weight: float = 1.0,
    ) -> "FusedTables":
        """Tabulate linear + weight × the mean of `build_fused_net` models, on the axes in use.

        A member is each layer's kernel and bias in turn.
        """
        first, later, axes = [], [], architecture.axes
        for kernel, bias, *dense in members:
            layers = [[np.array(dense[k]), dense[k + 1]] for k in range(0, len(dense), 2)]
            layers[-1][0] *= weight
            tables = architecture.tables(_pruned(kernel, [weights for weights, _ in layers]))
            first.append((tables, bias - np.concatenate(architecture.shares) @ np.vstack(tables)))
            later.append(layers)
        if members and len(architecture.hidden) == 1:
            first, later = _side_by_side(first, later)
        by_axis = zip(*(tables for tables, _ in first), linear, strict=True)
        tables = [np.column_stack(columns).astype("float32") for columns in by_axis]
        if any(axis.sign for axis in axes):
            tables = list(map(_exactly_in_order, tables, axes))
        used = [position for position, table in enumerate(tables) if table.any()]
        by_depth = list(zip(*later, strict=True))
        return cls(
            axes=[axes[position] for position in used],
            tables=[tables[position] for position in used],
            bias=np.concatenate([*(bias for _, bias in first), [0]], dtype="float32"),
            kernels=[np.stack([kernel for kernel, _ in layer]) for layer in by_depth],
            biases=[np.stack([bias[None] for _, bias in layer]) for layer in by_depth],
        )

    def log_mean(self, codes: Array) -> Array:
        outputs = np.zeros(len(codes))
        if self.axes:
            table = np.vstack(self.tables)

            def fill(block: slice) -> None:
                weights, output = _interpolation(self.axes, codes[block]), outputs[block]
                for part in chunks(len(output), _ROWS_PER_CHUNK):
                    output[part] = self.head(weights[part] @ table)

            in_threads(fill, chunks(len(codes), 32 * _ROWS_PER_CHUNK))
        return outputs

    def verify(self, features: list[Feature]) -> None:
        for axis, table in zip(self.axes, self.tables, strict=True):
            is_sound = axis.fits(features) and table.shape == (axis.size, len(self.bias))
            require(is_sound, "its tables do not match its features")

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        if not self.axes:
            return g.zeros(codes)
        by_axis = zip(self.axes, self.tables, strict=True)
        effects = [axis.graph(g, codes, table) for axis, table in by_axis]
        sums = sum(effects[1:], effects[0])
        total = sums[:, -1:]
        members, units, _ = self.kernels[0].shape if self.kernels else (0, 0, 0)
        for member in range(members):
            span = slice(member * units, (member + 1) * units)
            hidden = sums[:, span] + g.floats(self.bias[span])
            for kernel, bias in zip(self.kernels, self.biases, strict=True):
                hidden = g.dense(g.activate(hidden, "relu"), kernel[member], bias[member, 0])
            total += hidden / members
        return total

    def value_function(self, example: Array) -> ValueFunction:
        return ValueFunction(self.terms, self.head)

    def terms(self, codes: Array) -> Array:
        """Return each feature's effect on the first layers, as (rows, features, units)."""
        terms = np.zeros((*codes.shape, len(self.bias)), "float32")
        for axis, table in zip(self.axes, self.tables, strict=True):
            terms[:, axis.column] += _interpolation([axis], codes) @ table
        return terms

    def head(self, sums: Array) -> Array:
        """Run the later layers on the sum of the features' effects."""
        if not (self.axes and self.kernels):
            return sums[:, -1].astype(float)
        members, units, _ = self.kernels[0].shape
        hidden = (sums[:, :-1] + self.bias[:-1]).reshape(-1, members, units).transpose(1, 0, 2)
        for kernel, bias in zip(self.kernels, self.biases, strict=True):
            hidden = np.maximum(hidden, 0, out=hidden) @ kernel + bias
        return hidden[:, :, 0].mean(axis=0, dtype=float) + sums[:, -1]


def _side_by_side(first: list[Any], later: list[Any]) -> tuple[list[Any], list[Any]]:
    """Write the mean of networks with one hidden layer as one network, without its idle units."""
    tables = [np.hstack(each) for each in zip(*(tables for tables, _ in first), strict=True)]
    kernel = np.vstack([layers[0][0] for layers in later])
    is_used = (
        sum(np.ptp(table, axis=0) for table in tables) * np.abs(kernel[:, 0]) > _NEGLIGIBLE_EFFECT
    )
    if not is_used.any():
        return [], []
    bias = np.concatenate([bias for _, bias in first])[is_used]
    output = [kernel[is_used] / len(later), np.mean([layers[0][1] for layers in later], axis=0)]
    return [([table[:, is_used] for table in tables], bias)], [[output]]


def _exactly_in_order(table: Array, axis: Axis) -> Array:
    """Remove rounding's reversals, in double precision so that predicting adds none."""
    signs = np.where(table[-1] < table[0], -1.0, 1.0)
    return in_order(table, signs) if axis.sign else table.astype(float)


def _pruned(kernel: Array, later_kernels: list[Array]) -> Array:
    """Zero the rows that the noise of small batches keeps just off zero."""
    reach = kernel
    for later in later_kernels:
        reach = np.abs(reach) @ np.abs(later)
    return kernel * (reach > _NEGLIGIBLE_EFFECT)


def _interpolation(axes: list[Axis], codes: Array) -> sparse.csr_array:
    """Return each row's weights on the rows of the axes' stacked tables."""
    columns, weights, start = [], [], 0
    for axis in axes:
        position = axis.position(codes).astype(float if axis.sign else "float32")
        for k, (point, weight) in enumerate(axis.weights(position)):
            if not k or weight.any():
                columns.append(start + point)
                weights.append(weight)
        start += axis.size
    rows = np.arange(len(codes) + 1, dtype=np.int32) * len(columns)
    entries = np.column_stack(weights).ravel(), np.column_stack(columns).ravel(), rows
    return sparse.csr_array(entries, shape=(len(codes), start))
