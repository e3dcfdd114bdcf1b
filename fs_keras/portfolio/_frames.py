"""Turning whatever table a user has into a pandas frame."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import compress
from numbers import Integral
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fs_keras._warnings import warn

Column: TypeAlias = str | int
# Polars and Arrow tables are array-like too.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike


def to_pandas(data: Any) -> Any:
    """Convert a Polars, Arrow, Dask, sparse or masked object, and leave anything else as it is."""
    library = type(data).__module__.partition(".")[0]
    if library in ("dask", "dask_expr"):
        return data.compute()
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library in ("polars", "pyarrow") and hasattr(data, "to_pandas"):
        # As floats, long integer codes with a blank would lose their last digits.
        return data.to_pandas(integer_object_nulls=True)
    if sparse.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(object), np.nan)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def has_names(X: Table) -> bool:
    """Tell a table with named columns from a bare array."""
    is_structured = isinstance(X, np.ndarray) and bool(X.dtype.names)
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)
    return is_structured or is_dict or hasattr(type(X), "columns")


def as_frame(X: Table) -> pd.DataFrame:
    """Return the features with distinct text names. An array's columns become x0, x1, ..."""
    X = to_pandas(X)
    if has_names(X):
        frame = pd.DataFrame(dict(X) if isinstance(X, Mapping) else X)
        frame = frame.set_axis(pd.Index(list(map(str, frame.columns)), dtype=object), axis=1)
    else:
        values = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
        if values.ndim != 2:
            raise ValueError(
                f"`X` must be a table with one row for each policy, but has shape {values.shape}. "
                "Reshape your data to two dimensions."
            )
        frame = pd.DataFrame(values, columns=[f"x{i}" for i in range(values.shape[1])])
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"Column '{repeated}' appears more than once.")
    return frame


def named_as(X: Table, *layouts: Sequence[str]) -> pd.DataFrame:
    """Return a frame. A table without names takes those of the first layout that is as wide."""
    frame, names = as_frame(X), layouts[0]
    was_array = len(names) and list(names) == [f"x{i}" for i in range(len(names))]
    if has_names(X) and not (was_array and not set(names) & set(frame.columns)):
        return frame
    for layout in layouts:
        if len(layout) == frame.shape[1]:
            return frame.set_axis(list(layout), axis=1)
    raise ValueError(f"`X` must have {len(names)} columns, but has {frame.shape[1]}.")


def column_names(chosen: Sequence[Column] | Column | None, names: list[str]) -> list[str]:
    """Resolve columns given by name, by position, or as a mask with one entry for each."""
    picks = [] if chosen is None else [chosen] if isinstance(chosen, str | Integral) else chosen
    picks = list(cast(Iterable[Column], picks))
    if any(isinstance(pick, bool | np.bool_) for pick in picks):
        if len(picks) != len(names) or not all(isinstance(p, bool | np.bool_) for p in picks):
            raise ValueError(
                f"A mask must hold True or False for each of the {len(names)} columns of X, "
                f"but is {picks}."
            )
        return list(compress(names, picks))
    by_position: dict[Column, str] = {i: n for i, n in enumerate(names) if str(i) not in names}
    resolved = [by_position.get(pick, str(pick)) for pick in picks]
    require_columns(resolved, names, "X")
    return resolved


def check_same_order(X: object, **others: object) -> None:
    """Warn of pandas objects that hold the rows of `X` in another order."""
    for name, other in others.items():
        if not all(isinstance(table, pd.DataFrame | pd.Series) for table in (X, other)):
            continue
        first, second = (cast(pd.Series, table).index for table in (X, other))
        if len(first) != len(second) or first.equals(second):
            continue
        if first.isin(second).all() and second.isin(first).all():
            warn(
                f"`X` and `{name}` have the same row labels in different orders, and are paired by "
                f"position. To pair them by label, pass {name}.loc[X.index]. If position is right, "
                f"pass {name}.to_numpy()."
            )


def require_columns(wanted: Iterable[str], available: Iterable[str], where: str) -> None:
    """Refuse a name that is not there, and suggest the nearest that is."""
    names = list(available)
    by_case = {name.casefold(): name for name in names}
    for name in wanted:
        if name not in names:
            nearest = get_close_matches(str(name).casefold(), by_case, n=1)
            listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
            hint = f"Did you mean '{by_case[nearest[0]]}'?" if nearest else f"It has: {listed}."
            raise ValueError(f"Column '{name}' is not in {where}. {hint}")
