"""Fitting a tail to the paid claims, and checking it, or a family's own tail, against them."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import optimize, special, stats

from fs_keras._common import Array, counted
from fs_keras._warnings import TailWarning, warn
from fs_keras.distributions import Gamma, ParetoTail, TotalCost
from fs_keras.distributions._severities import SeverityFamily
from fs_keras.metrics._arrays import group_sums
from fs_keras.models.fitting._baseline import ActualAndExpected
from fs_keras.models.fitting._training_data import TrainingData
from fs_keras.models.pricing._pricing import Tails

TAILS = (None, "pareto")
_SHARES, _FEWEST_IN_TAIL, _FEWEST_CLAIMS = (0.1, 0.05, 0.03, 0.02, 0.01), 40, 20
_BODY_POINTS, _TIMES_THE_LARGEST, _CENSORING_ROUNDS = 400, 6, 8
# A weak prior for ξ, which decides only where the tail has a handful of claims.
_USUAL_SHAPE, _SHAPE_SPREAD = 0.3, 0.5
# A layer is mispriced if it is off by this factor, and by this deviance: four standard errors.
_LAYER_FACTOR, _LAYER_DEVIANCE = 1.5, 16.0
_MOST_COSTS_CHECKED, _COUNTS = 10_000, np.arange(1, 41)


def fit_tails(
    data: TrainingData,
    experience: ActualAndExpected,
    family: SeverityFamily,
    tail: str | None,
    limit: float | None,
) -> Tails:
    """Fit the tail that was asked for, or check the family's own, after the means are fitted."""
    claims, amount = data.rows["severity"], np.asarray(data.amount)[experience.claimed]
    mean, paid = experience.mean_claim / (1 - claims.nil_share), np.flatnonzero(amount)
    average = amount / claims.paid_count
    if tail is None:
        return Tails(
            doubt=_quantile_check(family, average[paid], claims.paid_count[paid], mean[paid])
        )
    rows, sizes = data.singles or (np.flatnonzero(claims.count == 1), amount[claims.count == 1])
    rows, sizes = rows[sizes > 0], sizes[sizes > 0]
    largest = max(sizes.max(initial=0), np.max(amount / claims.count))
    if limit is not None and largest > limit * (1 + 1e-9):
        raise ValueError(
            f"`limit` is {limit:,.0f}, but training has a claim of {largest:,.0f}. Raise "
            "it, or cap the claims. In Python, the distribution's `layer` prices a lower limit."
        )
    if len(sizes) < _FEWEST_CLAIMS:
        warn(
            f"Only {counted(len(sizes), 'single claim')} can be told apart, so the "
            "tail rests on policies' averages and may be too light. Fit with a claim file.",
            TailWarning,
        )
        rows, sizes = paid, np.minimum(average[paid], limit or np.inf)
    warn_beyond_limit(mean, limit)
    pareto = _fit_pareto(sizes, mean[rows], limit)
    if diagnostic := _layer_check(pareto, sizes, mean[rows]):
        warn(diagnostic, TailWarning)
    severity = np.full(len(experience.count), experience.mean_claim.mean())
    severity[experience.claimed] = experience.mean_claim
    residuals = group_sums(data.amount - experience.expected * severity, experience.group)
    return Tails(pareto, diagnostic, float(np.linalg.norm(residuals) / amount.sum()))


def warn_beyond_limit(mean: Array, limit: float | None) -> None:
    """Warn of policies whose mean claim is above the most that a claim can cost."""
    if limit is not None and (is_beyond := mean > limit * (1 + 1e-9)).any():
        warn(
            f"The mean claim is above `limit`, at up to {mean.max():,.0f}, for "
            f"{counted(is_beyond.sum(), 'policy', 'policies')}. They are overpriced, and their "
            "simulated claims pass the limit. Use a model that levels off, such as a Tariff.",
            TailWarning,
        )


