"""Judging one fitted model on one book."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import Array, check_number, counted, listed
from fs_keras._warnings import deferred_warnings, warn, warning_once
from fs_keras.comparison._alerts import FALSE_ALARMS, WHOLE_BOOK, mix_and_alerts
from fs_keras.comparison._current_rates import bounded_prices, current_prices, starts_from
from fs_keras.comparison._dislocation import against_current
from fs_keras.comparison._large_losses import Capping
from fs_keras.comparison._monitoring import experience, score_parts
from fs_keras.comparison._priced_book import PricedBook, by_feature
from fs_keras.comparison._trends import by_exposure, overpricing_of_largest, trends
from fs_keras.models import ByPeril
from fs_keras.models.core._fitted import Priced
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import MOST_LEVELS
from fs_keras.portfolio._units import one_unit


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """What `review` found. Printing it gives the answers in words.

    Money is capped at the book's 99th percentile and loaded back, unless a column says "uncapped".
    The frames from `gini` to `prices` are empty where there is no current price.

    Attributes:
        current: What the model is held against: "premium", "other model", None, or the "current
            price" that it started from.
        totals, by_factor: Actual over expected for count, severity and cost, with 95% intervals.
        mix: Each band's share of the exposure, in training and now.
        score: The deviance, split into miscalibration, discrimination and uncertainty.
        alerts: Each significant drift since training: the `feature`, its `band`, the `measure`,
            its value `before` and `now`, and a `p_value` that allows for the number of tests.
        gini: How well the model finds what each rival misprices, and the reverse.
        loss_ratios: By band of new over current price. Its totals are the double lift.
        changes, changes_by_factor, largest_moves: Price changes at the same total premium.
        drivers: Each feature's share of those changes.
        caps: What each cap on changes keeps of the gain in deviance.
        bounds: The same for each `max_change`, if the model is a tariff that revised current rates.
        prices: Each policy's current, new and capped price.
        trends: The yearly change in frequency, severity and cost, net of the change in mix, with
            95% intervals. It needs a `period`, and is empty otherwise.
        by_exposure: Actual over expected in bands of exposure.
        overpricing: Where claims are far from proportional to exposure: an exposure, and the share
            by which policies with at least that much are overpriced against the whole book.
        by_peril, perils: For a `ByPeril`, each peril's `totals`, and its whole review. The `alerts`
            then have a column `peril`.
    """

    model: PricingModel
    portfolio: Portfolio
    current: str | None
    cap: float
    large_losses: Capping
    warnings: list[str]
    totals: pd.DataFrame
    by_factor: pd.DataFrame
    mix: pd.DataFrame
    score: pd.DataFrame
    alerts: pd.DataFrame
    gini: pd.DataFrame = field(default_factory=pd.DataFrame)
    loss_ratios: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes_by_factor: pd.DataFrame = field(default_factory=pd.DataFrame)
    largest_moves: pd.DataFrame = field(default_factory=pd.DataFrame)
    drivers: pd.DataFrame = field(default_factory=pd.DataFrame)
    caps: pd.DataFrame = field(default_factory=pd.DataFrame)
    prices: pd.DataFrame = field(default_factory=pd.DataFrame)
    trends: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_exposure: pd.DataFrame = field(default_factory=pd.DataFrame)
    overpricing: tuple[float, float] | None = None
    by_peril: pd.DataFrame = field(default_factory=pd.DataFrame)
    perils: dict[str, "Review"] = field(default_factory=dict)
    bounds: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        from fs_keras.report._answers import review_text

        return review_text(self)

    def save(self, folder: PathLike) -> None:
        """Write a self-contained report.html, review.xlsx and prices.csv to the folder."""
        from fs_keras.report._saving import save_review

        save_review(self, folder)


def review(
    model: PricingModel,
    portfolio: Portfolio,
    *,
    against: PricingModel | None = None,
    cap: float = 0.15,
) -> Review:
    """Review a model on new policies: its accuracy, the dislocation of prices, and any drift.

    Args:
        model: A fitted estimator.
        portfolio: Policies that it was not fitted on, usually of a later period.
        against: A model whose prices are the current ones, in place of the portfolio's premium.
        cap: The largest change, up or down, in the capped prices.

    >>> import fs_keras as fsk
    >>> earlier, later = fsk.datasets.simulate_motor(20_000).split(0.5)
    >>> result = review(fsk.GLM().fit(earlier), later, against=fsk.Constant().fit(earlier))
    >>> bool(result.gini.low["model", "other model"] > 0), result.alerts.empty
    (True, True)
    """
    if not isinstance(portfolio, Portfolio):
        raise TypeError("`portfolio` must be a Portfolio. Make one with Portfolio(X, y, exposure).")
    check_number("cap", cap, "(0, 1)")
    fit = priced(model)
    if fit.roles.exposure in portfolio.X and portfolio._stated_exposure is None:
        portfolio = replace(portfolio, exposure=portfolio.X[fit.roles.exposure])
    for used in (priced(m) for m in (model, against) if m is not None):
        portfolio = replace(portfolio, X=portfolio._with_premium(portfolio.X, used.current_columns))
    if not portfolio._claim_counts.any():
        raise ValueError(
            f"There is nothing to review: none of the {len(portfolio):,} rows has a claim."
        )
    if fit.measures[-1] not in portfolio._measures and (fit.target or portfolio.target):
        raise ValueError(
            f"The model predicts the {fit.measures[-1]}, but the portfolio shows only the "
            f"{' and '.join(portfolio._measures)}. Read it as the training data was read."
        )
    result = _review(model, portfolio, against, cap)
    return _with_perils(result, model) if isinstance(model, ByPeril) else result


def _review(
    model: PricingModel, portfolio: Portfolio, against: PricingModel | None, cap: float
) -> Review:
    fit = priced(model)
    is_priced = np.any([*fit.holders(fit.frame(portfolio)).values()], axis=0)
    has_size = (
        portfolio._claim_counts if fit.target == "severity" else portfolio.exposure.to_numpy()
    )
    book = portfolio.take(is_priced & (has_size > 0))
    with warning_once() as given:
        if unpriced := int(np.sum(~is_priced & (has_size > 0))):
            warn(f"The review leaves out {counted(unpriced, 'row')} without any cover.")
        seen = PricedBook.of(fit, book)
        rivals = _rivals(fit, book, against)
        _warn_of_the_basis(fit, seen, bool(rivals))
        is_same_start = bool(rivals) and starts_from(fit, book, next(iter(rivals.values())))

    mix, alerts = mix_and_alerts(seen, fit)
    by_factor = {bands.name: experience(seen, at, bands.labels) for bands, at in seen.banded}
    return Review(
        model,
        portfolio,
        next(iter(rivals), None),
        cap,
        seen.capping,
        list(map(str, given.values())),
        totals=experience(seen, np.zeros(len(book), int), [WHOLE_BOOK]).droplevel("band"),
        by_factor=by_feature(by_factor),
        mix=mix,
        score=score_parts(seen),
        alerts=alerts,
        trends=trends(seen, fit),
        by_exposure=by_exposure(seen),
        overpricing=overpricing_of_largest(seen),
        **(
            against_current(
                seen,
                rivals,
                cap,
                partial(bounded_prices, fit, book) if is_same_start else lambda most: None,
            )
            if rivals
            else {}
        ),
    )


def _with_perils(total: Review, model: ByPeril) -> Review:
    """Review each peril too. The alerts of all share one allowance for false alarms."""
    book, covers = total.portfolio, priced(model).covers
    if not book.perils:
        return total
    nothing = dict.fromkeys(model.estimators_, 0 * next(iter(book.perils.values())))
    factors, absent = book.count_factors, [name for name in nothing if name not in book.perils]
    factors = (
        None
        if factors is None
        else factors.reindex(columns=[*dict.fromkeys([*factors, *nothing])], fill_value=1.0)
    )
    book = replace(
        book,
        perils=nothing | book.perils,
        covered={**(book.covered or {}), **covers},
        count_factors=factors,
    )
    with deferred_warnings():  # the review of the total has given them
        perils = {
            name: _review(estimator, holders, None, total.cap)
            for name, estimator in model.estimators_.items()
            if (holders := book.peril(name)).exposure.any()
        }
    new = [n for n, y in (book.perils or {}).items() if n not in nothing and y.any(axis=None)]
    for names, message in (
        (new, "The model has no price for {}, whose claims are in the total."),
        (absent, "The portfolio has no peril {}, so it is taken to have had no claims."),
    ):
        if names:
            total.warnings.append(message.format(listed(names)))
            warn(total.warnings[-1])
    alerts = pd.concat(
        {WHOLE_BOOK: total.alerts} | {n: r.alerts for n, r in perils.items()}, names=["peril"]
    )
    alerts = alerts.assign(p_value=alerts.p_value * (1 + len(perils))).reset_index("peril")
    alerts = alerts[alerts.p_value < FALSE_ALARMS].sort_values("p_value", kind="stable")
    by_peril = pd.concat({n: r.totals for n, r in perils.items()}, names=["peril"])
    return replace(total, perils=perils, by_peril=by_peril, alerts=alerts.reset_index(drop=True))


def _rivals(fit: Priced, book: Portfolio, against: PricingModel | None) -> dict[str, Array]:
    rivals = {}
    if against is not None:
        if (theirs := priced(against).measures[-1]) != (ours := fit.measures[-1]):
            raise ValueError(
                f"One model prices the {ours} and the other the {theirs}. Fit both alike."
            )
        rivals["other model"] = against.predict(book.X, book.exposure) * (
            book._claim_counts if ours == "severity" else 1
        )
    if fit.target == "severity":
        return rivals
    if book.premium is not None:
        return rivals | {"premium": book.premium.to_numpy()}
    current = current_prices(fit, book)
    return rivals if current is None else rivals | {"current price": current}


def _is_training(baseline: Baseline, seen: ActualAndExpected) -> bool:
    columns = ["exposure", f"{seen.measure or 'severity'}_actual"]
    return np.allclose(baseline.overall[columns], seen.overall(baseline.cap)[columns])


def _warn_of_the_basis(fit: Priced, book: PricedBook, has_rival: bool) -> None:
    seen = book.observed
    if fit.exposure_name and book.book._stated_exposure is None:
        warn(
            "The model was fitted with exposure, but this portfolio has none. Each row counts as "
            f"one {one_unit(fit.exposure_unit)}."
        )
    else:
        fit.check_unit(book.book)
    if fit.baseline is None:
        warn(
            "The model keeps no record of its training data, so the mix of business and the claim "
            "amounts are not tested for drift. Any claim counts are tested as if the model were "
            "exact. Refit the model to run every test."
        )
    elif f"{seen.measure or 'severity'}_actual" not in fit.baseline.overall:
        warn("The portfolio has no claim counts, so only its mix of business is tested for drift.")
    elif _is_training(fit.baseline, seen):
        warn(
            "These are the model's own training policies, so the review makes it look better than "
            "it is. Review it on later policies."
        )
    pooled = [f.name for f in fit.features if len(getattr(f, "levels", ())) > MOST_LEVELS]
    if pooled and fit.baseline and fit.baseline.level_exposure is None:
        warn(f"To test the mix among the smaller levels of {listed(pooled)}, refit the model.")
    has_money = "cost" in fit.measures or book.book.premium is not None
    if has_rival and has_money and list(book.measures) == ["count"]:
        warn(
            "The portfolio or the model has no claim amounts, so prices are judged on claim counts "
            "alone."
        )
