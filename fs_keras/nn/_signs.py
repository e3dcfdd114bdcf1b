"""Keeping weights on one side of zero, which is what makes a network monotone."""

from typing import Any

import numpy as np

from fs_keras._common import Array
from fs_keras.nn._backend import Tensor, keras, ops, register


def unit_signs(units: int, mirrored: int) -> Array:
    """Return 1 for each unit, but -1 for the last `mirrored`."""
    return np.where(np.arange(units) < units - mirrored, 1, -1)


def within_signs(kernel: Tensor, may_rise: Array, may_fall: Array) -> Tensor:
    """Set each weight that lies on a forbidden side of zero to zero."""
    return ops.where(ops.where(kernel > 0, may_rise, may_fall), kernel, 0.0)


@register
class KeepsDirection(keras.constraints.Constraint):
    """Passes a monotone effect through a dense layer, some of whose ends carry its mirror image."""

    def __init__(self, mirrored_inputs: int, mirrored_outputs: int) -> None:
        self.mirrored_inputs, self.mirrored_outputs = mirrored_inputs, mirrored_outputs

    def __call__(self, kernel: Tensor) -> Tensor:
        inputs = unit_signs(kernel.shape[0], self.mirrored_inputs)
        signs = np.outer(inputs, unit_signs(kernel.shape[1], self.mirrored_outputs))
        return within_signs(kernel, signs > 0, signs < 0)

    def get_config(self) -> dict[str, Any]:
        return {"mirrored_inputs": self.mirrored_inputs, "mirrored_outputs": self.mirrored_outputs}
