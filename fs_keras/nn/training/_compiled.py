"""A Keras model as compiled functions of its weights.

The functions hold no state, so folds, penalty paths and ensemble members share one compilation
and can run in threads of their own.
"""

import math
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras._threads import in_threads
from fs_keras.nn._backend import Tensor, jit, keras, ops, supports_xla, value_and_gradient
from fs_keras.nn._group_lasso import GroupLasso
from fs_keras.nn._layers import Level, SharedParameter
from fs_keras.nn._losses import JointLoss

# A prediction loops over blocks of one size inside a padded call of one size. So it is compiled
# once, and a row's result does not depend on how many others come with it.
_BLOCK_ROWS = 512
_MOST_CALL_ROWS, _MOST_CALL_CELLS = 2**15, 2**20


class Weights(NamedTuple):
    """A model's trainable and non-trainable variables."""

    trainable: list[Any]
    fixed: list[Any]


class AdamState(NamedTuple):
    """Everything that training changes."""

    weights: Weights
    average: list[Tensor]
    momentum: list[Tensor]
    velocity: list[Tensor]
    steps: Tensor


class EpochPlan(NamedTuple):
    """One epoch's batches, padded to a fixed length, and the optimizer's settings."""

    steps: Tensor
    rows: Tensor
    row_weights: Tensor
    learning_rates: Tensor
    beta_1: Tensor
    beta_2: Tensor
    epsilon: Tensor
    keras_epsilon: Tensor
    weight_decay: Tensor
    penalty: Tensor
    averaging: Tensor
    constrained: Tensor


def read_weights(model: keras.Model) -> Weights:
    groups = model.trainable_variables, model.non_trainable_variables
    return Weights(*(list(map(ops.convert_to_numpy, variables)) for variables in groups))


def write_weights(model: keras.Model, weights: Weights) -> None:
    variables = model.trainable_variables + model.non_trainable_variables
    for variable, value in zip(variables, [*weights.trainable, *weights.fixed], strict=True):
        variable.assign(value)


def packed(model: keras.Model, inputs: Sequence[Any]) -> Any:
    """Return a flat list of inputs in the structure that the model takes."""
    if isinstance(model, keras.Sequential):
        return inputs[0]
    return keras.tree.pack_sequence_as(model.input, list(inputs))


def constrained(model: keras.Model, weights: Weights) -> Weights:
    """Return the weights within their variables' constraints."""
    trainable = [
        np.asarray(v.constraint(ops.convert_to_tensor(value))) if v.constraint else value
        for v, value in zip(model.trainable_variables, weights.trainable, strict=True)
    ]
    return Weights(trainable, weights.fixed)


def shared_parameters(model: keras.Model, weights: Weights) -> dict[str, float]:
    """Read π, γ, φ and the like, by the names of their layers."""
    variables = model.trainable_variables + model.non_trainable_variables
    values = dict(zip(map(id, variables), [*weights[0], *weights[1]], strict=True))
    return {
        layer.name: layer._from_weights(*(np.asarray(values[id(v)]) for v in layer.weights))
        for layer in model.layers
        if isinstance(layer, SharedParameter) and not isinstance(layer, Level)
    }


def tensors(structure: Any) -> Any:
    """Convert every array in a nested structure."""
    return keras.tree.map_structure(ops.convert_to_tensor, structure)


def arrays(structure: Any) -> Any:
    """Convert every tensor in a nested structure."""
    return keras.tree.map_structure(np.array, structure)


