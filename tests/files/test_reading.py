import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from helpers import quick_model
from hypothesis import given
from hypothesis import strategies as st

import fs_keras as fsk
from fs_keras.files.policies import _features
from fs_keras.files.tables import _limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = """Zone,Fuel,Age,N,Paid,Years
007,Diésel,30,1,1204.5,0.5
010,NA,41,0,,1
007,None,,2,12000,0.25
120,Diésel,57,0,0,1
"""
ROLES = {"count": "N", "amount": "Paid", "exposure": "Years"}
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="policies.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return fsk.read_portfolio(tmp_path / name, **(ROLES | options))


def assert_is_clean(book):
    assert book.X.astype(object).fillna(-1).to_numpy().tolist() == [
        ["007", "Diésel", 30],
        ["010", "NA", 41],
        ["007", "None", -1],
        ["120", "Diésel", 57],
    ]
    assert book.y.to_numpy().tolist() == [[1, 1204.5], [0, 0], [2, 12000], [0, 0]]
    assert book.exposure.tolist() == [0.5, 1, 0.25, 1]


def with_index(header):
    first, *rest = CLEAN.splitlines()
    return "\n".join([header + first, *(f'"{i}",{line}' for i, line in enumerate(rest, 1))])


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("1204.5", "€1204.5").encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "decimal commas": CONTINENTAL,
    "point thousands": CONTINENTAL.replace("1204,5", "1.204,50 €").replace("12000", "12.000"),
    "space thousands": CONTINENTAL.replace("12000", "12\xa0000 EUR"),
    "comma thousands": CLEAN.replace("1204.5", '"$1,204.50"').replace("12000", '"12,000"'),
    "title": "Motor book, 2024; final\n\n" + CLEAN,
    "separator hint": "sep=;\n" + CONTINENTAL,
    "blank rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "spaces": CLEAN.replace("NA", '"NA"').replace(",", " , "),
    "letter case": CLEAN.replace("Paid,Years", "PAID, years"),
    "quoted levels": CLEAN.replace("Diésel", "'Diésel'"),
    "missing words": CLEAN.replace("None,,", "None,NA,").replace(",0,,", ",0,#N/A,"),
    "pandas index": with_index(","),
    "pandas index twice": with_index("Unnamed: 0,"),
    "R row names": with_index(""),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,,,3,13204.5,2.75\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(form, tmp_path):
    assert_is_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "rds", "rda"])
def test_other_formats(suffix, tmp_path):
    path, rows = tmp_path / f"policies.{suffix}", list(csv.reader(CLEAN.splitlines()))
    table = pd.DataFrame(rows[1:], columns=rows[0], dtype=object)
    table[rows[0][2:]] = table[rows[0][2:]].apply(pd.to_numeric).astype(float)
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as workbook:
            pd.DataFrame({"Notes": ["see the next sheet"]}).to_excel(workbook, sheet_name="Cover")
            table.to_excel(workbook, sheet_name="Policies", startrow=2)
    elif suffix == "parquet":
        table.to_parquet(path)
    else:
        table = table.astype({"Zone": "category", "Fuel": "category"})
        rdata.write_rds(path, table) if suffix == "rds" else rdata.write_rda(path, {"t": table})
    assert_is_clean(fsk.read_portfolio(path, **ROLES))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="cannot be read as"):
        fsk.read_portfolio(path, **ROLES)


