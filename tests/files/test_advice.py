"""Each message that gives advice is provoked, and following the advice gives the right table."""

import bz2
import io
import re
import tempfile
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import fs_keras as fsk

TABLE = pd.DataFrame({"Town": ["Plzeň", "Brno"], "N": [1, 2], "Paid": [1204, 300]})
TEXT = "Town,N,Paid\nPlzeň,1,1204\nBrno,2,300\n"
DATED = "Town,N,Paid,From\nPlzeň,1,1204,{}\nBrno,2,300,{}\n"
ISO, START = DATED.format("2024-02-01", "2024-03-01"), {"start": "From"}
REPEATED = "Town,N,Paid,{0},{0}\nPlzeň,1,1204,a,b\nBrno,2,300,c,d\n"
TWO_ROWS = ",Number,Cost\nTown,Glass,Glass\nPlzeň,1,1204\nBrno,2,300\n"
CP1250 = {"encoding": "cp1250"}


def workbook(*tables, merged=()):
    book = openpyxl.Workbook()
    for number, table in enumerate(tables):
        sheet = book.create_sheet(f"S{number}")
        for row in [list(table), *table.to_numpy().tolist()]:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(content := io.BytesIO())
    return content.getvalue()


def recalculated():
    """Return the formula's workbook with the value that a spreadsheet program stores."""
    with zipfile.ZipFile(io.BytesIO(with_formula())) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    return archive({n: re.sub(rb"<v ?/>|<v></v>", b"<v>300</v>", c) for n, c in parts.items()})


def with_formula():
    return workbook(TABLE.assign(Paid=[1204, "=150*B3"]))


