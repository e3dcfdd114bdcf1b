"""Saying what a portfolio holds."""

import pandas as pd

from fs_keras._common import counted
from fs_keras.portfolio._bands import distinct_labels
from fs_keras.portfolio._schema import Factor, learn_features


def describe_features(X: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Return each feature's name, its type as the models see it, and its values in brief."""
    rows = []
    for name, column in X.items():
        missing = f"; {column.isna().sum():,} missing" * bool(column.hasnans)
        (feature,) = learn_features(column.to_frame(), None)
        if isinstance(feature, Factor):
            listed = ", ".join(level[:20] for level in feature.levels[:4])
            listed += ", ..." * (len(feature.levels) > 4)
            levels = counted(len(feature.levels), "level")
            rows.append((name, "factor", f"{levels}: {listed}{missing}"))
        elif column.isna().all():
            rows.append((name, "number", "all missing"))
        else:
            low, high = distinct_labels([feature.low, feature.high], lambda x, n: f"{x:,.{6 + n}g}")
            rows.append((name, "number", f"{low} to {high}{missing}"))
    return rows
