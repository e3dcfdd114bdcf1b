"""Made-up policies that reach every table cell, both sides of every edge, and every rule."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from fs_keras.models.core._fitted import Fitted, Priced
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._schema import Factor, Feature, finite_floats
from fs_keras.portfolio._values import MISSING_LEVEL, level_labels, plain

# A spreadsheet takes numbers that are much closer than this for equal.
_JUST_BELOW = 1e-12
_UNSEEN_TEXT = "an unseen level"


def as_stored(frame: pd.DataFrame, features: Sequence[Feature]) -> pd.DataFrame:
    """Return the features as a database holds them: as floats, integers, booleans or text."""

    def stored(feature: Feature) -> pd.Series:
        column = plain(frame[feature.name]).reset_index(drop=True)
        if not isinstance(feature, Factor):
            return pd.Series(finite_floats(column))
        if column.dtype.kind in "bif":
            return column
        codes, labels = level_labels(column)
        return pd.Series(np.array(labels, object)[codes], dtype=object).where(codes >= 0, None)

    return pd.DataFrame({f.name: stored(f) for f in features}, pd.RangeIndex(len(frame)))


def probes(fit: Priced, others: Sequence[Priced] = ()) -> pd.DataFrame:
    """Vary a typical policy. `others` are models whose edges and levels are tried too."""
    free = {f.name: f for f in fit.features}
    typical = {n: _levels(f)[0] if isinstance(f, Factor) else f.median for n, f in free.items()}
    typical |= dict.fromkeys(fit.cover_flags, "yes")
    changes: list[dict[str, object]] = [{}]
    changes += [{name: x} for name in fit.cover_flags for x in ("no", "0", "12.5", None)]
    for name in fit.roles.offset_columns:
        changes += [{name: 0.5}, {name: 3.0}]
    for model in (member for whole in (fit, *others) for member in whole.members.values()):
        features = model.trained_features
        for feature in (f for f in features if _is_like(f, free.get(f.name))):
            changes += [{feature.name: value} for value in _values(feature, free[feature.name])]
        for table in _tables(model):
            used = [features[banding.column] for banding in table.bandings]
            if all(_is_like(feature, free.get(feature.name)) for feature in used):
                axes = [
                    _lines(b, f, free[f.name]) for b, f in zip(table.bandings, used, strict=True)
                ]
                names = [feature.name for feature in used]
                changes += [dict(zip(names, cell, strict=True)) for cell in product(*axes)]
    rows = [typical | change for change in changes]
    columns = {name: _column([row[name] for row in rows]) for name in free}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
    # One peril's feature may be another's fixed relativity, which must be positive.
    frame = frame[(frame[fit.roles.offset_columns] > 0).all(axis=1)]
    return frame.drop_duplicates(ignore_index=True) if free else frame


def unreadable(probes: pd.DataFrame, fit: Priced, features: Sequence[Feature]) -> pd.DataFrame:
    """Return the typical policy as text, with one number at a time that can have no price."""
    numbers = [feature.name for feature in features if not isinstance(feature, Factor)]
    changes = [*product(numbers, ("NA", "1,5")), *product(fit.roles.offset_columns, ("0", "-1"))]
    changes = [(n, x) for n, x in changes if n not in fit.covers.values() or x not in ("0", "NA")]
    typical = as_stored(probes[:1], fit.features).astype(dict.fromkeys(numbers, str))
    rows = [typical.assign(**{name: text}) for name, text in changes]
    return pd.concat(rows or [typical[:0]], ignore_index=True)


def in_tables(fit: Priced) -> list[Feature]:
    """Return the features that a tariff's prices depend on."""
    members = fit.members.values()
    names = {
        m.trained_features[b.column].name for m in members for t in _tables(m) for b in t.bandings
    }
    return [f for f in fit.features if f.name in names or f.name in fit.roles.offset_columns]


def unseen_number(factor: Factor) -> int:
    """Return a number that is no level of a factor."""
    return next(n for n in range(2, len(factor.levels) + 3) if factor.position(str(n)) < 0)


def _is_like(feature: Feature, other: Feature | None) -> bool:
    return type(feature) is type(other)


def _tables(fit: Fitted) -> list[RatingTable]:
    predictors = [part.predictor for part in fit.trained.components.values()]
    return [table for p in predictors if isinstance(p, Tables) for table in p.tables]


def _levels(factor: Factor, ours: Feature | None = None) -> list[object]:
    """Return the levels in the type of our own model's, with None for the missing one."""
    numbers = factor.numbers if getattr(ours or factor, "numbers", None) else None
    return [
        None if level == MISSING_LEVEL else value
        for level, value in zip(factor.levels, numbers or factor.levels, strict=True)
    ]


def _values(feature: Feature, ours: Feature) -> list[object]:
    if isinstance(feature, Factor):
        is_coded = isinstance(ours, Factor) and ours.numbers
        return [*_levels(feature, ours), None, unseen_number(feature) if is_coded else _UNSEEN_TEXT]
    ends = [feature.low, feature.high, *feature.plausible] if feature == ours else []
    return [*(end for end in ends if abs(end) < 1e30), np.nan]


def _lines(banding: Banding, feature: Feature, ours: Feature) -> list[object]:
    """Return a level of each group, or a value on each side of each edge."""
    if (edges := banding.edges) is None:
        values = _values(feature, ours)
        return [values[k] for k in np.unique(banding.rows[:-1], return_index=True)[1]] + values[-1:]
    below = edges - _JUST_BELOW * np.where(edges == 0, 1, np.abs(edges))
    return [*edges.tolist(), *below.tolist(), np.nan]


def _column(values: list[object]) -> pd.Series:
    known = [value for value in values if value is not None]
    if all(isinstance(value, int) and abs(value) < 2**63 for value in known):
        return pd.Series(values, dtype="Int64")
    if all(isinstance(v, float) or (isinstance(v, int) and abs(v) < 2**53) for v in known):
        return pd.Series(values, dtype=float)
    return pd.Series([None if value is None else str(value) for value in values], dtype=object)
