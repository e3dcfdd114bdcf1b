"""The models by their names on the command line."""

from collections.abc import Callable
from functools import partial

from fs_keras._common import check_choice
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._docstrings import describe_parameters
from fs_keras.models.pricing._registry import ESTIMATORS, Class, enter

MODELS: dict[str, Callable[[], FrequencySeverityModel]] = {}
# Published networks for `KerasModel`. They are slow, so `compare` fits one only if it is named.
NETWORKS: dict[str, Callable[[], FrequencySeverityModel]] = {}


def estimator(name: str | None = None, **settings: object) -> Callable[[Class], Class]:
    """Export an estimator, let model files hold it, and offer it by `name` with these settings."""

    def register(cls: Class) -> Class:
        describe_parameters(cls)
        if name is not None:
            MODELS[name] = partial(cls, **settings)
        return enter(cls, ESTIMATORS)

    return register


def make_model(name: str) -> FrequencySeverityModel:
    """Return a new model with its default settings."""
    check_choice("model", name, MODELS | NETWORKS)
    return (MODELS | NETWORKS)[name]()


def check_settings(model: FrequencySeverityModel) -> None:
    """Refuse a bad setting now, before any data is read."""
    model._check_parameters()
