"""Predictors as graphs of plain Keras operations, which load without this package."""

from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from fs_keras.models.pricing._part import Part, Predictor, typical_levels

if TYPE_CHECKING:
    from fs_keras.nn._backend import Tensor
    from fs_keras.nn._graph import Graph
else:
    Graph = Tensor = Any  # Keras is slow to import


@runtime_checkable
class Graphable(Protocol):
    """A predictor that can be written in Keras."""

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        """Return `log_mean` of a matrix of codes, as a matrix."""


def graph_of(predictor: Predictor, g: Graph, codes: Tensor) -> Tensor:
    """Return the predictor's output, or say why it has no graph."""
    if not isinstance(predictor, Graphable):
        raise ValueError(
            f"This model holds {type(predictor).__name__.lower()}, which Keras cannot express. "
            "Keep it with `save`, or export fsk.Tariff(teacher=model) in its place."
        )
    return predictor.graph(g, codes)


def part_graph(part: Part, g: Graph, codes: Tensor) -> Tensor:
    """Return `Part.log_mean`. Only a row with an unseen level is run once for each other level."""
    ops, width = g.ops, codes.shape[1]
    factors = {j: shares for j, shares in enumerate(part.shares) if shares is not None}
    if not factors:
        return graph_of(part.predictor, g, codes) + part.shift
    typical = [typical_levels(shares) for shares in factors.values()]
    unseen = g.join(
        [g.take(np.append(s == 0, True), codes[:, j], False) for j, s in factors.items()]
    )
    columns = np.eye(width)[list(factors)]
    commonest = g.floats([levels[weights.argmax()] for levels, weights in typical] @ columns)
    filled = ops.where(g.times(unseen, columns) > 0, commonest, codes)

    # Slot 0 is the row with its commonest levels. Each other slot puts one level in one factor.
    owners = np.repeat(np.arange(len(factors)), [len(levels) for levels, _ in typical])
    spread = np.eye(len(factors))[:, owners]
    levels, weights = (np.concatenate(parts) for parts in zip(*typical, strict=True))
    is_run = g.times(unseen, np.pad(spread, [(0, 0), (1, 0)])) + g.floats(
        np.arange(len(owners) + 1) == 0
    )
    flat = ops.cast(ops.reshape(is_run, (-1,)), "int32")
    runs = ops.nonzero(flat)[0]
    row, slot = runs // (len(owners) + 1), runs % (len(owners) + 1)
    changed = np.pad(columns[owners], [(1, 0), (0, 0)])
    varied = ops.where(
        g.take(changed, slot, False) > 0,
        g.take(changed * np.append(0, levels)[:, None], slot, False),
        ops.take(filled, row, axis=0),
    )
    outputs = graph_of(part.predictor, g, varied)
    by_slot = ops.take(
        outputs, ops.reshape(ops.cumsum(flat, axis=0) - 1, (-1, len(owners) + 1)), axis=0
    )
    shares = ops.expand_dims(is_run * g.floats(np.append(0, weights)), 2)
    return by_slot[:, 0] + ops.sum(shares * (by_slot - by_slot[:, :1]), axis=1) + part.shift
