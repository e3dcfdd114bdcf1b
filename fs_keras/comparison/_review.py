"""Judging one fitted model on one book."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import Array, check_number, listed
from fs_keras._warnings import warn, warning_once
from fs_keras.comparison._alerts import WHOLE_BOOK, mix_and_alerts
from fs_keras.comparison._dislocation import against_current
from fs_keras.comparison._large_losses import Capping
from fs_keras.comparison._monitoring import experience, score_parts
from fs_keras.comparison._priced_book import PricedBook, by_feature
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._base import fitted
from fs_keras.models.core._fitted import Fitted
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import MOST_LEVELS


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """What `review` found. Printing it gives the answers in words.

    Money is capped at the book's 99th percentile and loaded back, unless a column says "uncapped".
    The frames from `gini` on are empty where there is no current price.

    Attributes:
        current: What the model is held against: "premium", "other model" or None.
        totals, by_factor: Actual over expected for count, severity and cost, with 95% intervals.
        mix: Each band's share of the exposure, in training and now.
        score: The deviance, split into miscalibration, discrimination and uncertainty.
        alerts: What moved since training, beyond noise: the `feature`, its `band`, the `measure`,
            its value `before` and `now`, and a `p_value` that allows for the number of tests.
        gini: How well the model finds what each rival misprices, and the reverse.
        loss_ratios: By band of new over current price. Its totals are the double lift.
        changes, changes_by_factor, largest_moves: Price changes at the same total premium.
        drivers: Each feature's share of those changes.
        caps: What each cap on changes keeps of the gain in deviance.
        prices: Each policy's current, new and capped price.
    """

    model: FrequencySeverityModel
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

    def __repr__(self) -> str:
        from fs_keras.report._answers import review_text

        return review_text(self)

    def save(self, folder: PathLike) -> None:
        """Write a self-contained report.html, review.xlsx and prices.csv to the folder."""
        from fs_keras.report._saving import save_review

        save_review(self, folder)


def review(
    model: FrequencySeverityModel,
    portfolio: Portfolio,
    *,
    against: FrequencySeverityModel | None = None,
    cap: float = 0.15,
) -> Review:
    """Ask if a model beats what is charged, who would pay more, and whether it still holds.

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
    fit = fitted(model)
    if fit.roles.exposure in portfolio.X and portfolio._stated_exposure is None:
        portfolio = replace(portfolio, exposure=portfolio.X[fit.roles.exposure])
    book = portfolio.take(portfolio.exposure.to_numpy() > 0)
    if not book.y["count"].any():
        raise ValueError(
            f"There is nothing to review: none of the {len(portfolio):,} rows has a claim."
        )
    with warning_once() as given:
        priced = PricedBook.of(fit, book)
        rivals = _rivals(fit, book, against)
        _warn_of_the_basis(fit, priced, bool(rivals))

    mix, alerts = mix_and_alerts(priced, fit)
    by_factor = {bands.name: experience(priced, at, bands.labels) for bands, at in priced.banded}
    return Review(
        model,
        portfolio,
        next(iter(rivals), None),
        cap,
        priced.capping,
        list(map(str, given.values())),
        totals=experience(priced, np.zeros(len(book), int), [WHOLE_BOOK]).droplevel("band"),
        by_factor=by_feature(by_factor),
        mix=mix,
        score=score_parts(priced),
        alerts=alerts,
        **(against_current(priced, rivals, cap) if rivals else {}),
    )


def _rivals(
    fit: Fitted, book: Portfolio, against: FrequencySeverityModel | None
) -> dict[str, Array]:
    rivals = {}
    if against is not None:
        if fitted(against).measures[-1] != fit.measures[-1]:
            raise ValueError("One model prices costs and the other only counts. Fit both alike.")
        rivals["other model"] = against.predict(book.X, book.exposure)
    return rivals if book.premium is None else rivals | {"premium": book.premium.to_numpy()}


def _warn_of_the_basis(fit: Fitted, priced: PricedBook, has_rival: bool) -> None:
    seen = priced.observed
    if fit.exposure_name and priced.book._stated_exposure is None:
        warn("The model was fitted with exposure, but this book has none: each row is a year.")
    if fit.baseline is None:
        warn(
            "The model keeps no record of its training, so the mix and severity are not tested, "
            "and counts are held against the model as if it were exact. Refit it to test those."
        )
    elif np.allclose(
        fit.baseline.overall[["exposure", "count_actual"]], [seen.exposure.sum(), seen.count.sum()]
    ):
        warn("These are the model's own training policies, which flatter it. Review later ones.")
    pooled = [f.name for f in fit.features if len(getattr(f, "levels", ())) > MOST_LEVELS]
    if pooled and fit.baseline and fit.baseline.level_exposure is None:
        warn(f"To test the mix among the smaller levels of {listed(pooled)}, refit the model.")
    has_money = "cost" in fit.measures or priced.book.premium is not None
    if has_rival and has_money and "cost" not in priced.measures:
        warn("The book or the model has no amounts, so prices are judged on claim counts alone.")
