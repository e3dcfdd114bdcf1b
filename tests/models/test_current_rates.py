import pickle
import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.base import clone

import fs_keras as fsk
from fs_keras.models.fitting._lasso import Lasso
from fs_keras.models.fitting._relative_claims import RelativeClaims

pytestmark = pytest.mark.filterwarnings("ignore:.*no relativity changes")
REGIONS = {"north": 1.0, "south": 1.2, "east": 0.9, "west": 1.1}
TYPED = """factor,level,from,relativity
base rate,,,400
age,,18,1.8
age,,25,1.2
age,,40,1
region,north,,1
region,south,,1.2
region,east,,0.9
region,west,,1.1
"""


def price_of(X):
    return 400 * np.select([X.age < 25, X.age < 40], [1.8, 1.2], 1) * X.region.map(REGIONS)


@cache
def book(fault=None, rows=30_000):
    """Claims are 60% of the price, times a fault that the price does not know."""
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"age": rng.integers(18, 80, rows), "region": rng.choice([*REGIONS], rows)})
    X = X.assign(fuel=rng.choice(["diesel", "petrol"], rows), year=rng.integers(2023, 2025, rows))
    X = X.assign(price=price_of(X))
    wrong = {
        "east": np.where(X.region == "east", 4 / 3, 1),
        "old": np.where(X.age >= 60, 1.5, 1),
        "pair": np.where((X.age < 45) == (X.fuel == "diesel"), 1.3, 0.7),
        "many": np.exp((X.age - 50) / 50 + 0.4 * (X.fuel == "diesel") - 0.4 * (X.region == "west")),
        "year": np.where(X.year == 2024, 1.4, 1),
    }.get(fault, 1)
    years, size = rng.uniform(0.5, 1, rows), np.where(X.region == "south", 1200, 800)
    count = rng.poisson(0.6 * X.price * wrong * years / size)
    return fsk.Portfolio(X, np.c_[count, rng.gamma(2 * count, size / 2)], years, current="price")


@pytest.fixture
def typed(tmp_path):
    (tmp_path / "rates.csv").write_text(TYPED)
    return fsk.read_tariff(tmp_path / "rates.csv")


def revised(current="price", fault=None, **settings):
    return fsk.Tariff(current=current, random_state=0, **settings).fit(book(fault))


def changes(model, X):
    return model.predict(X) / model.loss_ratio_ / price_of(X).to_numpy()


def every_policy():
    cells = product(range(10, 100), [*REGIONS], ["diesel", "petrol"], [2023, 2024])
    X = pd.DataFrame(cells, columns=["age", "region", "fuel", "year"])
    return X.assign(price=price_of(X))


def test_the_lasso_minimises_the_penalised_deviance():
    rng = np.random.default_rng(0)
    rows = (rng.random((4000, 5)) < 0.3) * 1.0
    actual = rng.poisson(0.5 * np.exp(rows @ [0.5, -0.3, 0.12, 0, 0])) * 1.0
    claims = RelativeClaims(actual, np.full(4000, actual.mean()))
    terms, trained = sparse.eye_array(5).tocsr(), np.ones((4000, 1), bool)
    lasso = Lasso(sparse.csr_array(rows), terms, np.ones(5), trained, claims.expected)
    *_, found = lasso.path(claims, claims.dispersion, [2] * 4, is_concave=False)
    bound = 2 * np.sqrt(claims.dispersion * actual.sum() * rows.var(axis=0))

    def loss(both):
        eta = rows @ (both[:5] - both[5:])
        return actual.sum() * np.log(np.exp(eta).sum()) - actual @ eta + np.tile(bound, 2) @ both

    best = optimize.minimize(loss, np.zeros(10), bounds=[(0, 2)] * 10, tol=1e-14).x
    assert_allclose(found[:, 0], best[:5] - best[5:], atol=2e-3)
    assert not found[3:].any()


def test_right_rates_stay_exactly_and_the_model_says_so(typed):
    for current in ("price", typed):
        with pytest.warns(fsk.FitWarning, match="no relativity changes"):
            model = revised(current)
        assert model.changes_.empty
        assert_allclose(changes(model, book().X), 1)
        assert model.loss_ratio_ == pytest.approx(0.6, rel=0.04)
    assert model.tables_["cost"]["age"].relativity.tolist()[:3] == [1.8, 1.2, 1]


@pytest.mark.parametrize("make", [fsk.GLM, fsk.GBM, fsk.Tariff])
def test_a_small_book_changes_nothing(make):
    small = book("many").take(slice(120))
    with pytest.warns(fsk.FitWarning, match="no relativity changes"):
        prices = make(current="price", random_state=0).fit(small).predict(small.X)
    assert np.ptp(prices / small.X.price) < 1e-9


