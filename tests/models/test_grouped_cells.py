"""A few cells of many policies are priced at their own experience, as the policies would be."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

import fs_keras as fsk

SMOOTH = fsk.GLM(splines="auto", interactions="auto")
each_model = pytest.mark.parametrize(
    "estimator", [SMOOTH, fsk.FusedNet(), fsk.Blend(), fsk.Tariff()], ids=lambda m: type(m).__name__
)


@each_model
@pytest.mark.parametrize("levels", [(4, 1), (40, 1), (6, 3)])
def test_large_cells_are_believed(estimator, levels):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(list(np.ndindex(levels)), columns=["a", "b"]).astype(str)
    rate, size = rng.lognormal([[-2.3], [7]], 0.3, (2, len(X)))
    count, exposure = rng.poisson(50_000 * rate), np.full(len(X), 50_000)
    y = np.column_stack([count, rng.gamma(count, size)])
    model = clone(estimator).set_params(random_state=0).fit(X, y, exposure)
    assert_allclose(model.predict_count(X, 1), rate, rtol=0.1)
    assert_allclose(model.predict_severity(X), size, rtol=0.12)


@pytest.mark.parametrize("estimator", [SMOOTH, fsk.FusedNet()])
def test_cells_without_counts_get_a_warning(estimator):
    with pytest.warns(fsk.FitWarning, match="cells of many policies"):
        clone(estimator).set_params(target="cost").fit({"a": list("abcd")}, [5, 4, 2, 2], [9] * 4)
