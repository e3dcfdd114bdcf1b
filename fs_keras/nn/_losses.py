"""Negative log-likelihoods of log-scale outputs, constants included.

Column 0 of `y_pred` is the log of the rate or of the mean. Column 1 is the family's other
parameter, where it has one.
"""

import math
from typing import Any

from fs_keras._common import check_number
from fs_keras.nn._backend import Tensor, keras, lgamma, ops, register

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class _RowLoss(keras.losses.Loss):
    """A loss that gives one value for each row, whether targets come as (n,) or (n, 1)."""

    outputs = 1

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        y_true, y_pred = ops.convert_to_tensor(y_true), ops.convert_to_tensor(y_pred)
        if len(y_pred.shape) == 1:
            y_pred = y_pred[:, None]
        if y_pred.shape[1] < self.outputs:
            raise ValueError(
                f"{type(self).__name__} needs {self.outputs} columns in `y_pred`, "
                f"but received shape {tuple(y_pred.shape)}."
            )
        columns = (y_pred[:, i] for i in range(self.outputs))
        return self._row_loss(ops.reshape(y_true, (-1,)), *columns)

    def _row_loss(self, *columns: Tensor) -> Tensor:
        raise NotImplementedError


@register
class PoissonLoss(_RowLoss):
    """λ - n log λ + log n!, for the output [log λ].

    >>> round(float(PoissonLoss()([0.0], [[0.0]])), 4)
    1.0
    """

    def _row_loss(self, *columns: Tensor) -> Tensor:
        return _poisson(*columns)


@register
class ZeroInflatedPoissonLoss(_RowLoss):
    """-log(π·[n = 0] + (1 - π)·Poisson(n; λ)), for the outputs [log λ, logit π].

    >>> round(float(ZeroInflatedPoissonLoss()([0.0], [[0.0, 0.0]])), 4)
    0.3799
    """

    outputs = 2

    def _row_loss(self, *columns: Tensor) -> Tensor:
        count, log_rate, logit = columns
        poisson = _poisson(count, log_rate)
        return ops.softplus(logit) + ops.where(count > 0, poisson, -ops.logaddexp(logit, -poisson))


@register
class NegativeBinomialLoss(_RowLoss):
    """-log P(N = n) with mean λ and variance λ + λ²/r, for the outputs [log λ, log r].

    >>> round(float(NegativeBinomialLoss()([0.0], [[0.0, 0.0]])), 4)
    0.6931
    """

    outputs = 2

    def _row_loss(self, *columns: Tensor) -> Tensor:
        count, log_rate, log_shape = columns
        shape = ops.exp(log_shape)
        # log Γ(n + r) - log Γ(r) - n log r, in a form that keeps its digits when r is large
        rising = (count + shape - 0.5) * ops.log1p(count / shape) - count
        rising += _stirling_error(count + shape) - _stirling_error(shape)
        spread = (count + shape) * ops.softplus(log_rate - log_shape)
        return spread - rising - count * log_rate + lgamma(count + 1)


