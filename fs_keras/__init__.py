"""Frequency-severity insurance pricing with Keras, GLMs and boosted trees.

>>> import fs_keras as fsk
>>> train, test = fsk.datasets.simulate_motor(5000).split()
>>> model = fsk.GLM().fit(train.X, train.y, exposure=train.exposure)
>>> model.predict(test.X, exposure=test.exposure).shape
(1000,)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fs_keras import _moved
from fs_keras._version import __version__ as __version__

if TYPE_CHECKING:
    from fs_keras import datasets, distributions, metrics, nn, plots  # noqa: F401
    from fs_keras._warnings import *  # noqa: F403
    from fs_keras.comparison import *  # noqa: F403
    from fs_keras.explanation import *  # noqa: F403
    from fs_keras.export import *  # noqa: F403
    from fs_keras.files import *  # noqa: F403
    from fs_keras.models import *  # noqa: F403
    from fs_keras.portfolio import *  # noqa: F403

# Names are imported on first use, so that the command line starts at once.
_SUBMODULES = ("datasets", "distributions", "metrics", "models", "nn", "plots")
_HOMES = ("_warnings", "portfolio", "files", "models", "explanation", "comparison", "export")

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES or name in _HOMES:
        return import_module(f"fs_keras.{name}")
    if name == "__all__":
        names = {public for home in _HOMES for public in __getattr__(home).__all__}
        return ["__version__", *sorted(names)]
    for home in map(__getattr__, () if name.startswith("_") else _HOMES):
        if name in home.__all__:
            return getattr(home, name)
    raise AttributeError(f"module 'fs_keras' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*_SUBMODULES, *__getattr__("__all__")])
