"""Who holds each peril's cover, as a file says it."""

import pandas as pd

from fs_keras._common import Array
from fs_keras._read_options import Reading
from fs_keras.files.policies._conditions import Condition, meets
from fs_keras.files.tables._cells import as_levels, name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._perils import cover_column, holds_cover
from fs_keras.portfolio._values import MISSING_LEVEL


def is_test(rule: str) -> bool:
    return bool({*rule} & {*"=<>"})


def cover_names(reading: Reading) -> dict[str, str]:
    """Name each cover's column of True and False. That of a test or of the premium is new."""
    roles = {*map(name_key, filter(None, [reading.premium, reading.exposure]))}
    return {
        peril: cover_column(peril) if is_test(rule) or name_key(rule) in roles else rule
        for peril, rule in reading.covered.items()
    }


def cover_rules(reading: Reading) -> dict[str, str]:
    """Return the column or the test that gives each of those columns."""
    return {name: reading.covered[peril] for peril, name in cover_names(reading).items()}


def read_covers(file: TableFile, cells: pd.DataFrame, rules: dict[str, str]) -> dict[str, Array]:
    """Make those columns."""
    columns = {}
    for name, rule in rules.items():
        if is_test(rule):
            test = Condition.parse(rule)
            columns[name] = meets(test, cells[file.find(test.column, cells)], file, "--covered")
            continue
        column = cells[file.find(rule, cells)]
        if not pd.api.types.is_bool_dtype(column):
            numbers, is_word = file.numbers.read({column.name: column})[column.name]
            column = (
                as_levels(column) if is_word.any() else pd.Series(numbers, cells.index, name=rule)
            )
        columns[name] = holds_cover(column)
    return columns


def tested_values(file: TableFile, cells: pd.DataFrame, rules: dict[str, str]) -> list[str]:
    """List what the columns hold that are tested for a level, each as "column=value"."""
    tests = [Condition.parse(rule) for rule in rules.values() if is_test(rule)]
    columns = dict.fromkeys(test.column for test in tests if test.sign in ("=", "!="))
    levels = {name: as_levels(cells[file.find(name, cells)]).astype(object) for name in columns}
    found = (
        f"{name}={level}"
        for name in levels
        for level in levels[name].fillna(MISSING_LEVEL).unique()
    )
    return sorted(found)
