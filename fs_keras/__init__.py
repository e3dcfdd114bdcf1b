"""Frequency-severity insurance pricing with Keras, GLMs and boosted trees.

>>> import fs_keras as fsk
>>> train, test = fsk.datasets.simulate_motor(5000).split()
>>> model = fsk.GLM().fit(train.X, train.y, exposure=train.exposure)
>>> model.predict(test.X, exposure=test.exposure).shape
(1000,)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fs_keras._version import __version__

if TYPE_CHECKING:
    from fs_keras import datasets, distributions, metrics, nn, plots  # noqa: F401
    from fs_keras.comparison import *  # noqa: F403
    from fs_keras.explanation import *  # noqa: F403
    from fs_keras.models import *  # noqa: F403
    from fs_keras.portfolio import *  # noqa: F403

# Names are imported on first use, so that the command line starts at once.
_SUBMODULES = ("datasets", "distributions", "metrics", "models", "nn", "plots")
_HOMES = {
    "Portfolio": "portfolio",
    "read_portfolio": "portfolio",
    "Constant": "models",
    "FusedNet": "models",
    "GBM": "models",
    "GLM": "models",
    "NeurFS": "models",
    "ANN": "models",
    "CANN": "models",
    "Hybrid": "models",
    "CredibilityANN": "models",
    "PoissonGammaCredibility": "models",
    "SharedTrunk": "models",
    "SparseTwoPart": "models",
    "load_model": "models",
    "Comparison": "comparison",
    "dependence_test": "comparison",
    "explain": "explanation",
    "compare": "comparison",
}

if not TYPE_CHECKING:
    __all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"fs_keras.{name}")
    if name in _HOMES:
        return getattr(import_module(f"fs_keras.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fs_keras' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*_SUBMODULES, *_HOMES, "__version__"])
