"""What is learned from the training claims once the prices are settled."""

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.distributions import TotalCost
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._tails import Tails, doubt_of, fit_tail
from fs_keras.models.pricing._part import Part


def mean_claims(frequency: Part, severity: Part | None, policies: Rows) -> Array | None:
    """Return the mean claim, given their count, of the policies that had one."""
    if severity is None:
        return None
    claimed = policies.target > 0
    means = np.exp(severity.log_mean(policies.codes[claimed]))
    cost = TotalCost(frequency.counts, severity.sizes, np.ones(len(means)), means, severity.gamma)
    return cost.severity(policies.target[claimed])


def baseline_of(
    policies: Rows, exposure: Array, expected: Array, amount: Array | None, mean: Array | None
) -> Baseline:
    """Tally the training policies. `mean` is that of `mean_claims`."""
    paid, ratio = np.zeros(0, np.intp), np.zeros(0)
    if amount is not None and mean is not None:
        paid = np.flatnonzero(amount > 0)
        ratio = amount[paid] / policies.target[paid] / mean[amount[policies.target > 0] > 0]
    observed = ActualAndExpected(exposure, policies.target, expected, paid, ratio, policies.group)
    return Baseline.of(observed, policies.features, policies.codes)


def tails_of(
    severity: Part,
    count: Array,
    amount: Array,
    mean: Array,
    claims: pd.DataFrame | None,
    tail: str | None,
    limit: float | None,
) -> Tails:
    """Fit the tail that was asked for, or check the family's own. Rows are those of `y`."""
    claimed = count > 0
    if tail is None:
        return Tails(doubt=doubt_of(severity.sizes, amount[claimed], count[claimed], mean))
    row = np.cumsum(claimed) - 1
    singles = None if claims is None else (row[claims.policy], claims.amount.to_numpy())
    return Tails(fit_tail(amount[claimed], count[claimed], mean, singles, limit))