@given(
    rows=st.lists(
        st.tuples(st.text('abé;,"\n €', max_size=6), st.integers(-(10**9), 10**9)),
        min_size=2,
        max_size=15,
    ),
    separator=st.sampled_from(",;\t"),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_round_trips(tmp_path_factory, rows, separator, marks, encoding):
    path, spelling = tmp_path_factory.mktemp("trip") / "t.csv", dict(zip(b",.", marks, strict=True))
    levels = [f"x{text}x" for text, _ in rows]
    with path.open("w", encoding=encoding, newline="") as file:
        numbers = (f"{cents / 100:,.2f}".translate(spelling) for _, cents in rows)
        body = zip(levels, numbers, "1" * len(rows), strict=True)
        csv.writer(file, delimiter=separator).writerows([("Level", "Value", "N"), *body])
    book = fsk.read_portfolio(path, count="N", features=["Level", "Value"])
    assert book.X.Level.tolist() == levels
    assert book.X.Value.tolist() == [cents / 100 for _, cents in rows]


def test_an_ambiguous_number_names_the_option_that_settles_it(tmp_path):
    text, roles = "N;Paid\n1;1.204\n1;300\n", {"exposure": None}
    with pytest.raises(ValueError, match=r"'1.204' \(line 2\).*--decimal"):
        read(tmp_path, text, **roles)
    assert [read(tmp_path, text, decimal=mark, **roles).y.amount.iloc[0] for mark in ".,"] == [
        1.204,
        1204,
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"amount": "Payd"}, "Did you mean 'Paid'"),
        (
            CLEAN.replace("41", "unknown"),
            {},
            r"'Age' must hold numbers, but is 'unknown' in 1 row \(3\)",
        ),
        ("\n\n" + CLEAN.replace("0.25", "0"), {}, r"'Years' must be positive.*1 row \(6\)"),
        (CLEAN.replace("1204.5", "1,204.5"), {}, "Line 2 .* has 7 cells"),
        (CLEAN.replace("NA", '"NA'), {}, "Line 3 .* unmatched quote"),
        (CLEAN.replace("Age", "Fuel"), {}, "'Fuel' appears more than once"),
        (CLEAN.splitlines()[0], {}, "no rows"),
        ("", {}, "is empty"),
        (bytes(range(256)), {}, "not a text file"),
        (CLEAN.replace("None", "x" * 100_001), {}, "100,000 characters"),
        (",".join(["N", *map(str, range(2000))]), {}, "2,000 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_limits_on_levels_and_workbooks(tmp_path, monkeypatch):
    monkeypatch.setattr(_features, "MOST_LEVELS", 2)
    with pytest.raises(ValueError, match="'Zone' has more than 2 levels"):
        read(tmp_path, CLEAN)
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1048576"] = "N"
    workbook.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="50,000,000 cells"):
        fsk.read_portfolio(tmp_path / "far.xlsx", count="N")
    monkeypatch.setattr(_limits, "LARGEST_UNPACKED", 1000)
    with pytest.raises(ValueError, match="Unpacked"):
        fsk.read_portfolio(tmp_path / "far.xlsx", count="N")


def test_dropped_rows_are_written_with_their_lines(tmp_path):
    book = read(tmp_path, CLEAN.replace("12000", "-5"), drop_invalid=tmp_path / "bad.csv")
    assert list(book.X.index) == [2, 3, 5]
    assert "1 impossible row." in book.notes[-1]
    rejected = pd.read_csv(tmp_path / "bad.csv", dtype=str).iloc[0]
    assert (rejected.line, rejected.Zone, rejected.Paid) == ("4", "007", "-5")


def test_identifiers_dates_and_leaks_are_pointed_out(book, tmp_path):
    table = book.X[["power", "density"]].assign(
        IDpol=book.X.index // 4 + 1000,
        Plate=[f"AB-{i}" for i in book.X.index],
        Start="31/01/2024",
        N=book.y["count"],
        Average=book.y.amount / book.y["count"],
    )
    result = read(tmp_path, table.to_csv(), amount=None, exposure=None)
    assert list(result.X) == ["power", "density"]
    assert [note.split(".")[0] for note in result.notes[1:]] == [
        "Columns of dates are not used as features: Start",
        "Columns of identifiers are not used as features: IDpol, Plate",
        "Column 'Average' gives away which policies had a claim",
    ]


def test_a_claim_file_is_joined_and_its_disagreements_reported(tmp_path):
    policies = "Id,Age,N\n001,30,2\n002,40,1\n100000,50,1\n"
    claims, options = tmp_path / "claims.csv", {"exposure": None, "id": "id"}
    claims.write_text("ID;Paid\n1;10,5\n1;20\n1e+05;7\n9;99\n")
    book = read(tmp_path, policies, claims=claims, **options)
    assert book.y.to_numpy().tolist() == [[2, 30.5], [0, 0], [1, 7]]
    assert "match no policy are left out: 1 claim (99 in total), on line 5" in book.notes[1]
    assert "For 1 policy, column 'N' differs" in book.notes[2]
    with pytest.raises(ValueError, match="'Id' must differ between policies"):
        read(tmp_path, policies + "001,35,0\n", claims=claims, **options)
    claims.write_text("ID,Paid\n1,-4\n")
    with pytest.raises(ValueError, match=r"negative or text on line 2 of .*claims"):
        read(tmp_path, policies, claims=claims, **options)


@pytest.mark.parametrize("kind", ["glm", "gbm", "neurfs", "fused"])
def test_a_factor_with_twenty_thousand_levels(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"postcode": np.tile(np.arange(20_000), 2).astype(str)})
    count = rng.poisson(0.1, len(X))
    model = quick_model(kind, **({"epochs": 2} if kind == "fused" else {})).fit(X, count)
    assert np.quantile(model.predict(X), [0.01, 0.99]) == pytest.approx(0.1, rel=0.25)
