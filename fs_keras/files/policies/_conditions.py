"""Choosing rows with `where`."""

import operator
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras._common import Array, listed
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import as_levels, clean_text, code_key, name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._values import as_decimals

Where = Mapping[str, object] | Sequence[str] | str
_ORDERINGS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_CONDITION = re.compile(r"(.+?)\s*(==|!=|>=|<=|=|>|<)\s*(.*)", re.DOTALL)


class Condition(NamedTuple):
    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Read "Peril=fire"."""
        if not (found := _CONDITION.fullmatch(text.strip())):
            raise ValueError(f"--where must be like Peril=fire or Age>=18, but is '{text}'.")
        return cls(found[1], found[2].replace("==", "="), found[3])

    def is_on(self, columns: Collection[str]) -> bool:
        """Whether its column is one of these."""
        return name_key(self.column) in map(name_key, columns)

    def __str__(self) -> str:
        return "".join(self)


def as_conditions(where: Where | None) -> list[Condition]:
    """Read a dict of the values to keep, or conditions as the command line has them."""
    if not isinstance(where, Mapping):
        return list(map(Condition.parse, [where] if isinstance(where, str) else where or ()))
    return [
        Condition(column, "=", clean_text(value))
        for column, values in where.items()
        for value in (values if isinstance(values, list | tuple | set | range) else [values])
    ]


def chosen_rows(conditions: Sequence[Condition], file: TableFile, cells: pd.DataFrame) -> Array:
    """Mark the rows that meet every condition. Several "=" on one column are alternatives."""
    masks: dict[object, Array] = {}
    for condition in conditions:
        column = cells[file.find(condition.column, cells)]
        key = column.name if condition.sign == "=" else condition
        masks[key] = masks.get(key, False) | meets(condition, column, file)
    chosen = np.all([np.ones(len(cells), bool), *masks.values()], axis=0)
    if conditions and not chosen.any():
        raise ValueError(f"No row of '{file.name}' has {' and '.join(map(str, conditions))}.")
    return chosen


def meets(condition: Condition, column: pd.Series, file: TableFile, flag: str = "--where") -> Array:
    """Mark the rows that pass one test. A cover's test may name a level that this file lacks."""
    if condition.sign in _ORDERINGS:
        values, is_stray = file.numbers.read({column.name: column})[column.name]
        limit = pd.to_numeric(condition.value, errors="coerce")
        if np.isnan(limit) or is_stray.any():
            raise ValueError(f"In {flag} {condition}, both sides must hold numbers only.")
        return _ORDERINGS[condition.sign](as_decimals(values), limit)
    levels = as_levels(column).cat
    keys = [code_key(label).casefold() for label in [*levels.categories, ""]]
    is_one = condition.value.casefold() in keys
    texts = [condition.value] if is_one else condition.value.split(",")
    wanted = [code_key(clean_text(text)).casefold() for text in texts]
    if not set(wanted) <= set(keys):
        fault = (
            f"Column '{column.name}' of '{file.name}' never has the value in {flag} {condition}. "
            f"It has {listed(sorted(levels.categories), 12)}."
        )
        if flag == "--where":
            raise ValueError(fault)
        warn(fault, key=condition)
    return np.isin(keys, wanted)[levels.codes] == (condition.sign == "=")
