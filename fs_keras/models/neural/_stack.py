"""The dense layers at the start of a network, rearranged for the many coalitions of `explain`.

The first layer is a sum over features, so it is computed once for each row. The others run with
units along the first axis, where a bias is one more row of the product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fs_keras._common import Array
from fs_keras.models.neural._steps import Arrays, run_steps, whole_blocks

if TYPE_CHECKING:
    from fs_keras.nn._tracing import Step


@dataclass(frozen=True, eq=False)
class Stack:
    """One member's layers.

    Attributes:
        before: The steps that encode the features.
        kernels: Each layer's weights as (units, inputs + 1), with the bias last.
        after: The steps that follow, which read the stack's output as the input "stack".
    """

    weights: Sequence[Array]
    before: list["Step"]
    kernels: list[Array]
    activations: list[str]
    after: list["Step"]

    @classmethod
    def of(cls, steps: list["Step"], weights: Sequence[Array]) -> "Stack | None":
        """Return None unless the features go to one dense layer and nowhere else."""
        path = _path_of_features(steps)
        dense = [steps[k] for k in path if steps[k][0] == "dense"]
        if not dense:
            return None
        before = [steps[path[0]]]
        if (second := steps[path[1]])[0] == "encoding":
            before.append(("encoding", [0], second[2], second[3]))
        given: Step = ("input", [], [], ["stack"])
        after = [given if k in path else step for k, step in enumerate(steps)]
        return cls(weights, before, *_layers(dense, weights), after)

    def terms(self, feature_terms: Array) -> Array:
        """Map each feature's scaled columns, as (rows, features, columns), to its term."""
        rows, features, columns = feature_terms.shape
        flat = np.vstack([np.zeros((1, columns)), feature_terms.reshape(-1, columns)])
        encoded = run_steps(self.before, self.weights, {"features": whole_blocks(flat)}, Arrays())
        sums = Arrays().dense(encoded, self.kernels[0][:, :-1].T, self.kernels[0][:, -1])
        # Each feature's row holds the sum at all zeros too, which their total must have only once.
        terms = sums[1 : len(flat)] - sums[0] * (1 - 1 / features)
        return terms.reshape(rows, features, sums.shape[1])

    def output(self, sums: Array, inputs: dict[str, Array]) -> Array:
        """Return the network's output from the sum of the terms, which is overwritten."""
        from fs_keras.models.neural._compiled_activations import activate  # Numba is slow to import

        hidden = activate(sums.T, self.activations[0])
        later_layers = zip(self.kernels[1:], self.activations[1:], strict=True)
        for depth, (kernel, name) in enumerate(later_layers):
            following = np.empty((len(kernel) + 1, len(sums)), "float32")
            units, following[-1] = following[:-1], 1
            np.matmul(kernel if depth else kernel[:, :-1], hidden, out=units)
            if not depth:
                units += kernel[:, -1:]
            activate(units, name)
            hidden = following
        top = hidden[: len(self.kernels[-1])].T
        return run_steps(self.after, self.weights, inputs | {"stack": top}, _AnyRows())[:, 0]


class _AnyRows(Arrays):
    def times(self, x: Array, matrix: Array) -> Array:
        return x @ self.floats(matrix)


def _path_of_features(steps: list["Step"]) -> list[int]:
    """Follow the features through an encoding and dense layers, while each has one reader."""
    path = [k for k, step in enumerate(steps) if step[0] == "input" and step[3] == ["features"]]
    while path:
        readers = [k for k, step in enumerate(steps) if path[-1] in step[1]]
        allowed = ("dense", "encoding") if len(path) == 1 else ("dense",)
        if len(readers) != 1 or steps[readers[0]][0] not in allowed:
            break
        path += readers
    return path


def _layers(dense: list["Step"], weights: Sequence[Array]) -> tuple[list[Array], list[str]]:
    kernels: list[Array] = []
    activations, is_halved = [], False
    for _, _, places, (name,) in dense:
        kernel, *bias = (weights[place] for place in places)
        joined = np.column_stack([kernel.T, bias[0] if bias else np.zeros_like(kernel[0])])
        # sigmoid(x) = (1 + tanh(x/2))/2, and the layers on both sides absorb the halves.
        if is_halved:
            joined[:, :-1] /= 2
            joined[:, -1] += joined[:, :-1].sum(axis=1)
        is_halved = name == "sigmoid" and len(kernels) + 1 < len(dense)
        kernels.append(joined / 2 if is_halved else joined)
        activations.append("tanh" if is_halved else name)
    return kernels, activations
