"""What a teacher expects of a sample of the policies."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from fs_keras._common import Array, draw_seed, generator
from fs_keras.distributions import TotalCost
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.fitting._rows import Rows

# A teacher's answers have no noise, so a sample of the policies is as good as all.
_MOST_ROWS = 150_000


class TeacherTargets(NamedTuple):
    """Policies, the exposure that each stands for, and the teacher's yearly rate and severity."""

    codes: Array
    exposure: Array
    rate: Array
    severity: Array | None


def teacher_targets(
    teacher: BaseEstimator, policies: Rows, claims: Rows | None, rng: np.random.Generator
) -> TeacherTargets:
    """Fit the teacher to all policies, and ask it about some."""
    if not isinstance(teacher, FrequencySeverityModel):
        return _from_outsider(teacher, policies, claims, rng)
    own = rng if teacher.random_state is None else generator(teacher.random_state)
    families = teacher._families(policies.target)
    frequency, severity = teacher._fit_parts(policies, claims, families, own)
    drawn, exposure = _draw(policies, rng)
    codes = policies.codes[drawn]
    rate = np.exp(frequency.log_mean(codes))
    if severity is None:
        return TeacherTargets(codes, exposure, frequency.counts.mean(rate), None)
    size = np.exp(severity.log_mean(codes))
    cost = TotalCost(frequency.counts, severity.sizes, rate, size, severity.gamma)
    return TeacherTargets(codes, exposure, frequency.counts.mean(rate), cost.severity())


def _from_outsider(
    teacher: BaseEstimator, policies: Rows, claims: Rows | None, rng: np.random.Generator
) -> TeacherTargets:
    y = pd.DataFrame({"count": policies.target})
    has_severity = claims is not None and hasattr(teacher, "predict_severity")
    if claims is not None:
        if not has_severity:
            raise ValueError("To teach severity, `teacher` needs a method `predict_severity`.")
        y["amount"] = np.bincount(claims.policy, claims.target * claims.volume, len(policies))
    teacher = clone(teacher)
    if teacher.get_params(deep=False).get("random_state", 0) is None:
        teacher.set_params(random_state=draw_seed(rng))
    X = policies.source[[feature.name for feature in policies.features]].reset_index(drop=True)
    teacher.fit(X, y, exposure=pd.Series(policies.volume))
    drawn, exposure = _draw(policies, rng)
    codes, X = policies.codes[drawn], X.iloc[drawn]
    rate = np.asarray(teacher.predict_count(X, np.ones(len(X))), float)
    severity = np.asarray(teacher.predict_severity(X), float) if has_severity else None
    if not all(np.all(np.isfinite(v) & (v > 0)) for v in (rate, severity) if v is not None):
        raise ValueError("The teacher's predictions must be positive and finite.")
    return TeacherTargets(codes, exposure, rate, severity)


def _draw(policies: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows in proportion to their exposure, and return the exposure that each stands for."""
    if len(policies) <= _MOST_ROWS:
        return np.arange(len(policies)), policies.volume
    chance = np.minimum(policies.volume * (_MOST_ROWS / policies.volume.sum()), 1)
    drawn = np.flatnonzero(rng.random(len(policies)) < chance)
    return drawn, policies.volume[drawn] / chance[drawn]
