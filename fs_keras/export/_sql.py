"""A tariff as one query, which gives NULL for a value that it cannot interpret."""

import csv
import json
import re
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fs_keras._common import check_choice, listed
from fs_keras.export._plan import Key, Plan, PlanTable
from fs_keras.models.pricing._pricing import MEASURE_OF, shared_measures
from fs_keras.portfolio._perils import BLANK, NO, YES
from fs_keras.portfolio._schema import Factor, Numeric
from fs_keras.portfolio._spellings import AMBIGUOUS, numeral_key
from fs_keras.portfolio._units import one_unit
from fs_keras.portfolio._values import MISSING_LEVEL

_NUMERAL = "^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?$"
# Ways of saying that a column, which is {text} as text and {number} as a float, holds no number.
# SQLite reads "NA" as 0 and "1,5" as 1, and the only tests that all three engines share are trims.
_NOT_A_NUMBER = {
    None: (
        "LTRIM(RTRIM(LTRIM(LOWER({text}), '+-'), '0123456789'), '.0123456789')"
        " NOT IN ('', 'e', 'e+', 'e-')",
        "RTRIM({text}, '.0123456789') = {text} OR LTRIM({text}, '+-.') = ''",
        "{text} LIKE '%.%.%' OR SUBSTR({text}, 2, 1) IN ('+', '-')",
        "LTRIM(LOWER({text}), '+-.') LIKE 'e%'",
        "ABS({number}) > 1e308",
    ),
    "sqlite": ("CAST({column} AS NUMERIC) <> {column} OR ABS({number}) > 1e308",),
    "duckdb": (f"NOT regexp_matches({{text}}, '{_NUMERAL}')", "isinf({number})"),
    "postgresql": (f"{{text}} !~ '{_NUMERAL}'",),
}
# A CSV import makes dates and times of these, and writes them in another form.
_LOCAL_DATE_OR_TIME = re.compile(
    r"(?!\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?$)(\d{1,4}[-/. ]\d\d?[-/. ]\d|\d\d?:\d\d)"
)
# Stands for a line break in the user's text until the query is indented. No valid text holds it.
_LINE_BREAK = "\ud800"
Branch = tuple[str, str]


def as_sql(plans: list[Plan], dialect: str | None = None, table: str | None = None) -> str:
    """Return a SELECT that adds one year's prices to the rows of a table."""
    dialect = {"postgres": "postgresql"}.get(name := str(dialect).lower(), dialect and name)
    if dialect is not None:
        check_choice("dialect", dialect, [*filter(None, _NOT_A_NUMBER)])
    features = {name: plan.features[name] for plan in plans for name in plan.keys}
    inner, outer = _prices(plans, dialect)
    others = [name for plan in plans for name in (*plan.fixed.values(), plan.cover) if name]
    _check_names([*dict.fromkeys([*features, *others]), *inner, *outer])
    for name in features if dialect in (None, "sqlite") else ():
        codes = [x for x in getattr(features[name], "numbers", None) or () if x % 1 > 0]
        if len({f"{code:.15g}" for code in codes}) < len(codes):
            raise ValueError(
                f"Two levels of '{name}' agree in 15 digits, so SQLite cannot tell them apart. "
                "Round the column and fit again, or choose another `dialect`."
            )
    source = _table("policies" if table is None else table)
    columns = [f"{price} AS {_alias(name)}" for name, price in inner.items()]
    separator = ",\n  " if len(outer) > 1 else ", "
    cost = "".join(f"{separator}{price} AS {_alias(name)}" for name, price in outer.items())
    added = [*map(_alias, inner | outer)]
    selected = _indented(",\n".join(["policies.*", *columns]), 4)
    blanks = ", ".join(f"1 AS {name}" for name in added)
    text = f"""{_comment(plans, dialect)}
SELECT rated.*{cost}
FROM (
  SELECT
    {selected}
  FROM {source} AS policies
) AS rated
/* If the table has prices already, a name here is ambiguous and the query stops. Rename them. */
WHERE NOT EXISTS (
  SELECT {", ".join(added)}
  FROM {source} AS policies, (SELECT {blanks}) AS new_prices
  WHERE 1 = 0
);
"""
    if "\0" in text:
        raise ValueError("A query cannot hold the NUL character in a level or a name. Remove it.")
    return text.replace(_LINE_BREAK, "\n")


