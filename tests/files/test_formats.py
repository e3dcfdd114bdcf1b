"""Money, the dates of SAS, the accents of R, and a file whose format is not that of the last."""

import struct
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fs_keras as fsk
from fs_keras.files.tables._table_file import TableFile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
UTF8, LATIN1, ASCII = 8, 4, 64


@pytest.mark.parametrize(
    ("cell", "separator", "value"),
    [
        ("$52,881", ",", 52881),
        ("£1,200", ",", 1200),
        ("€ 3,400", ",", 3400),
        ("3,400 EUR", ",", 3400),
        ("($1,200)", ",", -1200),
        ("-$1,200", "\t", -1200),
        ("€3,40", ",", 3.4),
    ],
)
def test_money_has_thousands(tmp_path, cell, separator, value):
    (path := tmp_path / "p.csv").write_text(f'N{separator}Sum\n1{separator}"{cell}"\n', "utf-8")
    book = fsk.read_portfolio(path, count="N")
    assert (book.X.Sum.tolist(), book.notes[1:]) == ([value], ())


@pytest.mark.parametrize(
    ("formats", "stored", "value"),
    [
        (
            "DATE9. NLDATE20. EURDFDD10. DEUDFWKX. YYMMDDC10. YYQ6. E8601DA.",
            -364.5,
            date(1959, 1, 1),
        ),
        ("WORDDATE18. MONYY7. JULIAN7. WEEKV.", 379_852, date(2999, 12, 31)),
        ("DATETIME22.3 DTDATE9. NLDATM. E8601DZ. EURDFDT.", -43_200, datetime(1959, 12, 31, 12)),
        ("TIME8. HHMM. MMSS. NLTIME. E8601LZ.", 5400, time(1, 30)),
        ("TIME8.", 90_000, timedelta(hours=25)),
        ("BEST12. DOLLAR8.2 YEARGRP. 8.", 7, 7),
    ],
)
def test_the_formats_of_sas(tmp_path, formats, stored, value):
    named = {f"x{j}": name for j, name in enumerate(formats.split())}
    table = pd.DataFrame({name: [stored, np.nan] for name in named}).assign(N=[1, 0])
    pyreadstat.write_xport(table, str(path := tmp_path / "p.xpt"), variable_format=named)
    cells = TableFile(path, ["N"]).read()[list(named)]
    assert cells.iloc[0].tolist() == [value] * len(named)
    assert cells.iloc[1].isna().all()
    assert list(fsk.read_portfolio(path, count="N").X) == (list(named) if value == 7 else [])


def test_a_letter_that_sas_cut_in_half_is_dropped(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"N": [1], "Town": ["Besançon"]}), str(tmp_path / "p.xpt"))
    content = (tmp_path / "p.xpt").read_bytes().replace("çon".encode(), b"\xc3   ")
    (tmp_path / "p.xpt").write_bytes(content)
    book = fsk.read_portfolio(tmp_path / "p.xpt", count="N", encoding="utf-8")
    assert book.X.Town.tolist() == ["Besan"]


def r_file(path, encoding, mark=0, native=None):
    """Write a data frame whose text has this encoding and R's `mark` of it."""

    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def characters(text):
        raw = text.encode(encoding)
        return integers(9 | (ASCII if raw.isascii() else mark) << 12, len(raw)) + raw

    def texts(*values):
        return integers(16, len(values)) + b"".join(map(characters, values))

    def attributes(**values):
        pairs = (integers(0x402, 1) + characters(name) + v for name, v in values.items())
        return b"".join(pairs) + integers(254)

    content = b"X\n" + integers(3 if native else 2, 0x40000, 0x20300)
    content += integers(len(native)) + native.encode() if native else b""
    content += integers(0x313, 3, 13, 2, 1, 0) + texts("Köln", "Bonn") + integers(0x30D, 2, 1, 2)
    content += attributes(levels=texts("Škoda", "Citroën"), **{"class": texts("factor")})
    frame = {"class": texts("data.frame"), "row.names": integers(13, 2, -(2**31), -2)}
    path.write_bytes(content + attributes(names=texts("N", "Région", "Make"), **frame))
    return path


@pytest.mark.parametrize(
    ("written", "stated", "is_guessed"),
    [
        (("utf-8",), None, False),
        (("cp1252",), None, True),
        (("cp1250",), "cp1250", False),
        (("cp1252", LATIN1), None, False),
        (("utf-8", UTF8), "cp1250", False),
        (("cp1250", 0, "CP1250"), None, False),
        (("utf-8", 0, "ANSI_X3.4-1968"), None, False),
    ],
)
def test_the_accents_of_r(tmp_path, written, stated, is_guessed):
    book = fsk.read_portfolio(r_file(tmp_path / "p.rds", *written), count="N", encoding=stated)
    assert book.X.to_dict("list") == {"Région": ["Köln", "Bonn"], "Make": ["Škoda", "Citroën"]}
    assert ["--encoding" in note for note in book.notes[1:]] == [True] * is_guessed


def test_each_format_is_read_after_each_other(tmp_path):
    table = pd.DataFrame({"N": [1, 0], "Make": ["Škoda", "Citroën"], "Power": [1.5, 1204.0]})
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    table.to_csv(tmp_path / "c.csv", index=False, sep="\t", encoding="utf-16")
    table.to_excel(tmp_path / "d.xlsx", index=False)
    table.to_parquet(tmp_path / "e.parquet")
    pyreadstat.write_xport(table, str(tmp_path / "f.xpt"))
    paths = [*tmp_path.iterdir(), r_file(tmp_path / "g.rds", "utf-8")]
    for earlier in [fsk.read_portfolio(path, count="N").reading for path in paths]:
        for path in paths:
            cells = (file := TableFile(path, ["Make"], verbatim=True, earlier=earlier)).read()
            assert cells.Make.tolist() == ["Škoda", "Citroën"]
            if "Power" in cells:
                assert file.numbers.read({"": cells.Power})[""][0].tolist() == [1.5, 1204]
