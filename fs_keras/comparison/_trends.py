"""Trends over time, and claims by size of exposure. Both are net of the mix of business."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import deferred_warnings
from fs_keras.comparison._monitoring import experience
from fs_keras.comparison._priced_book import PricedBook
from fs_keras.models.core._fitted import Priced
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.models.fitting._likelihoods import PoissonLikelihood
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.portfolio._bands import FeatureBands
from fs_keras.portfolio._periods import period_times
from fs_keras.portfolio._schema import Numeric

_NAMES = {"count": "frequency", "severity": "severity", "cost": "cost"}
_CAPPING_ROUNDS, _SHORTEST_SPAN = 6, 0.2
_LARGEST_SHARE, _MATERIAL = 0.25, 1.1


def trends(priced: PricedBook, fit: Priced) -> pd.DataFrame:
    """Return the yearly change in actual over expected, with its 95% interval.

    It is a weighted log-linear regression over the book's periods. A book of one period is held
    against the training data.
    """
    book, seen, earlier = priced.book, priced.observed, None
    try:
        times, period = np.unique(period_times(book.period), return_inverse=True)
    except (AttributeError, ValueError):  # there is no period, or it is not a time
        return pd.DataFrame()
    # A feature or a control that only says the period would take the trend for itself.
    frame = fit.frame(book).assign(**{book.period.name: book.period})
    used = frame.filter([*fit.names, *fit.roles.controls])
    clocks = [name for name, column in used.items() if column.groupby(period).nunique().max() == 1]
    if np.ptp(times) >= _SHORTEST_SPAN and clocks:
        stopped = replace(book, X=frame.assign(**{name: frame[name].iloc[-1] for name in clocks}))
        with deferred_warnings():
            seen = ActualAndExpected.of_book(fit.pricing, fit.expected_logs(stopped), book)
    elif np.ptp(times) < _SHORTEST_SPAN and fit.baseline and fit.source and fit.source.time:
        if {*clocks} & {*fit.roles.controls, book.period.name}:
            return pd.DataFrame()
        times, earlier = np.append(times, fit.source.time), fit.baseline
    if np.ptp(times) < _SHORTEST_SPAN:
        return pd.DataFrame()
    years, rows = times - times[-1], {}
    for name in [*filter(None, [seen.measure]), *["severity"] * bool(seen.average.any())]:
        if earlier is not None and f"{name}_actual" not in earlier.overall:
            continue
        rows[_NAMES[name]] = _trend(seen, name, years, period, earlier)
    if len(rows) == 2:
        rows["cost"] = tuple(np.sum([*rows.values()], axis=0))
    logs = {n: b + 1.96 * np.sqrt(v) * np.array([0, -1, 1]) for n, (b, v) in rows.items()}
    table = np.expm1(pd.DataFrame(logs, ["trend", "low", "high"]).T).dropna()
    return table.assign(years=np.ptp(times)).rename_axis("measure")


def _trend(
    seen: ActualAndExpected, name: str, years: Array, period: Array, earlier: Baseline | None
) -> tuple[float, float]:
    """Return one measure's log trend, and its variance."""
    slope = 0.0
    # A fixed cap would hide part of the trend, so claims are capped after taking it out.
    for _ in range(1 if name == "count" else _CAPPING_ROUNDS):
        growth = np.exp(slope * years[period])
        level = replace(
            seen, actual=seen.actual / growth, average=seen.average / growth[seen.claimed]
        )
        cap = earlier.cap if earlier else level.usual_cap
        tally = level.tally(period, period.max() + 1, cap)
        tally = pd.concat([tally, earlier.overall]) if earlier else tally
        columns = (tally[f"{name}_{n}"].to_numpy() for n in ("actual", "expected", "squares"))
        step, variance = _slope(years, *columns)
        slope += step
    if name == "count":
        return slope, variance
    # Capped claims do not move with the trend, so only the others inform it.
    sizes = level.ratio if name == "severity" else level.actual
    return slope, variance * (np.minimum(sizes, cap).sum() / sizes[sizes <= cap].sum()) ** 2


def _slope(years: Array, actual: Array, expected: Array, squares: Array) -> tuple[float, float]:
    """Return the quasi-Poisson slope and its variance, which grows if periods stray from it."""
    years, actual, expected = (values[expected > 0] for values in (years, actual, expected))
    if len(np.unique(years[actual > 0])) < 2:
        return np.nan, np.nan
    fit = maximise(PoissonLikelihood(actual), Design.of(len(years), years), np.log(expected))
    scatter = np.sum((actual - np.exp(fit.eta)) ** 2 / np.exp(fit.eta)) / max(len(years) - 2, 1)
    return fit.coefficients[1], fit.covariance()[1, 1] * max(squares.sum() / actual.sum(), scatter)


def by_exposure(priced: PricedBook) -> pd.DataFrame:
    """Return actual over expected in bands of exposure, or nothing if all rows have the same."""
    exposure = priced.observed.exposure
    if priced.observed.measure is None or np.ptp(exposure) < 0.05 * exposure.mean():
        return pd.DataFrame()
    feature = Numeric("exposure", exposure.min(), float(np.median(exposure)), exposure.max(), False)
    bands = FeatureBands.of(feature, exposure, exposure)
    return experience(priced, bands.place(exposure), bands.labels)


def overpricing_of_largest(priced: PricedBook) -> tuple[float, float] | None:
    """Return an exposure, and how far prices from there up exceed the claims, if beyond noise."""
    exposure, measure = priced.observed.exposure, priced.observed.measure
    ranked = np.sort(exposure)
    edge = ranked[np.searchsorted(np.cumsum(ranked), (1 - _LARGEST_SHARE) * ranked.sum())]
    if measure is None or edge == ranked[0]:
        return None
    small, large = (
        experience(priced, (exposure >= edge).astype(int), ["small", "large"])
        .loc[measure]
        .itertuples()
    )
    whole = (small.actual + large.actual) / (small.expected + large.expected)
    is_clear = small.ratio_low > large.ratio_high or small.ratio_high < large.ratio_low
    if (
        not (is_clear and large.actual)
        or 1 / _MATERIAL < (ratio := whole / large.actual_over_expected) < _MATERIAL
    ):
        return None
    return float(edge), float(ratio - 1)
