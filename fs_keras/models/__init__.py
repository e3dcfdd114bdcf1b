"""The estimators."""

from fs_keras.models._ann import ANN, CANN, Hybrid
from fs_keras.models._base import FrequencySeverityModel
from fs_keras.models._constant import Constant
from fs_keras.models._credibility_ann import CredibilityANN
from fs_keras.models._fused_net import FusedNet
from fs_keras.models._gbm import GBM
from fs_keras.models._glm import GLM
from fs_keras.models._neurfs import NeurFS
from fs_keras.models._poisson_gamma import PoissonGammaCredibility
from fs_keras.models._saving import load_model
from fs_keras.models._shared_trunk import SharedTrunk
from fs_keras.models._sparse_two_part import SparseTwoPart

__all__ = [
    "ANN",
    "CANN",
    "GBM",
    "GLM",
    "Constant",
    "CredibilityANN",
    "FrequencySeverityModel",
    "FusedNet",
    "Hybrid",
    "NeurFS",
    "PoissonGammaCredibility",
    "SharedTrunk",
    "SparseTwoPart",
    "load_model",
]