def test_an_underpriced_level_is_corrected_and_nothing_else_moves(typed):
    for current, before in (("price", 1), (typed, 0.9)):
        line = revised(current, "east").changes_.squeeze()
        assert line.name == ("cost", "region", "east")
        assert line.current == before
        assert line.proposed / before == pytest.approx(4 / 3, abs=0.08)
        blend = line.credibility * line.indicated + (1 - line.credibility) * before
        assert 0.8 < line.credibility <= 1
        assert line.proposed == pytest.approx(blend, abs=0.02)


def test_new_bands_and_pairs_appear_where_the_claims_call_for_them(typed):
    table = revised(typed, "old").tables_["cost"]["age"]
    assert table.relativity.tolist()[:3] == [1.8, 1.2, 1]
    policies = book("old")
    totals = policies.y.assign(due=policies.X.price * policies.exposure)
    totals = totals.groupby(policies.X.age >= 60).sum()
    young, old = totals.amount / totals.due
    assert table.relativity["[60, inf)"] == pytest.approx(old / young, abs=0.04)
    assert "age × fuel" in revised(typed, "pair").tables_["cost"]
    assert "age × fuel" not in revised(typed, "pair", pairs=0).tables_["cost"]
    assert revised(typed, "many", cells=10).n_cells_["cost"] <= 10


@pytest.mark.parametrize("most", [0.02, 0.1])
@pytest.mark.filterwarnings("ignore::fs_keras.ExtrapolationWarning")
def test_max_change_holds_for_every_possible_policy_in_the_export(typed, tmp_path, most):
    policies = book("many")
    for current in ("price", typed):
        revised(current, "many", max_change=most).export(tmp_path / "new.csv")
        model = fsk.read_tariff(tmp_path / "new.csv")
        today = policies.X.price @ policies.exposure
        level = today / model.predict(policies).sum()
        moves = level * model.predict(every_policy()) / every_policy().price - 1
        assert 0.9 * most < moves.abs().max() <= most
        assert level == pytest.approx(1 / model.loss_ratio_)


def test_frequency_and_severity_share_one_bound_and_keep_their_tables():
    plain = replace(book(), X=book().X.drop(columns="price"), current=())
    old = fsk.Tariff(teacher=None, bands={"age": [25, 40]}).fit(plain)
    new = clone(fsk.Tariff(current=old, max_change=0.1, random_state=0)).fit(book("many"))
    moves = new.predict(book().X) / new.loss_ratio_ / old.predict(book().X)
    assert 0.08 < np.abs(moves - 1).max() <= 0.1
    assert all(set(old.tables_[part]) <= set(new.tables_[part]) for part in old.tables_)
    assert_allclose(new.predict(plain), new.predict_count(plain) * new.predict_severity(plain))
    merged = fsk.Tariff(current=old, target="cost", random_state=0).fit(plain)
    assert_allclose(merged.predict(plain) / merged.loss_ratio_, old.predict(plain))


def test_monotone_and_controls_hold_in_a_revision(typed):
    ages = every_policy().query("region == 'east' and fuel == 'diesel' and year == 2024")[8:70]
    assert np.diff(revised(typed, "old").predict(ages)).max() > 0
    assert np.diff(revised(typed, "old", monotone={"age": -1}).predict(ages)).max() <= 0
    model = revised(typed, "year", controls={"year": 2024}, max_change=0.05)
    assert_allclose(changes(model, book().X), 1)
    assert model.loss_ratio_ == pytest.approx(0.6 * 1.4, rel=0.05)


@pytest.mark.parametrize(
    "model",
    [
        fsk.GLM(),
        fsk.GBM(n_estimators=40, patience=None, max_depth=2),
        pytest.param(
            fsk.FusedNet(penalty=0.1, members=1, epochs=4), marks=pytest.mark.xdist_group("fused")
        ),
    ],
    ids=["glm", "gbm", "fused"],
)
def test_other_models_start_from_a_column(model, tmp_path):
    policies = book("east")
    model = clone(model).set_params(current="price", random_state=0)
    model.fit(policies.X, policies.y, policies.exposure).save(tmp_path / "model.fsk")
    moves = fsk.load_model(tmp_path / "model.fsk").predict(policies.X) / policies.X.price
    by_region = moves.groupby(policies.X.region).mean()
    east, *others = by_region / by_region.drop("east").mean()
    assert 1.15 < east < 1.4
    assert_allclose(others, 1, atol=0.04)
    assert model.predict(policies).sum() == pytest.approx(policies.y.amount.sum())