def price_column(measure: str, peril: str = "") -> str:
    """Name the column of a price, in a query and in the command's output."""
    return f"expected_{measure}" + f"_{peril}" * bool(peril)


def _prices(plans: list[Plan], dialect: str | None) -> tuple[dict[str, str], dict[str, str]]:
    """Return the columns that come from tables, and those that come from these."""
    inner, outer, sums = {}, {}, {name: [] for name in ("count", "cost")}  # type: ignore[var-annotated]
    for plan in plans:
        names = {
            MEASURE_OF[part]: price_column(MEASURE_OF[part], plan.peril) for part in plan.base_rates
        }
        inner |= dict(
            zip(names.values(), map(_Query(plan, dialect).covered, plan.base_rates), strict=True)
        )
        found = {measure: _alias(name) for measure, name in names.items()}
        if len(found) == 2:
            found["cost"] = outer[price_column("cost", plan.peril)] = " * ".join(found.values())
        for measure in sums.keys() & found:
            sums[measure].append(found[measure])
    count, cost = (" + ".join(terms) for terms in sums.values())
    totals = {"count": count, "cost": cost}
    totals["severity"] = f"CASE WHEN {count} = 0 THEN 0e0 ELSE ({cost}) / ({count}) END"
    return inner, outer | {
        price_column(m): totals[m]
        for m in shared_measures(plan.measures for plan in plans)
        if plans[0].peril
    }


@dataclass(frozen=True)
class _Query:
    plan: Plan
    dialect: str | None

    def covered(self, part: str) -> str:
        """Return the price, or 0 for a policy without the cover."""
        if self.plan.cover is None:
            return self.price(part)
        text = f"LOWER(TRIM({_text(self.plan.cover)}))"
        number = f"CAST({text} AS DOUBLE PRECISION)"
        tests = [
            t.format(column=text, text=text, number=number) for t in _NOT_A_NUMBER[self.dialect]
        ]
        words = [
            (f"{text} IS NULL OR {text} IN ({_literals((*NO, *BLANK))})", "0"),
            (f"{text} IN ({_literals(YES)})", "1"),
        ]
        flag = _case(
            [
                *words,
                *((test, "NULL") for test in tests),
                (f"{number} > 0", "1"),
                (f"{number} = 0", "0"),
            ],
            "NULL",
        )
        return _case([("0", "0e0"), ("1", self.price(part))], "NULL").replace(
            "CASE", f"CASE {_indented(flag, 2)}", 1
        )

    def price(self, part: str) -> str:
        tables = [table for table in self.plan.rating_tables if table.part == part]
        factors = [_float(self.plan.base_rates[part]), *(self._lookup(table) for table in tables)]
        names = dict.fromkeys(name for table in tables for name in table.features)
        features = [self.plan.features[name] for name in names]
        refusals = [self._is_refused(f) for f in features if isinstance(f, Numeric)]
        if (fixed := self.plan.fixed.get(part)) is not None:
            refusals += [_is_missing(fixed), *self._not_a_number(fixed), f"{_number(fixed)} <= 0"]
            factors.append(_number(fixed))
        return _case([(test, "NULL") for test in refusals], "\n* ".join(factors))

    def _not_a_number(self, name: str) -> list[str]:
        forms = {"column": _column(name), "text": f"TRIM({_text(name)})", "number": _number(name)}
        return [test.format(**forms) for test in _NOT_A_NUMBER[self.dialect]]

    def _is_refused(self, feature: Numeric) -> str:
        """Return the condition under which a number gives no price."""
        name, tests = feature.name, self._not_a_number(feature.name)
        if is_strict := self.plan.unknown == "strict":
            low, high = map(_float, feature.plausible)
            tests.append(f"{_number(name)} NOT BETWEEN {low} AND {high}")
        # Only CASE promises that a cast is not tried on what an earlier test has caught.
        missing = (_is_missing(name), "1" if is_strict and not feature.has_missing else "0")
        return f"{_case([missing, *((test, '1') for test in tests)], '0')} = 1"

    def _lookup(self, table: PlanTable, axis: int = 0, line: int = 0) -> str:
        """Return the relativity among the lines that agree on the earlier features."""
        if axis == len(table.features):
            return _float(table.figures.relativity.iloc[line])
        feature, keys = self.plan.features[table.features[axis]], table.keys[axis]
        values = [self._lookup(table, axis + 1, line * len(keys) + k) for k in range(len(keys))]
        if isinstance(feature, Numeric):
            tests = [_is_missing(feature.name), *(_is_below(feature, k.high) for k in keys[:-2])]
            return _case(list(zip(tests, [values[-1], *values[:-2]], strict=True)), values[-2])
        branches = list(zip(_in_groups(feature, keys[:-1]), values[:-1], strict=True))
        if self.plan.unknown != "warn":
            return _case(branches, "NULL")
        return _case([*branches, *((test, "NULL") for test in _is_unclear(feature))], values[-1])


