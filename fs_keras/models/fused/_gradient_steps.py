"""Training steps of `build_fused_net`'s network, as compiled loops.

A row touches one or two lines of each feature's table, which a general tensor library cannot use.
These loops are also compiled once for all shapes of data. The tests hold them against Keras.

All weights lie in one vector. It starts with the first kernel and its bias. Each later layer has
the weights of one output after another, and then its biases. Units that stay at zero fill every
width up to a multiple of LANES.
"""

import math
from typing import NamedTuple

import numpy as np

from fs_keras._common import Array
from fs_keras._compiled import compiled, inner
from fs_keras.models.fused._vectors import LANES, add, dot

TWEEDIE, ZERO_INFLATED, NEGATIVE_BINOMIAL, BINOMIAL = range(4)
_single = np.float32
TREND_HEIGHT, LEVEL_HEIGHT = _single(4.0), _single(0.5)
_ZERO, _ONE, _BETA_1, _BETA_2, _EPSILON = map(_single, (0, 1, 0.9, 0.999, 1e-8))
# This keeps an idle weight's momentum out of the denormal numbers, which are slow.
_TRIFLE = _single(1e-30)
_BLOCK_ROWS = 64


class Layers(NamedTuple):
    """The network's shape.

    Attributes:
        widths: The width of every layer, with the output's 1.
        starts: Where each axis's points begin among all points, and where the last ones end.
        is_number: Whether each axis is interpolated.
        shares: Each point's share of the rows, which centres the tables.
        decays: 1 for each weight under weight decay, and else 0.
        low, high: The bounds of each weight, which make a network monotone. Empty if it is free.
    """

    widths: Array
    starts: Array
    is_number: Array
    shares: Array
    decays: Array
    low: Array
    high: Array


@inner
def _tabulate(layers: Layers, weights: Array, tables: Array) -> int:
    """Sum each axis's ramps, spikes and trend into its table, and put the centred bias last.

    Return the size of the first kernel.
    """
    units, starts, shares, at = layers.widths[0], layers.starts, layers.shares, 0
    bias = len(tables) - units
    _clear(tables)
    for axis in range(len(starts) - 1):
        first, size = starts[axis] * units, starts[axis + 1] - starts[axis]
        if not layers.is_number[axis]:
            add(tables, first, weights, at, LEVEL_HEIGHT, size * units)
            at += size * units
            continue
        rise, trend = TREND_HEIGHT / _single(size - 1), at + (2 * size - 1) * units
        for k in range(0, (size - 1) * units, units):
            add(tables, first + k + units, tables, first + k, _ONE, units)
            add(tables, first + k + units, weights, at + k, _ONE, units)
            add(tables, first + k + units, weights, trend, rise, units)
        add(tables, first, weights, at + (size - 1) * units, _ONE, size * units)
        at = trend + units
    add(tables, bias, weights, at, _ONE, units)
    for point in range(len(shares)):
        add(tables, bias, tables, point * units, -shares[point], units)
    return at


@inner
def _untabulate(layers: Layers, tables: Array, gradient: Array) -> None:
    """Take the tables' gradient, which is overwritten, back to the first kernel and its bias."""
    units, starts, shares, at = layers.widths[0], layers.starts, layers.shares, 0
    bias = len(tables) - units
    for point in range(len(shares)):
        add(tables, point * units, tables, bias, -shares[point], units)
    for axis in range(len(starts) - 1):
        first, size = starts[axis] * units, starts[axis + 1] - starts[axis]
        if not layers.is_number[axis]:
            add(gradient, at, tables, first, LEVEL_HEIGHT, size * units)
            at += size * units
            continue
        rise, trend = TREND_HEIGHT / _single(size - 1), at + (2 * size - 1) * units
        add(gradient, at + (size - 1) * units, tables, first, _ONE, size * units)
        for k in range((size - 2) * units, -1, -units):
            add(gradient, at + k, tables, first + k + units, _ONE, units)
            add(gradient, trend, tables, first + k + units, rise, units)
            add(tables, first + k, tables, first + k + units, _ONE, units)
        at = trend + units
    add(gradient, at, tables, bias, _ONE, units)


