"""Tables as they are laid out in a spreadsheet: two header rows, merged cells and formulas."""

import csv
import zipfile

import openpyxl
import pytest
import xlsxwriter

import fs_keras as fsk
from fs_keras._read_options import Reading
from fs_keras.files.tables._table_file import TableFile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BODY = "a,30,1,0,100,0\nb,41,0,1,0,900\na,52,2,0,250,0\n"
JOINED = ["Area", "Age", "Number Glass", "Number Theft", "Cost Glass", "Cost Theft"]
COVERS = "Glass,Theft,Glass,Theft\n"
ROLES = {"count": "N", "amount": "Paid", "exposure": "Years"}
POLICIES = "Area,Age,Years,N,Paid\na,30,1,1,100\nb,41,0.5,1,200\nc,52,1,1,400\nd,63,1,0,0\n"


def saved(tmp_path, text, suffix="xlsx", merged=()):
    path = tmp_path / f"p.{suffix}"
    if suffix == "csv":
        path.write_text(text)
        return path
    book = openpyxl.Workbook()
    for row in csv.reader(text.splitlines()):
        book.active.append([float(cell) if cell[:1].isdigit() else cell or None for cell in row])
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("header", "merged"),
    [
        (",,Number,,Cost,\nArea,Age," + COVERS, []),
        ("Area,Age,Number,,Cost,\n,," + COVERS, ["A1:A2", "B1:B2", "C1:D1", "E1:F1"]),
        ("Area,Age,Number,Number,Cost,Cost\nArea,Age," + COVERS, []),
        ("Motor book\nPolicy,,Number,,Cost,\nArea,Age," + COVERS, ["A1:F1"]),
    ],
)
def test_two_header_rows_give_joined_names(tmp_path, header, merged, suffix):
    path = saved(tmp_path, header + BODY, suffix, merged)
    for expected in (["Area", "Age"], ["Number Glass"], ["Glass"], ["Unknown"]):
        with pytest.warns(fsk.DataWarning, match="two rows.*'Number Glass', .*'Cost Glass'"):
            cells = TableFile(path, expected).read()
        assert (list(cells), len(cells)) == (JOINED, 3)


@pytest.mark.parametrize(
    ("header", "expected", "names"),
    [
        ("Policy,,Claims,,Paid,\nA,B,C,D,E,F\n", "C", "A,B,C,D,E,F"),
        ("Policy,,Claims,,Paid,\nA,B,C,D,E,F\n", "Claims C", "A,B,Claims C,D,E,F"),
        ("A,B,Claims,,Paid,\n,,C,D,E,F\n", "C", "A,B,C,D,E,F"),
        ("A,B,C,D,E,F\n,years,,,EUR,EUR\n", "C", "A,B,C,D,E,F"),
        ("A,B,N,,Paid,\n,,2023,2024,2023,2024\n", "A", "A,B,N 2023,N 2024,Paid 2023,Paid 2024"),
        ("Motor book\nA,B,C,D,C,D\n", "A", "A,B,C,D,C,D"),
        ("Motor book\n,B,C,D,E,F\n", "C", ",B,C,D,E,F"),
        ("Run on:,Monday\n,B,C,D,E,F\n", "C", ",B,C,D,E,F"),
        (",,,Number,,Cost\nA,B,C,D,C,D\n", "C", "A,B,C,Number D,C,Cost D"),
    ],
)
def test_names_are_joined_only_where_needed(tmp_path, header, expected, names):
    cells = TableFile(saved(tmp_path, header + BODY, "csv"), [expected]).read()
    assert (",".join(cells), len(cells)) == (names, 3)


@pytest.mark.parametrize("first", ["z,,,,,", "z,unknown,,,,", ",NA,NA,-,,", ",#REF!,#NUM!,,,"])
def test_a_first_policy_without_numbers_is_no_header(tmp_path, first):
    assert len(TableFile(saved(tmp_path, f"A,B,C,D,E,F\n{first}\n{BODY}", "csv"), "A").read()) == 4