def _is_missing(name: str) -> str:
    return f"{_column(name)} IS NULL OR LOWER(TRIM({_text(name)})) IN ('', 'nan', '-nan')"


def _is_below(feature: Numeric, edge: float) -> str:
    test, number = f"{_number(feature.name)} < {_float(edge)}", _number(feature.name)
    with closing(sqlite3.connect(":memory:")) as database:
        # SQLite reads one long decimal in several thousand a little too high.
        if database.execute(f"SELECT {_float(edge)}").fetchone()[0] > edge:
            test = f"{number} <= {_float(np.nextafter(edge, -np.inf))}"
    if (exception := feature.exception_at(edge)) is None:
        return test
    joint = f"AND {number} <>" if exception < edge else f"OR {number} ="
    return f"{test} {joint} {_float(exception)}"


def _in_groups(factor: Factor, keys: list[Key]) -> list[str]:
    """Return a condition for each group, which holds where `Factor.position` finds its levels."""
    (texts, numerals), text, conditions = factor.spellings, _text(factor.name), []
    for key in keys:
        members = set(map(factor.position, key.levels))
        numbers = dict.fromkeys(n for n, position in numerals.items() if position in members)
        words = [t for t, at in texts.items() if at in members and numeral_key(t) not in numbers]
        tests = [f"{_column(factor.name)} IS NULL"] * (MISSING_LEVEL in key.levels)
        tests += [f"{text} IN ({_literals(words)})"] * bool(words)
        if numbers:
            rivals = [
                t for t, at in texts.items() if at not in members and numeral_key(t) in numbers
            ]
            unless = f" AND {text} NOT IN ({_literals(rivals)})" * bool(rivals)
            tests.append(f"{_numeral_key(text)} IN ({_literals(numbers)}){unless}")
        conditions.append("\n  OR ".join(tests))
    return conditions


def _is_unclear(factor: Factor) -> list[str]:
    """Return the conditions under which a value that matches no level may yet have been one."""
    text, tests = _text(factor.name), []
    for lookup, form in zip(factor.spellings, (text, _numeral_key(text)), strict=True):
        if shared := [spelling for spelling, position in lookup.items() if position == AMBIGUOUS]:
            tests.append(f"{form} IN ({_literals(shared)}) AND {text} <> ''")
    if any(len(numeral) > 6 or ".0000" in numeral for numeral in factor.spellings[1]):
        tests.append(f"{text} LIKE '%e+__' OR {text} LIKE '%e-__'")  # digits may have been lost
    if any(map(_LOCAL_DATE_OR_TIME.match, factor.levels)):
        tests.append(f"{text} LIKE '____-__-__%' OR {text} LIKE '__:__:__%'")
    return tests


