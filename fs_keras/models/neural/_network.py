"""A fitted network, held as plain arrays so that it pickles and loads without Keras."""

import json
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras._common import Array, chunks
from fs_keras._threads import in_threads
from fs_keras.models.neural._scaling import Scaling
from fs_keras.models.neural._stack import Stack
from fs_keras.models.neural._steps import BLOCK_ROWS, Arrays, run_steps, whole_blocks
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction, feature_terms
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._schema import Feature, level_counts

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras
    from fs_keras.nn._tracing import Step
    from fs_keras.nn.training._compiled import CompiledModel, Weights

USER_BUILDER = "build_own"
_BUILDERS = {
    "build_ann",
    "build_cann",
    "build_credibility_ann",
    "build_fused_net",
    "build_hybrid",
    "build_neurfs",
    "build_shared_trunk",
    "build_sparse_two_part",
}
_ROWS_PER_CHUNK = 8 * BLOCK_ROWS
_compile_lock = threading.Lock()


@record
@dataclass(frozen=True)
class Blueprint:
    """A builder in `fs_keras.nn`, its arguments as JSON, and which of its models is meant."""

    builder: str
    arguments: str
    position: int

    def __post_init__(self) -> None:
        # Keras turns a nested object into whatever it names, which a file must not decide.
        if self.builder not in (*_BUILDERS, USER_BUILDER) or self.arguments.count("{") != 1:
            raise ValueError(f"{self.builder}({self.arguments}) is not a call of a model builder.")

    @classmethod
    def of(cls, builder: str, position: int, **arguments: object) -> "Blueprint":
        return cls(builder, json.dumps(arguments, default=_plain), position)

    def build(self, **start: float) -> "keras.Model":
        """Return a new Keras model. `start` holds the options that set only initial weights."""
        from fs_keras import nn

        built = getattr(nn, self.builder)(**{**json.loads(self.arguments), **start})
        return built[self.position] if isinstance(built, tuple) else built

    def verify(self, levels: list[int], shapes: list[tuple[int, ...]]) -> None:
        """Refuse arguments that ask for layers other than those whose weights are there."""
        arguments = json.loads(self.arguments)
        other_part = ("severity", "frequency")[self.position]
        names = [name for name in arguments if name.endswith(("hidden", "latent"))]
        sizes = [arguments[name] for name in names if not name.startswith(other_part)]
        widths = {width for shape in shapes for width in shape}
        require(arguments["features"] == levels, "its network has other features")
        require(set(np.hstack([[], *sizes])) <= widths, "its layers do not match its weights")

    def trace(self, column: int) -> "list[Step] | None":
        """Return the plain steps to an output column."""
        return _trace(self, column)

    @property
    def compiled(self) -> "CompiledModel":
        """The compiled functions, which every fit of this architecture shares."""
        with _compile_lock:
            return _compile(self)


def _plain(value: object) -> object:
    if not isinstance(value, np.ndarray | np.generic | range):
        raise ValueError(f"A network's settings must be numbers or names, but one is {value!r}.")
    return np.asarray(value).tolist()


@lru_cache(maxsize=32)
def _compile(blueprint: Blueprint) -> "CompiledModel":
    from fs_keras.nn.training._compiled import CompiledModel

    return CompiledModel(blueprint.build(seed=0))


@lru_cache(maxsize=32)
def _trace(blueprint: Blueprint, column: int) -> "list[Step] | None":
    from fs_keras.nn._tracing import trace

    return trace(blueprint.compiled.model, column)


