import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.files.tables import _delimited, _layout, _limits, _r_and_sas
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing import _table_writer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POLICIES = """Policy,Year,From,To,Born,Fuel
A,2022,2022-03-15,2023-03-15,1990-03-16,diesel
A,2023,2023-03-15,2024-03-15,1990-03-16,diesel
B,2022,2022-01-01,2022-07-01,1980-01-01,petrol
C,2023,2023-01-01,2024-01-01,,petrol
"""
CLAIMS = """Policy,Claim,Day,Peril,Paid
A,1,14/03/2023,crash,1000
A,1,20/04/2023,crash,-300
A,2,15/03/2023,crash,50
A,3,01/06/2023,glass,70
B,4,01/02/2022,crash,-20
B,5,01/09/2022,crash,400
Z,6,01/02/2022,crash,9
"""
DATED = {"id": "Policy", "claim_id": "Claim", "claim_date": "Day", "start": "From", "end": "To"}
ROLES = {"count": "N", "amount": "Paid", "exposure": "Years"}


def joined(tmp_path, policies=POLICIES, claims=CLAIMS, **options):
    (tmp_path / "p.csv").write_text(policies)
    (tmp_path / "c.csv").write_text(claims)
    book = fsk.read_portfolio(
        tmp_path / "p.csv", claims=tmp_path / "c.csv", amount="Paid", **options
    )
    assert_adds_up(book)
    return book


def assert_adds_up(book):
    totals = [len(book), book.exposure.sum(), *book.y.sum()]
    assert_allclose(book.reconciliation.iloc[:-1].sum(), totals, atol=1e-6)
    assert_allclose(book.reconciliation.iloc[-1], totals)


def table(rows=600):
    rng = np.random.default_rng(0)
    years = rng.uniform(0.3, 1, rows).round(2)
    count = rng.poisson(0.5 * years)
    paid = (count * rng.uniform(500, 1500, rows)).round(2)
    fuel, age = rng.choice(["Diésel", "petrol"], rows), rng.integers(18, 80, rows)
    return pd.DataFrame({"Fuel": fuel, "Age": age, "Years": years, "N": count, "Paid": paid})


def read(tmp_path, frame, **options):
    frame.to_csv(tmp_path / "p.csv", index=False)
    return fsk.read_portfolio(tmp_path / "p.csv", **(ROLES | options))


def test_payments_are_netted_placed_by_date_and_accounted_for(tmp_path):
    book = joined(tmp_path, **DATED, where={"Peril": "crash"}, negative="zero", age="Born")
    assert book.y.to_numpy().tolist() == [[1, 700], [1, 50], [1, 0], [0, 0]]
    assert book.claims.to_numpy().tolist() == [[0, 700], [1, 50], [2, 0]]
    assert_allclose(book.exposure * 365.25, [365, 366, 181, 365])
    assert_allclose(book.X.Born_age, [31, 32, 42, np.nan])
    assert book.reconciliation.claims.tolist() == [7, -1, -1, -1, -1, 0, 3]
    assert book.reconciliation.amount.tolist() == [1209, -70, -9, 0, -400, 20, 750]
    assert book.take([2, 0, 0]).claims.sort_values("policy").amount.tolist() == [0, 700, 700]


def test_a_negative_claim_is_refused_or_removed(tmp_path):
    with pytest.raises(ValueError, match=r"(?s)line 6 of.*--negative"):
        joined(tmp_path, **DATED)
    assert joined(tmp_path, **DATED, negative="drop").y["count"].tolist() == [1, 2, 0, 0]


@pytest.mark.parametrize("key", [{"id": ["Policy", "Year"]}, {"id": "Policy", "period": "Year"}])
def test_claims_are_placed_in_their_year(tmp_path, key):
    book = joined(tmp_path, **key, claim_date="Day", negative="zero", where=["Year=2023", "Paid>0"])
    assert book.y.to_numpy().tolist() == [[3, 1120], [0, 0]]
    assert fsk.Constant().fit(book).reading_["where"] == ["Paid>0"]


def test_a_key_of_two_columns(tmp_path):
    claims = "Year,Policy,Paid\n2023,A,5\n2022,B,7\n"
    assert joined(tmp_path, claims=claims, id=["Policy", "Year"]).y.amount.tolist() == [0, 5, 7, 0]


def test_a_day_and_a_month_are_never_guessed(tmp_path):
    claims = "Policy,Claim,Day,Paid\nB,1,02/09/2022,5\nC,2,01/01/2023,7\n"
    with pytest.raises(ValueError, match=r"'02/09/2022'.*--date-order"):
        joined(tmp_path, claims=claims, **DATED)
    found = [joined(tmp_path, claims=claims, **DATED, date_order=order) for order in ("mdy", "dmy")]
    assert [book.y.amount.sum() for book in found] == [12, 7]


