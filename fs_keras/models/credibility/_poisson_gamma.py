"""Classical Poisson-Gamma credibility."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from fs_keras._common import Array, check_number
from fs_keras.models.fitting._likelihoods import NegativeBinomialLikelihood
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.portfolio._outcomes import check_exposure, check_outcomes


@dataclass(eq=False, repr=False)
class PoissonGammaCredibility(BaseEstimator):
    """Each risk's claim rate is drawn from Gamma(α, β), and its counts are Poisson.

    After n claims in exposure t, the rate's estimate is (α + n)/(β + t) = Z·n/t + (1 - Z)·α/β, with
    the credibility factor Z = t/(β + t). The next count is negative binomial.

    Args:
        alpha: The prior's shape α.
        beta: The prior's rate β. Leave both out to estimate them by likelihood across risks.

    Attributes:
        alpha_, beta_: The prior.
        experience_: Each risk's claims and exposure.

    >>> model = PoissonGammaCredibility(8400, 0.4).fit([24954, 23166])
    >>> model.forecast()[["credibility", "count"]].round(3)
          credibility    count
    risk
    0           0.833  23550.0
    """

    alpha: float | None = None
    beta: float | None = None

    def fit(
        self, count: ArrayLike, exposure: ArrayLike | None = None, risk: ArrayLike | None = None
    ) -> Self:
        """Fit to one row for each period. In a panel, `risk` says whose each row is."""
        outcomes = check_outcomes(count, exposure)
        rows = pd.DataFrame({"claims": outcomes.count, "exposure": outcomes.exposure})
        risks = np.zeros(len(rows), int) if risk is None else np.asarray(risk)
        if risks.shape != (len(rows),) or pd.isna(risks).any():
            raise ValueError(f"`risk` must name the risk of each of the {len(rows):,} rows.")
        experience = rows.groupby(risks).sum().rename_axis("risk")
        if self.alpha is None and self.beta is None:
            if np.count_nonzero(experience.exposure) < 2 or not experience.claims.any():
                raise ValueError(
                    "Estimating the prior needs several risks and at least one claim. "
                    "Pass `risk`, or give `alpha` and `beta`."
                )
            prior = fit_prior(experience.claims.to_numpy(), experience.exposure.to_numpy())
        else:
            prior = self._given_prior()
        (self.alpha_, self.beta_), self.experience_ = prior, experience
        return self

    def forecast(
        self, risk: ArrayLike | None = None, exposure: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Forecast the next period of these risks, or of all. A new risk gets the prior.

        The columns are the `credibility` factor, the `rate` with its credible interval, and the
        expected `count` in `exposure` with its prediction interval.
        """
        check_is_fitted(self)
        past = self.experience_
        if risk is not None:
            past = past.reindex(pd.Index(np.atleast_1d(risk), name="risk"), fill_value=0.0)
        return _forecast(past, check_exposure(exposure, len(past)), self.alpha_, self.beta_, level)

    def rolling_forecast(
        self, count: ArrayLike, exposure: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Forecast each period of one series from the periods before it, and then one more.

        The extra period has exposure 1. With a given prior, no `fit` is needed.

        >>> PoissonGammaCredibility(8400, 0.4).rolling_forecast([24954])["count"].round().tolist()
        [21000.0, 23824.0]
        """
        alpha, beta = (self.alpha_, self.beta_) if hasattr(self, "alpha_") else self._given_prior()
        series = check_outcomes(count, exposure)
        periods = {"claims": np.append(0, series.count), "exposure": np.append(0, series.exposure)}
        past = pd.DataFrame(periods).cumsum().rename_axis("period")
        return _forecast(past, np.append(series.exposure, 1), alpha, beta, level)

    def _given_prior(self) -> tuple[Any, Any]:
        check_number("alpha", self.alpha, "(0, inf)")
        check_number("beta", self.beta, "(0, inf)")
        return self.alpha, self.beta


def fit_prior(claims: Array, exposure: Array) -> tuple[float, float]:
    """Return the α and β that maximise the negative binomial likelihood of the risks' totals."""
    claims, exposure = claims[exposure > 0], exposure[exposure > 0]
    likelihood = NegativeBinomialLikelihood(claims)
    estimate = maximise(likelihood, Design.of(len(claims)), np.log(exposure))
    return float(np.exp(estimate.shape)), float(np.exp(estimate.shape - estimate.coefficients[0]))


def _forecast(
    past: pd.DataFrame, exposure: Array, alpha: float, beta: float, level: float
) -> pd.DataFrame:
    check_number("level", level, "(0, 1)")
    shape, rate = alpha + past.claims.to_numpy(), beta + past.exposure.to_numpy()
    rate_low, rate_high = stats.gamma.interval(level, shape, scale=1 / rate)
    count_low, count_high = stats.nbinom.interval(level, shape, rate / (rate + exposure))
    columns = {
        "credibility": past.exposure.to_numpy() / rate,
        "rate": shape / rate,
        "rate_low": rate_low,
        "rate_high": rate_high,
        "count": exposure * shape / rate,
        "count_low": count_low,
        "count_high": count_high,
    }
    return pd.DataFrame(columns, past.index)