@record
@dataclass(frozen=True, eq=False)
class Network:
    """The average output of one architecture under one or more sets of weights.

    Attributes:
        members: Each member's trainable weights, and its others.
        output: The column that holds the log mean.
        steps: The way to that column, for predicting without Keras. None if a layer has no step.
    """

    blueprint: Blueprint
    scaling: Scaling
    members: list[tuple[list[Array], list[Array]]]
    history: pd.DataFrame
    output: int = 0
    steps: "list[Step] | None" = None

    @classmethod
    def of(
        cls,
        blueprint: Blueprint,
        scaling: Scaling,
        members: list["Weights"],
        history: pd.DataFrame,
        output: int = 0,
    ) -> "Network":
        # Plain tuples unpickle without Keras.
        plain = [(list(trainable), list(others)) for trainable, others in members]
        return cls(blueprint, scaling, plain, history, output, blueprint.trace(output))

    def log_mean(self, codes: Array, *extra: Array, count: float = 0.0) -> Array:
        return self.output_for(self.scaling.apply(codes), *extra, count=count)

    def verify(self, features: list[Feature]) -> None:
        levels = self.scaling.feature_levels
        require(levels == level_counts(features), "its network has other features")
        numeric = [j for j, count in enumerate(levels) if not count]
        require([s.column for s in self.scaling.numeric] == numeric, "its scales are misplaced")
        shapes = [[np.shape(w) for group in member for w in group] for member in self.members]
        require(shapes and shapes == shapes[:1] * len(shapes), "its networks differ in shape")
        self.blueprint.verify(self.scaling.levels, shapes[0])
        is_finite = all(np.isfinite(w).all() for weights in self._flat_weights for w in weights)
        require(is_finite, "a weight is not finite")

    def value_function(self, example: Array) -> ValueFunction:
        """Return a value function whose head also takes any extra input of the network."""
        inputs = self.input_function(range(example.shape[1]), example).terms
        stacks = [stack for w in self._flat_weights if (stack := Stack.of(self._steps or [], w))]
        if not stacks:
            return ValueFunction(inputs, self.output_for)

        def terms(codes: Array) -> Array:
            return np.concatenate([stack.terms(inputs(codes)) for stack in stacks], axis=2)

        def head(sums: Array, *extra: Array) -> Array:
            none, width = np.zeros((len(sums), 1), "float32"), sums.shape[1] // len(stacks)
            others = _named([none, *(values[:, None].astype("float32") for values in extra)], none)
            total = np.zeros(len(sums))
            for member, stack in enumerate(stacks):
                total += stack.output(sums[:, member * width : (member + 1) * width], others)
            return total / len(stacks)

        return ValueFunction(terms, head)

    def input_function(self, columns: Sequence[int], example: Array) -> ValueFunction:
        """Return the value function of the scaled input, made from these feature columns."""
        owners = [columns[owner] for owner in self.scaling.owners]

        def terms(codes: Array) -> Array:
            return feature_terms(self.scaling.apply(codes[:, columns]), owners, example.shape[1])

        return ValueFunction(terms, lambda sums: sums)

    def output_for(self, features: Array, *extra: Array, count: float = 0.0) -> Array:
        """Return the log mean for scaled features, at exposure 1 and the given count."""
        if (steps := self._steps) is None:
            return self.keras_output_for(features, *extra, count=count)
        outputs = np.zeros(len(features))

        def fill(part: slice) -> None:
            rows = part.stop - part.start
            given = [whole_blocks(values[part]) for values in (features, *extra)]
            inputs = _named(given, np.full((len(given[0]), 1), count, "float32"))
            for weights in self._flat_weights:
                outputs[part] += run_steps(steps, weights, inputs, Arrays())[:rows, 0]

        in_threads(fill, chunks(len(features), _ROWS_PER_CHUNK))
        return outputs / len(self.members)

    def keras_output_for(self, features: Array, *extra: Array, count: float = 0.0) -> Array:
        compiled, volumes = self.blueprint.compiled, {"exposure": 1.0, "count": count}
        names = [tensor.name for tensor in compiled.model.inputs]
        constants = [np.full(len(features), volumes[name]) for name in names if name in volumes]
        inputs = [features, *constants, *extra]
        outputs = [compiled.predict(weights, inputs)[:, self.output] for weights in self.members]
        return np.mean(outputs, axis=0, dtype=float)

    def layer_output(self, codes: Array, name: str, member: int) -> Array:
        """Return the output of a layer that depends on the features alone."""
        from fs_keras.nn._tracing import up_to_layer
        from fs_keras.nn.training._compiled import Weights, write_weights

        write_weights(model := self.blueprint.build(seed=0), Weights(*self.members[member]))
        inner, features = up_to_layer(model, name), self.scaling.apply(codes)
        parts = chunks(max(len(features), 1), 8 * _ROWS_PER_CHUNK)
        return np.concatenate([inner(features[part]) for part in parts], dtype=float)

    def graph(self, g: Graph, codes: Tensor, *extra: Tensor, count: Tensor = None) -> Tensor:
        from fs_keras.nn._backend import keras
        from fs_keras.nn._tracing import trace
        from fs_keras.nn.training._compiled import Weights, write_weights

        features, zeros = self.scaling.graph(g, codes), g.zeros(g.join([codes, *extra]))
        inputs = _named([features, *extra], zeros if count is None else count)
        # Further training needs the user's frozen weights, constraints, penalties and dropout.
        is_users = self.blueprint.builder == USER_BUILDER and g.for_training
        if not is_users and (steps := self._steps) is not None:
            outputs = [run_steps(steps, weights, inputs, g) for weights in self._flat_weights]
        else:
            # The user's layers stay as they are, and ours around them become plain Keras.
            outputs = []
            for member, weights in zip(self.members, self._flat_weights, strict=True):
                write_weights(model := self.blueprint.build(seed=0), Weights(*member))
                for layer in (layer for layer in model.layers if layer.name == "network"):
                    layer.name = f"network_{keras.backend.get_uid('network')}"
                if (around := trace(model, self.output, keeps_models=True)) is None:
                    raise ValueError(f"Keras {keras.__version__} cannot export this network.")
                outputs.append(run_steps(around, weights, inputs, g))
        return sum(outputs[1:], outputs[0]) / len(outputs)

    @property
    def _steps(self) -> "list[Step] | None":
        """A network of release 0.1.0 has no steps, and tracing it is faster than compiling it."""
        if self.steps is not None:
            return self.steps
        self.blueprint.compiled.check_shapes(self.members[0])
        return self.blueprint.trace(self.output)

    @property
    def _flat_weights(self) -> list[list[Array]]:
        return [[*trainable, *others] for trainable, others in self.members]


def _named(given: list[Tensor], count: Tensor) -> dict[str, Tensor]:
    """Name the features, the count, and the one other input that a builder may have."""
    return {"features": given[0], "count": count, "base": given[-1], "experience": given[-1]}
