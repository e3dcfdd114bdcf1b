"""Mean deviances of log-scale outputs, as metrics for `compile`."""

from typing import Any

from fs_keras._common import check_choice, check_number
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.nn._backend import Tensor, keras, ops, register
from fs_keras.nn._losses import tweedie_deviance


class _Deviance(keras.metrics.Mean):
    def update_state(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> None:
        """Add a batch."""
        y_true, y_pred = (_matrix(ops.convert_to_tensor(y, self.dtype)) for y in (y_true, y_pred))
        deviance, weight = self._rows(y_true, y_pred)
        if sample_weight is not None:
            weight *= ops.reshape(ops.convert_to_tensor(sample_weight, self.dtype), (-1,))
        super().update_state(deviance, weight)

    def _rows(self, y_true: Tensor, y_pred: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's deviance, and 1 if it counts."""
        raise NotImplementedError


@register
class PoissonDeviance(_Deviance):
    """The mean of 2(n log(n/m) - n + m), where m is a frequency model's expected count.

    Args:
        frequency: The model's family. It is needed if the output has a second column, because
            m = (1 - π)λ under "zip", and m = λ otherwise.
        name: The metric's name in the logs.
        dtype: The type that it computes in.

    >>> round(float(PoissonDeviance("zip")([0.0], [[0.0, 0.0]])), 4)
    1.0
    """

    def __init__(
        self, frequency: str | None = None, name: str = "poisson_deviance", dtype: Any = None
    ) -> None:
        super().__init__(name=name, dtype=dtype)
        check_choice("frequency", frequency, (None, *COUNT_FAMILIES))
        self.frequency = frequency

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the metric."""
        return {**super().get_config(), "frequency": self.frequency}

    def _rows(self, y_true: Tensor, y_pred: Tensor) -> tuple[Tensor, Tensor]:
        columns = y_pred.shape[1] - 2 * (y_true.shape[1] == 2)  # a shared trunk has two targets
        if columns != 1 + (self.frequency in ("zip", "negative_binomial")):
            raise ValueError(
                f"The output has {columns} for the number of its frequency columns, which does not "
                f'suit frequency={self.frequency!r}. Name the family, as in PoissonDeviance("zip").'
            )
        log_mean = y_pred[:, 0] - (ops.softplus(y_pred[:, 1]) if self.frequency == "zip" else 0)
        return tweedie_deviance(y_true[:, 0], log_mean, 1), ops.ones_like(log_mean)


@register
class GammaDeviance(_Deviance):
    """The mean of 2(y/μ - 1 - log(y/μ)) over the rows with a claim, for a severity model.

    Args:
        name: The metric's name in the logs.
        dtype: The type that it computes in.

    >>> round(float(GammaDeviance()([2.0, 0.0], [[0.0, 0.0], [0.0, 0.0]])), 4)
    0.6137
    """

    def __init__(self, name: str = "gamma_deviance", dtype: Any = None) -> None:
        super().__init__(name=name, dtype=dtype)

    def _rows(self, y_true: Tensor, y_pred: Tensor) -> tuple[Tensor, Tensor]:
        severity, log_mean = y_true[:, -1], y_pred[:, -2 if y_true.shape[1] == 2 else 0]
        deviance = tweedie_deviance(ops.where(severity > 0, severity, 1.0), log_mean, 2)
        return deviance, ops.cast(severity > 0, self.dtype)


@register
class TweedieDeviance(_Deviance):
    """The mean of `TweedieLoss`'s deviance, for the output [log μ].

    Args:
        power: p, from 1 to 2.
        name: The metric's name in the logs.
        dtype: The type that it computes in.

    >>> round(float(TweedieDeviance(1.5)([0.0], [[0.0]])), 4)
    4.0
    """

    def __init__(
        self, power: float = 1.5, name: str = "tweedie_deviance", dtype: Any = None
    ) -> None:
        super().__init__(name=name, dtype=dtype)
        check_number("power", power, "[1, 2]")
        self.power = float(power)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the metric."""
        return {**super().get_config(), "power": self.power}

    def _rows(self, y_true: Tensor, y_pred: Tensor) -> tuple[Tensor, Tensor]:
        return tweedie_deviance(y_true[:, 0], y_pred[:, 0], self.power), ops.ones_like(y_pred[:, 0])


def _matrix(values: Tensor) -> Tensor:
    return values[:, None] if len(values.shape) == 1 else values
