"""The one place that imports Keras, and the little that differs between its backends."""

import gc
import logging
import os
import platform
import random
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from types import ModuleType
from typing import Any

Tensor = Any
_seeds: ContextVar[random.Random | None] = ContextVar("seeds", default=None)
_precision_lock = threading.RLock()


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Build in single precision, with `next_seed` dealing from this seed in this thread.

    Keras draws its default seeds from Python's global generator, which other threads use too.
    """
    token = _seeds.set(None if seed is None else random.Random(int(seed)))
    try:
        with single_precision():
            yield
    finally:
        _seeds.reset(token)


@contextmanager
def single_precision() -> Iterator[None]:
    """Set aside Keras's global float type and mixed precision, which our networks do not use."""
    with _precision_lock:
        floatx, policy = keras.config.floatx(), keras.config.dtype_policy()
        keras.config.set_floatx("float32")
        keras.config.set_dtype_policy("float32")
        try:
            yield
        finally:
            keras.config.set_floatx(floatx)
            keras.config.set_dtype_policy(policy)


def double_precision() -> AbstractContextManager:
    """Let 64-bit inputs stay so in this thread. JAX would round them."""
    if BACKEND != "jax":
        return nullcontext()
    jax = sys.modules["jax"]
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


@contextmanager
def seeding_keras(seed: int | None) -> Iterator[None]:
    """Seed layers that are not ours, which draw from Python's generator, and then put it back."""
    with _precision_lock:
        state = random.getstate()
        random.seed(seed)
        try:
            yield
        finally:
            random.setstate(state)


def next_seed() -> int | None:
    """Return a seed for an initializer or a layer, or None to leave the choice to Keras."""
    seeds = _seeds.get()
    return None if seeds is None else seeds.randrange(1, 10**9)


@contextmanager
def _quiet_start() -> Iterator[None]:
    """Hold back what TensorFlow prints before it reads its log level, unless the start fails."""
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0":
        yield
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    with tempfile.TemporaryFile() as held:
        terminal = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        except BaseException:
            held.seek(0)
            os.write(terminal, held.read())
            raise
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Importing TensorFlow makes a million lasting objects, which the collector would rescan."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


_random_state = random.getstate()
with _quiet_start(), _without_collecting():
    import keras
    from keras import ops

    BACKEND = keras.backend.backend()
random.setstate(_random_state)  # importing Keras draws from it

if BACKEND not in ("tensorflow", "jax"):
    raise ImportError(f"KERAS_BACKEND must be 'tensorflow' or 'jax', but is '{BACKEND}'.")

# TensorFlow takes compiling several architectures for careless retracing of one, and warns of it.
# While it writes ONNX, it also warns of the lookup tables of other models.
_FALSE_ALARMS = ("compiled_by_fs_keras", "when serializing table_initializer")
logging.getLogger("tensorflow").addFilter(
    lambda log: not any(text in log.getMessage() for text in _FALSE_ALARMS)
)

register = keras.saving.register_keras_serializable(package="fs_keras")


def tensorflow() -> ModuleType:
    """Return TensorFlow, which only its own backend has."""
    if BACKEND != "tensorflow":
        raise ValueError("This export needs KERAS_BACKEND=tensorflow.")
    return sys.modules["tensorflow"]


def precise_dtype() -> str:
    """Return the type for level codes and likelihoods, which mixed precision would round."""
    return "float64" if keras.config.dtype_policy().variable_dtype == "float64" else "float32"


def supports_xla(model: keras.Model) -> bool:
    """Follow Keras: no XLA on Apple's GPUs, under op determinism, or with a layer that lacks it."""
    if BACKEND == "tensorflow":
        from tensorflow.python.framework.config import is_op_determinism_enabled

        is_apple = platform.system() == "Darwin" and "arm" in platform.processor().lower()
        has_gpu = is_apple and sys.modules["tensorflow"].config.list_physical_devices("GPU")
        if has_gpu or is_op_determinism_enabled():
            return False
    return all(layer.supports_jit for layer in every_layer(model))


def every_layer(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Return a layer and all those inside it. Only a model lists them in public."""
    layers, seen = [layer], {id(layer)}
    for outer in layers:
        for value in (*vars(outer).values(), getattr(outer, "layers", [])):
            members = value.values() if isinstance(value, dict) else value
            for inner in members if isinstance(value, list | tuple | dict) else [value]:
                if isinstance(inner, keras.layers.Layer) and id(inner) not in seen:
                    layers.append(inner)
                    seen.add(id(inner))
    return layers


def jit(function: Callable[..., Any], xla: bool = True) -> Callable[..., Any]:
    """Compile a function of tensors: with XLA, or else as a plain graph."""

    def compiled_by_fs_keras(*arguments: Any) -> Any:
        with single_precision():
            return function(*arguments)

    if BACKEND == "jax":
        return sys.modules["jax"].jit(compiled_by_fs_keras) if xla else compiled_by_fs_keras
    tf = sys.modules["tensorflow"]
    return tf.function(compiled_by_fs_keras, jit_compile=xla, autograph=False)


def lgamma(x: Tensor) -> Tensor:
    """Return log Γ(x), which Keras has only lately gained."""
    if BACKEND == "jax":
        return sys.modules["jax"].lax.lgamma(x)
    return sys.modules["tensorflow"].math.lgamma(x)


def value_and_gradient(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], weights: list[Tensor]
) -> tuple[tuple[Tensor, Any], list[Tensor]]:
    """Return `function(weights)`, and the gradient of its first result."""
    if BACKEND == "jax":
        return sys.modules["jax"].value_and_grad(function, has_aux=True)(weights)
    tf = sys.modules["tensorflow"]
    with tf.GradientTape() as tape:
        tape.watch(weights)
        result = function(weights)
    gradients = tape.gradient(result[0], weights, unconnected_gradients="zero")
    return result, [tf.convert_to_tensor(gradient) for gradient in gradients]


__all__ = ["keras", "ops"]
