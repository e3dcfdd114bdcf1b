import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

import fs_keras as fsk


def rate(X, bump, pair):
    is_bump, is_corner = X.age.between(40, 49), (X.age < 45) == (X.fuel == "diesel")
    return 0.2 * np.exp(-X.age / 60 + bump * is_bump + pair * is_corner).to_numpy()


class Teacher(BaseEstimator):
    """Believes in a bump in middle age, and in an interaction."""

    def fit(self, X, y):
        self.fitted_ = True
        return self

    def predict_count(self, X, exposure):
        return rate(X, 0.4, 0.4)


def tariff(bump, pair, **settings):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 80, 100_000)})
    X = X.assign(fuel=rng.choice(["diesel", "petrol"], len(X)))
    teacher = FrozenEstimator(Teacher().fit(X, None))
    return fsk.Tariff(teacher=teacher, **settings).fit(X, rng.poisson(rate(X, bump, pair)))


@pytest.mark.parametrize(("bump", "pair"), [(0, 0), (0.4, 0), (0, 0.4), (0.4, 0.4)])
def test_only_what_the_claims_support_is_kept(bump, pair):
    tables = tariff(bump, pair).tables_["frequency"]
    steps = np.diff(tables["age"].relativity[:-1])
    assert ("age × fuel" in tables) == bool(pair)
    assert (steps.max() > 0) == bool(bump)
    assert steps.all() or pair


def test_a_required_pair_stays():
    assert "age × fuel" in tariff(0, 0, require_pairs=[("age", "fuel")]).tables_["frequency"]


def test_a_pair_cannot_earn_its_place_by_grouping_many_levels():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"town": rng.integers(0, 200, 6000).astype(str)})
    X = X.assign(young=rng.random(len(X)) < 0.5)
    count = rng.poisson(0.1 * (1 + X.young))

    class Overfitted(Teacher):
        def predict_count(self, policies, exposure):
            return 0.1 + X.assign(n=count).groupby(["town", "young"]).n.transform("mean").to_numpy()

    model = fsk.Tariff(teacher=FrozenEstimator(Overfitted().fit(X, None)), cells=12).fit(X, count)
    assert "town × young" not in model.tables_["frequency"]


def test_an_interaction_fades_in_as_the_evidence_grows():
    X = pd.DataFrame(
        [(a, f) for a in (30, 60) for f in ("diesel", "petrol")], columns=["age", "fuel"]
    )
    X, found = X.loc[X.index.repeat(2000)].reset_index(drop=True), []
    teacher = FrozenEstimator(Teacher().fit(X, None))
    for pair in np.linspace(0.21, 0.29, 17):
        count = np.diff(np.cumsum(np.append(0, rate(X, 0, pair))).round())
        log = np.log(fsk.Tariff(teacher=teacher).fit(X, count).predict(X[::2000]))
        found.append(log @ [1, -1, -1, 1] / 2)
    assert_allclose([found[0], found[-1]], [0, 0.4], atol=1e-3)
    assert np.diff(found).max() < 0.15