def _comment(plans: list[Plan], dialect: str | None) -> str:
    plan, controls = plans[0], {n: value for p in plans for n, value in p.controls.items()}

    def quoted(value: object) -> str:
        return json.dumps(value, ensure_ascii=False).replace("*", r"\u002a")

    per = "claim" if plan.measures == ["severity"] else quoted(one_unit(plan.exposure_unit))[1:-1]
    lines = [
        f"Prices for one {per}. Dialect: {dialect or 'sqlite, duckdb, postgresql'}.",
        *["Multiply a count or a cost by the exposure."] * (per != "claim"),
        *(
            f"{quoted(p.peril)} costs 0 unless {quoted(p.cover)} is yes or positive."
            for p in plans
            if p.cover
        ),
        "A value that cannot be interpreted gives NULL.",
        *(
            f"Add {quoted(p.cover)} to the table, from {quoted(rule)}."
            for p in plans
            if p.cover and (rule := plan.derived("covered").get(p.peril, p.cover)) != p.cover
        ),
        *(
            f"Add {quoted(p.zone_column)} to the table, from the tariff's assign_zones()."
            for p in plans
            if p.zone_column
        ),
        *(f"{quoted(name)} is held at {quoted(value)}." for name, value in controls.items()),
        *(
            f"The age {quoted(age)} is needed in whole years at the start."
            for age in plan.derived("age")
        ),
    ]
    return "/* " + "\n   ".join(lines) + " */"


def _check_names(names: list[str]) -> None:
    folded = [name.lower() for name in names]
    if twins := [name for name in names if folded.count(name.lower()) > 1]:
        raise ValueError(
            f"A query cannot tell the columns {listed(twins)} apart, because it ignores letter "
            "case and adds the expected_ columns itself. Rename the feature, and fit again."
        )


def _alias(name: str) -> str:
    if len(name.encode()) > 63:
        raise ValueError(
            f"The column '{name}' is too long for a database. Shorten the peril's name."
        )
    return name if re.fullmatch("[a-z0-9_]+", name) else _quoted(name, '"')


def _table(name: str) -> str:
    """Quote a name such as pricing.renewals. A part that holds a dot comes in double quotes."""
    parts = next(csv.reader([name], delimiter=".")) if isinstance(name, str) else []
    if not parts or not all(parts):
        raise ValueError(f"`table` must be a name such as 'pricing.renewals', but is {name!r}.")
    return ".".join(_quoted(part, '"') for part in parts)


def _case(branches: list[Branch], otherwise: str) -> str:
    lines = [*(f"WHEN {test} THEN {value}" for test, value in branches), f"ELSE {otherwise}"]
    return "CASE\n  " + _indented("\n".join(lines), 2) + "\nEND" if branches else otherwise


def _indented(text: str, spaces: int) -> str:
    return text.replace("\n", "\n" + " " * spaces)


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, 2 * mark).replace("\n", _LINE_BREAK) + mark


def _literals(texts: Iterable[str]) -> str:
    return ", ".join(_quoted(text, "'") for text in texts)


def _column(name: str) -> str:
    # Without the table's name, SQLite takes a column that is not there for a string.
    return "policies." + _quoted(name, '"')


def _text(name: str) -> str:
    return f"CAST({_column(name)} AS VARCHAR)"


def _number(name: str) -> str:
    return f"CAST({_column(name)} AS DOUBLE PRECISION)"


def _numeral_key(text: str) -> str:
    unpadded = f"RTRIM(RTRIM({text}, '0'), '.')"
    return f"LTRIM(CASE WHEN {text} LIKE '%.%0' THEN {unpadded} ELSE {text} END, '0')"


def _float(value: float) -> str:
    """Write a float with an exponent, without which it would be a decimal of limited digits."""
    if value and not 1e-6 < abs(value) < 1e15:
        return np.format_float_scientific(value, trim="-")
    return f"{np.format_float_positional(value, trim='-')}e0"