class CompiledModel:
    """Training epochs, predictions and losses of one architecture."""

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.loss = _row_loss(model)
        # A balanced loss is no likelihood, and its weight moves, so it cannot tell when to stop.
        self.monitored = self.loss
        if isinstance(self.loss, JointLoss):
            self.monitored = JointLoss(self.loss.frequency, self.loss.severity)
        xla = supports_xla(model)
        self.run_epoch = jit(self._run_epoch, xla)
        self._forward = jit(self._forward_blocks if xla else self._forward_whole, xla)
        self._monitored_loss = jit(partial(_by_row, self.monitored), xla)

    @property
    def penalised(self) -> int:
        """The position among the trainable variables of the first kernel under a group lasso."""
        regularizers = (variable.regularizer for variable in self.model.trainable_variables)
        return next(i for i, r in enumerate(regularizers) if isinstance(r, GroupLasso))

    @property
    def penalised_rows(self) -> int:
        """The length of `EpochPlan.penalty`: the rows of the one penalised kernel, or else 1."""
        variables = self.model.trainable_variables
        rows = [v.shape[0] for v in variables if isinstance(v.regularizer, GroupLasso)]
        return rows[0] if len(rows) == 1 else 1

    def check_shapes(self, weights: tuple[list[Any], list[Any]]) -> None:
        """Refuse weights that are not this architecture's."""
        variables = self.model.trainable_variables + self.model.non_trainable_variables
        shapes = [tuple(array.shape) for group in weights for array in group]
        if shapes != [tuple(variable.shape) for variable in variables]:
            raise ValueError("The model is damaged: its weights do not match its layers.")

    def predict(self, weights: tuple[list[Any], list[Any]], inputs: Sequence[Array]) -> Array:
        self.check_shapes(weights)
        weights = tensors(Weights(*weights))
        outputs = np.empty((len(inputs[0]), self.model.outputs[0].shape[1]), dtype="float32")
        columns = sum(tensor.shape[1] for tensor in self.model.inputs)
        most_rows = min(_MOST_CALL_CELLS // columns, _MOST_CALL_ROWS)
        size = math.ceil(most_rows / _BLOCK_ROWS) * _BLOCK_ROWS

        def fill(part: slice) -> None:
            batch, rows = [padded(values[part], size) for values in inputs], part.stop - part.start
            blocks = ops.convert_to_tensor(np.int32(math.ceil(rows / _BLOCK_ROWS)))
            outputs[part] = np.asarray(self._forward(weights, batch, blocks))[:rows]

        in_threads(fill, chunks(len(outputs), size))
        return outputs

    def row_losses(self, weights: Weights, inputs: Sequence[Array], target: Array) -> Array:
        """Return each row's loss, without penalties."""
        outputs, size = self.predict(weights, inputs), _MOST_CALL_ROWS
        losses = np.empty(len(target))
        for part in chunks(len(target), size):
            values = self._monitored_loss(padded(target[part], size), padded(outputs[part], size))
            losses[part] = np.asarray(values)[: part.stop - part.start]
        return losses

    def _call(self, weights: Weights, inputs: list[Tensor], training: bool) -> tuple[Tensor, Any]:
        return self.model.stateless_call(*weights, packed(self.model, inputs), training=training)

    def _forward_whole(self, weights: Weights, inputs: list[Tensor], blocks: Tensor) -> Tensor:
        return self._call(weights, inputs, training=False)[0]

    def _forward_blocks(self, weights: Weights, inputs: list[Tensor], blocks: Tensor) -> Tensor:
        """Predict the first `blocks` blocks, each of which fits in the processor's cache."""
        shape = (inputs[0].shape[0] // _BLOCK_ROWS, _BLOCK_ROWS)
        inputs = [ops.reshape(values, (*shape, values.shape[1])) for values in inputs]

        def step(index: Tensor, outputs: Tensor) -> Tensor:
            output, _ = self._call(weights, [values[index] for values in inputs], training=False)
            return ops.slice_update(outputs, [index, 0, 0], output[None])

        width = self.model.outputs[0].shape[1]
        outputs = ops.fori_loop(0, blocks, step, ops.zeros((*shape, width)))
        return ops.reshape(outputs, (-1, width))

    def _run_epoch(
        self, state: AdamState, data: list[Tensor], plan: EpochPlan
    ) -> tuple[AdamState, Tensor]:
        """Run every step of an epoch. `data` is the inputs followed by the target."""

        def step(index: Tensor, carry: tuple[AdamState, Tensor]) -> tuple[AdamState, Tensor]:
            state, total = carry
            *inputs, target = (ops.take(values, plan.rows[index], axis=0) for values in data)

            def objective(trainable: list[Tensor]) -> tuple[Tensor, Any]:
                output, fixed = self._call(Weights(trainable, state.weights.fixed), inputs, True)
                loss = ops.mean(_by_row(self.loss, target, output) * plan.row_weights[index])
                return loss + self._smooth_penalties(trainable), (loss, fixed)

            (_, (loss, fixed)), gradients = value_and_gradient(objective, state.weights.trainable)
            return self._update(state, gradients, list(fixed), plan, index), total + loss

        state, total = ops.fori_loop(0, plan.steps, step, (state, ops.zeros(())))
        return state, total / ops.cast(plan.steps, "float32")

    def _smooth_penalties(self, trainable: list[Tensor]) -> Tensor:
        return sum(
            variable.regularizer(value)
            for variable, value in zip(self.model.trainable_variables, trainable, strict=True)
            if variable.regularizer and not isinstance(variable.regularizer, GroupLasso)
        )

    def _update(
        self,
        state: AdamState,
        gradients: list[Tensor],
        fixed: list[Tensor],
        plan: EpochPlan,
        index: Tensor,
    ) -> AdamState:
        """Take an AdamW step. Keras's optimizers cannot run without state on TensorFlow."""
        steps, rate = state.steps + 1, plan.learning_rates[index]
        unbias_1 = 1 / (1 - ops.power(plan.beta_1, steps))
        unbias_2 = 1 / (1 - ops.power(plan.beta_2, steps))
        # Keras adds its ε before it corrects the bias.
        epsilon = plan.epsilon + plan.keras_epsilon * ops.sqrt(unbias_2)
        new = AdamState(Weights([], fixed), [], [], [], steps)
        for i, variable in enumerate(self.model.trainable_variables):
            value, gradient = state.weights.trainable[i], gradients[i]
            momentum, velocity = state.momentum[i], state.velocity[i]
            momentum = momentum + (gradient - momentum) * (1 - plan.beta_1)
            velocity = velocity + (gradient * gradient - velocity) * (1 - plan.beta_2)
            if isinstance(penalty := variable.regularizer, GroupLasso):
                strength = penalty.strength * plan.penalty
                value = penalty._proximal_step(
                    value, momentum * unbias_1, velocity * unbias_2, rate, strength
                )
            else:
                if math.prod(variable.shape) > 1 and len(variable.shape) > 1:
                    value *= 1 - rate * plan.weight_decay
                value -= rate * momentum * unbias_1 / (ops.sqrt(velocity * unbias_2) + epsilon)
            if variable.constraint is not None:
                value = ops.where(plan.constrained > 0, variable.constraint(value), value)
            new.weights.trainable.append(value)
            new.average.append(value + (state.average[i] - value) * plan.averaging)
            new.momentum.append(momentum)
            new.velocity.append(velocity)
        return new


_compiled: weakref.WeakKeyDictionary[Any, tuple[Any, CompiledModel]] = weakref.WeakKeyDictionary()


def compile_once(model: keras.Model) -> CompiledModel:
    """Reuse a model's functions until it is compiled anew, or other weights become trainable."""
    # Each `compile` makes a new tracker of the loss.
    signature = (model.metrics[:1], [id(v) for v in model.trainable_variables])
    if model not in _compiled or _compiled[model][0] != signature:
        _compiled[model] = (signature, CompiledModel(weakref.proxy(model)))
    return _compiled[model][1]


def _by_row(loss: keras.losses.Loss, target: Tensor, output: Tensor) -> Tensor:
    losses = loss.call(target, output)
    return losses if len(losses.shape) == 1 else ops.mean(losses, axis=1)


def padded(values: Array, rows: int) -> Tensor:
    """Return a float32 matrix of `rows` rows that starts with `values` and ends in zeros."""
    matrix = np.zeros((rows, *(values.shape[1:] or (1,))), dtype="float32")
    matrix[: len(values)] = values if values.ndim > 1 else values[:, None]
    return ops.convert_to_tensor(matrix)


def _row_loss(model: keras.Model) -> keras.losses.Loss:
    if len(model.outputs) != 1 or not isinstance(getattr(model, "loss", None), keras.losses.Loss):
        raise ValueError(
            "The model must have one output and be compiled with an instance of keras.losses.Loss."
        )
    return model.loss
