"""An edit to a tariff's workbook is honoured, or refused with its address.

For a long run, set FS_KERAS_EXAMPLES.
"""

import itertools
import os
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, note, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fs_keras as fsk

pytestmark = [pytest.mark.xdist_group("edits"), pytest.mark.filterwarnings("ignore:Column")]
ZONES, KEYS = ["01", "2", "north", "south"], ("From", "Group")
POLICIES = pd.MultiIndex.from_product(
    [[np.nan, *np.arange(0.25, 130, 2)], [*ZONES, "x", "7", "new"]], names=["age", "zone"]
).to_frame(index=False)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 80, 3000), "zone": rng.choice(ZONES, 3000)})
    X = X.assign(year=rng.choice([2020, 2021], 3000), scale=rng.uniform(0.5, 2, 3000))
    count = rng.poisson(X.scale)
    bands = {"age": [30, 50], "zone": [ZONES[:2], ["north"], ["south"]], "year": [2021]}
    tariff = fsk.Tariff(teacher=None, bands=bands, require_pairs=[("age", "zone")], fixed="scale")
    tariff.set_params(controls={"year": 2021}).fit(X, np.c_[count, rng.gamma(2 * count, 500)])
    tariff.export(path := tmp_path_factory.mktemp("edits") / "original.xlsx")
    return path


def rows_of(sheet):
    return [["" if value is None else value for value in row] for row in sheet.values]


def by_hand(book, X):
    """Price as a person would who reads the sheets. This shares no code with `read_tariff`."""
    base = rows_of(book["Base rates"])
    at = next(row for row in base if "Base rate" in row).index("Base rate")
    rates = {p: row[at] for row in base for p in ("frequency", "severity") if p in row[:at]}
    X = X.assign(**{row[1]: row[2] for row in base if row[0] == "control"})
    price = np.prod([*rates.values()]) * np.ones(len(X))
    for rows in map(rows_of, book.worksheets[1:]):
        top = next(
            (r for r, row in enumerate(rows) if {*row} & {*KEYS} and "Relativity" in row), None
        )
        if top is None:
            continue
        header, body = rows[top], rows[top + 1 :]
        starts, value = [c for c, h in enumerate(header) if h in KEYS], header.index("Relativity")
        lists = iter(c for c, heading in enumerate(header) if heading == "Level")
        lines = [row for row in body if row[value] != ""]
        matches = np.ones((len(lines), len(X)), bool)
        for start in starts:
            x = X[str(rows[top - 1][start])]
            if header[start] == "Group":
                level = next(lists)
                group = header.index("In group", level)
                groups = x.map({str(row[level]): str(row[group]) for row in body})
                matches &= [groups.fillna("(unseen)") == str(row[start]) for row in lines]
                continue
            for match, row in zip(matches, lines, strict=True):
                low, high = row[start], row[header.index("Below", start)]
                if low == "(missing)":
                    match &= x.isna()
                else:
                    match &= (x >= (-1e9 if low == "" else low)) & (
                        x < (1e9 if high == "" else high)
                    )
        assert (matches.sum(axis=0) == 1).all(), "a policy has no line, or two"
        price *= np.array([row[value] for row in lines])[matches.argmax(axis=0)]
    return price


def edit(data, book):
    """Make one edit. Return its sheet, and its cell if it has one."""
    sheet = book[data.draw(st.sampled_from(book.sheetnames))]
    filled = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
    cell, other = (data.draw(st.sampled_from(filled)) for _ in range(2))
    kind = data.draw(st.sampled_from(["type"] * 6 + ["beside", "row", "column", "delete row"]))
    is_table = sheet.title[:2] in ("F ", "S ")
    if kind in ("row", "column", "delete row") and is_table:
        note(f"{kind} at {sheet.title}!{cell.coordinate}")
        insert = {"row": sheet.insert_rows, "column": sheet.insert_cols}.get(
            kind, sheet.delete_rows
        )
        insert(cell.column if kind == "column" else cell.row)
        return sheet, None
    near = [cell.value * 1.1, cell.value + 1] if isinstance(cell.value, int | float) else []
    values = [*near * 3, None, 0, -1, 1, 2, 7, 40, "x", "1,5", "north", "severity", other.value]
    values = [value for value in values if not str(value).startswith(("=", "<"))]
    value = data.draw(st.sampled_from(values))
    cell = cell.offset(*data.draw(st.sampled_from([(0, 1), (1, 0)]))) if kind == "beside" else cell
    note(f"{sheet.title}!{cell.coordinate} = {value!r}, from {cell.value!r}")
    was, cell.value = cell.value, value
    return sheet, (cell, was)


@pytest.mark.long
@settings(
    max_examples=int(os.environ.get("FS_KERAS_EXAMPLES", 50)),
    suppress_health_check=list(HealthCheck),
)
@given(st.data())
def test_a_random_edit_is_honoured_or_refused(original, tmp_path, data):
    sheet, change = edit(data, book := openpyxl.load_workbook(original))
    cell, was = change or (None, None)
    book.save(path := tmp_path / "edited.xlsx")
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            tariff = fsk.read_tariff(path)
    except ValueError as error:
        names_it = cell is not None and f"{cell.coordinate} of sheet '{sheet.title}'" in str(error)
        event("refused, with the edited cell" if names_it else "refused, with a related cell")
        if not re.search(r"[Cc]ell [A-Z]+\d+ of sheet '", str(error)):
            raise
        return
    event("read, with a warning" if warned else "read")
    is_formula = cell is not None and not isinstance(was, int | float | None)
    if is_formula and str(getattr(was, "text", was)).startswith("=") and cell.value is not None:
        # What is typed over a formula sets no price, so it may pass only if it is what stood there.
        shown = openpyxl.load_workbook(original, data_only=True)[sheet.title][cell.coordinate].value
        is_hidden = sheet.title == "Calculator" and cell.column == 3
        assert is_hidden or str(cell.value) == str(shown).strip("\u200b")
    base = rows_of(book["Base rates"])
    fixed = {str(row[1]): 1.5 for row in base if row[0] == "fixed column"}
    X = POLICIES.assign(year=2020)
    X = X.assign(**{name: X.age for name in tariff.feature_names_in_ if name not in X} | fixed)
    if "zone" not in tariff.feature_names_in_ or X.shape[1] > 4:
        X = X.assign(**{n: X.zone for n in X if any(rows_with(book, n, "Group"))})
    assert_allclose(tariff.predict(X), by_hand(book, X) * 1.5 ** len(fixed), rtol=1e-12)
    if cell is not None and sheet.title == "Base rates" and cell.row > 10 and cell.column == 3:
        tariff.export(path)
        setting = [c.value or "" for c in sheet[cell.row][:3]]
        is_priced = setting[0] in ("control", "file format")
        again = [row[1:3] for row in rows_of(openpyxl.load_workbook(path)["Base rates"])]
        assert setting[1:] in [pytest.approx(row) for row in again] or is_priced


def rows_with(book, name, heading):
    """Say for each table's key whether it has this name and heading."""
    for rows in map(rows_of, book):
        for above, row in itertools.pairwise(rows):
            yield from ((str(a), b) == (name, heading) for a, b in zip(above, row, strict=True))
