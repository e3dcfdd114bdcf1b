"""The estimators. Importing one enters it in the catalogue, in this order."""

# ruff: noqa: F401, I001
from typing import TYPE_CHECKING

from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.pricing._registry import ESTIMATORS
from fs_keras.models.core._loading import load_model
from fs_keras.models.linear._constant import Constant
from fs_keras.models.linear._glm import GLM
from fs_keras.models.trees._gbm import GBM
from fs_keras.models.neural._neurfs import NeurFS
from fs_keras.models.sparse._sparse_two_part import SparseTwoPart
from fs_keras.models.neural._ann import ANN, CANN, Hybrid
from fs_keras.models.neural._shared_trunk import SharedTrunk
from fs_keras.models.credibility._credibility_ann import CredibilityANN
from fs_keras.models.credibility._poisson_gamma import PoissonGammaCredibility
from fs_keras.models.credibility._experience_encoder import ExperienceEncoder
from fs_keras.models.fused._fused_net import FusedNet
from fs_keras.models.blend._blend import Blend
from fs_keras.models.tariff._tariff import Tariff
from fs_keras.models.neural._keras_model import KerasModel
from fs_keras.models.perils._by_peril import ByPeril
from fs_keras.models.neural._encoder import Encoder

if not TYPE_CHECKING:
    __all__ = [
        *ESTIMATORS,
        "Encoder",
        "ExperienceEncoder",
        "FrequencySeverityModel",
        "PoissonGammaCredibility",
        "load_model",
    ]
