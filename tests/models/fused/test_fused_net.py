import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fs_keras as fsk
from fs_keras import nn
from fs_keras.models.fused._knots import Axis
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.nn.training._compiled import read_weights

pytestmark = pytest.mark.xdist_group("steps")


@pytest.fixture(scope="module")
def steps():
    """Frequency doubles above 30 and is half as much again in town. Severity has no signal."""
    rng, rows = np.random.default_rng(0), 30_000
    X = pd.DataFrame(
        {
            "level": rng.integers(20, 40, rows),
            "town": rng.random(rows) < 0.4,
            "noise": rng.normal(size=rows),
        }
    )
    count = rng.poisson(0.2 * (1 + (X.level > 30)) * (1 + X.town / 2))
    y = np.column_stack([count, rng.gamma(count, 1000)])
    return X, y, fsk.FusedNet(random_state=0).fit(X, y)


def test_a_step_is_found_where_it_is(steps):
    model = steps[2]
    by_level, by_town = (model.relativities(name) for name in ("level", "town"))
    jumps = np.log(by_level.relativity).diff()
    assert jumps.idxmax() == 31
    assert jumps.max() > 4 * jumps.drop(31).abs().max()
    assert by_level.relativity[39] / by_level.relativity[20] == pytest.approx(2, rel=0.15)
    assert by_town.relativity["True"] / by_town.relativity["False"] == pytest.approx(1.5, rel=0.08)
    assert by_town.share @ np.log(by_town.relativity) == pytest.approx(0, abs=1e-9)
    assert {30, 31} <= set(model.knots_["frequency"]["level"])


def test_severity_without_signal_is_a_constant(steps):
    X, y, model = steps
    assert model.selected_features_["severity"] == []
    assert model.penalty_["severity"] == np.inf
    assert_allclose(model.predict_severity(X), y[:, 1].sum() / y[:, 0].sum())


def test_the_penalty_is_the_best_on_validation(steps):
    model = steps[2]
    assert model.penalty_["frequency"] == model.cross_validation_["frequency"].deviance.idxmin()
    for ax in (fsk.plots.cross_validation(model), fsk.plots.relativities(model, "level")):
        assert ax.get_xlabel()


def test_a_dropped_feature_changes_nothing(steps):
    X, y, _ = steps
    model = fsk.FusedNet(penalty=2.0, members=2, random_state=0).fit(X, y[:, 0])
    assert model.selected_features_["frequency"] == ["level", "town"]
    assert_array_equal(model.predict(X.assign(noise=5.0)), model.predict(X))
    assert not fsk.explain(model, X[:20]).values[:, 2].any()


def test_the_tables_predict_what_the_keras_models_do():
    rng, knots = np.random.default_rng(0), np.array([0.0, 1.0, 5.0])
    codes = np.column_stack([rng.uniform(-1, 7, 40), rng.integers(3, size=40)])
    axes = [Axis(0, "number", knots), Axis(1, "levels", np.arange(3))]
    members = [nn.build_fused_net([knots, 3], hidden=(5, 4))[0] for _ in range(2)]
    for member in members:
        member.set_weights([rng.normal(size=w.shape) for w in member.get_weights()])
    expected = np.mean([member([codes, np.ones((40, 1))]) for member in members], axis=0)[:, 0]
    assert_allclose(
        FusedTables.of(
            axes, [np.zeros(3)] * 2, members[0].get_layer("ramps"), list(map(read_weights, members))
        ).log_mean(codes),
        expected,
        rtol=1e-4,
        atol=1e-4,
    )