def _fit_pareto(sizes: Array, mean: Array, limit: float | None) -> ParetoTail:
    """Fit the ratios of claims to their scales. A claim at the limit is censored.

    The limit holds a claim's mean below its scale, by an amount that depends on the tail. So the
    two are found in turn.
    """
    is_exact, scale = sizes < (limit or np.inf) * (1 - 1e-9), mean
    is_exact |= not is_exact.any()
    fewest = min(_FEWEST_IN_TAIL, max(is_exact.sum() // 4, 1))
    lengths = sorted({max(round(share * is_exact.sum()), fewest) for share in _SHARES})
    for _ in range(1 if is_exact.all() else _CENSORING_ROUNDS):
        order = np.lexsort((~is_exact, sizes / scale))
        tails = (_above((sizes / scale)[order], is_exact[order], n, limit) for n in lengths)
        # The shape moves with the threshold, and a tail that is too light is the worse error.
        tail = max(tails, key=lambda tail: float(replace(tail, limit=None).variance(np.ones(()))))
        scale = tail._scale_and_cap(mean)[0]
    return tail


def _above(ratios: Array, is_exact: Array, length: int, limit: float | None) -> ParetoTail:
    """Fit a generalised Pareto from the last `length` exact ratios on, and Kaplan-Meier below."""
    # The smallest is repeated, so that even one claim leaves a body.
    ratios, is_exact = np.append(ratios[0], ratios), np.append(True, is_exact)
    survival = np.cumprod(1 - is_exact / np.arange(len(ratios), 0, -1))
    body = np.flatnonzero(is_exact)[:-length]
    excess, is_exact = ratios[body[-1] + 1 :] - ratios[body[-1]], is_exact[body[-1] + 1 :]
    unit = max(float(np.median(excess)), excess.mean() / 100, 1e-9 * ratios[-1])

    def loss(parameters: Array) -> float:
        shape, log_scale = parameters
        log_base = np.log1p(shape * excess / unit / np.exp(log_scale))
        fit = (is_exact + 1 / shape) @ log_base + is_exact.sum() * log_scale
        return float(fit + ((shape - _USUAL_SHAPE) / _SHAPE_SPREAD) ** 2 / 2)

    shape, log_scale = optimize.minimize(loss, [_USUAL_SHAPE, 0], bounds=[(1e-6, 2), (-5, 5)]).x
    below = 1 - survival[body]
    quantiles = np.interp(np.linspace(below[0], below[-1], _BODY_POINTS), below, ratios[body])
    scale, top = float(unit * np.exp(log_scale)), float(_TIMES_THE_LARGEST * ratios[-1])
    return ParetoTail(quantiles, float(survival[body[-1]]), float(shape), scale, top, limit)


def _layer_check(tail: ParetoTail, sizes: Array, mean: Array) -> str:
    """Name the layer whose fitted cost the claims contradict most, if they contradict any."""
    low, high = np.quantile(mean, [1 / 3, 2 / 3])
    classes = {"all": mean > 0, "low-severity": mean <= low, "high-severity": mean >= high}
    worst, finding, top = _LAYER_DEVIANCE, "", tail.limit or 2 * sizes.max()
    while top > np.median(sizes) * 2 or top >= sizes.max():
        bottom = top / 2
        actual = np.clip(sizes - bottom, 0, bottom)
        fitted = tail.limited_mean(mean, top) - tail.limited_mean(mean, bottom)
        for name, rows in classes.items():
            cost, due = actual[rows].sum(), max(fitted[rows].sum(), 1e-9 * top)
            # No claim adds more than the layer's width, so the noise is at most a Poisson count's.
            deviance = 2 * special.kl_div(cost, due) / bottom
            if deviance > worst and not 1 / _LAYER_FACTOR < cost / due < _LAYER_FACTOR:
                worst = deviance
                finding = (
                    f"The training claims contradict the Pareto tail. For {name} policies, the "
                    f"layer from {bottom:,.0f} to {top:,.0f} cost {cost:,.0f}, but is priced "
                    f"at {due:,.0f}. Check any layer or high quantile against the claims."
                )
        top = bottom
    is_piled = tail.limit is None and np.sum(sizes == sizes.max()) > 1
    advice = f" If {sizes.max():,.0f} is a policy limit, set `limit`." * bool(is_piled)
    return finding and finding + advice


def check_tweedie_tail(experience: ActualAndExpected, cost: TotalCost) -> Tails:
    """Hold the training costs against the quantiles of their Tweedie distributions."""
    paid = np.flatnonzero((experience.actual > 0) & (cost.rate < _COUNTS[-1] / 2))
    paid = paid[:: len(paid) // _MOST_COSTS_CHECKED + 1]
    rate, average = cost.rate[paid, None], experience.actual[paid, None] / _COUNTS
    above = 1 - cast(Gamma, cost.severity_family).cdf(average, cost.base_severity[paid], _COUNTS)
    beyond = np.sum(stats.poisson.pmf(_COUNTS, rate) * above / -np.expm1(-rate), axis=1)
    remedy = 'Fit counts and amounts, with tail="pareto".'
    return Tails(doubt=_excess_beyond(beyond, "Tweedie", remedy))


def _quantile_check(family: SeverityFamily, average: Array, count: Array, mean: Array) -> str:
    beyond = 1 - family.cdf(average, mean, count)
    return _excess_beyond(beyond, type(family).__name__, 'Fit with tail="pareto".')


def _excess_beyond(beyond: Array, family: str, remedy: str) -> str:
    """Say how far more claims than are due lie beyond the family's high quantiles, if they do."""
    for chance in (0.01, 0.001, 0.0001):
        seen, due = int(np.sum(beyond < chance)), chance * len(beyond)
        if seen > 2 * due and stats.poisson.sf(seen - 1, due) < 1e-4:
            return (
                f"The training claims contradict the {family} tail: {seen:,} pass "
                f"its {1 - chance:.2%} quantile, where {due:,.1f} are due. High quantiles and the "
                f"value at risk are too low. {remedy}"
            )
    return ""