@pytest.mark.parametrize("make", [fsk.GLM, fsk.Tariff])
def test_a_revision_is_repeatable_and_prices_each_row_alone(make):
    policies = book("many", 10_000)
    model = make(current="price", random_state=0)
    prices = model.fit(policies).predict(policies.X)
    assert_allclose(clone(model).fit(policies).predict(policies.X), prices)
    assert_allclose(model.predict(policies.X[7:8], exposure=2), 2 * prices[7])
    assert model.predict(policies).sum() == pytest.approx(policies.y.amount.sum())
    with pytest.raises(ValueError, match="without `target` or `current`"):
        model.predict_count(policies)


def test_the_level_of_the_current_prices_is_ignored():
    dearer = replace(book("many"), X=book("many").X.assign(price=lambda X: 1000 * X.price))
    model = fsk.Tariff(current="price", random_state=0).fit(dearer)
    assert_allclose(model.predict(dearer), revised("price", "many").predict(book("many")), 1e-3)


def test_a_premium_is_made_annual_and_an_earned_price_is_noticed():
    policies = book("east")
    earned = policies.X.assign(price=policies.X.price * policies.exposure)
    charged = fsk.Portfolio(earned, policies.y, policies.exposure, premium="price")
    model = fsk.Tariff(current="price", random_state=0).fit(charged)
    assert_allclose(model.predict(charged), revised("price", "east").predict(policies))
    with pytest.raises(ValueError, match=r"'annual price'.*'price' over the exposure"):
        model.predict(earned)
    with pytest.warns(fsk.DataWarning, match="rises with the exposure"):
        fsk.Tariff(current="price").fit(earned, policies.y, policies.exposure)


def test_a_stated_exposure_of_one_does_not_make_a_premium_annual(command_line, tmp_path):
    frame = book().X.join(book().y)[:3000].assign(years=1)
    frame.to_csv(tmp_path / "whole.csv", index=False)
    frame.assign(years=0.5, price=frame.price / 2).to_csv(tmp_path / "half.csv", index=False)
    fit = "fit whole.csv --count count --amount amount --exposure years --premium price"
    assert command_line(f"{fit} --current price --model glm --out new.fsk")[0] == 0
    for name in ("whole", "half"):
        assert command_line(f"predict new.fsk {name}.csv --out {name}-prices.csv")[0] == 0
    whole, half = (pd.read_csv(f"{name}-prices.csv").expected_cost for name in ("whole", "half"))
    assert_allclose(half, whole / 2)


def test_placeholders_among_the_prices_are_noticed():
    X = book().X[:3000].assign(price=lambda X: X.price.mask(X.index < 3, 9999999))
    with pytest.warns(fsk.DataWarning, match="far from all other prices in 3 rows"):
        fsk.Tariff(current="price").fit(X, book().y[:3000])


@pytest.mark.parametrize("make", [fsk.GLM, fsk.Tariff])
def test_cells_are_corrected_as_their_policies_are(make):
    policies = book("east")
    keys = policies.X[["region", "fuel", "year"]].assign(young=policies.X.age < 40)
    sums = policies.y.assign(years=policies.exposure, due=policies.exposure * policies.X.price)
    cells = sums.join(keys).groupby(list(keys)).sum().reset_index()
    X = cells[list(keys)].assign(price=cells.due / cells.years)
    model = make(current="price", random_state=0).fit(X, cells[["count", "amount"]], cells.years)
    moves = (model.predict(X) / X.price).groupby(X.region).mean()
    assert moves.east / moves.drop("east").mean() == pytest.approx(4 / 3, abs=0.1)
    if make is fsk.Tariff:
        assert model.tables_["cost"]["region"].claims.sum() == policies.y["count"].sum()


def test_a_search_that_is_blocked_says_why(typed):
    with pytest.warns(fsk.FitWarning, match="`cells` has room for"):
        revised("price", "old", cells=1)
    with pytest.warns(fsk.FitWarning, match="under 10 `groups`"):
        fsk.Tariff(current=typed).fit(book("old"), groups=book().X.year)


def test_min_share_leaves_no_small_cell_behind():
    policies = book("east")
    is_small = (policies.X.region == "east") & (policies.X.age > 60)
    kind = np.where(is_small, "small", policies.X.fuel)
    y = policies.y.mul(1 + is_small, axis=0)
    model = fsk.Tariff(current="price", min_share=0.1, random_state=0)
    model.fit(policies.X[["price"]].assign(kind=kind), y, policies.exposure)
    shares = [t.exposure[:-1].min() / t.exposure.sum() for t in model.tables_["cost"].values()]
    assert min(shares, default=1) >= 0.1


