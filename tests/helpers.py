import os
import subprocess
import sys

from fs_keras.models._catalogue import make_model

# Enough training to move every weight, in a fraction of the time.
QUICK = {"epochs": 4, "n_estimators": 30, "folds": 2, "path_length": 4}


def quick_model(name, **parameters):
    model = make_model(name)
    quick = {key: value for key, value in QUICK.items() if key in model.get_params()}
    return model.set_params(**({"random_state": 0} | quick | parameters))


def fit(model, book):
    return model.fit(book.X, book.y, exposure=book.exposure)


def run_python(*arguments, check=True, env=(), **options):
    """Run a new interpreter, without the log level that this process's Keras import set."""
    inherited = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=inherited | dict(env),
        **options,
    )
    assert not check or done.returncode == 0, done.stderr
    return done