def archive(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as packed:
        for name, member in members.items():
            packed.writestr(name, member)
    return content.getvalue()


def written(write):
    with tempfile.TemporaryDirectory() as folder:
        write(str(path := Path(folder, "table")))
        return path.read_bytes()


def sas(table=TABLE, **formats):
    return written(lambda path: pyreadstat.write_xport(table, path, variable_format=formats))


def sas_in_cp1250():
    return sas().replace("Plzeň".encode(), "Plzeň ".encode("cp1250"))


def r_data(*names):
    tables = dict.fromkeys(names, TABLE.astype({"Town": object}).rename(columns=str))
    return written(lambda path: rdata.write_rda(path, tables))


def case(advice, content, remedy, name="p.csv", **options):
    """`remedy` is the options to add, or the file as it is once the advice was followed."""
    return pytest.param(advice, name, content, options, remedy, id=advice[:30])


CASES = [
    case("--decimal ,", TEXT.replace(",", ";").replace("1204", "1.204"), {"decimal": ","}),
    case("--decimal .", TEXT.replace("1204", '"1,204"'), {"decimal": "."}),
    case("--decimal .", TEXT.replace(",", ";").replace("1204", "€1,204"), {"decimal": "."}),
    case("as €1.200 .*--decimal ,", TEXT.replace("1204", "€1.204"), {"decimal": ","}),
    case(
        "Save all the numbers with the same",
        "Town;N;Paid;a;b\nPlzeň;1;1.204;0,5;0.5\nBrno;2;300;1;1\n",
        "Town;N;Paid;a;b\nPlzeň;1;1.204;0,5;0,5\nBrno;2;300;1;1\n",
    ),
    case("Put quotes around", TEXT.replace("1204", "1,204.0"), TEXT.replace("1204", '"1,204.0"')),
    case(
        "with --separator",
        "Town~N~Paid\nPlzeň~1~1204\nBrno~2~300\n".replace("300", "300,0"),
        {"separator": "~"},
        separator=",",
    ),
    case("one character or 'tab'", TEXT.replace(",", "\t"), {"separator": "tab"}, separator="TAB "),
    case("Close the quote", TEXT.replace("Brno", '"Brno'), TEXT.replace("Brno", '"Brno"')),
    case("If accents look wrong, set --encoding", TEXT.encode("cp1250"), CP1250),
    case("is not utf-8. Set --encoding", TEXT.encode("cp1250"), CP1250, encoding="utf-8"),
    case("not a known encoding", TEXT, {"encoding": "utf-8"}, encoding="unicode"),
    case("leave out --encoding", TEXT, {"encoding": None}, **CP1250),
    case("Check the accents", b"\xef\xbb\xbf" + TEXT.encode("cp1250"), TEXT),
    case("If accents look wrong, set --encoding", sas_in_cp1250, CP1250, "p.xpt"),
    case("is not utf-8, set --encoding", sas_in_cp1250, CP1250, "p.xpt", encoding="utf-8"),
    case("is not ascii. Set --encoding", sas_in_cp1250, CP1250, "p.xpt", encoding="ascii"),
    case(
        "give it the format DATETIME",
        lambda: sas(TABLE.assign(At=2e9), At="DATE9."),
        lambda: sas(TABLE.assign(At=2e9), At="DATETIME."),
        "p.xpt",
    ),
    case("save the table alone", lambda: r_data("a", "b"), lambda: r_data("a"), "p.rda"),
    case("unpack it", bz2.compress(TEXT.encode()) + bytes(1), TEXT),
    case("Unpack it, and name the file", archive({"a.csv": TEXT, "b.txt": ""}), TEXT),
    case("Name a file", None, TEXT),
    case("--date-order dmy", DATED.format(*["01/02/2024"] * 2), {"date_order": "dmy"}, **START),
    case("years of four digits", DATED.format("01/02/24", "13/02/24"), ISO, **START),
    case(r"all as YYYY-MM-DD\.$", DATED.format("13/02/2024", "02/13/2024"), ISO, **START),
    case("save it as YYYY-MM-DD", DATED.format(23376, 23377), ISO, **START),
    case("name the heading in --exclude", REPEATED.format("Note"), {"exclude": "Note"}),
    case(r"a heading of its own\.$", REPEATED.format("N"), REPEATED.replace("{0},{0}", "A,B")),
    case(
        "Spell it as the one",
        REPEATED.replace("{0},{0}", "PAID,B"),
        {"amount": "Paid"},
        amount="paid",
    ),
    case(
        "name: 'Number Glass' or 'Cost Glass'",
        TWO_ROWS,
        {"count": "Number Glass", "amount": "Cost Glass"},
        count="Glass",
        amount="Glass",
    ),
    case("with --sheet", lambda: workbook(TABLE[:1], TABLE), {"sheet": "S1"}),
    case("to the front", lambda: workbook(TABLE[:1], TABLE), lambda: workbook(TABLE, TABLE[:1])),
    case("must be one of .*'S0'", lambda: workbook(TABLE), {"sheet": "S0"}, sheet="Book"),
    case("Unmerge", lambda: workbook(TABLE, merged=["C2:C3"]), lambda: workbook(TABLE)),
    case("recalculate it", with_formula, recalculated),
    case("write values", with_formula, lambda: workbook(TABLE)),
]


def read(folder, name, content, options):
    """Return the portfolio, if there is one, and all that was said."""
    folder.mkdir()
    content = content() if callable(content) else content
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    path = folder if content is None else folder / name
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            book, said = fsk.read_portfolio(path, **{"count": "N", "amount": "Paid", **options}), []
        except ValueError as error:
            book, said = None, [str(error)]
    return book, "\n".join([*(str(warning.message) for warning in told), *said])


@pytest.mark.parametrize(("advice", "name", "content", "options", "remedy"), CASES)
def test_advice_works(tmp_path, advice, name, content, options, remedy):
    assert re.search(advice, read(tmp_path / "before", name, content, options)[1])
    followed = (content, options | remedy) if isinstance(remedy, dict) else (remedy, options)
    book, said = read(tmp_path / "after", name, *followed)
    assert book is not None, said
    assert book.X.Town.tolist() == ["Plzeň", "Brno"]
    assert book.y.to_numpy().tolist() == [[1, 1204], [2, 300]]


@pytest.mark.parametrize("rows", ["Plzeň,,1204,1\nBrno,,300,2", "Plzeň,1,1204,1\nBrno,2,300,2"])
def test_a_repeated_heading_needs_no_advice_if_the_copy_is_empty_or_equal(tmp_path, rows):
    book, said = read(tmp_path / "in", "p.csv", f"Town,N,Paid,N\n{rows}", {})
    assert book.y["count"].tolist() == [1, 2]
    assert "empty or the same" in said
