"""A tariff as one query."""

import re

import numpy as np

from fs_keras.export._plan import Key, Plan, PlanTable
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.portfolio._values import MISSING_LEVEL

_SPELLINGS = {"True": ("true", "TRUE", "1", "1.0"), "False": ("false", "FALSE", "0", "0.0")}


def as_sql(plan: Plan) -> str:
    """Return a SELECT that adds one year's prices to the rows of the table `policies`."""
    columns = []
    for part, rate in plan.base_rates.items():
        factors = [_number(rate), *(_case(t, 0, 0, 6) for t in plan.tables if t.part == part)]
        if part in plan.fixed:
            factors.append(_as_number(plan.fixed[part]))
        columns.append("\n    * ".join(factors) + f"\n    AS expected_{MEASURE_OF[part]}")
    cost = ", expected_count * expected_severity AS expected_cost" * (len(columns) == 2)
    inner = ",\n    ".join(["policies.*", *columns])
    return f"SELECT rated.*{cost}\nFROM (\n  SELECT\n    {inner}\n  FROM policies\n) AS rated;\n"


def _case(table: PlanTable, axis: int, line: int, indent: int) -> str:
    """Return the relativity among the lines that agree on the earlier features."""
    if axis == len(table.features):
        return _number(table.figures.relativity.iloc[line])
    name, keys, branches = table.features[axis], table.keys[axis], []
    known = {level for key in keys for level in key.levels}
    # A missing value is asked about first, and the last line left takes all the rest.
    for k, key in sorted(enumerate(keys), key=lambda pair: pair[1].kind != "missing"):
        value = _case(table, axis + 1, line * len(keys) + k, indent + 2)
        branches.append((_condition(name, key, known), value))
    lines = [f"WHEN {condition} THEN {value}" for condition, value in branches[:-1]]
    margin = "\n" + " " * (indent + 2)
    return margin.join(["CASE", *lines, f"ELSE {branches[-1][1]}"]) + f"\n{' ' * indent}END"


def _condition(name: str, key: Key, known: set[str]) -> str:
    if key.kind == "band":
        return f"{_as_number(name)} < {_number(key.high)}"
    if key.kind == "missing":
        return f"{_column(name)} IS NULL OR {_as_text(name)} = ''"
    # Databases write booleans and whole floats in ways of their own.
    spellings = (spelling for level in key.levels for spelling in _other_spellings(level))
    others = [spelling for spelling in spellings if spelling not in known]
    quoted = ", ".join("'" + level.replace("'", "''") + "'" for level in (*key.levels, *others))
    or_null = f" OR {_column(name)} IS NULL" * (MISSING_LEVEL in key.levels)
    return f"{_as_text(name)} IN ({quoted}){or_null}"


def _other_spellings(level: str) -> tuple[str, ...]:
    is_whole = re.fullmatch("-?(0|[1-9][0-9]*)", level)
    return (f"{level}.0",) if is_whole else _SPELLINGS.get(level, ())


def _column(name: str) -> str:
    # Without the table's name, SQLite takes a column that is not there for a string.
    return 'policies."' + name.replace('"', '""') + '"'


def _as_text(name: str) -> str:
    return f"CAST({_column(name)} AS VARCHAR)"


def _as_number(name: str) -> str:
    return f"CAST({_column(name)} AS DOUBLE PRECISION)"


def _number(value: float) -> str:
    """Write a float with an exponent, without which it would be a decimal of limited digits."""
    return f"{np.format_float_positional(value, trim='-')}e0"
