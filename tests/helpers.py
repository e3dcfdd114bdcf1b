import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fs_keras import GBM, GLM, FusedNet, KerasModel, Portfolio
from fs_keras.models.core._catalogue import MODELS, make_model

ROOT = Path(__file__).parents[1]
# Enough training to move every weight, in a fraction of the time.
QUICK = {"epochs": 4, "n_estimators": 30, "members": 2}
SHALLOW = {
    "frequency_hidden": (4,),
    "frequency_activation": "tanh",
    "severity_hidden": (4,),
    "severity_activation": "relu",
}


def grouped(names):
    """One worker takes all of a model's tests, so that they share its compiled loops."""
    return [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]


EVERY_MODEL = grouped([*MODELS, "keras"])
# For a test that compiles anew for each model. CANN runs all that ANN and Hybrid do.
each_kind_of_model = pytest.mark.parametrize(
    "name", grouped([name for name in [*MODELS, "keras"] if name not in ("ann", "hybrid")])
)


def one_layer(x):
    from keras.layers import Dense

    return Dense(1)(Dense(12, "tanh")(x))


def default_model(name):
    return KerasModel(one_layer) if name == "keras" else make_model(name)


def quick_model(name, **parameters):
    model = default_model(name)
    quick = {key: value for key, value in QUICK.items() if key in model.get_params()}
    if name == "sparse":
        quick = {"epochs": 2, "penalty": 0.02, "hidden": (4,)}
    if name == "tariff":
        quick = {"teacher": "glm", "cells": 40}
    if name == "blend":
        members = {"gbm": GBM(n_estimators=10), "glm": GLM(splines="auto", interactions="auto")}
        quick = {"estimators": members | {"fused": FusedNet(members=2)}}
    if name == "fused":
        quick |= {"epochs": 20, "penalty": 0.1}
    return model.set_params(**({"random_state": 0} | quick | parameters))


def shallow_model(name):
    """For a test that compiles a network of its own, which takes time for every layer."""
    model = quick_model(name)
    shallow = {key: value for key, value in SHALLOW.items() if key in model.get_params()}
    return model.set_params(**shallow, **({"hidden": (4,)} if hasattr(model, "hidden") else {}))


def one_member(model):
    """For a fit that is not compared with `fitted`, since every member builds its networks anew."""
    return model.set_params(members=1) if hasattr(model, "members") else model


def fit(model, book):
    return model.fit(book.X, book.y, exposure=book.exposure)


@cache
def fitted(name, book):
    return fit(quick_model(name), book)


def policies(seed=0, rows=6000, **extra):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(18, 80, rows), "zone": rng.choice([*"ab"], rows)})
    X = X.assign(ncd=np.where(X.age > 40, 0.5, 1.0), channel=rng.choice(["web", "shop"], rows))
    count = rng.poisson(0.4 * X.ncd * (1 + (X.zone == "a")) * (1 + 0.6 * (X.channel == "shop")))
    return Portfolio(X, np.c_[count, rng.gamma(2 * count, 500)], **extra)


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


def peril_book(seed=0, rows=4000, **extra):
    """Return a book whose glass ignores age and whose fire is thin, with the true prices."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(18, 80, rows), "zone": rng.choice([*"abc"], rows)})
    X["has_glass"], years = rng.choice(["yes", "no"], rows), rng.uniform(0.5, 1, rows)
    young, holds = np.exp((45 - X.age) / 40), X.has_glass == "yes"
    rates = {"own damage": 0.3 * young, "glass": 0.3 * holds * (1 + (X.zone == "a"))}
    rates, sizes, perils = rates | {"fire": 0.005 * young}, (1000, 200, 20_000), {}
    for name, size in zip(rates, sizes, strict=True):
        count = rng.poisson(rates[name] * years)
        perils[name] = np.c_[count, rng.gamma(2 * count, size / 2)]
    book = Portfolio(X, None, years, perils=perils, covered={"glass": "has_glass"}, **extra)
    return book, pd.DataFrame(rates) * list(sizes)
