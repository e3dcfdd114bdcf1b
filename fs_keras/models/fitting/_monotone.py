"""Features in which a price may move only one way."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fs_keras._common import Array, check_choice, check_dict
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._frames import Column
from fs_keras.portfolio._schema import Factor, Numeric
from fs_keras.portfolio._values import MISSING_LEVEL

Monotone = Mapping[Column, int] | None


def check_monotone(monotone: Monotone, dependent: bool) -> None:
    """Refuse a constraint that is malformed, or that could not be kept."""
    check_dict("monotone", monotone, "{'age': -1}")
    for column, direction in (monotone or {}).items():
        check_choice(f"monotone[{column!r}]", direction, (1, -1, 0))
    if dependent and any((monotone or {}).values()):
        raise ValueError(
            "`monotone` needs dependent=False: through γ, more claims can mean a lower cost."
        )


def directions(monotone: Monotone, rows: Rows) -> dict[int, int]:
    """Map the position of each constrained feature to 1 (never falls) or -1 (never rises)."""
    stated = {rows.position(column): int(sign) for column, sign in (monotone or {}).items()}
    found = {column: sign for column, sign in stated.items() if sign}
    for feature in (rows.features[j] for j in found):
        if (
            isinstance(feature, Factor)
            and not feature.ordered
            and feature.ranks != ["False", "True"]
        ):
            raise ValueError(
                f"Column '{feature.name}' cannot be monotone, since its levels have no order. "
                "Make it a number, or an ordered category."
            )
    return found


def missing_code(feature: Numeric | Factor) -> float:
    """Return the code of a factor's missing level, or NaN."""
    if isinstance(feature, Factor) and MISSING_LEVEL in feature.levels:
        return float(feature.levels.index(MISSING_LEVEL))
    return np.nan


def as_ranks(rows: Rows, signs: Mapping[int, int]) -> Rows:
    """Return the rows with each constrained factor as a number: the rank of its level."""
    factors = {j: f for j in signs if isinstance(f := rows.features[j], Factor)}
    if not factors:
        return rows
    features, codes = list(rows.features), rows.codes.copy(order="F")
    for j, factor in factors.items():
        missing = codes[:, j] == missing_code(factor)
        median = 0.0 if missing.all() else float(np.median(codes[~missing, j]))
        features[j] = Numeric(factor.name, 0, median, len(factor.levels) - 1, bool(missing.any()))
        codes[missing, j] = np.nan
    return replace(rows, features=features, codes=codes)


def keeping_order(part: Part, signs: Mapping[int, int]) -> Part:
    """Let the predictor place a constrained level without data, which an average would misplace."""
    shares = [
        np.maximum(weights, 1e-12) if j in signs and weights is not None else weights
        for j, weights in enumerate(part.shares)
    ]
    return replace(part, shares=shares)


def in_order(values: Array, sign: int | Array) -> Array:
    """Remove the reversals along the first axis that rounding leaves."""
    return sign * np.maximum.accumulate(sign * values, axis=0)