def test_a_trend_is_said_to_be_net_of_the_prices():
    later = replace(book("year"), period=book("year").X.year)
    assert "net of changes in current prices" in " ".join(str(fsk.review(revised(), later)).split())


def test_a_review_against_other_prices_says_so_and_shows_no_bounds():
    later = book("many", 10_000)
    later = replace(later, premium=(later.X.price + 300) * later.exposure)
    with pytest.warns(fsk.DataWarning, match="started from other prices"):
        assert fsk.review(revised("price", "many"), later).bounds.empty


def test_a_portfolios_prices_are_no_feature_of_other_models():
    assert "price" not in fsk.GLM().fit(book()).feature_names_in_


def test_a_typed_tariff_prices_as_by_hand(typed, tmp_path):
    assert_allclose(typed.predict(every_policy()), every_policy().price)
    with pytest.warns(fsk.ExtrapolationWarning, match="blank"):
        assert typed.predict({"age": [np.nan], "region": ["south"]}) == pytest.approx(480)
    lines = pd.read_csv(tmp_path / "rates.csv")
    cells = product([None, 30], ["diesel", "petrol"])
    pair = [{"factor": "age", "from": a, "factor_2": "fuel", "level_2": f} for a, f in cells]
    lines = pd.concat([lines, pd.DataFrame(pair).assign(relativity=[1.5, 1, 1, 0.5])])
    lines.rename(columns=str.title).to_excel(tmp_path / "rates.xlsx", index=False)
    lines.to_csv(tmp_path / "french.csv", index=False, sep=";", decimal=",")
    X = {"age": [20, 50], "region": ["east", "west"], "fuel": ["diesel", "petrol"]}
    for name in ("rates.xlsx", "french.csv"):
        prices = fsk.read_tariff(tmp_path / name).predict(X)
        assert_allclose(prices, [400 * 1.8 * 0.9 * 1.5, 400 * 1.1 * 0.5])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("base rate,,,400\n", "", "needs a line with 'base rate'"),
        ("age,,25,1.2", "age,,40,1.2", "second relativity"),
        ("age,,25,1.2", "age,25-39,,1.2", "other lines of its factor are bands"),
        ("region,east,,0.9", "region,east,,+10%", "is a loading"),
        ("region,east,,0.9", "region,east,,", "must hold a number"),
        ("region,east,,0.9", "region,south,,0.9", "second relativity"),
    ],
)
def test_a_mistyped_tariff_is_refused(tmp_path, old, new, message):
    (tmp_path / "rates.csv").write_text(TYPED.replace(old, new))
    with pytest.raises(ValueError, match=message):
        fsk.read_tariff(tmp_path / "rates.csv")


def test_levels_on_one_side_only_keep_their_prices(typed):
    policies = book()
    moved = replace(policies, X=policies.X.replace({"region": {"west": "island"}}))
    with pytest.warns(fsk.DataWarning, match="'island'"):
        table = fsk.Tariff(current=typed, random_state=0).fit(moved).tables_["cost"]["region"]
    assert table.relativity["west"] == 1.1
    assert table.current["island"] == pytest.approx(np.prod([*REGIONS.values()]) ** 0.25)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fsk.Tariff(max_change=0.1), "needs the `current`"),
        (fsk.Tariff(current="rates.xlsx"), "read_tariff"),
        (fsk.Tariff(current="price", require_pairs=[("age", "fuel")]), "table of ones"),
        (fsk.Tariff(current=fsk.Tariff()), "fitted Tariff"),
        (fsk.GLM(current=np.ones(3)), "must name a column"),
        (fsk.GLM(current="price", fixed="age"), "leave `fixed` out"),
        (fsk.GLM(current="price", tail="pareto"), "With `current` prices"),
        (fsk.GLM(current={"glass": "price"}), "ByPeril"),
        (fsk.Tariff(teacher=fsk.GLM(current="price")), "Set `current` on the Tariff"),
    ],
)
def test_what_cannot_be_honoured_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(book())


