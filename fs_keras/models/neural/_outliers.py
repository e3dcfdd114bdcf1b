"""Keeping a few giant claims from steering a network."""

from dataclasses import replace

import numpy as np

from fs_keras._warnings import deferred_warnings
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._linear import fit_linear

_MOST_TIMES_THE_MEAN = 10.0
# A fit to the capped claims sets the next cap, which a giant claim has then not inflated.
_ROUNDS = 2


def capped_outliers(claims: Rows, families: Families) -> Rows:
    """Cap each average claim at ten times what a GLM, or the constant, expects of a paid claim.

    One claim of 1,000 times the mean has the gradient of 1,000 others, and a network builds a spike
    around it. The level, γ and φ are estimated afterwards, from the claims as they are.
    """
    capped = claims
    for _ in range(_ROUNDS):
        with deferred_warnings():
            parts = fit_linear(capped.without_held(), families), families.constant(capped)
        log = np.max([p.log_mean(claims.codes) + p.gamma * claims.count for p in parts], axis=0)
        cap = _MOST_TIMES_THE_MEAN * np.exp(log + claims.offset) / (1 - claims.nil_share)
        capped = replace(claims, target=np.minimum(claims.target, cap))
    return capped
