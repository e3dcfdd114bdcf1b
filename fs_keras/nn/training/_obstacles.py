"""Telling whether the fast loop would train a compiled model as `Model.fit` does."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fs_keras._common import Array
from fs_keras.nn._backend import BACKEND, every_layer, keras, ops, supports_xla
from fs_keras.nn._group_lasso import ProximalAdam, adam_moments
from fs_keras.nn.training._compiled import packed, read_weights

EXAMPLE_ROWS = 7
_ADAM_SETTINGS = ("name", "learning_rate", "beta_1", "beta_2", "epsilon", "ema_momentum")
_COMPILE_SETTINGS = ("optimizer", "loss", "steps_per_execution", "jit_compile")
_STEPS = ("compute_loss", "compute_metrics", "train_step", "test_step", "call")


def fast_loop_obstacle(model: keras.Model, inputs: Sequence[Array], target: Array) -> str | None:
    """Name the first thing that the fast loop is not known to handle. The data is a few rows."""
    try:
        return (
            _in_structure(model, inputs)
            or _in_optimizer(model)
            or _in_layers(model, inputs)
            or _in_loss(model, inputs, target)
        )
    except (AttributeError, TypeError, ValueError):
        return "this kind of model"


def _in_structure(model: keras.Model, inputs: Sequence[Array]) -> str | None:
    if not type(model).__module__.startswith("keras.") or set(_STEPS) & set(vars(model)):
        return "a model with steps of its own"
    if len(model.outputs) != 1 or any(len(x.shape) != 2 for x in (*model.inputs, *model.outputs)):
        return "several outputs, or tensors that are not matrices"
    if any(x.dtype != "float32" for x in model.inputs) or any(x.ndim != 2 for x in inputs):
        return "inputs other than float32 matrices"
    settings = model.get_compile_config()
    return next((n for n in settings if settings[n] and n not in _COMPILE_SETTINGS), None)


def _in_optimizer(model: keras.Model) -> str | None:
    optimizer = model.optimizer
    if type(optimizer) not in (keras.optimizers.Adam, ProximalAdam):
        return f"the optimizer {type(optimizer).__name__}"
    settings = optimizer.get_config()
    if not isinstance(settings["learning_rate"], float) or callable(optimizer.learning_rate):
        return "a learning-rate schedule"
    if name := next(
        (n for n, value in settings.items() if value and n not in _ADAM_SETTINGS), None
    ):
        return f"the optimizer's {name}"
    shapes = [tuple(variable.shape) for variable in model.trainable_variables]
    if optimizer.built and any([m.shape for m in ms] != shapes for ms in adam_moments(optimizer)):
        return "an optimizer that was built for other weights"
    return None


def _in_layers(model: keras.Model, inputs: Sequence[Array]) -> str | None:
    layers = every_layer(model)
    if any(layer.compute_dtype != "float32" for layer in layers):
        return "a precision other than float32"
    if any(isinstance(x, keras.layers.Masking) or getattr(x, "mask_zero", False) for x in layers):
        return "a mask"
    if BACKEND == "jax" and not supports_xla(model):
        return "a layer that XLA cannot compile"
    variables, x = model.trainable_variables, packed(model, inputs)
    *_, losses = model.stateless_call(*read_weights(model), x, training=True, return_losses=True)
    if len(losses) > sum(v.regularizer is not None for v in variables):
        return "add_loss or an activity regularizer"
    with keras.StatelessScope() as scope:
        model(x, training=True)
    if any(scope.get_current_value(v) is not None for v in variables):
        return "a layer that sets its own weights"
    if not _is_by_row(lambda rows: model(packed(model, [v[rows] for v in inputs]))):
        return "a layer that mixes rows"
    return None


def _is_by_row(function: Callable[[slice], object]) -> bool:
    """Say whether a row's result is the same in another batch, since the last one is filled up."""
    whole, part = (np.asarray(function(rows)) for rows in (slice(None), slice(3)))
    return whole.ndim > 0 and np.allclose(whole[:3], part, 1e-4, 1e-6, equal_nan=True)


def _in_loss(model: keras.Model, inputs: Sequence[Array], target: Array) -> str | None:
    loss = model.loss
    if not isinstance(loss, keras.losses.Loss) or loss.dtype != "float32":
        return "a loss that is not a keras.losses.Loss in float32"
    shape = (len(target), model.outputs[0].shape[1])
    output = ops.convert_to_tensor(np.random.default_rng(0).uniform(0.1, 0.9, shape), "float32")
    rows = np.asarray(loss.call(y := ops.convert_to_tensor(target), output))
    if rows.shape[:1] != target.shape[:1] or rows.size > math.prod(output.shape):
        return "a loss without one value for each row"
    if not _is_by_row(lambda rows: loss.call(y[rows], output[rows])):
        return "a loss that mixes rows"
    is_mean = np.allclose(rows.mean(), loss(target, output), rtol=1e-4, equal_nan=True)
    if loss.reduction not in ("sum_over_batch_size", "mean") or not is_mean:
        return "a loss that is not the mean over the rows"
    return None
