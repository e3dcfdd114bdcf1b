"""Bringing a fit to the portfolio's totals and to its currency."""

from dataclasses import replace

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras.distributions import TotalCost
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part

# A dependent model that misses the total by more than this factor is not describing the data.
_LARGEST_MISS = 10.0


def balance_counts(frequency: Part, log_rate: Array, policies: Rows) -> tuple[Part, Array]:
    """Shift the rates so that expected counts add up to the claims."""
    shift = float(np.log(policies.target.sum() / frequency.counts.mean(np.exp(log_rate)).sum()))
    return replace(frequency, shift=frequency.shift + shift), log_rate + shift


def price_severity(
    severity: Part,
    frequency: Part,
    log_rate: Array,
    policies: Rows,
    claims: Rows,
    amount: Array,
    balance: bool,
) -> Part:
    """Restore the currency, load large losses back, and balance the costs if asked."""
    fitted_total = claims.target @ claims.volume
    scale = amount.sum() / fitted_total
    if balance or severity.gamma:
        expected_total = _expected_total(severity, frequency, log_rate, policies)
        _check_dependence(severity.gamma, expected_total / fitted_total, policies)
        scale = amount.sum() / expected_total if balance else scale
    return _scaled(severity, scale)


def rebalance_costs(
    severity: Part, frequency: Part, log_rate: Array, policies: Rows, total: float
) -> Part:
    """Scale a severity that has its currency, so that expected costs add up to `total`."""
    return _scaled(severity, total / _expected_total(severity, frequency, log_rate, policies))


def _expected_total(severity: Part, frequency: Part, log_rate: Array, policies: Rows) -> float:
    return sum(
        TotalCost(
            frequency.counts,
            severity.sizes,
            np.exp(log_rate[part]),
            np.exp(severity.log_mean(policies.codes[part])),
            severity.gamma,
        )
        .mean()
        .sum()
        for part in chunks(len(policies), 2**17)
    )


def _scaled(severity: Part, scale: float) -> Part:
    # The scale multiplies every claim, so the coefficient of variation must stay as it was fitted.
    family = severity.sizes
    family = replace(family, dispersion=float(family.dispersion * scale ** (2 - family.power)))
    return replace(severity, shift=severity.shift + float(np.log(scale)), family=family)


def _check_dependence(gamma: float, ratio: float, policies: Rows) -> None:
    if gamma and not 1 / _LARGEST_MISS < ratio < _LARGEST_MISS:
        raise ValueError(
            f"The dependent model cannot price this portfolio. With γ = {gamma:.3g} and up to "
            f"{policies.target.max():.0f} claims a policy, exp(γN) makes the expected cost "
            f"{ratio:.3g} times the actual. Use dependent=False."
        )
