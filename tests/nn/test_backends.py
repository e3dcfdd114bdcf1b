import pytest
from helpers import run_python

SCRIPT = """
import fs_keras.nn, keras, numpy as np, fs_keras as fsk
book = fsk.datasets.simulate_motor(3000, frequency=0.5)
for model, floatx, policy in (
    (fsk.SharedTrunk(epochs=8), "float64", "float64"),
    (fsk.FusedNet(penalty=0.1, members=1), "float32", "mixed_float16"),
):
    keras.config.set_floatx(floatx), keras.config.set_dtype_policy(policy)
    model.set_params(random_state=0).fit(book.X, book.y, book.exposure)
    assert model.score(book.X, book.y, book.exposure) > 0.02, model
    assert (floatx, policy) == (keras.config.floatx(), keras.config.dtype_policy().name)
keras.config.set_dtype_policy("float32")
frequency, _ = fsk.nn.build_sparse_two_part(2, penalty=0.1, learning_rate=0.05, seed=0)
x = np.tile(np.random.default_rng(0).normal(size=(512, 2)), (150, 1))
frequency.fit([x, np.ones(len(x))], np.round(np.exp(x[:, 0])), 512, verbose=0, shuffle=False)
print(keras.backend.backend(), frequency.get_layer("selection").get_weights()[0].any(axis=1))
"""


@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
@pytest.mark.long
def test_networks_train_quietly_under_any_global_precision(backend):
    pytest.importorskip(backend)
    done = run_python("-c", SCRIPT, env={"KERAS_BACKEND": backend})
    assert (done.stdout, done.stderr) == (f"{backend} [ True False]\n", "")
