"""Choosing and typing a file's features, and telling them from identifiers."""

from collections.abc import Collection
from fnmatch import fnmatchcase

import pandas as pd

from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._columns import infer_columns
from fs_keras.files.tables._cells import find_column, name_key, name_words
from fs_keras.files.tables._dates import is_date
from fs_keras.files.tables._limits import MOST_LEVELS, check_limit
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault

_IDENTIFIER_WORDS = {"id", "key", "no", "nr", "num", "number", "ref", "uuid", "policy", "index"}


def read_columns(
    file: TableFile, cells: pd.DataFrame, reading: Reading, numbers: Collection[str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[Fault]]:
    """Return the features, the columns of `numbers`, and the faults of words among numbers."""
    chosen, marked = reading.features, reading.categorical
    if reused := set(chosen) & (set(numbers) - {reading.exposure}):
        kind = "the premium" if reading.premium in reused else "an outcome"
        raise ValueError(f"Column '{reused.pop()}' is {kind}, and cannot be a feature too.")
    labels = {*reading.id, reading.group, reading.period} - set(marked)
    taken = {*numbers, *labels, reading.start, reading.end, *reading.age.values()}
    excluded = [n for name in reading.exclude for n in _matching(name, cells.columns, file)]
    offered = dict.fromkeys(chosen or [name for name in cells if name not in taken])
    candidates = [file.find(name, cells) for name in offered if name not in excluded]
    dates = [name for name in candidates if name not in marked and is_date(name, cells[name])]
    if forced := set(dates) & set(chosen):
        raise ValueError(
            f"Column '{forced.pop()}' holds dates. Move it from --features to --age, which makes "
            "it an age at --start."
        )
    candidates = [name for name in candidates if name not in dates]
    used = list(dict.fromkeys([*candidates, *numbers]))
    table, faults = infer_columns(file, cells[used], numbers, marked)

    keys = [n for n in candidates if n not in (*chosen, *marked) and _is_identifier(n, table[n])]
    repeating = [name for name in keys if table[name].dropna().duplicated().any()]
    advice = " To use one, name it in --features."
    if repeating and reading.group is None:
        advice += f" To keep its rows together in every split, set --group {repeating[0]}."
    for kind, names, hint in (("dates", dates, ""), ("identifiers", keys, advice)):
        if names:
            warn(f"Columns of {kind} are not used as features: {', '.join(names)}.{hint}")
    X = table[[name for name in candidates if name not in keys]]
    for name, column in X.select_dtypes("category").items():
        check_limit(len(column.cat.categories), MOST_LEVELS, f"Column '{name}'", "levels")
    return X, table[list(numbers)], [fault for fault in faults if fault.column not in keys]


def _matching(name: str, columns: Collection[str], file: TableFile) -> list[str]:
    """Return the columns of this name or lower heading, or those that a pattern matches."""
    is_pattern = "*" in name and name not in columns

    def fits(heading: str) -> bool:
        if is_pattern:
            return fnmatchcase(heading.lower(), name.lower())
        return heading not in columns and name_key(heading) == name_key(name)

    found = [n for n in columns if name not in columns and any(map(fits, file.spellings(n)))]
    return found or [find_column(name, columns, file.name)]


def is_named_as_identifier(name: str) -> bool:
    """Whether a heading is such as "PolicyNo" or "IDclaim"."""
    return bool(name_words(name) & _IDENTIFIER_WORDS) or name.startswith(("ID", "idpol"))


def _is_identifier(name: str, values: pd.Series) -> bool:
    """Whether a column of levels or numbers names the policies and does not describe them."""
    known = values.dropna()
    is_text = isinstance(values.dtype, pd.CategoricalDtype)
    if len(known) < 2 or not (is_text or (known % 1 == 0).all()):
        return False
    distinct = known.nunique()
    if is_named_as_identifier(name):
        # A panel repeats each identifier a few times, and a coded factor many times.
        is_code = is_text or name_words(name) & {"id", "key"} or known.max() < 2 * known.min()
        is_code = is_code or distinct == len(known)
        if is_code and distinct > min(max(50, len(known) / 20), len(known) - 1):
            return True
    if is_text:
        return len(known) > 20 and distinct > 0.95 * len(known)
    return len(known) > 20 and distinct == len(known) and known.is_monotonic_increasing
