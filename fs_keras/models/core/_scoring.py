"""An estimator's `score`."""

import numpy as np
from numpy.typing import ArrayLike

from fs_keras._warnings import warn
from fs_keras.metrics._errors import COST_POWER, average_claims, tweedie_deviance
from fs_keras.models.core._fitted import Policies, Priced
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._portfolio import check_same_length


def deviance_explained(
    fit: Priced,
    X: Policies,
    y: Table | None,
    exposure: ArrayLike | None,
    sample_weight: ArrayLike | None,
) -> float:
    """Return 1 - deviance / null deviance, of the last measure that model and outcomes share."""
    inputs = FitInputs.of(X, y, exposure, None, fit.target)
    X, exposure = X if isinstance(X, Portfolio) else inputs.X, inputs.exposure
    if exposure is None and fit.exposure_name and fit.roles.exposure is None:
        warn(
            "The model was fitted with exposure but is scored without. In a search or a "
            "cross-validation, put the exposure in `X` and name it with `exposure_column`, or "
            "call sklearn.set_config(enable_metadata_routing=True) first."
        )
    else:
        exposure = fit.exposure(X, exposure)
    seen = check_outcomes(inputs.y, exposure, inputs.target, inputs.count_factor)
    check_same_length(len(fit.frame(X)), len(seen.count))
    measure = inputs.target or ("count" if seen.amount is None else fit.measures[-1])
    expected, size = fit.prices(X, seen.exposure, measure)[measure].to_numpy(), seen.exposure
    actual = seen.frame["count" if measure == "count" else "amount"].to_numpy(float)
    weight = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
    if measure == "severity":
        actual, weight = average_claims(actual, seen.count), weight * seen.count
        size = np.ones(len(actual))
    flat = size * (weight @ actual) / (weight @ size)
    power = {"count": 1.0, "severity": 2.0, "cost": COST_POWER}[measure]
    deviance, null = (tweedie_deviance(actual, m, weight, power=power) for m in (expected, flat))
    return 1 - deviance / null if null > 0 else float("nan")
