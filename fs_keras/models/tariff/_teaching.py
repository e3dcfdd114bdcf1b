"""What a teacher expects of a sample of the policies."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator

from fs_keras._common import Array, draw_seed, generator
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._pricing import MEASURE_OF, Pricing
from fs_keras.models.pricing._roles import Roles

# A teacher's answers have no noise, so a sample of the policies is as good as all.
_MOST_ROWS = 110_000


class TeacherTargets(NamedTuple):
    """Some policies, the exposure that each stands for, and each component's mean for one year.

    The means include the known relativities, whose logs are the `offsets`.
    """

    codes: Array
    exposure: Array
    means: dict[str, Array]
    offsets: dict[str, Array]


def teacher_targets(
    teacher: BaseEstimator,
    rows: dict[str, Rows],
    families: Families,
    roles: Roles,
    rng: np.random.Generator,
) -> TeacherTargets:
    """Fit the teacher to all policies, unless it is frozen, and ask it about some."""
    policies, is_frozen = next(iter(rows.values())), isinstance(teacher, FrozenEstimator)
    target = None if policies.is_frequency else policies.part
    names = list(policies.source) if is_frozen else [feature.name for feature in policies.features]
    if "severity" in rows and not hasattr(teacher, "predict_severity"):
        raise ValueError("To teach severity, `teacher` needs a method `predict_severity`.")
    if isinstance(teacher, FrequencySeverityModel):
        theirs = rng if teacher.random_state is None else generator(teacher.random_state)
        teacher._check_target(target)
        families = replace(teacher._families(policies.count), power=families.power)
        pricing = Pricing(teacher._fit_components(rows, families, theirs))
    elif not is_frozen and target:
        raise ValueError(
            f"Only fs_keras's own estimators, or a frozen one, can teach the {target} alone."
        )
    elif not is_frozen:
        teacher = _fit_outsider(clone(teacher), rows, policies.source[names], rng)
    elif roles.controls and isinstance(frozen := teacher.estimator, FrequencySeverityModel):
        # The tables must learn a control's effect, so the teacher may not hold it.
        teacher = copy(frozen)
        teacher._roles = fitted(frozen).releasing(roles.controls).roles
    drawn, exposure = _draw(policies, rng)
    codes, source = policies.codes[drawn], policies.source.iloc[drawn]
    X = source[names].reset_index(drop=True)
    offsets = dict.fromkeys(rows, np.zeros(len(X))) | roles.offsets_in(source)
    if not is_frozen and isinstance(teacher, FrequencySeverityModel):
        logs = {name: (log.T + offsets[name]).T for name, log in pricing.log_means(codes).items()}
        means = {name: pricing.price(MEASURE_OF[name], logs) for name in rows}
    else:
        means = {}
        if not policies.is_severity:
            if target and getattr(teacher, "dispersion_", 1) is None:
                raise ValueError("To teach the cost, the frozen `teacher` must predict costs.")
            method = teacher.predict if target else teacher.predict_count
            means[policies.part] = np.asarray(method(X, np.ones(len(X))), float)
        if "severity" in rows:
            year = {"exposure": 1} if getattr(teacher, "exposure_column", None) is not None else {}
            means["severity"] = np.asarray(teacher.predict_severity(X, **year), float)
        means = {name: means[name] * np.exp(offsets[name] * (not is_frozen)) for name in rows}
    for name, component in rows.items():
        if component.prior is not None and not is_frozen:
            means[name] = means[name] * np.exp(component.prior.log_mean(codes))
    if not all(np.all(np.isfinite(mean) & (mean > 0)) for mean in means.values()):
        raise ValueError("The teacher's predictions must be positive and finite.")
    return TeacherTargets(codes, exposure, means, offsets)


def _fit_outsider(
    teacher: BaseEstimator, rows: dict[str, Rows], X: pd.DataFrame, rng: np.random.Generator
) -> BaseEstimator:
    """Fit an estimator that knows nothing of offsets, so that its outcomes carry them."""
    exposure, count = rows["frequency"].network_data
    y = pd.DataFrame({"count": count})
    if (claims := rows.get("severity")) is not None:
        y["amount"] = np.bincount(claims.policy, np.prod(claims.network_data, axis=0), len(y))
    if teacher.get_params(deep=False).get("random_state", 0) is None:
        teacher.set_params(random_state=draw_seed(rng))
    teacher.fit(X.reset_index(drop=True), y, exposure=pd.Series(exposure))
    return teacher


def _draw(policies: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows in proportion to their exposure, and return the exposure that each stands for."""
    if len(policies) <= _MOST_ROWS:
        return np.arange(len(policies)), policies.weight
    chance = np.minimum(policies.weight * (_MOST_ROWS / policies.weight.sum()), 1)
    drawn = np.flatnonzero(rng.random(len(policies)) < chance)
    return drawn, policies.weight[drawn] / chance[drawn]