def test_a_year_to_its_last_day_is_a_whole_year(tmp_path):
    frame = table(5).assign(From="1 janv. 2023", To="31DEC2023")
    book = read(tmp_path, frame, exposure=None, start="From", end="To")
    assert_allclose(book.exposure, 365 / 365.25)


def test_units_and_averages(tmp_path):
    frame = table()
    given = frame.assign(Years=frame.Years * 12, Paid=frame.Paid / frame.N)
    book = read(tmp_path, given, amount=None, average="Paid", exposure_unit="months")
    assert_allclose(np.column_stack([book.exposure, book.y]), frame[["Years", "N", "Paid"]])


def test_dropping_is_refused_when_it_would_take_many_claims(tmp_path):
    frame = table(2000)
    frame.loc[frame.index[frame.N > 1][:30], "Paid"] = -1
    with pytest.raises(ValueError, match=r"--negative.*of the claims: too much"):
        read(tmp_path, frame, drop_invalid=tmp_path / "bad.csv")
    assert not (tmp_path / "bad.csv").exists()
    assert_adds_up(read(tmp_path, frame[:100], drop_invalid=tmp_path / "bad.csv"))
    assert_adds_up(read(tmp_path, frame, negative="drop"))


def test_large_losses_are_capped_claim_by_claim():
    claims = pd.DataFrame({"policy": [0, 0, 1, 1], "amount": [1000, 0, 100, 100]})
    book = fsk.Portfolio({"zone": ["a", "b"]}, [[2, 1000], [2, 200]], claims=claims)
    each, average = (
        fsk.GLM(large_loss=600).fit(*arguments).predict(book.X)
        for arguments in ([book], [book.X, book.y])
    )
    assert_allclose([each, average], [[900, 300], [1000, 200]], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "flag"),
    [
        (lambda t: t, {}, None),
        (lambda t: t.assign(Age=np.where(t.Age < 26, "18 bis 25", "26 tot 80")), {}, None),
        (lambda t: t.assign(Years=(t.Years * 365).round()), {}, "--exposure-unit days"),
        (lambda t: t.assign(Years=np.ceil(t.Years * 12)), {}, "--exposure-unit months"),
        (lambda t: t, {"exposure": None}, "--exposure Years"),
        (lambda t: t.assign(Contract=[f"C{int(i * 0.9)}" for i in t.index]), {}, "--group"),
        (lambda t: t.assign(Zone=t.Age % 7), {}, "--categorical"),
        (
            lambda t: t.assign(
                Use=t.Age % 7,
                N=t.N * (1 + 4 * (t.Age % 7 % 2)),
                Paid=t.Paid * (1 + 4 * (t.Age % 7 % 2)),
            ),
            {},
            "--categorical",
        ),
        (lambda t: t.assign(Paid=t.Paid / t.N), {}, "--average"),
        (lambda t: t.assign(Fault=(t.N > 0) | (t.Age > 65)), {}, "--exclude"),
        (lambda t: t.assign(NetPremium=t.Years * 300.5), {}, "--premium"),
    ],
)
def test_a_likely_mistake_gets_one_warning_with_its_flag(tmp_path, change, options, flag):
    notes = read(tmp_path, change(table()), **options).notes[1:]
    assert [flag in note for note in notes] == [True] * bool(flag)


@pytest.mark.parametrize("label", ["", "Gesamtergebnis", "合計"])
@pytest.mark.parametrize("cells", [100, 500_000])
def test_a_totals_line_is_known_by_its_numbers(tmp_path, monkeypatch, label, cells):
    monkeypatch.setattr(_layout, "CELLS_PER_CHUNK", cells)
    frame = table()
    totals = frame.sum().to_frame().T.assign(Fuel=label, Age=40)
    for parts in ([frame, totals], [totals, frame]):
        assert read(tmp_path, pd.concat(parts)).y["count"].tolist() == frame.N.tolist()
    assert len(read(tmp_path, pd.concat([frame, totals.assign(Years=90, N=40, Paid=9e4)]))) == 601


@pytest.mark.parametrize("suffix", ["csv.gz", "zip", "xpt", "xlsx"])
def test_packed_and_sas_files(tmp_path, monkeypatch, suffix):
    frame, path = table(), tmp_path / f"p.{suffix}"
    if suffix == "xpt":
        pyreadstat.write_xport(frame, str(path))
    elif suffix == "zip":
        frame.to_csv(path, index=False)
    else:
        _table_writer.write_table([frame[:100], frame[100:]], path)
    book = fsk.read_portfolio(path, **ROLES)
    assert book.X.astype(object).to_numpy().tolist() == frame[["Fuel", "Age"]].to_numpy().tolist()
    assert_allclose(book.y, frame[["N", "Paid"]])
    if suffix != "xpt":
        monkeypatch.setattr(_limits, "LARGEST_UNPACKED", 1000)
        with pytest.raises(ValueError, match="Unpacked"):
            fsk.read_portfolio(path, **ROLES)


