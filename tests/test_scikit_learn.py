"""scikit-learn's checks. They reach code that all estimators share, so a few stand for all."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import fs_keras as fsk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WORDING = "It is refused in our words, which name the column, and the check wants scikit-learn's."
EXPECTED_FAILURES = {
    "check_complex_data": WORDING,
    "check_n_features_in_after_fitting": WORDING,
    "check_requires_y_none": WORDING,
    "check_estimators_empty_data_messages": "A table without features is valid: it gives one rate.",
    "check_regressor_multioutput": "The two columns of y, count and amount, give one price.",
    "check_regressors_train": "It scores a normal target by R², and `score` takes only claims.",
}


class OnCounts:
    """Most checks draw a target of any real numbers, which a model of claims rightly refuses."""

    def fit(self, X, y=None):
        return super().fit(
            X, None if y is None else np.abs(np.asarray(y).real.astype(float)).round()
        )


class GLM(OnCounts, fsk.GLM):
    pass


class Tariff(OnCounts, fsk.Tariff):
    pass


@parametrize_with_checks(
    [GLM(), Tariff(teacher="glm"), fsk.Encoder()],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
