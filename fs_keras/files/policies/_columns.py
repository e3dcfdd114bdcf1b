"""Giving a file's columns their types, and refusing or setting aside the impossible rows."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import Array, counted
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import Spelling, as_levels, clean_text, code_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing._table_writer import write_table
from fs_keras.portfolio._outcomes import Fault, range_faults
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import is_numeric

# Losing more than this would bias the prices, unless so few go that each can be looked at.
_MOST_LOST, _ALWAYS_FEW = 0.05, 10
_CAUSES = {
    "differ between policies": (
        "A claim cannot be given to one of two rows with the same key. If a policy has a row "
        "for each period, add the period to --id, or place the claims with "
        "--claim-date."
    ),
    "be 0 or more": (
        "--negative zero counts a negative claim at no cost, and --negative drop removes it and "
        "keeps its policy. In a file given with --claims, --claim-id nets recoveries."
    ),
    "hold numbers": "Mark codes with --categorical, or leave a column out with --exclude.",
    "be 0 where there is no claim": "Check that --count and --amount are of the same cover.",
}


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
    _refuse_lines(distinct_faults([*faults, *found]), cells.index, file)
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


def _refuse_lines(faults: list[Fault], index: pd.Index, file: TableFile, advice: str = "") -> None:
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
    keys = {level: key(level) for level in levels}
    repeats = Counter(keys.values())
    by_key = {spelled: level for level, spelled in keys.items() if repeats[spelled] == 1}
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


def valid_rows(
    faults: list[Fault],
    outcomes: pd.DataFrame,
    raw: pd.DataFrame,
    file: TableFile,
    wanted: Array,
    path: PathLike | None,
) -> Array:
    """Mark the wanted rows without a fault. The others are written to `path` with their reasons."""
    if not faults:
        return wanted
    invalid = np.any([fault.rows for fault in faults], axis=0)
    count = outcomes["count"].clip(0) if "count" in outcomes else outcomes.amount > 0
    lost = {"rows": (invalid.sum(), wanted.sum())}
    lost["claims"] = count[invalid].sum(), count[wanted].sum()
    too_many = [
        f"{part / whole:.1%} of the {name}"
        for name, (part, whole) in lost.items()
        if part > _MOST_LOST * whole and (part >= _ALWAYS_FEW or invalid.sum() == wanted.sum())
    ]
    if path is None or too_many:
        advice = (
            f"That is {' and '.join(too_many)}: too much for --drop-invalid. Correct them, or "
            "choose rows with --where."
            if too_many
            else "Correct them, or go on without them with --drop-invalid."
        )
        causes = dict.fromkeys(_CAUSES[f.rule] for f in faults if f.rule in _CAUSES)
        for fault in (f for f in faults if f.rule == "hold whole numbers" and too_many):
            causes[
                f"If that is money, name it with --amount {fault.column}, and not as a count."
            ] = None
        _refuse_lines(faults, raw.index, file, " ".join([*causes, advice]))
    reasons = np.full(len(raw), "", object)
    for fault in faults:
        reasons[fault.rows] += f"'{fault.column}' must {fault.rule}. "
    why = pd.DataFrame({raw.index.name: raw.index, "problem": reasons}, raw.index)
    write_table([pd.concat([why, raw], axis=1)[invalid]], path)
    worth = f", worth {outcomes.amount[invalid].sum():,.0f}" if "amount" in outcomes else ""
    warn(
        f"Left out, and written to '{path}': {counted(invalid.sum(), 'impossible row')}. "
        f"With that go {counted(round(lost['claims'][0]), 'claim')}{worth}."
    )
    return wanted & ~invalid