def test_damaged_and_crowded_archives(tmp_path):
    (tmp_path / "p.gz").write_bytes(gzip.compress(table().to_csv().encode())[:500])
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("a.csv", "N\n1")
        archive.writestr("b.csv", "N\n1")
    for name, message in (("p.gz", "cannot be unpacked"), ("p.zip", "must hold one file")):
        with pytest.raises(ValueError, match=message):
            fsk.read_portfolio(tmp_path / name, count="N")


def test_a_workbook_keeps_its_integers_and_shows_its_errors(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [["Ref", "Age", "N"], [100234, "#DIV/0!", 1], *([[100235, 40, 0]] * 3)]:
        workbook.active.append(row)
    workbook.save(path := tmp_path / "p.xlsx")
    _table_writer.write_table(TableFile(path, ["N"]).chunks(), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "100234,#DIV/0!,1"
    with pytest.raises(ValueError, match="#DIV/0!"):
        fsk.read_portfolio(path, count="N")


def test_the_classes_of_r():
    assert str(_r_and_sas._dates(np.array([19723.0]), {})[0]).startswith("2024-01-01")
    midnight = _r_and_sas._times(
        np.array([1704063600.0, np.nan]), {"tzone": np.array(["Europe/Paris"])}
    )
    assert [str(moment)[:10] for moment in midnight] == ["2024-01-01", "NaT"]
    doubles = np.array([2**53 + 1, -(2**63)]).view("float64")
    assert _r_and_sas._long_integers(doubles, {}).tolist() == [2**53 + 1, pd.NA]


def test_a_stray_byte_spoils_nothing_else(tmp_path):
    content = table().to_csv(index=False).encode().replace("é".encode(), b"\xe9", 1)
    (tmp_path / "p.csv").write_bytes(content)
    book = fsk.read_portfolio(tmp_path / "p.csv", **ROLES)
    assert set(book.X.Fuel) == {"Diésel", "petrol"}
    assert "stray bytes on 1 of its lines" in book.notes[1]


def test_a_repeated_heading_matters_only_if_it_is_used(tmp_path):
    frame = table().assign(a="x", b="y").rename(columns={"a": "Note", "b": "Note"})
    for options in ({"exclude": "Note"}, {"exclude": "no*"}, {"features": ["Fuel", "Age"]}):
        assert list(read(tmp_path, frame, **options).X) == ["Fuel", "Age"]


def test_a_short_write_loses_nothing():
    class Trickle(io.BytesIO):
        def write(self, data):
            return super().write(data[:7])

    _table_writer._write_text([table()], stream := Trickle(), ";", ",")
    back = pd.read_csv(io.BytesIO(stream.getvalue()), sep=";", decimal=",")
    pd.testing.assert_frame_equal(back, table())


@given(
    st.lists(
        st.tuples(
            *[
                st.sampled_from(
                    ["", "a", " b", '"c,d"', '"e""f"', '"g\nh"', 'i"', "é ", '"j" ', "1,2", "k\r"]
                )
            ]
            * 2
        ),
        max_size=8,
    )
)
def test_arrow_reads_what_the_careful_reader_does(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("plain") / "t.csv"
    path.write_bytes("\n".join(map(",".join, [("x", "y"), ("1", "2"), *rows])).encode())

    def outcome():
        try:
            return TableFile(path, ["x"], separator=",").read().reset_index().to_numpy().tolist()
        except ValueError as error:
            return str(error)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_layout, "CELLS_PER_CHUNK", 1)
        fast = outcome()
        patch.setattr(_delimited, "plain_frames", lambda *_: [])
        assert fast == outcome()


@pytest.mark.skipif("FS_KERAS_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.long
def test_two_published_pairs_of_files():
    folder = Path(os.environ["FS_KERAS_DATA"])
    book = fsk.read_portfolio(
        folder / "pg17trainpol.rda",
        claims=folder / "pg17trainclaim.rda",
        id=["id_client", "id_vehicle"],
        amount="claim_amount",
        negative="zero",
    )
    assert (len(book), *book.y.sum().round(2)) == (100_000, 14_243, 12_370_118)
    book = fsk.read_portfolio(
        folder / "fremotor1prem0304a.rda",
        claims=folder / "fremotor1sev0304a.rda",
        id="IDpol",
        period="Year",
        claim_date="OccurDate",
        where={"Guarantee": "TPL"},
        amount="Payment",
    )
    assert_adds_up(book)
    assert book.reconciliation.claims[:2].sum() == 4202
