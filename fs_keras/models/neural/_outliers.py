"""The cap on the claims that a severity network is trained on."""

from dataclasses import replace

import numpy as np
from scipy import stats

from fs_keras._common import Array
from fs_keras._warnings import FitWarning, deferred_warnings, warn
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._fit import fit_linear
from fs_keras.models.pricing._part import Part

# A fit to the capped claims sets the next cap, which a giant claim has then not inflated.
_CAPPING_ROUNDS = 2
_FALSE_ALARM_RATE, _MATERIAL_SHORTFALL = 0.001, 0.1


def capped_claims(claims: Rows, families: Families, times: float) -> Rows:
    """Cap each average claim at some times what a GLM, or the constant, expects of a paid claim.

    One claim of 1,000 times the mean has the gradient of 1,000 others, and a network builds a spike
    around it.
    """
    capped = claims
    for _ in range(_CAPPING_ROUNDS):
        with deferred_warnings():
            parts = fit_linear(capped.without_held(), families), families.constant(capped)
        cap = times * np.max([_expected_if_paid(part, claims) for part in parts], axis=0)
        capped = replace(claims, target=np.minimum(claims.target, cap))
    claimed = claims.count > 0
    _warn_of_underpriced_segment(claims.take(claimed), capped.target[claimed])
    return capped


def _expected_if_paid(part: Part, rows: Rows) -> Array:
    mean = np.exp(part.log_mean(rows.codes) + part.gamma * rows.count + rows.known)
    if isinstance(part.family, Tweedie):
        return mean / -np.expm1(-rows.exposure * part.family.rate(mean / rows.exposure))
    return mean / (1 - rows.nil_share)


def _warn_of_underpriced_segment(claims: Rows, capped: Array) -> None:
    """Warn if the capped claims gather in one level or quartile, since all share their excess."""
    is_capped, cost, kept = (
        capped < claims.target,
        claims.target * claims.count,
        capped * claims.count,
    )
    found, tests = [], 0
    for feature, levels, codes in zip(claims.features, claims.levels, claims.codes.T, strict=True):
        ranks = np.searchsorted(np.sort(codes), codes)
        segment = np.unique(codes if levels else 4 * ranks // len(codes), return_inverse=True)[1]
        rows, hits, actual, seen = (np.bincount(segment, w) for w in (None, is_capped, cost, kept))
        chance = stats.hypergeom.sf(hits - 1, len(claims), is_capped.sum(), rows)
        tests, worst = tests + len(rows), chance.argmin()
        if actual[worst]:
            shortfall = 1 - seen[worst] / kept.sum() * cost.sum() / actual[worst]
            found.append((chance[worst], shortfall, feature.name))
    for p_value, shortfall, name in sorted(found):
        if p_value * tests < _FALSE_ALARM_RATE and shortfall > _MATERIAL_SHORTFALL:
            warn(
                f"The claims above `outlier_cap` gather in one segment of '{name}', but their "
                "excess is spread over all policies. That segment's {claims.part} may be "
                f"{shortfall:.0%} too low. Set outlier_cap=None to keep the excess where it arose.",
                FitWarning,
                key="outlier_cap",
            )
            return