def test_merged_features_fill_their_rows(tmp_path):
    book = fsk.read_portfolio(saved(tmp_path, POLICIES, merged=["A2:A4", "B4:B5"]), **ROLES)
    assert book.X.to_numpy().tolist() == [["a", 30], ["a", 41], ["a", 52], ["d", 52]]
    assert "merged cells in 'Area' (first: A2:A4), 'Age' (first: B4:B5)" in book.notes[1]


@pytest.mark.parametrize("cells", ["C2:C4", "D2:D4", "E2:E4"])
def test_a_merged_outcome_is_never_multiplied(tmp_path, cells):
    with pytest.raises(ValueError, match=f"merged over several rows .first: {cells}"):
        fsk.read_portfolio(saved(tmp_path, POLICIES, merged=[cells]), **ROLES)


def test_merged_numbers_in_a_file_to_be_priced(tmp_path):
    path = saved(tmp_path, POLICIES, merged=["B2:B3", "C2:C3"])
    cells = (file := TableFile(path, ["Age"], earlier=Reading(exposure="Years"))).read()
    assert file.numbers.read({"Age": cells.Age})["Age"][0].tolist() == [30, 30, 52, 63]
    with pytest.raises(ValueError, match="merged"):
        file.numbers.read({"Years": cells.Years})


def test_a_merged_key_joins_each_claim_and_a_tall_row_is_one_claim(tmp_path):
    claims = saved(tmp_path, "Id,Paid\n7,10\n8,20\n8,40\n8,80\n", merged=["A2:A5", "B4:B5"])
    policies = saved(tmp_path, "Id,Age\n7,30\n8,40\n", "csv")
    book = fsk.read_portfolio(policies, claims=claims, id="Id", amount="Paid")
    assert book.y.to_numpy().tolist() == [[3, 70], [0, 0]]


def test_merged_cells_of_opendocument(tmp_path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(text, span=1):
        attributes = f'office:value-type="string" table:number-rows-spanned="{span}"'
        return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"

    rows = row(cell("N"), cell("Area")) + row(cell(1), cell("a", 2))
    rows += row(cell(0), "<table:covered-table-cell/>")
    spaces = (
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    with zipfile.ZipFile(path := tmp_path / "p.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="S">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:body {' '.join(spaces)}>{table}</office:body>")
    assert fsk.read_portfolio(path, count="N").X.Area.tolist() == ["a", "a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POLICIES.replace("41", "=B2+11"), r"'Age' .* never calculated.*1 line \(first: 3\)"),
        (POLICIES + "=A2,=B2,=C2,=D2,=E2\n", "never calculated.*first: 6"),
        (POLICIES.replace("Age", "=A2"), "The header .* never calculated"),
        ("=1,=2\n", "The sheet .* never calculated"),
    ],
)
def test_a_formula_without_a_value_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        fsk.read_portfolio(saved(tmp_path, text), **ROLES)


@pytest.mark.parametrize("label", ["", "Total"])
def test_a_formula_that_is_not_used_needs_no_value(tmp_path, label):
    text = f"=TODAY()\n{POLICIES.replace('41', '=B3+11')},=B6+1\n{label},,=SUM(C3:C6),=SUM(D3:D6)\n"
    book = fsk.read_portfolio(saved(tmp_path, text), **ROLES, exclude="Age")
    assert book.y.amount.tolist() == [100, 200, 400, 0]


def test_a_stored_zero_is_told_from_a_placeholder(tmp_path):
    def read(*values):
        with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
            (sheet := book.add_worksheet()).write_column(0, 0, ["N", 1, 0])
            sheet.write(0, 1, "Age")
            for row, value in enumerate(values, start=1):
                sheet.write_formula(row, 1, f"=30*A{row + 1}", None, value)
        return fsk.read_portfolio(tmp_path / "p.xlsx", count="N")

    assert read(30, 0).X.Age.tolist() == [30, 0]
    with pytest.raises(ValueError, match="never calculated"):
        read(0, 0)
