"""The distribution of a whole portfolio's total cost."""

import numpy as np

from fs_keras._common import Array, Seed, check_number, chunks, generator
from fs_keras._warnings import TailWarning, warn
from fs_keras.distributions._total_cost import HIGH_LEVEL, TotalCost

# Pooling policies this close, on the log scale, moves the variance by about a part in a thousand.
_CLASS_WIDTH = 0.1
_CELLS_PER_CHUNK = 2_000_000


class PortfolioCost:
    """The sum of independent policies' costs, simulated in memory that does not grow with them.

    Policies within 10% of each other in both rate and severity form a class. Each simulation draws
    how many policies of a class have 1, 2, ... claims, and then the sum of all those claims at
    once. The mean is kept exactly.

    The risk is that of chance alone, unless `cost` has a `level_error`, as with tail="pareto".
    Each total is then multiplied by a Gamma variable of mean 1 and that spread.

    Args:
        cost: Each policy's distribution, such as `model.predict_distribution(X, exposure)`.
        n: The number of simulated totals.
        random_state: The seed.

    Attributes:
        mean, variance: The sums of the policies' exact moments, without the level's error.
        totals: The simulated totals, in increasing order.

    >>> from fs_keras.distributions import Gamma, Poisson
    >>> policies = TotalCost(Poisson(), Gamma(1.0), [0.1] * 10_000, 1000.0)
    >>> book = PortfolioCost(policies, random_state=0)
    >>> round(book.mean), round(book.value_at_risk(0.995), -4)
    (1000000, 1120000.0)
    """

    _doubt = ""

    def __init__(self, cost: TotalCost, n: int = 20_000, random_state: Seed = None) -> None:
        check_number("n", n, "[1, inf)", whole=True)
        self.mean = self.variance = 0.0
        cost, self._doubt = cost._paid, cost.doubt
        counts = np.arange(cost.count_family._largest_count(cost.rate) + 1)
        classes: dict[complex, Array] = {}
        for part in chunks(len(cost.rate), _CELLS_PER_CHUNK // len(counts)):
            policies = cost.take(part)
            self.mean += float(policies.mean().sum())
            self.variance += float(policies.variance().sum())
            for key, sums in _pool(policies.take(policies.rate > 0), counts):
                classes[key] = classes.get(key, 0) + sums

        rng, self.totals = generator(random_state), np.zeros(n)
        for expected, weighted in classes.values():
            size, likely = round(expected.sum()), np.flatnonzero(expected > 0)
            shares = expected[likely] / expected.sum()
            for part in chunks(
                n, _CELLS_PER_CHUNK // max(len(likely), int(expected @ counts) // 30)
            ):
                claims = rng.multinomial(size, shares, part.stop - part.start) * likely
                draw, column = np.nonzero(claims)
                mean = (weighted[likely] / expected[likely])[column]
                amounts = claims[draw, column] * cost.severity_family.sample(
                    mean, claims[draw, column], rng
                )
                self.totals[part] += np.bincount(draw, amounts, len(claims))
        if (spread := cost.level_error**2) > 0:
            self.totals *= rng.gamma(1 / spread, spread, n)
        self.totals.sort()

    def value_at_risk(self, level: float = 0.995) -> float:
        """Return the smallest total z with P(total ≤ z) ≥ level."""
        check_number("level", level, "(0, 1)")
        if self._doubt and level >= HIGH_LEVEL:
            warn(self._doubt, TailWarning)
        return float(np.quantile(self.totals, level, method="inverted_cdf"))

    def tail_value_at_risk(self, level: float = 0.995) -> float:
        """Return VaR + E[max(total - VaR, 0)] / (1 - level): the mean of the worst outcomes."""
        threshold = self.value_at_risk(level)
        return threshold + float(np.maximum(self.totals - threshold, 0).mean()) / (1 - level)


def _pool(policies: TotalCost, counts: Array) -> list[tuple[complex, Array]]:
    """Return each class's key, with Σ P(N = n) and Σ P(N = n)·μ(n) over its policies."""
    rate, size = (np.round(np.log(v) / _CLASS_WIDTH) for v in (policies.rate, policies.severity()))
    # A high rate pins the count down more tightly than 10%, so its classes must be narrower.
    rate += np.round(np.sqrt(policies.rate) / _CLASS_WIDTH) * 1e4
    keys, member = np.unique(rate + 1j * size, return_inverse=True)
    pmf = np.exp(policies.count_family.log_pmf(counts, policies.rate[:, None]))
    means = policies._severity_given(np.arange(len(member))[:, None], counts)
    sums = [[np.bincount(member, column) for column in values.T] for values in (pmf, pmf * means)]
    return list(zip(keys.tolist(), np.moveaxis(np.array(sums), 2, 0), strict=True))