@register
class BinomialLoss(_RowLoss):
    """-log Binomial(n; m, λ/m) with m = `trials`, for the output [log λ].

    Above a probability of 0.999 the loss goes on as a straight line that pushes λ back under m.

    >>> round(float(BinomialLoss(trials=2)([1.0], [[0.0]])), 4)
    0.6931
    """

    def __init__(self, trials: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_number("trials", trials, "[1, inf)", whole=True)
        self.trials = int(trials)

    def _row_loss(self, *columns: Tensor) -> Tensor:
        count, log_rate = columns
        misses = self.trials - count
        unbounded = log_rate - math.log(self.trials)
        log_p = ops.minimum(unbounded, math.log(0.999))
        ways = math.lgamma(self.trials + 1) - lgamma(count + 1) - lgamma(misses + 1)
        barrier = self.trials * (unbounded - log_p)
        return barrier - ways - count * log_p - misses * ops.log(-ops.expm1(log_p))

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the loss."""
        return {**super().get_config(), "trials": self.trials}


class _SeverityLoss(_RowLoss):
    """A density of the average severity. A severity of zero means no claim, and costs nothing."""

    outputs = 2

    def _row_loss(self, *columns: Tensor) -> Tensor:
        severity, log_mean, log_dispersion = columns
        claimed = _has_claim(severity)
        # Masking the result alone would still let a NaN into the gradient.
        losses = self._density_loss(ops.where(claimed, severity, 1.0), log_mean, log_dispersion)
        return ops.where(claimed, losses + _HALF_LOG_TWO_PI + log_dispersion / 2, 0.0)

    def _density_loss(self, severity: Tensor, log_mean: Tensor, log_dispersion: Tensor) -> Tensor:
        """Return the negative log density, less the log √(2πφ) that all families share."""
        raise NotImplementedError


@register
class GammaLoss(_SeverityLoss):
    """-log Gamma(y; shape 1/φ, scale μφ), for the outputs [log μ, log φ]. Rows with y = 0 give 0.

    >>> round(float(GammaLoss()([1.0], [[0.0, 0.0]])), 4)
    1.0
    """

    def _density_loss(self, severity: Tensor, log_mean: Tensor, log_dispersion: Tensor) -> Tensor:
        shape, log_ratio = ops.exp(-log_dispersion), ops.log(severity) - log_mean
        half_deviance = ops.expm1(log_ratio) - log_ratio
        return shape * half_deviance + _stirling_error(shape) + ops.log(severity)


@register
class InverseGaussianLoss(_SeverityLoss):
    """(y - μ)²/(2φμ²y) + log √(2πφy³), for the outputs [log μ, log φ]. Rows with y = 0 give 0.

    >>> round(float(InverseGaussianLoss()([1.0], [[0.0, 0.0]])), 4)
    0.9189
    """

    def _density_loss(self, severity: Tensor, log_mean: Tensor, log_dispersion: Tensor) -> Tensor:
        log_severity = ops.log(severity)
        error = ops.expm1(log_severity - log_mean)
        return error * error * ops.exp(-log_dispersion - log_severity) / 2 + 1.5 * log_severity


@register
class NormalLoss(_SeverityLoss):
    """(y - μ)²/(2φ) + log √(2πφ), for the outputs [log μ, log φ]. Rows with y = 0 give 0.

    >>> round(float(NormalLoss()([1.0], [[0.0, 0.0]])), 4)
    0.9189
    """

    def _density_loss(self, severity: Tensor, log_mean: Tensor, log_dispersion: Tensor) -> Tensor:
        return ops.square(severity - ops.exp(log_mean)) * ops.exp(-log_dispersion) / 2


@register
class SquaredErrorLoss(_RowLoss):
    """(y - μ)², for the output [log μ].

    >>> float(SquaredErrorLoss()([3.0], [[0.0]]))
    4.0
    """

    def _row_loss(self, *columns: Tensor) -> Tensor:
        return ops.square(columns[0] - ops.exp(columns[1]))


@register
class AbsoluteErrorLoss(_RowLoss):
    """|y - μ|, for the output [log μ]. It fits the median, which lies far below the mean claim.

    >>> float(AbsoluteErrorLoss()([3.0], [[0.0]]))
    2.0
    """

    def _row_loss(self, *columns: Tensor) -> Tensor:
        return ops.abs(columns[0] - ops.exp(columns[1]))


@register
class TweedieLoss(_RowLoss):
    """The deviance 2(y²⁻ᵖ/((1 - p)(2 - p)) - yμ¹⁻ᵖ/(1 - p) + μ²⁻ᵖ/(2 - p)), for the output [log μ].

    It fits the cost in one model. For a pure premium, weight each row by its exposure.

    Args:
        power: p, from 1 for the Poisson deviance to 2 for the Gamma's, which needs y > 0.
        **kwargs: Those of `keras.losses.Loss`.

    >>> round(float(TweedieLoss(1.5)([0.0], [[0.0]])), 4)
    4.0
    """

    def __init__(self, power: float = 1.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_number("power", power, "[1, 2]")
        self.power = float(power)

    def _row_loss(self, *columns: Tensor) -> Tensor:
        return tweedie_deviance(columns[0], columns[1], self.power)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the loss."""
        return {**super().get_config(), "power": self.power}


@register
class ExposureTweedieLoss(TweedieLoss):
    """Half the deviance of the pure premium times the exposure e, for the outputs [log eμ, e]."""

    outputs = 2

    def _row_loss(self, *columns: Tensor) -> Tensor:
        amount, log_mean, exposure = columns
        weight = ops.power(ops.stop_gradient(exposure), self.power - 1)
        return weight * tweedie_deviance(amount, log_mean, self.power) / 2


@register
class JointLoss(keras.losses.Loss):
    """A frequency loss plus w times a severity loss.

    `y_true` is [count, average severity]. `y_pred` is the frequency outputs followed by the two
    severity outputs. w is 1. With `balance=True` it is the batch's total frequency loss over its
    number of rows with a claim, which gives both parts a like magnitude when a severity loss is
    near 1, as it is in units of the mean claim.

    >>> round(float(JointLoss(PoissonLoss(), GammaLoss())([[1.0, 1.0]], [[0.0, 0.0, 0.0]])), 4)
    2.0
    """

    def __init__(
        self, frequency: Any, severity: Any, *, balance: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.frequency, self.severity = keras.losses.get(frequency), keras.losses.get(severity)
        self.balance = balance

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        """Return each row's loss."""
        y_true, y_pred = ops.convert_to_tensor(y_true), ops.convert_to_tensor(y_pred)
        frequency = self.frequency.call(y_true[:, 0], y_pred[:, :-2])
        severity = self.severity.call(y_true[:, 1], y_pred[:, -2:])
        if self.balance:
            # Dividing by the severity loss itself would discount each batch with a large claim.
            claimants = ops.sum(ops.cast(_has_claim(y_true[:, 1]), frequency.dtype))
            severity *= ops.stop_gradient(ops.divide_no_nan(ops.sum(frequency), claimants))
        return frequency + severity

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the loss."""
        return {
            **super().get_config(),
            "frequency": keras.losses.serialize(self.frequency),
            "severity": keras.losses.serialize(self.severity),
            "balance": self.balance,
        }


def tweedie_deviance(y: Tensor, log_mean: Tensor, power: float) -> Tensor:
    """Return each row's deviance, which is NaN for a negative y."""
    log_ratio = ops.log(y if power == 2 else ops.where(y == 0, 1.0, y)) - log_mean
    if power == 2:
        return 2 * (ops.expm1(log_ratio) - log_ratio)
    if power == 1:
        return 2 * (y * log_ratio - y + ops.exp(log_mean))
    # In this form the terms do not cancel as p nears 1.
    ratio, low, high = y * ops.exp(-log_mean), 1 - power, 2 - power
    half = (ratio * ops.expm1(low * log_ratio) / low - ratio + 1) / high
    return 2 * ops.exp(high * log_mean) * half


def _has_claim(severity: Tensor) -> Tensor:
    return severity != 0  # a normal severity can be negative


def _poisson(count: Tensor, log_rate: Tensor) -> Tensor:
    return ops.exp(log_rate) - count * log_rate + lgamma(count + 1)


def _stirling_error(x: Tensor) -> Tensor:
    """Return log Γ(x) less Stirling's approximation, without cancellation for large x."""
    is_small = x < 8
    small, inverse = ops.where(is_small, x, 8.0), 1 / ops.where(is_small, 8.0, x)
    direct = lgamma(small) - (small - 0.5) * ops.log(small) + small - _HALF_LOG_TWO_PI
    return ops.where(is_small, direct, inverse / 12 - inverse * inverse * inverse / 360)
