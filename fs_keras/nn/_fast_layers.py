"""Stand-ins for two Keras pieces that XLA compiles into slow code on a CPU."""

import numpy as np

from fs_keras.nn._backend import Tensor, keras, ops, register


@register
def elu(x: Tensor) -> Tensor:
    """Return the exponential linear unit through exp, which costs a third of Keras's expm1."""
    return ops.where(x > 0, x, ops.exp(ops.where(x > 0, 0.0, x)) - 1)


def activation_named(name: str) -> object:
    """Return what a Keras layer should be given as this activation."""
    return elu if name == "elu" else name


@register
class HashDropout(keras.layers.Dropout):
    """Dropout whose mask is a hash of position and seed. Keras's own takes most of an epoch."""

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        """Zero a share `rate` of a matrix's cells in training, and scale up the others."""
        if not (training and self.rate):
            return inputs
        seed = ops.cast(self.seed_generator.next(), "int32")
        rows = ops.cumsum(ops.ones_like(inputs[:, :1], dtype="int32"), axis=0)
        row_keys = _mix(_mix(_mix(seed[0]) + seed[1]) + rows)
        bits = ops.bitwise_and(_mix(row_keys + np.arange(inputs.shape[1], dtype="int32")), 0xFFFFFF)
        return ops.where(bits >= int(self.rate * 2**24), inputs / (1 - self.rate), 0.0)


def _mix(x: Tensor) -> Tensor:
    """Scramble 32-bit integers by two rounds of shift, xor and multiply."""
    for _ in range(2):
        x = ops.bitwise_xor(x, ops.right_shift(x, 16)) * 0x45D9F3B
    return ops.bitwise_xor(x, ops.right_shift(x, 16))
