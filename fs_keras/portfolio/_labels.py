"""Columns that stand beside the features, such as the group and the period."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array
from fs_keras.portfolio._frames import check_same_order, to_pandas


def beside(X: pd.DataFrame, name: str, given: object) -> pd.Series | None:
    """Return the named column of `X`, or these values with its index."""
    if given is None:
        return None
    check_same_order(X, **{name: given})
    values = X[given] if isinstance(given, str) else to_pandas(given)
    if np.shape(values) != (len(X),):
        raise ValueError(
            f"`{name}` must have one value for each of the {len(X):,} rows, "
            f"but has shape {np.shape(values)}."
        )
    column = pd.Series(values).set_axis(X.index)
    return column if isinstance(column.name, str) else column.rename(name)


def group_codes(groups: ArrayLike | None, rows: int) -> Array | None:
    """Number the distinct labels. A row without a label is a group of its own."""
    if groups is None:
        return None
    if np.shape(groups := to_pandas(groups)) != (rows,):
        raise ValueError(
            f"There must be one group for each of the {rows:,} rows, not {np.shape(groups)}."
        )
    codes = pd.factorize(pd.Series(groups))[0]
    return np.where(codes < 0, codes.max(initial=0) + np.cumsum(codes < 0), codes)
