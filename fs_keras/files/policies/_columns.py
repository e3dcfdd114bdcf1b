"""Giving a file's columns their types: inferred for a fit, or as a fitted model had them."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import Spelling, as_levels, clean_text, code_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault, range_faults
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import is_numeric


def infer_columns(
    file: TableFile, cells: pd.DataFrame, numeric: Collection[str], categorical: Collection[str]
) -> tuple[pd.DataFrame, list[Fault]]:
    """Return each column as numbers or as levels, with a fault for each word among numbers."""
    numbers = {}
    for name, column in cells.items():
        is_declared = name in categorical or isinstance(column.dtype, pd.CategoricalDtype)
        if name in numeric or not (is_declared or pd.api.types.is_bool_dtype(column)):
            spelled = file.numbers.spell(column)
            if name in numeric or not isinstance(spelled, Spelling) or spelled.looks_numeric:
                numbers[name] = spelled
    return _typed(file, cells, numbers)


def model_columns(
    file: TableFile,
    cells: pd.DataFrame,
    features: Sequence[Feature],
    exposure: str | None,
    faults: Sequence[Fault] = (),
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return a model's features and the exposure, refusing any line that cannot be priced."""
    headings = {feature.name: file.find(feature.name, cells) for feature in features}
    numeric = [headings[feature.name] for feature in features if not isinstance(feature, Factor)]
    years = [] if exposure is None else [file.find(exposure, cells)]
    used = list(dict.fromkeys([*headings.values(), *years]))
    table, found = _typed(file, cells[used], {name: cells[name] for name in (*numeric, *years)})
    found += [fault for name in years for fault in range_faults(table[name])]
    refuse_lines(distinct_faults([*faults, *found]), cells.index, file)
    X = pd.DataFrame({name: table[heading] for name, heading in headings.items()}, cells.index)
    for feature in features:
        if isinstance(feature, Factor):
            X[feature.name] = _match_levels(X[feature.name], feature.levels)
    return X, table[years[0]] if years else None


def distinct_faults(faults: list[Fault]) -> list[Fault]:
    """Keep the first fault of each cell: a word in a column of numbers is not also missing."""
    reported: dict[str, np.ndarray] = {}
    kept = []
    for fault in faults:
        seen = reported.get(fault.column, np.zeros_like(fault.rows))
        if (fault.rows & ~seen).any():
            kept.append(fault._replace(rows=fault.rows & ~seen))
        reported[fault.column] = seen | fault.rows
    return kept


def refuse_lines(faults: list[Fault], index: pd.Index, file: TableFile, advice: str = "") -> None:
    """Raise one error that gives every fault with its line numbers."""
    if faults:
        described = [f"  {fault.describe(index)}" for fault in faults]
        heading = f"'{file.name}' has impossible rows. The numbers are {index.name} numbers."
        raise ValueError("\n".join([heading, *described, advice]).strip())


def _typed(file: TableFile, cells: pd.DataFrame, numeric: dict) -> tuple[pd.DataFrame, list[Fault]]:
    numbers, columns, faults = file.numbers.read(numeric), {}, []
    for name, column in cells.items():
        if name not in numbers:
            columns[name] = as_levels(column)
            continue
        columns[name], is_stray = numbers[name]
        if is_stray.any():
            found = "infinite" if is_numeric(column) else repr(str(column[is_stray].iloc[0])[:40])
            found += " or the like" * (column[is_stray].nunique() > 1)
            faults.append(Fault(name, "hold numbers", found, is_stray))
    return pd.DataFrame(columns, cells.index), faults


def _match_levels(column: pd.Series, levels: list[str]) -> pd.Series:
    """Spell each level as the model does, if only quotes, case or leading zeros differ."""

    def key(label: str) -> str:
        return code_key(clean_text(label)).casefold()

    known = set(levels)
    strangers = [label for label in column.cat.categories if label not in known]
    if not strangers:
        return column
    keys = list(map(key, levels))
    repeats = Counter(keys)
    by_key = {
        spelled: level for spelled, level in zip(keys, levels, strict=True) if repeats[spelled] == 1
    }
    spelling = {label: by_key.get(key(label), label) for label in strangers}
    return column.map(lambda label: spelling.get(label, label), na_action="ignore")


def warn_of_twin_levels(X: pd.DataFrame) -> None:
    """Point out levels that differ only in letter case, which may or may not be one."""
    for name, column in X.select_dtypes("category").items():
        folded = column.cat.categories.str.casefold()
        if len(twins := column.cat.categories[folded.duplicated(keep=False)]):
            warn(
                f"Column '{name}' has levels that differ only in letter case, and are kept apart: "
                f"{', '.join(sorted(twins, key=str.casefold)[:4])}."
            )
