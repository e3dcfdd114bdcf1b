"""Keras losses, layers, regularizers, model builders and a fast training loop.

Importing this module imports Keras, and registers everything needed to reload a saved model.

A builder returns compiled models. Its first argument, `features`, is the number of numeric
columns, or a list with each column's number of levels and 0 for a numeric one. Factors are fed as
codes from 0, and numbers should be standardised. Every builder takes these options:

    frequency       "poisson", "zip", "negative_binomial" or "binomial"
    severity        "gamma", "inverse_gaussian" or "normal"
    dependent       add γN to the log severity
    trials          the binomial's number of trials
    mean_frequency  claims a year, and
    mean_severity   cost per claim: the untrained model predicts these, so pass the portfolio's
    learning_rate   of the Adam optimizer
    seed            of the initial weights
"""

from fs_keras.nn._assembly import frequency_output, severity_output
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._group_lasso import GroupLasso, ProximalAdam, SparseGroupLasso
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
    ZeroInflatedPoissonLoss,
)
from fs_keras.nn._ramp_encoding import RampEncoding
from fs_keras.nn._tokens import FeatureLayout, feature_tokens, learned_tokens
from fs_keras.nn._train import train
from fs_keras.nn.builders._dense import (
    build_ann,
    build_cann,
    build_credibility_ann,
    build_hybrid,
    build_neurfs,
)
from fs_keras.nn.builders._fused_net import build_fused_net
from fs_keras.nn.builders._shared_trunk import build_shared_trunk
from fs_keras.nn.builders._sparse_two_part import build_sparse_two_part
from fs_keras.nn.networks._credibility_transformer import credibility_transformer
from fs_keras.nn.networks._local_glm_net import local_glm_net
from fs_keras.nn.networks._pairwise_interaction_net import pairwise_interaction_net

__all__ = [
    "AbsoluteErrorLoss",
    "BinomialLoss",
    "Dependence",
    "Dispersion",
    "FeatureEncoding",
    "FeatureLayout",
    "GammaLoss",
    "GroupLasso",
    "InverseGaussianLoss",
    "JointLoss",
    "NegativeBinomialLoss",
    "NormalLoss",
    "PoissonLoss",
    "ProximalAdam",
    "RampEncoding",
    "SparseGroupLasso",
    "SquaredErrorLoss",
    "ZeroInflatedPoissonLoss",
    "ZeroInflation",
    "build_ann",
    "build_cann",
    "build_credibility_ann",
    "build_fused_net",
    "build_hybrid",
    "build_neurfs",
    "build_shared_trunk",
    "build_sparse_two_part",
    "credibility_transformer",
    "feature_tokens",
    "frequency_output",
    "learned_tokens",
    "local_glm_net",
    "pairwise_interaction_net",
    "severity_output",
    "train",
]
