import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import fs_keras as fsk
from fs_keras.models.core._pipeline import families_of, training_data
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._training_data import FitInputs

pytestmark = pytest.mark.xdist_group("blend")


@pytest.fixture(scope="module")
def book():
    """A checkerboard, of which a straight line sees nothing."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (12_000, 3)), columns=list("abc"))
    return X, rng.poisson(0.4 * np.exp(0.7 * ((X.a > 0.2) ^ (X.b > -0.3))))


def test_the_better_member_gets_the_weight_and_equals_share_it(book):
    weights = fsk.Blend(estimators=["gbm", "constant"], random_state=0).fit(*book).weights_
    assert weights.frequency["gbm"] > 0.9
    assert weights.frequency.min() > 0
    twins = fsk.Blend(estimators=[fsk.GLM(), fsk.GLM()], random_state=0).fit(*book).weights_
    assert twins.frequency.to_dict() == pytest.approx({"glm": 0.5, "glm-2": 0.5})


def test_a_member_that_memorises_gains_nothing_by_it(book):
    trees = fsk.GBM(
        max_depth=12, min_child_weight=0, patience=None, n_estimators=40, learning_rate=0.5
    )
    members = {"memory": trees, "smooth": fsk.GLM(splines="auto", interactions="auto")}
    assert fsk.Blend(estimators=members, random_state=0).fit(*book).weights_.frequency.memory < 0.2


def test_a_large_factor_is_validated_on_rows_that_it_has_not_seen():
    rng = np.random.default_rng(0)
    town = rng.integers(300, size=6000)
    X, count = pd.DataFrame({"town": town.astype(str)}), rng.poisson(rng.gamma(5, 0.1, 300)[town])
    members = {"quick": fsk.GLM(splines="auto"), "refitted": fsk.GLM(), "flat": "constant"}
    model = fsk.Blend(estimators=members, random_state=0).fit(X, count)
    quick, refitted, flat = model.cross_validation_["frequency"].deviance
    assert abs(quick - refitted) < (flat - refitted) / 100


def test_the_price_is_the_weighted_geometric_mean(book):
    members = [("line", fsk.GLM()), ("curve", fsk.GLM(splines=["a"], interactions=[("a", "b")]))]
    model = fsk.Blend(estimators=members, random_state=0).fit(*book)
    logs = np.column_stack([np.log(member.fit(*book).predict(book[0])) for _, member in members])
    assert np.ptp(np.log(model.predict(book[0])) - logs @ model.weights_.frequency) < 1e-9


def test_the_weights_maximise_their_objective(book):
    data, _ = training_data(glm := fsk.GLM(), FitInputs.of(*book, None, None, None))
    folds = Folds.of(data.rows["frequency"], families_of(glm, data), np.random.default_rng(0))
    (a, b, c), count = folds.held_out.codes.T, folds.held_out.target
    logs = np.column_stack([0.1 * ((a > 0.2) ^ (b > -0.3)), 0.05 * c, 0.2 * a * b])

    def loss(free):
        weights = special.softmax(free)
        return -count @ special.log_softmax(logs @ weights) / dispersion - np.log(weights).sum()

    dispersion = count.var() / count.mean()
    expected = special.softmax(optimize.minimize(loss, np.zeros(3)).x)
    assert_allclose(folds.stacking_weights(logs, np.ones(3)), expected, atol=0.003)


def test_shapley_values_are_exact_and_a_tariff_learns_from_it(book):
    X, model = book[0], fsk.Blend(random_state=0).fit(*book)
    rows, background = X[:4], X[4:24]

    def value(*own):
        mixed = [background.assign(**row[list(own)]) for _, row in rows.iterrows()]
        return np.array([np.log(model.predict(policies)).mean() for policies in mixed])

    alone, last = value("a") - value(), value("a", "b", "c") - value("b", "c")
    second = value("a", "b") - value("b") + value("a", "c") - value("c")
    found = fsk.explain(model, rows, background=background).values[:, 0]
    assert_allclose(found, (alone + last) / 3 + second / 6, atol=1e-5)
    assert "a × b" in fsk.Tariff(teacher="blend", random_state=0).fit(*book).tables_["frequency"]


def test_what_a_member_cannot_do_is_refused_or_warned_of(book):
    for members, message in [
        ([], "must be a list"),
        (3, "must be a list"),
        ([fsk.Tariff()], "A member"),
    ]:
        with pytest.raises(ValueError, match=message):
            fsk.Blend(estimators=members).fit(*book)
    with pytest.raises(ValueError, match="cannot be monotone"):
        fsk.Blend(estimators=["glm", "neurfs"], monotone={"a": 1}).fit(*book)
    with pytest.warns(fsk.SettingWarning, match="member's `monotone`"):
        fsk.Blend(estimators=[fsk.GLM(monotone={"a": 1}), "constant"]).fit(*book)


def test_automatic_depth_grows_with_what_there_is_to_find(book):
    X, rng = book[0], np.random.default_rng(0)
    depths = [
        fsk.GBM(max_depth="auto", n_estimators=3)
        .fit(X, rng.poisson(np.exp(slope * X.a)))
        ._predictors["frequency"]
        .depth
        for slope in (0.2, 2)
    ]
    assert depths == [2, 6]
