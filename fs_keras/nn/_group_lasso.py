"""The group lasso, and the proximal step that makes its weights exactly zero."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fs_keras._common import check_number
from fs_keras.nn._backend import Tensor, keras, ops, register


@register
class GroupLasso(keras.regularizers.Regularizer):
    """The penalty λ Σⱼ ‖Wⱼ‖₂, where Wⱼ is the rows of a kernel that belong to input variable j.

    Any optimizer shrinks the groups. `ProximalAdam` and `train` also set them to exactly zero.
    Bound the later layers, by weight decay or a norm constraint, or they grow to undo the penalty.

    Args:
        strength: λ, on the scale of the mean loss.
        groups: A label for each row of the kernel, such as `FeatureEncoding.groups`. By default
            each row is its own group.

    >>> float(GroupLasso(2.0, groups=[0, 0, 1])(np.array([[3.0], [4.0], [-1.0]], "float32")))
    12.0
    """

    l1_ratio = 0.0

    def __init__(self, strength: float, groups: Sequence[int] | None = None) -> None:
        check_number("strength", strength, "[0, inf)")
        self.strength = float(strength)
        self.groups = None if groups is None else [int(group) for group in groups]

    def __call__(self, kernel: Tensor) -> Tensor:
        """Return the penalty."""
        squares = ops.sum(ops.square(kernel), axis=1, keepdims=True)
        squares = squares if self.groups is None else ops.matmul(self._members(kernel), squares)
        norms = _root(squares)
        lasso = ops.sum(ops.abs(kernel))
        return self.strength * ((1 - self.l1_ratio) * ops.sum(norms) + self.l1_ratio * lasso)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the regularizer."""
        return {"strength": self.strength, "groups": self.groups}

    def _proximal_step(
        self, kernel: Tensor, momentum: Tensor, velocity: Tensor, rate: Tensor, strength: Tensor
    ) -> Tensor:
        """Take an Adam step on the loss alone, then apply the penalty's proximal operator.

        A group shares one step size. Only then is shrinking its norm the exact proximal operator,
        and a group stays at zero just when its gradient's norm is below λ.
        """
        size = self._group_sum(ops.ones_like(velocity))
        # Without λ² here, a group whose gradient starts at zero would be wiped out in one step.
        step = rate / (ops.sqrt((self._group_sum(velocity) + strength * strength) / size) + 1e-8)
        moved = kernel - step * momentum
        if self.l1_ratio:
            moved = ops.sign(moved) * ops.relu(ops.abs(moved) - step * strength * self.l1_ratio)
        norm = ops.sqrt(self._group_sum(ops.square(moved)))
        kept = ops.relu(norm - step * strength * (1 - self.l1_ratio))
        return moved * ops.divide_no_nan(kept, norm)

    def _gradient(self, kernel: Tensor) -> Tensor:
        """Return the gradient that `__call__` adds to the loss's."""
        direction = ops.divide_no_nan(kernel, ops.sqrt(self._group_sum(ops.square(kernel))))
        return self.strength * ((1 - self.l1_ratio) * direction + self.l1_ratio * ops.sign(kernel))

    def _group_sum(self, values: Tensor) -> Tensor:
        """Give each row the sum of `values` over its whole group."""
        rows = ops.sum(values, axis=1, keepdims=True)
        if self.groups is None:
            return rows
        members = self._members(values)
        return ops.matmul(members.T, ops.matmul(members, rows))

    def _members(self, kernel: Tensor) -> np.ndarray:
        groups = np.asarray(self.groups)
        if len(groups) != kernel.shape[0]:
            raise ValueError(
                f"`groups` must have one label for each of the kernel's {kernel.shape[0]} rows, "
                f"but has {len(groups)}."
            )
        return (np.unique(groups)[:, None] == groups).astype("float32")


@register
class SparseGroupLasso(GroupLasso):
    """The penalty λ Σⱼ ((1 - α)‖Wⱼ‖₂ + α‖Wⱼ‖₁), with α = `l1_ratio`.

    It also zeroes single weights inside the groups that it keeps.

    >>> float(SparseGroupLasso(1.0, l1_ratio=0.5)(np.array([[3.0, 4.0]], "float32")))
    6.0
    """

    def __init__(
        self, strength: float, groups: Sequence[int] | None = None, l1_ratio: float = 0.5
    ) -> None:
        super().__init__(strength, groups)
        check_number("l1_ratio", l1_ratio, "[0, 1]")
        self.l1_ratio = float(l1_ratio)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the regularizer."""
        return {**super().get_config(), "l1_ratio": self.l1_ratio}


@register
class ProximalAdam(keras.optimizers.Adam):
    """Adam, with a proximal step for every kernel that has a `GroupLasso` regularizer.

    After a step of size s, a group's weights W become W·max(0, 1 - sλ/‖W‖₂).

    >>> model = keras.Sequential([keras.layers.Dense(1, kernel_regularizer=GroupLasso(0.5))])
    >>> model.compile(ProximalAdam(0.05), "mse")
    >>> x = np.random.default_rng(0).normal(size=(256, 2))
    >>> _ = model.fit(x, 2 * x[:, 0], epochs=20, verbose=0)
    >>> model.get_weights()[0].ravel() == 0
    array([False,  True])
    """

    def build(self, variables: list[Any]) -> None:
        """Note which variables are penalised; the backend's own variables do not say."""
        if not self.built:
            super().build(variables)
            self._penalties = tuple(getattr(v, "regularizer", None) for v in variables)

    def update_step(self, gradient: Tensor, variable: Any, learning_rate: Tensor) -> None:
        """Update one variable."""
        index = self._get_variable_index(variable)
        penalty = self._penalties[index]
        if not isinstance(penalty, GroupLasso):
            super().update_step(gradient, variable, learning_rate)
            return
        gradient = ops.convert_to_tensor(gradient, sparse=False) - penalty._gradient(variable)
        momentum, velocity = (moments[index] for moments in adam_moments(self))
        self.assign_add(momentum, (gradient - momentum) * (1 - self.beta_1))
        self.assign_add(velocity, (ops.square(gradient) - velocity) * (1 - self.beta_2))
        steps = ops.cast(self.iterations + 1, variable.dtype)
        stepped = penalty._proximal_step(
            variable,
            momentum / (1 - ops.power(self.beta_1, steps)),
            velocity / (1 - ops.power(self.beta_2, steps)),
            ops.cast(learning_rate, variable.dtype),
            penalty.strength,
        )
        self.assign(variable, stepped)


def adam_moments(optimizer: keras.optimizers.Adam) -> list[list[Any]]:
    """Return the momentum of each weight, and its velocity."""
    return [
        [
            variable
            for variable in optimizer.variables
            if re.search(rf"{name}(_\d+)?$", variable.name)
        ]
        for name in ("momentum", "velocity")
    ]


def _root(squares: Tensor) -> Tensor:
    """Return the square root, with a gradient of zero at zero."""
    return ops.where(squares > 0, ops.sqrt(ops.where(squares > 0, squares, 1.0)), 0.0)
