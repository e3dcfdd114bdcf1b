"""Running a traced network: in NumPy to predict, or on a Keras graph to export it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from fs_keras._common import Array
from fs_keras.models.pricing._graphs import Graph, Tensor

if TYPE_CHECKING:
    from fs_keras.nn._tracing import Step

# Products always have this many rows, so that a row's result does not depend on its company.
BLOCK_ROWS = 256
Engine: TypeAlias = "Graph | Arrays"


def _sigmoid(x: Array) -> Array:
    x *= 0.5
    np.tanh(x, out=x)
    x *= 0.5
    x += 0.5
    return x


def _zeros_for(x: Array) -> Array:
    """NumPy compares with an array several times as fast as with one number."""
    return np.zeros(x.shape[-1], x.dtype)


def _elu(x: Array) -> Array:
    low = np.minimum(x, _zeros_for(x))
    np.exp(low, out=low)
    low -= 1
    return np.maximum(x, low, out=x)


# Each overwrites its argument.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, _zeros_for(x), out=x),
    "elu": _elu,
    "tanh": lambda x: np.tanh(x, out=x),
    "sigmoid": _sigmoid,
    "softplus": lambda x: np.logaddexp(x, 0, out=x),
}


class Arrays:
    """What `Graph` does to tensors, done to arrays of whole blocks."""

    ops = np

    @staticmethod
    def floats(values: object) -> Array:
        return np.asarray(values, "float32")

    def dense(
        self, x: Array, kernel: Array, bias: Array | None = None, name: str = "linear"
    ) -> Array:
        output = self.times(x, kernel)
        if bias is not None:
            output += bias
        return ACTIVATIONS[name](output)

    def activate(self, x: Array, name: str) -> Array:
        return ACTIVATIONS[name](x.copy())

    def times(self, x: Array, matrix: Array) -> Array:
        blocks = x.reshape(len(x) // BLOCK_ROWS, BLOCK_ROWS, x.shape[1])
        return (blocks @ self.floats(matrix)).reshape(len(x), matrix.shape[1])

    def take(self, table: Array, codes: Array, trainable: bool = True) -> Array:
        return table[codes.astype(np.intp)]

    def join(self, parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def whole_blocks(values: Array) -> Array:
    """Return a float32 matrix that starts with `values`, and is filled up with zeros."""
    rows = -(-len(values) // BLOCK_ROWS) * BLOCK_ROWS
    matrix = np.zeros((rows, *(values.shape[1:] or (1,))), "float32")
    matrix[: len(values)] = values if values.ndim > 1 else values[:, None]
    return matrix


def run_steps(
    steps: Sequence["Step"], weights: Sequence[Array], inputs: dict[str, Tensor], g: Engine
) -> Tensor:
    """Return the last step's output."""
    ops = g.ops
    values: list[Tensor] = []
    for kind, sources, places, settings in steps:
        xs, arrays = [values[source] for source in sources], [weights[place] for place in places]
        match kind:
            case "input":
                value = inputs[settings[0]]
            case "encoding":
                value = _encode(xs[0], arrays, settings[0], settings[1], g)
            case "dense":
                bias = arrays[1] if len(arrays) > 1 else None
                value = g.dense(xs[0], arrays[0], bias, settings[0])
            case "activation":
                value = g.activate(xs[0], settings[0])
            case "normalisation":
                scale = arrays[0] / np.sqrt(arrays[3] + np.float32(settings[0]))
                value = xs[0] * scale + (arrays[1] - arrays[2] * scale)
            case "add":
                value = sum(xs[1:], xs[0])
            case "join":
                value = g.join([x for x in xs if x is not None])
            case "columns":
                value = xs[0][:, settings[0] : settings[1]]
            case "count":
                centre, spread, highest = map(float, arrays)
                value = (ops.log(ops.clip(xs[0], 1.0, highest)) - centre) / spread
            case "dependence":
                value = xs[0] + (xs[1] - float(arrays[1])) * float(arrays[0] / arrays[2])
            case "level":
                value = xs[0] + float(arrays[0])
            case "model" if callable(settings[0]):
                value = settings[0](*xs)
            case _:
                raise ValueError(f"its network has the unknown step '{kind}'")
        values.append(value)
    return values[-1]


def _encode(
    x: Tensor, tables: list[Array], levels: list[int | None], embed_above: int, g: Engine
) -> Tensor:
    """Do what `FeatureEncoding` does to codes that are in range. Without columns, return None."""
    used = {column: count for column, count in enumerate(levels) if count is not None}
    plain = [
        (j, level) for j, n in used.items() if n <= embed_above for level in (range(n) or [-1])
    ]
    embedded = [column for column, count in used.items() if count > embed_above]
    parts = [g.take(table, x[:, column]) for column, table in zip(embedded, tables, strict=True)]
    if plain:
        source, level = np.transpose(plain)
        spread = g.times(x, np.eye(len(levels))[:, source])
        is_level = g.ops.maximum(1 - g.ops.abs(spread - g.floats(level)), 0.0)
        parts.insert(0, spread * g.floats(level < 0) + is_level * g.floats(level >= 0))
    return g.join(parts) if parts else None
