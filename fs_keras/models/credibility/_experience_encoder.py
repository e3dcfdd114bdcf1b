"""The `experience` input of `nn.build_credibility_ann`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from fs_keras._common import Array, Seed, generator
from fs_keras.models.credibility._claims_history import Experience, out_of_fold
from fs_keras.portfolio._frames import Table, as_frame, require_columns
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._portfolio import check_same_length
from fs_keras.portfolio._schema import finite_floats, learn_features


@dataclass(eq=False, repr=False)
class ExperienceEncoder(BaseEstimator):
    """Each risk's claims experience, as the third input of `nn.build_credibility_ann`.

    With n past claims in t years, and a Gamma(α, β) prior of mean m, the three columns are
    log((n + ½)/(mt + ½)), the credibility factor t/(β + t), and log((α + n)/(α + mt)). A risk
    without a past gets zeros. Train on `fit_transform`, in which no row sees its own claims.

    Args:
        risk: The column that identifies a risk.
        period: A numeric column such as the year. A row then gets the experience of strictly
            earlier periods. Without it, `fit_transform` gives that of the rows in other folds, and
            `transform` that of all training rows.
        random_state: Seeds those folds.

    >>> X = {"policy": list("ab") * 3, "year": [1, 1, 2, 2, 3, 3]}
    >>> np.sign(ExperienceEncoder("policy", "year").fit_transform(X, [0, 9] * 3)[:4, 0])
    array([ 0.,  0., -1.,  1.], dtype=float32)
    """

    risk: str
    period: str | None = None
    random_state: Seed = None

    def fit(self, X: Table, y: Table, exposure: ArrayLike | None = None) -> Self:
        """Record each risk's claim counts `y` and its years at risk."""
        self.fit_transform(X, y, exposure)
        return self

    def fit_transform(self, X: Table, y: Table, exposure: ArrayLike | None = None) -> Array:
        """Fit, and return the input for these training rows."""
        frame, outcomes = as_frame(X), check_outcomes(y, exposure)
        require_columns([self.risk], frame.columns, "X")
        check_same_length(len(frame), len(outcomes.count))
        (self.risks_,), claims = learn_features(frame[[self.risk]], [self.risk]), outcomes.count
        risk, period = self._keys(frame)
        if self.period is None:
            self.experience_ = Experience.pooled(risk, claims, outcomes.exposure)
            rng = generator(self.random_state)
            return out_of_fold(risk, claims, outcomes.exposure, rng).astype("float32")
        self.experience_ = Experience.fit(risk, period, claims, outcomes.exposure)
        return self.transform(frame)

    def transform(self, X: Table) -> Array:
        """Return the input for new rows."""
        check_is_fitted(self, "experience_")
        return self.experience_.before(*self._keys(X)).astype("float32")

    def _keys(self, X: Table) -> tuple[Array, Array]:
        frame = as_frame(X)
        require_columns([*filter(None, (self.risk, self.period))], frame.columns, "X")
        period = finite_floats(frame[self.period]) if self.period else np.full(len(frame), np.inf)
        if frame[self.risk].isna().any():
            raise ValueError(
                f"The risk '{self.risk}' is missing in some rows. Give each its own id."
            )
        if np.isnan(period).any():
            raise ValueError(f"The period '{self.period}' must be a number in every row.")
        return self.risks_.encode(frame[self.risk]), period
