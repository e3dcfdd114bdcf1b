"""The distribution of each policy's total cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import elementwise

from fs_keras._common import Array, Seed, check_number, chunks, describe_rows, generator
from fs_keras._warnings import TailWarning, warn, warning_once
from fs_keras.distributions._counts import CountFamily
from fs_keras.distributions._pareto_tail import ParetoTail
from fs_keras.distributions._severities import SeverityFamily

_CELLS_PER_CHUNK = 1_000_000
HIGH_LEVEL = 0.95
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _of_paid_claims(method: _Method) -> _Method:
    """Run a method on the distribution without its nil claims, which add nothing to a total."""
    return cast(_Method, wraps(method)(lambda cost, *args, **kw: method(cost._paid, *args, **kw)))


@dataclass(frozen=True, eq=False)
class TotalCost:
    """The total Z = N·Ȳ of N claims whose average Ȳ has mean μ(N) = s·e^(γN).

    With M(t) = E[e^(tN)] and a severity variance of φμᵖ, Theorem 1 of Lim (2024) gives

        E[Z] = s M'(γ)
        Var[Z] = φ sᵖ M'(pγ) + s² (M''(2γ) - M'(γ)²)

    Args:
        count_family: The family of N.
        severity_family: The family of one claim, with its dispersion φ, or a `ParetoTail`.
        rate: λ for each policy, exposure included.
        base_severity: s for each policy. A table with one row for each policy gives s for 1, 2,
            ..., K claims, and its last column holds for higher counts too. The moments are then
            sums over counts.
        gamma: The dependence γ.
        doubt: The tail diagnostic: how the training claims contradict the tail. A high quantile
            and a layer give it as a warning.
        level_error: The relative standard error of the overall level. All policies share it, so
            it is negligible in one policy's spread, and only `PortfolioCost` uses it.
        nil_share: Each policy's chance q that a claim closes at nil. N and μ include such claims,
            and `severity_family` is that of the others. Their count has the rate (1 - q)λ and the
            same family, and their mean is scaled to keep E[Z]. Without γ, that is exact.

    >>> from fs_keras.distributions import Gamma, Poisson
    >>> cost = TotalCost(Poisson(), Gamma(1.0), rate=[0.1], base_severity=[1000.0])
    >>> cost.mean(), cost.variance(), cost.quantile(0.5)
    (array([100.]), array([200000.]), array([0.]))
    """

    count_family: CountFamily
    severity_family: SeverityFamily | ParetoTail
    rate: Array
    base_severity: Array
    gamma: float = 0.0
    doubt: str = ""
    level_error: float = 0.0
    nil_share: Array | float = 0.0

    def __post_init__(self) -> None:
        check_number("level_error", self.level_error, "[0, inf)")
        rate = np.atleast_1d(np.asarray(self.rate, dtype=float))
        table = np.asarray(self.base_severity, dtype=float)
        table = table if table.ndim == 2 else table.reshape(-1, 1)
        if rate.ndim != 1 or len(table) not in (1, len(rate)):
            raise ValueError(
                "`rate` and `base_severity` must have one row for each policy, "
                f"but have shapes {rate.shape} and {np.shape(self.base_severity)}."
            )
        for name, values in (("rate", rate), ("base_severity", table)):
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise ValueError(f"`{name}` must be finite and not negative.")
        nil_share = np.broadcast_to(np.asarray(self.nil_share, dtype=float), rate.shape)
        if not np.all((nil_share >= 0) & (nil_share < 1)):
            raise ValueError("`nil_share` must be at least 0, and below 1.")
        table = np.broadcast_to(table, (len(rate), table.shape[1]))
        vars(self).update(rate=rate, base_severity=table, nil_share=nil_share)

    def take(self, rows: Array | slice) -> "TotalCost":
        """Return the distribution of these policies."""
        rate, base = self.rate[rows], self.base_severity[rows]
        nil_share = np.broadcast_to(self.nil_share, self.rate.shape)[rows]
        return replace(self, rate=rate, base_severity=base, nil_share=nil_share)

    def mean(self) -> Array:
        """Return E[Z] for each policy."""
        return self._moment(order=1, power=1)

    @_of_paid_claims
    def variance(self) -> Array:
        """Return Var[Z] for each policy."""
        between, family = self._moment(order=2, power=2) - self.mean() ** 2, self.severity_family
        if isinstance(family, ParetoTail):
            return between + self._over_claims(family.variance)
        return between + family.dispersion * self._moment(1, family.power)

    @_of_paid_claims
    def layer(self, deductible: float = 0.0, limit: float = np.inf) -> Array:
        """Return each policy's expected total of min(max(claim - deductible, 0), limit).

        >>> tail = ParetoTail(np.array([0.0, 1.0]), share=0.1, shape=0.5, scale=2.0, top=1000.0)
        >>> from fs_keras.distributions import Poisson
        >>> TotalCost(Poisson(), tail, [0.1], [1000.0]).layer(1000, 4000).round(1)
        array([21.1])
        """
        check_number("deductible", deductible, "[0, inf)")
        check_number("limit", limit, "(0, inf]")
        if not isinstance(tail := self.severity_family, ParetoTail):
            raise ValueError('A layer depends on the tail. Fit the model with tail="pareto".')
        reach = deductible + (limit if limit < np.inf else 0)
        if self.doubt:
            warn(self.doubt, TailWarning)
        is_open = tail.limit is None and len(self.rate)
        if is_open and reach > np.median(tail.largest(self.severity())):
            warn(
                f"The layer reaches {reach:,.0f}, far beyond any training claim. The tail is cut "
                "below that, so the layer's cost is understated.",
                TailWarning,
            )
        return self._over_claims(
            lambda mean: (
                tail.limited_mean(mean, deductible + limit) - tail.limited_mean(mean, deductible)
            )
        )

    def increased_limits(self, limits: Sequence[float], basic: float | None = None) -> pd.DataFrame:
        """Return the policies' total cost under each limit on a claim, and its factor.

        The factor is that cost over the cost at the `basic` limit, by default the lowest.
        """
        with warning_once():
            costs = pd.Series({top: self.layer(0, top).sum() for top in sorted(limits)})
            base = self.layer(0, min(limits) if basic is None else basic).sum()
        return pd.DataFrame({"cost": costs, "factor": costs / base}).rename_axis("limit")

    def severity(self, count: ArrayLike | None = None) -> Array:
        """Return the cost per claim: E[Z] / E[N], or μ(count) when the count is given."""
        if count is not None:
            return self._severity_given(np.arange(len(self.rate)), np.asarray(count))
        # As exposure vanishes, a policy that claims has exactly one claim.
        exposed = replace(self, rate=np.maximum(self.rate, 1e-12), nil_share=0.0)
        return exposed.mean() / self.count_family.mean(exposed.rate)

    @_of_paid_claims
    def sample(self, n: int, random_state: Seed = None) -> Array:
        """Draw `n` totals for each policy: a count first, then a severity given that count."""
        check_number("n", n, "[1, inf)", whole=True)
        rng = generator(random_state)
        totals = np.zeros((len(self.rate), n))
        for part in chunks(len(self.rate), _CELLS_PER_CHUNK // n):
            counts = self.count_family.sample(np.repeat(self.rate[part, None], n, axis=1), rng)
            row, draw = np.nonzero(counts)
            count = counts[row, draw]
            mean = self._severity_given(row + part.start, count)
            totals[part][row, draw] = count * self.severity_family.sample(mean, count, rng)
        return totals

    @_of_paid_claims
    def quantile(self, q: ArrayLike) -> Array:
        """Return the smallest z with P(Z ≤ z) ≥ q. Several levels give one column each."""
        levels = np.asarray(q, dtype=float)
        if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"`q` must be one or more numbers between 0 and 1, but is {q!r}.")
        if self.doubt and np.any(levels >= HIGH_LEVEL):
            warn(self.doubt, TailWarning)
        quantiles = np.zeros((len(self.rate), levels.size))
        # Similar rates share a chunk, so one policy with many claims does not slow the others.
        order = np.argsort(self.rate)
        widest = self.count_family._largest_count(self.rate)
        for part in chunks(len(order), _CELLS_PER_CHUNK // widest):
            for column, level in enumerate(levels.flat):
                quantiles[order[part], column] = self._solve_quantile(order[part], level)
        return quantiles if levels.ndim else quantiles[:, 0]

    @property
    def _paid(self) -> "TotalCost":
        """The same total, as a sum of the claims that cost money."""
        if not np.any(self.nil_share):
            return self
        paid = replace(self, rate=self.rate * (1 - self.nil_share), nil_share=0.0)
        scale = self.severity() / (1 - self.nil_share) / np.maximum(paid.severity(), 1e-300)
        return replace(paid, base_severity=self.base_severity * scale[:, None])

    def _severity_given(self, rows: Array, count: Array) -> Array:
        column = np.clip(count, 1, self.base_severity.shape[1]).astype(int) - 1
        return self.base_severity[rows, column] * np.exp(self.gamma * count)

    def _over_claims(self, of_one: Callable[[Array], Array]) -> Array:
        """Return E[N f(μ(N))], for a function f of a claim's mean."""
        if not self.gamma and self.base_severity.shape[1] == 1:
            return self.count_family.mean(self.rate) * of_one(self.base_severity[:, 0])
        total = np.zeros(len(self.rate))
        for count in np.arange(1, self.count_family._largest_count(self.rate) + 1):
            chance = np.exp(self.count_family.log_pmf(np.array(count), self.rate))
            total += count * chance * of_one(self.severity(count))
        return total

    def _moment(self, order: int, power: int) -> Array:
        """Return E[N^order μ(N)^power]."""
        with np.errstate(over="ignore", invalid="ignore"):
            moment = self._sum_over_counts(order, power)
        if not np.isfinite(moment).all():
            raise ValueError(
                f"The cost overflows in {describe_rows(~np.isfinite(moment))}: exp(γN) explodes "
                f"with γ = {self.gamma:.3g} and rates of up to {self.rate.max():.3g} claims."
            )
        return moment

    def _sum_over_counts(self, order: int, power: int) -> Array:
        tilt = power * self.gamma
        last = self.base_severity[:, -1] ** power
        beyond = self.count_family.moment(self.rate, order, tilt)
        tabulated = np.zeros_like(beyond)
        for count in range(1, self.base_severity.shape[1]):
            log_pmf = self.count_family.log_pmf(np.array(count), self.rate)
            weight = count**order * np.exp(log_pmf + tilt * count)
            tabulated += weight * self.base_severity[:, count - 1] ** power
            beyond = beyond - weight
        return tabulated + last * np.maximum(beyond, 0)

    def _solve_quantile(self, rows: Array, level: float) -> Array:
        rate = self.rate[rows]
        counts = np.arange(self.count_family._largest_count(rate) + 1)
        pmf = np.exp(self.count_family.log_pmf(counts, rate[:, None]))
        no_claim, pmf, counts = pmf[:, 0], pmf[:, 1:], counts[1:]
        with np.errstate(over="ignore"):
            means = np.clip(self._severity_given(rows[:, None], counts), 1e-150, 1e150)

        def claims_cdf(total: Array, index: Array) -> Array:
            below = self.severity_family.cdf(total[..., None] / counts, means[index], counts)
            return np.sum(pmf[index] * below, axis=-1)

        def excess(log_size: Array, index: Array, sign: Array) -> Array:
            total = sign * np.exp(np.clip(log_size, -700, 700))
            return claims_cdf(total, index) + no_claim[index] * (sign > 0) - level

        # The atom at zero holds the quantile unless the level lies above or below it.
        negative = claims_cdf(np.zeros(len(rows)), np.arange(len(rows)))
        signs = (level > negative + no_claim).astype(float) - (level < negative)
        index = np.flatnonzero(signs)
        quantiles = np.zeros(len(rows))
        if len(index):
            start, arguments = np.log(means[index, 0]), (index, signs[index])
            with np.errstate(all="ignore"):
                found = elementwise.bracket_root(excess, start, args=arguments, maxiter=12)
                root = elementwise.find_root(
                    excess, found.bracket, args=arguments, tolerances={"xatol": 1e-11}
                )
            # No bracket means that the root is smaller than any float.
            quantiles[index] = np.where(found.success, signs[index] * np.exp(root.x), 0.0)
        return quantiles
