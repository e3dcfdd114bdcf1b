"""The estimators."""

from fs_keras.models._base import FrequencySeverityModel
from fs_keras.models._constant import Constant
from fs_keras.models._gbm import GBM
from fs_keras.models._glm import GLM
from fs_keras.models._neurfs import NeurFS
from fs_keras.models._saving import load_model

__all__ = ["GBM", "GLM", "Constant", "FrequencySeverityModel", "NeurFS", "load_model"]