def test_the_workbook_and_the_review_show_the_changes(typed, tmp_path):
    model = pickle.loads(pickle.dumps(revised(typed, "many")))
    model.export(tmp_path / "new.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "new.xlsx")["C region"]
    headings = [cell.value for cell in sheet[4]][2:6]
    assert headings == ["Relativity", "Current", "Indicated", "Credibility"]
    with warnings.catch_warnings(action="error", category=fsk.PricingWarning):
        again = fsk.read_tariff(tmp_path / "new.xlsx")
    assert_allclose(again.changes_.iloc[:, :4], model.changes_.iloc[:, :4])
    result = fsk.review(model, later := book("many", 10_000))
    assert_allclose(result.prices.current, later.X.price * later.exposure)
    bounds = result.bounds
    assert (bounds.mean_change < bounds.index).all()
    assert bounds.gain.iloc[-1] > 3 * bounds.gain.iloc[0] > 0
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "indicated and proposed" in page
    assert "Accuracy against dislocation" in page


@cache
def two_perils():
    """The price of glass marks its cover too, and its loss ratio is the higher one."""
    first, rng = book("many"), np.random.default_rng(5)
    glass = np.where(rng.random(len(first)) < 0.5, 60.0, 0)
    count = rng.poisson(glass * first.exposure / 300 * np.where(first.X.fuel == "diesel", 1.5, 1))
    perils = {"main": first.y, "glass": np.c_[count, rng.gamma(4 * count, 75)]}
    return first.X.assign(glass=glass), perils, first.exposure


@pytest.mark.long
def test_each_peril_starts_from_its_own_price_and_the_total_is_bounded(tmp_path):
    (X, perils, years), current = two_perils(), {"main": "price", "glass": "glass"}
    model = fsk.ByPeril(fsk.Tariff(current=current), covered={"glass": "glass"}, random_state=0)
    model.fit(X, perils, years)
    assert list(model.estimators_["glass"].tables_["cost"]) == ["fuel"]
    assert_allclose(model.predict_perils(X, years).glass.sum(), perils["glass"][:, 1].sum())
    with pytest.warns(fsk.SettingWarning, match="today's shares"):
        model.set_params(estimator__max_change=0.1).fit(X, perils, years)
    today, new = (X.price + X.glass) * years, model.predict(X, years)
    assert 0.09 < np.abs(new / new.sum() * today.sum() / today - 1).max() <= 0.1
    for name, options in (("tariff.sql", {"dialect": "sqlite"}), ("tariff.csv", {})):
        model.export(tmp_path / name, **options)
        assert fsk.verify_export(tmp_path / name, model, X[:200])
    model.export(tmp_path / "tariff.xlsx")
    with warnings.catch_warnings(action="error", category=fsk.PricingWarning):
        assert_allclose(fsk.read_tariff(tmp_path / "tariff.xlsx").predict(X, years), new)
    again = fsk.ByPeril(fsk.Tariff(current="price", max_change=0.1))
    with pytest.raises(ValueError, match="rates of its own"):
        again.fit(X, perils, years)


def test_a_covers_flag_is_never_taken_for_a_price():
    X, perils, years = two_perils()
    flags = fsk.Portfolio(X, None, years, perils=perils, covered={"glass": "glass"})
    with pytest.raises(ValueError, match="holds True and False"):
        fsk.ByPeril(fsk.GLM(current={"main": "price", "glass": "glass"})).fit(flags)


@pytest.mark.long
def test_the_commands_go_from_a_template_or_a_column_to_a_review(command_line, tmp_path):
    policies = book("east").take(slice(15_000))
    frame = policies.X.join(policies.y).assign(years=policies.exposure)
    frame.to_csv(tmp_path / "book.csv", index=False)
    assert command_line("template rates.xlsx")[0] == 0
    example = fsk.read_tariff(tmp_path / "rates.xlsx")
    assert example.predict({"driver_age": [30], "fuel": ["diesel"]}) == pytest.approx(528)
    assert command_line("template rates.xlsx")[0] != 0
    (tmp_path / "rates.csv").write_text(TYPED)
    fit = "fit book.csv --count count --amount amount --exposure years --out new.fsk --current"
    for current in ("rates.csv --exclude price", "price"):
        assert command_line(f"{fit} {current} --model tariff")[0] == 0
        assert fsk.load_model(tmp_path / "new.fsk").changes_.index[0][2] == "east"
    assert "than the current price does" in command_line("review new.fsk book.csv")[1]
    assert command_line("predict new.fsk book.csv --out prices.csv")[0] == 0
    expected = fsk.load_model(tmp_path / "new.fsk").predict(policies)
    assert_allclose(pd.read_csv(tmp_path / "prices.csv").expected_cost, expected)
    assert command_line(f"{fit} rates.csv --model glm")[0] != 0
    frame.assign(n=frame["count"], paid=frame.amount / 2).to_csv("perils.csv", index=False)
    perils = "fit perils.csv --perils a=count:amount,b=n:paid --exposure years --model glm"
    assert command_line(f"{perils} --current a=price,b= --out new.fsk")[0] == 0
    assert [m.current for m in fsk.load_model("new.fsk").estimators_.values()] == ["price", None]
