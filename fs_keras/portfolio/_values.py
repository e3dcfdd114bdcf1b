"""Reading a column of any type as numbers or as levels: exactly, or not at all."""

import re
import unicodedata
from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from fs_keras._common import Array

MISSING_LEVEL = "(missing)"
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]*[1-9]")


def plain(column: pd.Series) -> pd.Series:
    """Return a sparse or Arrow-backed column in the pandas type that holds the same values."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        values = pa.array(column).to_pandas(integer_object_nulls=True)
        return values.set_axis(column.index).rename(column.name)
    return column


def is_numeric(column: pd.Series) -> bool:
    """Tell numbers from text, categories and booleans."""
    if column.dtype != object:
        return types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
    kind = types.infer_dtype(column, skipna=True)
    if kind in ("mixed", "mixed-integer"):
        kinds = set(map(type, column.dropna()))
        return all(issubclass(found, Real | Decimal) and found is not bool for found in kinds)
    return kind in _NUMERIC_KINDS


def refuse_times(column: pd.Series) -> None:
    """Refuse what would turn into a number in a unit that nobody chose."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    kind = types.infer_dtype(values)
    if kind.startswith("timedelta"):
        raise ValueError(
            f"Column '{column.name}' holds durations. Turn it into a number, such as years by "
            "dividing it by pd.Timedelta(days=365.25)."
        )
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"Column '{column.name}' holds dates or times. Turn it into a number, such as an age "
            "or a year, or leave it out."
        )
    if kind == "complex":
        raise ValueError(f"Column '{column.name}' holds complex numbers.")


def to_floats(column: pd.Series) -> tuple[Array, Array]:
    """Return the values, and a mask of the rows that hold something other than a number."""
    column = plain(column)
    if column.isna().all():
        return np.full(len(column), np.nan), np.zeros(len(column), bool)
    refuse_times(column)
    is_typed = types.is_numeric_dtype(column)
    numbers = column if is_typed else pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    return values, np.isnan(values) & column.notna().to_numpy()


def as_decimals(values: Array) -> Array:
    """Return the decimals that single precision stands for, such as 1.3 for 1.2999999523.

    The rule looks at values and not at the column's type, which a conversion may have changed.
    """
    with np.errstate(all="ignore"):
        rows = np.flatnonzero((values.astype("float32") == values) & (values != np.round(values)))
        single = values[rows]
        values = values.copy() if len(rows) else values
        for digits in (7, 6) if len(rows) else ():
            scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(single))))
            short = np.round(single * scale) / scale
            values[rows] = np.where(short.astype("float32") == single, short, values[rows])
    return values


def level_labels(column: pd.Series) -> tuple[Array, list[str]]:
    """Return each row's code, and the text of each code."""
    try:
        codes, values = pd.factorize(plain(column))
    except TypeError as error:
        raise ValueError(
            f"Column '{column.name}' must hold one value in each row, but holds lists or the like."
        ) from error
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "f":
        values = as_decimals(values.to_numpy(float))
    labels = [level_label(value) for value in values]
    if (codes < 0).any():
        labels.append(MISSING_LEVEL)  # the code of a missing value, -1, picks the last label
    return codes, labels


def level_label(value: object) -> str:
    """Return a level as text. One missing value makes codes floats, so 3.0 is "3"."""
    if isinstance(value, Decimal) and value.is_finite():
        return str(int(value)) if value == int(value) else str(float(value))
    if isinstance(value, Real) and not isinstance(value, Integral):
        return str(int(float(value)) if float(value).is_integer() else float(value))
    return str(value)


def level_key(label: str) -> str:
    """Return what the labels of one value have in common, whichever type held it."""
    if _FRACTION.fullmatch(label) and float(single := np.float32(label)) == float(label):
        return str(single)
    if label.startswith(("(", "[")):
        return re.sub(r"\.0\b", "", label)  # the ends of an interval
    if label.startswith("b'"):
        return label[2:-1]
    label = unicodedata.normalize("NFC", label).removesuffix(" 00:00:00")
    return {"True": "1", "False": "0"}.get(label, label)
