"""The list of models, by their names on the command line."""

from collections.abc import Callable
from functools import partial

from fs_keras._common import check_choice
from fs_keras.models._ann import ANN, CANN, Hybrid
from fs_keras.models._base import FrequencySeverityModel
from fs_keras.models._constant import Constant
from fs_keras.models._credibility_ann import CredibilityANN
from fs_keras.models._fused_net import FusedNet
from fs_keras.models._gbm import GBM
from fs_keras.models._glm import GLM
from fs_keras.models._neurfs import NeurFS
from fs_keras.models._shared_trunk import SharedTrunk
from fs_keras.models._sparse_two_part import SparseTwoPart

MODELS: dict[str, Callable[[], FrequencySeverityModel]] = {
    "constant": Constant,
    "glm": GLM,
    "dglm": partial(GLM, dependent=True),
    "gbm": GBM,
    "neurfs": NeurFS,
    "sparse": SparseTwoPart,
    "ann": ANN,
    "hybrid": Hybrid,
    "cann": CANN,
    "shared-trunk": SharedTrunk,
    "credibility": CredibilityANN,
    "fused": FusedNet,
}


def make_model(name: str) -> FrequencySeverityModel:
    """Return a new model with its default settings."""
    check_choice("model", name, MODELS)
    return MODELS[name]()
