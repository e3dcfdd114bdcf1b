"""Writing tables that a spreadsheet will not run."""

import pandas as pd

from fs_keras._files import PathLike, write_text
from fs_keras.portfolio._encoding import is_numeric

_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NEGATIVE_NUMBER = r"\s*-[$€£]?[\d.,'\s\xa0\u202f]*\d[.,]?([eE][+-]?\d+)?\s*[$€£%]?\s*"


def as_inert_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    columns = [_inert(table.iloc[:, position]) for position in range(table.shape[1])]
    names = _inert(pd.Series([str(name) for name in table.columns], dtype="string"))
    return pd.concat(columns, axis=1).set_axis(list(names), axis=1)


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table atomically, without its index."""
    write_text(path, as_inert_text(table).to_csv(index=False, lineterminator="\n"))


def _inert(column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return column
    values = pd.Series(column.dropna().unique()).astype("string[python]")
    risky = values[values.str.match(_FORMULA) & ~values.str.fullmatch(_NEGATIVE_NUMBER)]
    if risky.empty:
        return column
    text = column.astype("string")
    return text.mask(text.isin(risky), "'" + text)
