"""Testing whether severity depends on the number of claims."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from sklearn.base import clone

from fs_keras.comparison._harness import compare
from fs_keras.comparison._scores import average_claims
from fs_keras.metrics import Difference, paired_difference
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models import FrequencySeverityModel
from fs_keras.portfolio import Portfolio


@dataclass(frozen=True)
class DependenceTest:
    """The evidence for γ ≠ 0.

    Attributes:
        gamma: γ, from the training rows.
        standard_error: Its standard error.
        p_value: Of the two-sided Wald test of γ = 0.
        severity_gain: The independent model's Gamma deviance less the dependent model's, on the
            test rows. Positive favours dependence.
        cost_gain: The same for the squared error of the total cost, as a share of the independent
            model's.
    """

    gamma: float
    standard_error: float
    p_value: float
    severity_gain: Difference
    cost_gain: Difference


def dependence_test(
    model: FrequencySeverityModel,
    portfolio: Portfolio,
    *,
    test_size: float | None = None,
    random_state: int = 0,
) -> DependenceTest:
    """Fit the model with γ, refit it with γ = 0, and compare the two on held-out policies.

    The split is that of `compare`.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(20_000, gamma=-0.3, frequency=0.5)
    >>> result = dependence_test(fsk.GLM(), book)
    >>> result.p_value < 0.001, result.severity_gain.low > 0
    (True, True)
    """
    pair = {name: clone(model).set_params(dependent=name == "with") for name in ("with", "without")}
    result = compare(pair, portfolio, test_size=test_size, random_state=random_state)
    if result.errors:
        raise ValueError(f"The model could not be fitted. {next(iter(result.errors.values()))}")
    gamma, error = result.models["with"].gamma_, result.models["with"].gamma_standard_error_
    if error is None:
        raise ValueError("This model has no γ. It needs amounts, and a linear effect of the count.")

    count, amount = result.test.y.to_numpy().T
    claimed, tables = count > 0, [result.predictions[name] for name in ("without", "with")]
    average, group = average_claims(amount[claimed], count[claimed]), result.test.group
    deviances = [unit_deviance(average, t.severity.to_numpy()[claimed], 2) for t in tables]
    squares = np.array([(amount - table.cost.to_numpy()) ** 2 for table in tables])
    squares /= squares[0].mean()
    p_value = float(2 * special.ndtr(-abs(gamma) / error))
    claimants = None if group is None else group[claimed]
    severity_gain = paired_difference(deviances[0], deviances[1], count[claimed], groups=claimants)
    cost_gain = paired_difference(squares[0], squares[1], groups=group)
    return DependenceTest(gamma, error, p_value, severity_gain, cost_gain)
