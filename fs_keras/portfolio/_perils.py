"""Each peril's claims, and which policies hold its cover."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_dict, describe_rows, listed
from fs_keras.portfolio._frames import Table, require_columns, to_pandas
from fs_keras.portfolio._spellings import number_in
from fs_keras.portfolio._values import MISSING_LEVEL, level_labels

YES, NO = ("yes", "y", "true"), ("no", "n", "false")
BLANK = ("", "na", "nan", "none", "null", MISSING_LEVEL)


def holds_cover(column: pd.Series) -> Array:
    """Read a cover's column. Yes, true or a positive number holds it; no, 0 or a blank does not."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=0.0)
    else:
        codes, labels = level_labels(column)
        words = dict.fromkeys(YES, 1.0) | dict.fromkeys((*NO, *BLANK), 0.0)
        numbers = [words.get(label.strip().lower(), number_in(label)) for label in labels]
        values = np.array(numbers, float)[codes]
    if (is_unclear := ~(values >= 0) | np.isinf(values)).any():
        raise ValueError(
            f"Column '{column.name}' says which policies hold a cover, so it must have yes or no, "
            f"or a number from 0 up. It has {listed(column[is_unclear].unique(), 3)} in "
            f"{describe_rows(is_unclear, column.index)}."
        )
    return values > 0


def cover_column(peril: str) -> str:
    """Name the column that is made for a cover which has none of its own."""
    return f"{peril}_covered"


def by_peril(perils: Mapping[str, Table] | pd.DataFrame) -> dict[str, Table]:
    """Read a dict of outcomes, or a frame whose columns have the peril as their first level."""
    if isinstance(perils, pd.DataFrame) and list(perils) not in (["count"], ["count", "amount"]):
        perils = {name: perils[name] for name in perils.columns.unique(0)}
    if not isinstance(perils, Mapping) or not perils:
        raise ValueError(
            "The perils' outcomes must be a dict by peril, such as "
            "{'glass': data[['num_glass', 'amt_glass']]}."
        )
    return {str(name): outcomes for name, outcomes in perils.items()}


def with_covers(
    X: pd.DataFrame,
    covered: Mapping[str, object] | None,
    perils: list[str],
    prices: Collection[str],
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return `X` with a column of True and False for each cover, and the names of those columns.

    A column of `prices` stays as it is.
    """
    check_dict("covered", covered, "{'glass': 'HasGlass'}")
    names, columns = {}, dict[str, Array]()
    for peril, given in (covered or {}).items():
        if str(peril) not in perils:
            raise ValueError(f"`covered` names '{peril}', but the perils are {listed(perils, 12)}.")
        names[str(peril)] = name = given if isinstance(given, str) else cover_column(peril)
        if isinstance(given, str):
            require_columns([name], X.columns, "X")
        elif np.shape(given := to_pandas(given)) != (len(X),):
            raise ValueError(
                f"`covered` must have a column's name or {len(X):,} values for '{peril}'."
            )
        values = X[name] if isinstance(given, str) else pd.Series(given, name=name)
        columns |= {} if name in prices else {name: holds_cover(values)}
    return X.assign(**columns), names


def total_of(
    perils: dict[str, pd.DataFrame], holders: dict[str, Array], target: str | None
) -> pd.DataFrame:
    """Add up the perils' checked outcomes, which only the holders of each cover may have."""
    first = next(iter(perils.values()))
    if target == "severity" or any(list(y) != list(first) for y in perils.values()):
        raise ValueError("All `perils` need the same outcomes, with one row for each policy.")
    for name, y in perils.items():
        if not name.strip():
            raise ValueError("A peril needs a name, but one is blank.")
        if (is_uncovered := y.to_numpy().any(axis=1) & ~holders[name]).any():
            raise ValueError(
                f"The peril '{name}' has claims without its cover in "
                f"{describe_rows(is_uncovered, y.index)}. Correct `covered`, or the claims."
            )
    return pd.DataFrame(sum(y.to_numpy() for y in perils.values()), first.index, first.columns)
