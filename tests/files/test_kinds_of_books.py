"""Files of amounts alone or of several perils, and advice that must work when it is followed."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fs_keras as fsk
from fs_keras.cli._commands import app


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(rows=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"Area": rng.choice([*"ab"], rows), "Age": rng.integers(18, 80, rows)})
    for cover, size in (("glass", 200), ("theft", 2000)):
        data[f"num_{cover}"] = count = rng.poisson(0.3, rows)
        data[f"amt_{cover}"] = rng.gamma(2 * count, size).round(2)
    return data


def one_cover(**extra):
    data = table().drop(columns=["num_theft", "amt_theft"])
    return data.rename(columns={"num_glass": "N", "amt_glass": "Paid"}).assign(**extra)


def read(data, lines=None, **options):
    """Return the portfolio, and all its warnings as one text."""
    data.to_csv("p.csv", index=False)
    if lines is not None:
        pd.DataFrame(lines).to_csv("c.csv", index=False)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        book = fsk.read_portfolio(
            "p.csv", **options, **({} if lines is None else {"claims": "c.csv"})
        )
    return book, " ".join(str(warning.message) for warning in told)


def run(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize(("target", "other"), [("cost", "severity"), ("severity", "cost")])
def test_a_file_without_counts_says_what_it_took_and_can_be_told(target, other):
    data = one_cover().drop(columns="N")
    data = data if target == "cost" else data[data.Paid > 0]
    book, told = read(data, amount="Paid")
    assert book.target == target
    assert f"set --target {other}" in told
    book, told = read(data, amount="Paid", target=other)
    assert (book.target, told, book.reconciliation.amount["Kept"]) == (
        other,
        "",
        pytest.approx(data.Paid.sum()),
    )
    run("fit p.csv --amount Paid --model constant --out m.fsk")
    run("predict m.fsk p.csv --out prices.csv")
    assert pd.read_csv("prices.csv").iloc[0, 3:].to_dict() == {
        f"expected_{target}": pytest.approx(data.Paid.mean())
    }
    run(f"fit p.csv --amount Paid --model glm --set target={other} --out m.fsk")
    assert other.upper() in run("show m.fsk")


def test_perils_from_columns_go_through_every_command():
    data = table().assign(Plan=["Full", "Basic", "Plus"] * 200)
    options = {"perils": {c: (f"num_{c}", f"amt_{c}") for c in ("glass", "theft")}}
    book, told = read(data, **options, covered={"theft": "Plan=Full,Plus"})
    lost = data[data.Plan == "Basic"][["num_theft", "amt_theft"]].sum()
    assert list(book.X) == ["Area", "Age", "Plan", "theft_covered"]
    assert "without that cover" in told
    assert book.reconciliation.loc["Claims without the peril's cover"].tolist()[
        2:
    ] == pytest.approx(-lost)
    assert book.y.amount.sum() == pytest.approx(
        data.filter(like="amt").sum().sum() - lost.amt_theft
    )
    perils = "--perils glass=num_glass:amt_glass,theft=num_theft:amt_theft"
    run(
        f"fit p.csv {perils} --covered theft=Plan=Full,Plus --model tariff --set teacher=None "
        "--out m.fsk"
    )
    run("export m.fsk --out t.csv --verify p.csv")
    run("predict t.csv p.csv --out prices.csv")
    prices = pd.read_csv("prices.csv")
    assert (prices.expected_cost_theft > 0).equals(data.Plan != "Basic")
    np.testing.assert_allclose(prices.expected_cost, fsk.load_model("m.fsk").predict(book))
    assert fsk.read_portfolio("p.csv", **fsk.read_tariff("t.csv").reading_).y.equals(book.y)
    assert "relativity_Age" in run("explain m.fsk p.csv --peril theft")
    assert "glm by peril" in run(f"compare p.csv {perils} --models glm --no-report")


def test_a_perils_lone_column_is_told_by_its_values():
    for prefix, column in (("num", "count"), ("amt", "amount")):
        data = table().filter(regex=f"Area|{prefix}")
        book, told = read(data, perils={cover: f"{prefix}_{cover}" for cover in ("glass", "theft")})
        assert list(book.y) == [column]
        advised = re.search(r"as in (\S+)\.", told)[1]
        assert list(read(data, perils=[advised], exclude=["*theft"])[0].y) == [column]


def test_perils_from_a_claim_file_are_netted_within_each_peril():
    data = pd.DataFrame({"Pol": [1, 2, 7], "Age": [30, 40, 50], "PremFire": [9.5, 0, None]})
    lines = {"Pol": [1, 1, 1, 2, 2], "Claim": [*"AAABC"], "Paid": [100, 900, -400, 50, 70]}
    lines["Kind"] = ["Glass", "Fire", "Fire", "Fire", "glass"]
    options = {"id": "Pol", "claim_id": "Claim", "amount": "Paid", "peril": "Kind"}
    book, told = read(data, lines, **options, covered={"Fire": "PremFire"})
    assert [y.amount.tolist() for y in book.perils.values()] == [[500, 0, 0], [100, 70, 0]]
    assert book.reconciliation.amount["Claims without the peril's cover"] == -50
    assert book.peril("Fire").claims.amount.tolist() == [500]
    assert "taken to be the same" in told


def test_where_tests_the_amount_of_a_whole_claim():
    data = pd.DataFrame({"Pol": [1, 2], "Age": [30, 40]})
    lines = {
        "Pol": [1, 1, 2, 2],
        "Claim": [*"AABB"],
        "Paid": [1000, -400, 500, -500],
        "Type": [*"xyxx"],
    }
    options = {"id": "Pol", "claim_id": "Claim", "amount": "Paid"}
    assert read(data, lines, **options, where="Paid>0")[0].y.to_numpy().tolist() == [
        [1, 600],
        [0, 0],
    ]
    assert "only some payment lines" in read(data, lines, **options, where="Type=x")[1]


def test_only_a_claims_own_number_is_advised_for_netting():
    data, who = pd.DataFrame({"Pol": range(9), "Age": 30}), [1, 1, 2, 3]
    lines = {"Pol": who, "client_id": [f"K{n}" for n in who], "Paid": [1, 2, 3, 4]}
    assert "--claim-id" not in read(data, lines, id="Pol", amount="Paid")[1]
    assert "--claim-id ClaimNo" in read(data, lines | {"ClaimNo": who}, id="Pol", amount="Paid")[1]


@pytest.mark.parametrize(
    ("data", "options", "left_out"),
    [
        (one_cover(Sev=lambda d: d.Paid / d.N), {"count": "N"}, ["Sev"]),
        (one_cover(Log=lambda d: np.log1p(d.Paid)).query("N > 0").drop(columns="N"), {}, ["Log"]),
        (one_cover(), {}, ["N"]),
        (
            table()
            .rename(columns={"amt_glass": "Paid"})
            .drop(columns="amt_theft")
            .assign(Paid_theft=table().amt_theft),
            {"count": "num_glass"},
            [],
        ),
        (table(), {"count": "num_glass", "amount": "amt_glass"}, ["num_theft", "amt_theft"]),
    ],
)
def test_an_outcome_is_no_feature_in_silence(data, options, left_out):
    options = {"amount": "Paid"} | options
    book, told = read(data, **options)
    assert all(name not in book.X and f"'{name}'" in told for name in left_out)
    assert all(f"'{name}'" in told for name in book.X if name not in ("Area", "Age", "num_theft"))
    assert list(read(data, **options, features=["Age", *left_out])[0].X) == ["Age", *left_out]


def test_features_that_only_resemble_outcomes_are_quiet():
    rng = np.random.default_rng(1)
    data = one_cover(num_doors=rng.integers(2, 6, 600), PriorClaims=rng.poisson(0.2, 600))
    data = data.assign(SumInsured=rng.gamma(9, 900, 600).round(), N=data.N.clip(upper=1))
    book, told = read(data.assign(Paid=data.N * data.SumInsured), count="N", amount="Paid")
    assert (told, book.X.shape[1]) == ("", 5)


def test_a_file_of_costs_given_as_its_own_claims_gets_advice_that_works():
    data = one_cover(Ref=range(600)).drop(columns="N")
    told = read(data, data, id="Ref", amount="Paid")[1]
    book = read(data, data, id="Ref", amount="Paid", where=re.search('--where "(.*?)"', told)[1])[0]
    assert (book.y["count"].sum(), list(book.X)) == (np.sum(data.Paid > 0), ["Area", "Age"])


def test_yes_and_no_are_counts():
    book, told = read(one_cover(N=lambda d: np.where(d.N, "Yes", "no")), count="N", amount="Paid")
    assert book.y["count"].equals((book.y.amount > 0).astype(int))
    assert "one claim" in told


def test_a_blank_end_date_is_a_policy_in_force():
    data = pd.DataFrame({"From": ["2023-01-01", "2023-07-01", "2024-01-01"], "N": [1, 0, 1]})
    data["To"], options = (
        ["2024-01-01", None, "2025-01-01"],
        {"count": "N", "start": "From", "end": "To"},
    )
    book, told = read(data, **options)
    assert "until 2025-01-01" in told
    assert "--valuation-date" in told
    book, told = read(data, **options, valuation_date="2024-06-30")
    assert ((book.exposure * 365.25).round().tolist(), told) == ([365, 366, 182], "")
    assert book.reconciliation.exposure[
        "Exposure after the valuation date"
    ] * 365.25 == pytest.approx(-184)
    fsk.Constant().fit(book).save("m.fsk")
    run("predict m.fsk p.csv --out prices.csv")
    assert (
        pd.read_csv("prices.csv").expected_count.round(6).tolist()[1:]
        == [round(2 * 366 / 913, 6)] * 2
    )


def test_exposure_keeps_its_own_unit():
    data = one_cover(Size=np.linspace(1e5, 3e6, 600))
    assert "--exposure-unit payroll" in read(data, count="N", exposure="Size", amount="Paid")[1]
    book, told = read(
        data.rename(columns={"Size": "Payroll"}), count="N", exposure="Payroll", amount="Paid"
    )
    assert told == ""
    assert "payroll" in repr(book)
    assert "year" not in repr(book)
    tariff = fsk.Tariff(teacher=None).fit(book)
    for name in ("t.sql", "t.xlsx"):
        tariff.export(name)
    assert "one unit of payroll" in Path("t.sql").read_text()
    assert pd.read_excel("t.xlsx", "Base rates").Unit[0] == "claims per unit of payroll"
    with pytest.warns(fsk.DataWarning, match="model's was in payroll"):
        tariff.predict(fsk.Portfolio(book.X, book.y))
    with pytest.raises(ValueError, match="exposure is in payroll"):
        run("predict t.xlsx p.csv --exposure-unit days")
    with pytest.raises(ValueError, match="must be 'months'"):
        read(data, count="N", exposure="Size", exposure_unit="mnths")


DATED = {"From": "2024-01-01", "To": "2024-12-31"}


@pytest.mark.parametrize(
    ("data", "options", "advice", "remedy"),
    [
        (one_cover(), {}, "--amount", {"count": "N", "amount": "Paid"}),
        (
            one_cover().drop(columns="N"),
            {"count": "Paid"},
            "--amount Paid",
            {"count": None, "amount": "Paid", "target": "cost"},
        ),
        (
            one_cover(T=np.tile([365, 200, 365], 200)),
            {"exposure": "T"},
            "--exposure-unit days",
            {"exposure_unit": "days"},
        ),
        (
            one_cover(Expo=np.linspace(0.1, 1, 600)),
            {"count": "N"},
            "--exposure Expo",
            {"exposure": "Expo"},
        ),
        (
            one_cover(Zone=np.arange(600) % 5),
            {"count": "N"},
            "--categorical",
            {"categorical": "Zone"},
        ),
        (
            one_cover(Premium=np.linspace(9, 99, 600)),
            {"count": "N"},
            "--premium",
            {"premium": "Premium"},
        ),
        (
            one_cover(Paid=lambda d: d.Paid.mask(d.Paid == d.Paid.max(), -5)),
            {"count": "N"},
            "--negative zero",
            {"negative": "zero"},
        ),
        (
            one_cover(Born="1980-02-03", **DATED),
            {"count": "N", "features": ["Age", "Born"]},
            "--age.*--start",
            {"features": ["Age"], "age": "Born", "start": "From"},
        ),
        (one_cover(**DATED), {"count": "N", "end": "To"}, "--start", {"start": "From"}),
        (
            one_cover(Pol=np.arange(600) // 2),
            {"count": "N", "id": "Pol"},
            "--group Pol",
            {"group": "Pol"},
        ),
        (
            one_cover(Age=lambda d: d.Age.astype(object).mask(d.index == 7, "?x")),
            {"count": "N"},
            "--exclude",
            {"exclude": "Age"},
        ),
    ],
)
def test_following_the_advice_works(data, options, advice, remedy):
    if "exposure" in options:
        options = options | {"count": "N"}
        data = data.assign(N=data.N.clip(upper=1))
    options = options | ({"amount": "Paid"} if options.get("count") == "N" else {})
    try:
        told = read(data, **options)[1]
    except ValueError as error:
        told = str(error)
    assert re.search(advice, told)
    assert read(data, **options | remedy)[1] == ""


def test_a_covers_test_does_not_meet_a_new_value_in_silence():
    data = table().assign(Plan=["Full", "Basic"] * 300)
    book = read(data, perils="theft=num_theft:", covered="theft=Plan=Full", features=["Age"])[0]
    fsk.ByPeril(fsk.Tariff(teacher=None)).fit(book).export("t.csv")
    data.assign(Plan=["Full", "Gold"] * 300).to_csv("new.csv", index=False)
    with pytest.warns(fsk.ExtrapolationWarning, match="Plan=Gold"):
        run("predict t.csv new.csv")
    with pytest.raises(ValueError, match="Plan=Gold"):
        run("predict t.csv new.csv --strict")
    run("export t.csv --out t.sql")
    assert 'from "Plan=Full"' in Path("t.sql").read_text()


def test_choosing_rows_by_their_claims_is_pointed_out():
    data = one_cover(N=lambda d: np.where(d.N, "Y", ""))
    assert read(data, count="N", amount="Paid")[0].y["count"].sum() == np.sum(data.Paid > 0)
    assert "only policies with claims" in read(data, count="N", amount="Paid", where="N=Y")[1]
    assert "N" not in read(data, amount="Paid")[0].X


def test_undated_claims_are_not_set_against_a_cut_exposure_in_silence():
    data = pd.DataFrame({"Pol": [1, 5], **DATED})
    options = {"id": "Pol", "start": "From", "end": "To", "valuation_date": "2024-06-30"}
    lines = {"Pol": [1, 5], "Day": ["2024-02-01", "2024-11-01"]}
    assert "--claim-date" in read(data, lines, **options)[1]
    assert read(data, lines, **options, claim_date="Day")[0].y["count"].tolist() == [1, 0]