@inner
def _clear(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 0


@inner
def _interpolate(layers: Layers, block: Array, tables: Array, sums: Array, back: bool) -> None:
    """Add the rows' lines of the tables to their sums, or going `back` the other way round."""
    units, starts = layers.widths[0], layers.starts
    for axis in range(len(starts)):
        is_bias = axis == len(starts) - 1
        is_between = not is_bias and layers.is_number[axis]
        last = 0 if is_bias else starts[axis + 1] - starts[axis] - 1 - is_between
        for row in range(len(block)):
            below = min(int(block[row, axis]), last) * (not is_bias)
            above = block[row, axis] - _single(below) if is_between else _ZERO
            at = (starts[axis] + below) * units
            if back:
                add(tables, at, sums, row * units, _ONE - above, units)
                if is_between:
                    add(tables, at + units, sums, row * units, above, units)
            else:
                add(sums, row * units, tables, at, _ONE - above, units)
                if is_between:
                    add(sums, row * units, tables, at + units, above, units)


@inner
def _forward(widths: Array, weights: Array, at: int, values: Array, rows: int) -> None:
    """Run the later layers. `values` has one line for each layer, which holds all rows."""
    for layer in range(len(widths) - 1):
        inputs, outputs, below, above = (
            widths[layer],
            widths[layer + 1],
            values[layer],
            values[layer + 1],
        )
        for i in range(rows * inputs):
            below[i] = max(below[i], _ZERO)
        for row in range(rows):
            for out in range(outputs):
                total = dot(below, row * inputs, weights, at + out * inputs, inputs)
                above[row * outputs + out] = total + weights[at + outputs * inputs + out]
        at += outputs * (inputs + 1)


@inner
def _backward(
    widths: Array, weights: Array, values: Array, slopes: Array, gradient: Array, rows: int
) -> None:
    """Take the outputs' slopes down to the first layer, and add to the later layers' gradient."""
    at = len(weights)
    for layer in range(len(widths) - 2, -1, -1):
        inputs, outputs, active, below = (
            widths[layer],
            widths[layer + 1],
            values[layer],
            slopes[layer],
        )
        at -= outputs * (inputs + 1)
        _clear(below)
        for row in range(rows):
            for out in range(outputs):
                slope = slopes[layer + 1, row * outputs + out]
                gradient[at + outputs * inputs + out] += slope
                add(gradient, at + out * inputs, active, row * inputs, slope, inputs)
                add(below, row * inputs, weights, at + out * inputs, slope, inputs)
        for i in range(rows * inputs):
            below[i] *= _single(active[i] > 0)


@inner
def _slope(family: int, shape: float, target: float, eta: float) -> float:
    """Return the derivative of a row's negative log-likelihood in its log mean."""
    mean = math.exp(eta)
    if family == ZERO_INFLATED:
        return mean - target if target > 0 else mean / (1 + math.exp(shape + mean))
    if family == NEGATIVE_BINOMIAL:
        return (mean - target) / (1 + mean * math.exp(-shape))
    if family == BINOMIAL:
        chance = mean / shape
        return (shape - target) * chance / (1 - chance) - target if chance < 0.999 else shape
    return (mean - target) * (1.0 if shape == 1 else math.exp((1 - shape) * eta))


@inner
def _update(
    layers: Layers,
    state: Array,
    gradient: Array,
    kernel: int,
    rate: float,
    settings: Array,
    steps: int,
) -> None:
    """Take a step of AdamW, and for each line of the first kernel that of `GroupLasso`."""
    units, decays = layers.widths[0], layers.decays
    weights, momentum, velocity = state
    decay, real_units, warm_up = settings[1], settings[3], settings[4]
    # The full penalty would empty the first layer before the later ones had begun to use it.
    penalty = settings[0] * _single(steps / max(steps, warm_up))
    unbias_1, unbias_2 = _single(1 / (1 - 0.9**steps)), _single(1 / (1 - 0.999**steps))
    for i in range(len(weights)):
        momentum[i] += (gradient[i] - momentum[i]) * (_ONE - _BETA_1)
        momentum[i] *= _single(abs(momentum[i]) > _TRIFLE)
    for at in range(0, kernel, units):
        velocity[at] += (dot(gradient, at, gradient, at, units) - velocity[at]) * (_ONE - _BETA_2)
        step = rate / (
            math.sqrt((velocity[at] * unbias_2 + penalty * penalty) / real_units) + _EPSILON
        )
        add(weights, at, momentum, at, -step * unbias_1, units)
        norm = math.sqrt(dot(weights, at, weights, at, units)) + _TRIFLE
        add(weights, at, weights, at, -min(step * penalty / norm, _ONE), units)
    for i in range(kernel, len(weights)):
        velocity[i] += (gradient[i] * gradient[i] - velocity[i]) * (_ONE - _BETA_2)
        weights[i] *= _ONE - rate * decay * decays[i]
        weights[i] -= rate * unbias_1 * momentum[i] / (math.sqrt(velocity[i] * unbias_2) + _EPSILON)
    # The noise of early steps would push the biases down until no unit was ever active again.
    for i in range(kernel, kernel + units * (steps <= warm_up)):
        weights[i] = max(weights[i], _ZERO)
    low, high = layers.low, layers.high
    for i in range(len(low)):
        weights[i] = min(max(weights[i], low[i]), high[i])


@compiled
def run_steps(
    layers: Layers,
    state: Array,
    data: Array,
    order: Array,
    rates: Array,
    taken: int,
    settings: Array,
    family: int,
    outputs: Array,
    scratch: tuple[Array, ...],
) -> None:
    """Take one step for each rate, on equal batches of rows, and write the rows' outputs.

    Args:
        layers: The network's shape.
        state: The weights, their momentum and their velocity.
        data: Each row's position on every axis, its target, its offset and its weight.
        order: The rows of one batch after another.
        rates: Each step's learning rate. With 0, the rows are only predicted.
        taken: The number of earlier steps.
        settings: The penalty; the weight decay; the family's power, logit π, log r or trials; the
            first layer's width before it was filled up; and the number of warm-up steps.
        family: One of the four constants above.
        outputs: As long as `order`.
    """
    widths, weights, axes, size = (
        layers.widths,
        state[0],
        len(layers.is_number),
        len(order) // len(rates),
    )
    tables, table_gradient, gradient, values, slopes, fetched = scratch
    for step in range(len(rates)):
        kernel = _tabulate(layers, weights, tables)
        _clear(gradient)
        _clear(table_gradient)
        for first in range(step * size, (step + 1) * size, _BLOCK_ROWS):
            rows = min(_BLOCK_ROWS, (step + 1) * size - first)
            block = fetched[:rows]
            for column in range(data.shape[1]):  # row by row, each would wait for the memory
                for row in range(rows):
                    block[row, column] = data[order[first + row], column]
            _clear(values[0])
            _interpolate(layers, block, tables, values[0], rows < 0)
            _forward(widths, weights, kernel + widths[0], values, rows)
            for row in range(rows):
                outputs[first + row] = values[-1, row]
            if rates[step] == 0:
                continue
            for row in range(rows):
                eta, weight = values[-1, row] + block[row, axes + 1], block[row, axes + 2]
                slopes[-1, row] = weight * _slope(family, settings[2], block[row, axes], eta) / size
            _backward(widths, weights, values, slopes, gradient, rows)
            _interpolate(layers, block, table_gradient, slopes[0], rows > 0)
        if rates[step] > 0:
            _untabulate(layers, table_gradient, gradient)
            _update(layers, state, gradient, kernel, rates[step], settings, taken + step + 1)


def aligned_zeros(*shape: int) -> Array:
    """Return float32 zeros that start at a cache line, as vectors load fastest."""
    spare = np.zeros(math.prod(shape) + LANES, "float32")
    start = -spare.ctypes.data % (4 * LANES) // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


def scratch_for(layers: Layers, columns: int) -> tuple[Array, ...]:
    """Return the working memory of `run_steps`, for data with this many columns."""
    tables = ((len(layers.shares) + 1) * layers.widths[0],)
    values = len(layers.widths), _BLOCK_ROWS * layers.widths.max()
    shapes = tables, tables, layers.decays.shape, values, values, (_BLOCK_ROWS, columns)
    return tuple(aligned_zeros(*shape) for shape in shapes)
