"""Every builder gives ordinary Keras models."""

import keras
import numpy as np
import pytest
from helpers import SHALLOW, run_python
from numpy.testing import assert_allclose, assert_array_equal

from fs_keras import nn
from fs_keras.nn._fast_layers import HashDropout, elu

LEVELS, ROWS = [0, 0, 3, 50], 96
BUILDERS = {
    "neurfs": lambda **o: nn.build_neurfs(LEVELS, **o),
    "families": lambda **o: nn.build_neurfs(
        LEVELS, frequency="binomial", trials=9, severity="inverse_gaussian", **o
    ),
    "sparse": lambda **o: nn.build_sparse_two_part(
        LEVELS, linear=[0], count_effect="network", l1_ratio=0.5, **o
    ),
    "ann": lambda **o: nn.build_ann(LEVELS, frequency="negative_binomial", severity="normal", **o),
    "hybrid": lambda **o: nn.build_hybrid(
        LEVELS, frequency_loss="squared_error", severity_loss="absolute_error", **SHALLOW, **o
    ),
    "cann": lambda **o: nn.build_cann(LEVELS, trainable_base=True, **SHALLOW, **o),
    "credibility": lambda **o: nn.build_credibility_ann(LEVELS, **o),
    "fused": lambda **o: nn.build_fused_net([[-1, 0, 1], [-2, 0, 2], 3, 50], **o),
    "trunk": lambda **o: [nn.build_shared_trunk(LEVELS, balance_losses=True, **o)],
}
RELOAD = """
import sys, pathlib, fs_keras.nn, keras, numpy as np
folder = pathlib.Path(sys.argv[1])
data = np.load(folder / "data.npz")
for path in folder.glob("*.keras"):
    model = keras.saving.load_model(path, safe_mode=True)
    assert isinstance(model.loss, keras.losses.Loss) and model.optimizer.iterations > 0
    np.save(path.with_suffix(".npy"), model([data[tensor.name] for tensor in model.inputs]))
"""


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = [rng.integers(n, size=ROWS) if n else rng.normal(size=ROWS) for n in LEVELS]
    count = rng.poisson(np.exp(columns[0] / 2))[:, None]
    return {
        "features": np.column_stack(columns),
        "exposure": np.where(count > 0, 1.0, rng.choice([0, 0.5], (ROWS, 1))),
        "count": count,
        "severity": (count > 0) * rng.gamma(2, 1, (ROWS, 1)),
        "base": rng.normal(size=(ROWS, 1)) / 10,
        "experience": rng.normal(size=(ROWS, 3)) / 10,
    }


def inputs(model, data):
    return [data[tensor.name] for tensor in model.inputs]


def one_batch(x, y):
    """On arrays, each `fit` ends by waiting half a second for the tuner of its input pipeline."""
    import tensorflow as tf

    options = tf.data.Options()
    options.autotune.enabled = False
    return tf.data.Dataset.from_tensors((tuple(x), y)).with_options(options)


@pytest.mark.long
def test_models_train_with_fit_and_reload_in_a_new_process(data, tmp_path):
    expected = {}
    for name, build in BUILDERS.items():
        for model in build(seed=0):
            targets = {"frequency": data["count"], "severity": data["severity"]}
            target = targets.get(model.name.split("_")[-1], np.hstack(list(targets.values())))
            model.optimizer.build(model.trainable_variables)  # or the step is traced twice
            losses = model.fit(
                one_batch(inputs(model, data), target), epochs=4, verbose=0, shuffle=False
            )
            assert losses.history["loss"][-1] < losses.history["loss"][0], model.name
            model.save(tmp_path / f"{name}-{model.name}.keras")
            expected[f"{name}-{model.name}"] = model(inputs(model, data))
    np.savez(tmp_path / "data.npz", **data)
    assert run_python("-c", RELOAD, tmp_path).stderr == ""
    for name, output in expected.items():
        assert_allclose(np.load(tmp_path / f"{name}.npy"), output, rtol=1e-6)


def test_an_untrained_model_is_the_constant_with_dispersion_over_count(data):
    frequency, severity = nn.build_neurfs(LEVELS, mean_frequency=0.1, mean_severity=2000)
    severity.get_layer("dispersion").value, severity.get_layer("gamma").value = 3.0, -0.2
    features, volume = data["features"][:2], np.array([[1.0], [4.0]])
    assert_allclose(np.exp(frequency([features, volume]))[:, 0] * 0.9, [0.1, 0.4], rtol=1e-6)
    expected = [[2000, 3], [2000 * np.exp(-0.6), 0.75]]
    assert_allclose(np.exp(severity([features, volume])), expected, rtol=1e-5)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_seed_fixes_the_weights_without_the_generator_that_threads_share(name, monkeypatch):
    monkeypatch.setattr("random.randint", pytest.fail)
    first, second = (BUILDERS[name](seed=5)[0].variables for _ in range(2))
    for one, other in zip(first, second, strict=True):
        assert_array_equal(one, other)


def test_the_ramp_layer_equals_a_dense_layer_on_explicit_centred_ramps():
    rng, knots = np.random.default_rng(0), np.array([0.0, 1.0, 5.0])
    x = np.column_stack(
        [np.linspace(-2, 7, 50), rng.integers(3, size=50), rng.integers(200, size=50)]
    )
    layer = nn.RampEncoding([knots, 3, 200], units=4)
    layer.adapt(x)
    ramps = np.clip((x[:, :1] - knots[:-1]) / np.diff(knots), 0, 1)
    spikes = np.column_stack([np.interp(x[:, 0], knots, row) for row in np.eye(3)])
    levels = [(x[:, [column]] == np.arange(size)) / 2 for column, size in ((1, 3), (2, 200))]
    design = np.hstack([ramps, spikes, 4 * ramps.mean(axis=1, keepdims=True), *levels])
    assert_allclose(layer(x), (design - design.mean(axis=0)) @ np.asarray(layer.kernel), atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nn.build_neurfs(0), "`features` must be"),
        (lambda: nn.build_neurfs(2, frequency="binomial"), "`trials`"),
        (lambda: nn.build_neurfs(2, hidden=(0,)), "`hidden`"),
        (lambda: nn.build_ann(2, frequency_hidden=(4,)), "one activation for each"),
        (lambda: nn.build_fused_net([[2, 1]]), "increasing knots"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_fast_layers_behave_as_keras_own():
    x = np.linspace(-30, 100, 99, dtype="float32")
    assert_allclose(elu(x), keras.activations.elu(x), atol=1e-6)
    layer, ones = HashDropout(0.25, seed=0), np.ones((2000, 64), "float32")
    assert_array_equal(layer(ones), ones)
    first, second = (np.asarray(layer(ones, training=True)) for _ in range(2))
    assert_allclose(np.unique(first), [0, 4 / 3], rtol=1e-6)
    assert first.mean() == pytest.approx(1, abs=0.006)
    for one, other in ((first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.012
