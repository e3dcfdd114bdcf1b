"""The compiled training steps against the Keras network that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fs_keras import nn
from fs_keras.models.fitting import _likelihoods as likelihoods
from fs_keras.models.fused import _gradient_steps as steps
from fs_keras.models.fused._architecture import Architecture
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.linear._axes import Axis

ROWS = 150
rng = np.random.default_rng(0)
CODES = np.column_stack([rng.uniform(0, 3, ROWS), rng.integers(3, size=ROWS)])
COUNT = rng.poisson(0.8, ROWS).astype(float)
FAMILIES = [
    (steps.TWEEDIE, 1, likelihoods.PoissonLikelihood(COUNT)),
    (steps.TWEEDIE, 1.5, likelihoods.TweedieLikelihood(COUNT, np.ones(ROWS), 1.5)),
    (steps.TWEEDIE, 2, likelihoods.SeverityLikelihood(COUNT + 0.1, np.ones(ROWS), 2)),
    (steps.ZERO_INFLATED, -1, likelihoods.ZeroInflatedLikelihood(COUNT)),
    (steps.NEGATIVE_BINOMIAL, 0.5, likelihoods.NegativeBinomialLikelihood(COUNT)),
    (steps.BINOMIAL, 9, likelihoods.BinomialLikelihood(COUNT, 9)),
]


def networks(hidden, sign=0, seed=0):
    """Return an architecture, random weights for it, and a Keras model that holds them."""
    axes = [Axis(0, "number", np.arange(4.0), sign=sign), Axis(1, "levels", np.arange(3))]
    shares = [axis.totals(axis.position(CODES), np.full(ROWS, 1 / ROWS)) for axis in axes]
    architecture = Architecture(axes, hidden, shares)
    weights = architecture.start(np.random.default_rng(seed))
    first, *_, last, _ = arrays = architecture.arrays(weights)
    first *= 20
    last *= 200 if sign else 10
    model, _ = nn.build_fused_net([range(4), 3], hidden=hidden, monotone=[sign, 0])
    model.get_layer("ramps").adapt(CODES)
    for variable, values in zip(model.trainable_variables, arrays, strict=True):
        variable.assign(values)
    return architecture, weights, model


def step(architecture, weights, family, shape, target, rate, penalty=0.0):
    """Return the rows' outputs, and the momentum after one step."""
    data = np.column_stack([CODES, target, np.zeros(ROWS), np.ones(ROWS)]).astype("float32")
    state = weights, *(steps.aligned_zeros(len(weights)) for _ in range(2))
    outputs, layers = np.empty(ROWS, "float32"), architecture.layers
    settings = np.array([penalty, 0, shape, architecture.hidden[0], 0], "float32")
    rates, scratch = np.array([rate], "float32"), steps.scratch_for(layers, 5)
    steps.run_steps(
        layers, state, data, np.arange(ROWS), rates, 0, settings, family, outputs, scratch
    )
    return outputs, state[1]


def keras_output(model):
    return np.asarray(model([CODES, np.ones((ROWS, 1))]))[:, 0]


@pytest.mark.parametrize(("hidden", "sign"), [((5,), 0), ((40, 7), 0), ((6, 4), -1)])
def test_the_steps_and_the_tables_predict_what_keras_does(hidden, sign):
    (architecture, weights, model), other = networks(hidden, sign), networks(hidden, sign, seed=1)
    assert_allclose(step(architecture, weights, 0, 1, COUNT, 0)[0], keras_output(model), atol=1e-5)
    members = [architecture.arrays(vector) for vector in (weights, other[1])]
    tables = FusedTables.of(architecture, [np.zeros(4), np.zeros(3)], members)
    difference = tables.log_mean(CODES) - (keras_output(model) + keras_output(other[2])) / 2
    assert np.ptp(difference) < 0.005 < np.ptp(keras_output(model)) / 5  # idle weights are dropped


@pytest.mark.parametrize(("family", "shape", "likelihood"), FAMILIES)
def test_the_gradient_is_that_of_keras_and_the_likelihood(family, shape, likelihood):
    tf = pytest.importorskip("tensorflow")
    architecture, weights, model = networks((40, 7))
    score = likelihood.derivatives(keras_output(model).astype(float), shape).score
    with tf.GradientTape() as tape:
        loss = -tf.reduce_mean(model([CODES, np.ones((ROWS, 1))])[:, 0] * score.astype("float32"))
    _, momentum = step(architecture, weights, family, shape, likelihood.target, 0.01)
    theirs = tape.gradient(loss, model.trainable_variables)
    for ours, expected in zip(architecture.arrays(10 * momentum), theirs, strict=True):
        assert_allclose(ours, expected, rtol=1e-3, atol=1e-6)


def test_a_long_step_keeps_the_constraints_of_the_keras_model():
    architecture, weights, model = networks((6, 4), sign=1)
    used = np.count_nonzero(weights)
    step(architecture, weights, 0, 1, COUNT, 100.0)
    assert 0 < np.count_nonzero(weights) < used  # some met their bounds
    for variable, values in zip(
        model.trainable_variables, architecture.arrays(weights), strict=True
    ):
        if variable.constraint is not None:
            assert_allclose(variable.constraint(np.array(values)), values)
