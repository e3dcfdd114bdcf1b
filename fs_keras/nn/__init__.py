"""Keras losses, layers, regularizers, model builders and a fast training loop.

Importing this module imports Keras, and registers everything needed to reload a saved model.
"""

from fs_keras.nn._assembly import frequency_output, severity_output
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._group_lasso import GroupLasso, ProximalAdam, SparseGroupLasso
from fs_keras.nn._inspection import base_input, selected_variables
from fs_keras.nn._layers import Dependence, Dispersion, ZeroInflation
from fs_keras.nn._losses import (
    AbsoluteErrorLoss,
    BinomialLoss,
    GammaLoss,
    InverseGaussianLoss,
    JointLoss,
    NegativeBinomialLoss,
    NormalLoss,
    PoissonLoss,
    SquaredErrorLoss,
    TweedieLoss,
    ZeroInflatedPoissonLoss,
)
from fs_keras.nn._metrics import GammaDeviance, PoissonDeviance, TweedieDeviance
from fs_keras.nn._prices import expected_values, total_cost
from fs_keras.nn._ramp_encoding import RampEncoding
from fs_keras.nn._smooth_map import SmoothMap
from fs_keras.nn._tokens import FeatureLayout, feature_tokens, learned_tokens
from fs_keras.nn.builders._credibility import build_credibility_ann, build_credibility_forecast
from fs_keras.nn.builders._fused_net import build_fused_net
from fs_keras.nn.builders._neurfs import build_neurfs
from fs_keras.nn.builders._shared_trunk import build_shared_trunk
from fs_keras.nn.builders._sparse_two_part import build_sparse_two_part
from fs_keras.nn.builders._wilson import build_ann, build_cann, build_hybrid
from fs_keras.nn.networks._credibility_transformer import credibility_transformer
from fs_keras.nn.networks._local_glm_net import local_glm_net
from fs_keras.nn.networks._pairwise_interaction_net import pairwise_interaction_net
from fs_keras.nn.training._train import train

__all__ = [
    "AbsoluteErrorLoss",
    "BinomialLoss",
    "Dependence",
    "Dispersion",
    "FeatureEncoding",
    "FeatureLayout",
    "GammaDeviance",
    "GammaLoss",
    "GroupLasso",
    "InverseGaussianLoss",
    "JointLoss",
    "NegativeBinomialLoss",
    "NormalLoss",
    "PoissonDeviance",
    "PoissonLoss",
    "ProximalAdam",
    "RampEncoding",
    "SmoothMap",
    "SparseGroupLasso",
    "SquaredErrorLoss",
    "TweedieDeviance",
    "TweedieLoss",
    "ZeroInflatedPoissonLoss",
    "ZeroInflation",
    "base_input",
    "build_ann",
    "build_cann",
    "build_credibility_ann",
    "build_credibility_forecast",
    "build_fused_net",
    "build_hybrid",
    "build_neurfs",
    "build_shared_trunk",
    "build_sparse_two_part",
    "credibility_transformer",
    "expected_values",
    "feature_tokens",
    "frequency_output",
    "learned_tokens",
    "local_glm_net",
    "pairwise_interaction_net",
    "selected_variables",
    "severity_output",
    "total_cost",
    "train",
]
