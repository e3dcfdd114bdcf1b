"""How often the stated quantiles, intervals, p-values and alerts hold."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from study import Study

import fs_keras as fsk
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._alerts import mix_and_alerts
from fs_keras.comparison._large_losses import Capping
from fs_keras.comparison._priced_book import PricedBook
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models.core._base import fitted

study = Study("uncertainty")
MOTOR = ["fremtpl2", "bemtpl97", "ausprivauto"][study.size(0, 2) :]
BOOK, DRAWS = 10_000, study.size(400, 5)
warnings.simplefilter("ignore", UserWarning)


@cache
def portfolio(name: str) -> fsk.Portfolio:
    """Load a public portfolio once."""
    return getattr(fsk.datasets, f"load_{name}")()


@cache
def halves(name: str) -> tuple[fsk.Portfolio, fsk.Portfolio]:
    """Return a random half of a portfolio to fit, and the rest."""
    return portfolio(name).split(0.5)


@study.step
def breaches(name: str, tail: str | None, seed: int) -> list[float]:
    """Count the policies above their quantiles, and the resampled books above the value at risk."""
    (train, test), rng = portfolio(name).split(0.5, seed), np.random.default_rng(0)
    cost = fsk.GLM(tail=tail).fit(train).predict_distribution(test.X, test.exposure)
    amount, mean, levels = test.y.amount.to_numpy(), cost.mean(), np.array([0.999, 0.9999])
    above = np.sum(amount[amount > 0, None] > cost.take(amount > 0).quantile(levels), axis=0)
    # Books differ a little in their expected cost, so each is measured in units of its own.
    one = fsk.distributions.PortfolioCost(cost.take(rng.choice(len(test), BOOK)), random_state=0)
    stated = one.value_at_risk(0.995) / one.mean
    books = (rng.integers(len(test), size=BOOK) for _ in range(25 * DRAWS))
    totals = np.array([amount[rows].sum() / mean[rows].sum() for rows in books])
    over_due = above / (1 - levels) / len(test)
    return [*over_due, np.mean(totals > stated), stated / np.quantile(totals, 0.995)]


def tails(name: str, tail: str | None, seeds: Iterable[int]) -> dict[str, str]:
    """Give the mean of `breaches` over some splits, with its range."""
    forms = {
        "Above 99.9%, times the due number": "{:.2f}",
        "Above 99.99%": "{:.2f}",
        "Books above the 99.5% value at risk": "{:.1%}",
        "Stated / resampled value at risk": "{:.2f}",
    }
    runs, row = np.array([breaches(name, tail, seed) for seed in seeds]), {}
    for (label, form), outcomes in zip(forms.items(), runs.T, strict=True):
        written = f"{form} ({form} to {form})" if len(outcomes) > 1 else form
        row[label] = written.format(outcomes.mean(), outcomes.min(), outcomes.max())
    return row


@study.step
def coverage(name: str) -> dict[str, str]:
    """Draw test sets from the held-out half, and see if intervals hold that half's own value."""
    (train, test), rng = halves(name), np.random.default_rng(0)
    flat, glm = (model.fit(train) for model in (fsk.Constant(), fsk.GLM()))
    (count, amount), (claims, paid) = test.y.to_numpy().T, train.y[train.y.amount > 0].to_numpy().T
    average, ones = amount / np.maximum(count, 1), np.ones(len(test))
    prices = [model.predict(test.X, test.exposure) for model in (flat, glm)]
    counts = [model.predict_count(test.X, test.exposure) for model in (flat, glm)]
    sizes = [model.predict_severity(test.X) for model in (flat, glm)]
    capped, weight = Capping.of(paid)(amount), count * (amount > 0)
    scores = {
        "Difference in frequency": (count, counts, 1, ones),
        "Difference in severity, uncapped": (average, sizes, 2, weight),
        "Difference in severity, capped": (
            Capping.of(paid / claims, claims)(average),
            sizes,
            2,
            weight,
        ),
        "Difference in cost, uncapped": (amount, prices, 1.5, ones),
        "Difference in cost, capped": (capped, prices, 1.5, ones),
    }
    draws = [rng.integers(len(test), size=len(test) // 5) for _ in range(DRAWS)]
    held: dict[str, list] = {}
    for score, (actual, expected, power, weights) in scores.items():
        losses = [unit_deviance(np.where(weights > 0, actual, 1), mean, power) for mean in expected]
        truth = np.average(losses[0] - losses[1], weights=weights)
        for rows in (rows[weights[rows] > 0] for rows in draws):
            gap = fsk.metrics.paired_difference(losses[0][rows], losses[1][rows], weights[rows])
            held.setdefault(score, []).append(gap.low <= truth <= gap.high)
    for kind, loss in (("uncapped", amount), ("capped", capped)):
        truth, some = fsk.metrics.gini(loss, prices[1], prices[0]).index, draws[: DRAWS // 2 + 1]
        ginis = (fsk.metrics.gini(loss[r], prices[1][r], prices[0][r]) for r in some)
        held[f"Gini index, {kind}"] = [
            abs(result.index - truth) <= 1.96 * result.standard_error for result in ginis
        ]
    band = pd.qcut(prices[1] / test.exposure, 10, labels=False, duplicates="drop").to_numpy()
    for measure, actual, expected in (
        ("claims", count, counts[1]),
        ("capped cost", capped, prices[1]),
        ("cost", amount, prices[1]),
    ):
        truth = np.bincount(band, actual) / np.bincount(band, expected)
        for rows in draws:
            weights = band_experience(
                band[rows], range(len(truth)), actual[rows], expected[rows], {}
            )
            due = truth * weights.expected
            held.setdefault(f"A band's {measure}", []).extend(
                (weights.low <= due) & (due <= weights.high)
            )
    return {score: f"{np.mean(covered):.0%}" for score, covered in held.items()}


@study.step
def cells(name: str) -> str:
    """See if a cell's interval, widened by √2 for the new noise, holds the other half's claims."""
    train, test = halves(name)
    tariff = fsk.Tariff(random_state=0, **study.size({}, {"teacher": None}))
    tariff.fit(train.X, train.y["count"], train.exposure)
    before = pd.concat(
        frame.reset_index(drop=True) for frame in tariff.tables_["frequency"].values()
    )
    tariff.rebalance(test.X, test.y["count"], test.exposure)
    after = np.concatenate(
        [frame.actual_over_expected for frame in tariff.tables_["frequency"].values()]
    )
    margin, known = (before.high / before.relativity) ** np.sqrt(2), before.claims >= 10
    return f"{np.mean(((after <= margin) & (after >= 1 / margin))[known]):.0%} of {known.sum()}"


def simulated_year(rng: np.random.Generator, rise: float, spread: float) -> fsk.Portfolio:
    """Return about 2,000 claims. `rise` multiplies those of zone a, which has a third of them."""
    X = pd.DataFrame({"zone": rng.choice(list("abc"), 20_000), "age": rng.integers(18, 80, 20_000)})
    X = X.assign(fuel=rng.choice(["diesel", "petrol"], len(X)), power=rng.lognormal(4, 0.3, len(X)))
    rate = 0.1 * (0.65 + 4 * np.exp((18 - X.age) / 5)) * np.where(X.zone == "a", rise, 1)
    count = rng.poisson(rate * (rng.gamma(1 / spread, spread, len(X)) if spread else 1))
    sizes = rng.lognormal(7, 1.3, count.sum())
    return fsk.Portfolio(
        X, np.column_stack([count, np.bincount(X.index.repeat(count), sizes, len(X))])
    )


@study.step
def alerts(case: str) -> str:
    """Fit a GLM to one year and review it on the next, again and again."""
    rng, found = np.random.default_rng(0), []
    for draw in range(DRAWS // 4):
        if case.startswith("bemtpl97"):
            whole = halves("bemtpl97")[0]
            earlier, later = whole.take(rng.permutation(len(whole))[:30_000]).split(0.5, draw)
        else:
            spread, rise = 4 * ("overdispersed" in case), 1.5 if "rise" in case else 1
            earlier, later = simulated_year(rng, 1, spread), simulated_year(rng, rise, spread)
        fit = fitted(fsk.GLM().fit(earlier))
        raised = mix_and_alerts(PricedBook.of(fit, later), fit)[1]
        found.append("zone" in set(raised.feature) if "rise" in case else not raised.empty)
    return f"{np.mean(found):.1%} of {len(found)}"


@study.step
def noise(name: str) -> dict[str, str]:
    """Add a column of noise, and see how often the GLM calls it significant at 5%."""
    book, rng, found = portfolio(name), np.random.default_rng(0), []
    X = book.X.drop(columns="PolicyNum", errors="ignore")
    for _ in range(DRAWS // 4):
        table = fsk.GLM().fit(X.assign(noise=rng.normal(size=len(X))), book.y).coefficients_
        noise = table.xs("noise", level=1)
        found.append((noise.iloc[:, 0] / noise.standard_error).abs() > 1.96)
    return pd.DataFrame(found).mean().map("{:.0%}".format).rename(str.capitalize).to_dict()


@study.step
def folds() -> pd.DataFrame:
    """Score the property fund's frequency in random folds, by policyholder, and going forward."""
    book = fsk.datasets.load_lgpif()
    book = fsk.Portfolio(book.X, book.y["count"], group="PolicyNum", period=book.X.Year)
    splits = {
        "Five random folds": (replace(book, group=None), {"folds": 5}),
        "Five folds by policyholder": (book, {"folds": 5}),
        "Rolling forward by year": (book, {"test": "rolling"}),
    }
    rows = {}
    for label, (data, split) in splits.items():
        table = fsk.compare(["glm", "gbm", "fused"][: study.size(3, 1)], data, **split).table
        rows[label] = table.frequency_deviance.map("{:.0f} ".format) + table.frequency_verdict
    return pd.DataFrame(rows).T


@study.step
def seeds() -> str:
    """Measure how far two seeds of NeurFS differ in their prices."""
    first = fsk.compare(["neurfs"], fsk.datasets.load_fremtpl2(), seeds=2).table.iloc[0]
    return (
        f"Between two seeds of NeurFS on freMTPL2, {first.price_spread:.0%} of the prices differ "
        f"by over 10%, and the largest ratio is {first.largest_price_ratio:.1f}."
    )


@study.step
def short_policies() -> str:
    """Measure how far freMTPL2's claims are from proportional to exposure."""
    train, test = halves("fremtpl2")
    expected = (
        fsk.GBM(random_state=0)
        .fit(train.X, train.y["count"], train.exposure)
        .predict(test.X, test.exposure)
    )
    short, full = (
        test.y["count"][chosen].sum() / expected[chosen].sum()
        for chosen in (test.exposure <= 0.1, test.exposure == 1)
    )
    return (
        f"Under the GBM, actual over expected is {short:.2f} on policies of up to a tenth of a "
        f"year, and {full:.2f} on full years."
    )


def main() -> None:
    """Make the blocks that are wanted."""
    changes = ["A 50% rise in one level", "A 50% rise, overdispersed"]
    real = ["bemtpl97, two random samples of 15,000"] * study.has_data
    cases = ["Unchanged", "Unchanged, overdispersed", *real, *changes]
    # The tail's rule was chosen on the splits of seeds 1 to 10.
    fresh = range(11, study.size(21, 12))
    tables: dict[str, tuple[str, Callable[[], Any]]] = {
        "tails": (
            "Portfolio and tail",
            lambda: {
                f"{n}, {t or 'Gamma'}": tails(n, t, [0]) for n in MOTOR for t in (None, "pareto")
            },
        ),
        "splits": ("Ten more splits", lambda: {n: tails(n, "pareto", fresh) for n in MOTOR}),
        "coverage": (
            "95% interval",
            lambda: pd.DataFrame({n: coverage(n) | {"A tariff's cell": cells(n)} for n in MOTOR}).T,
        ),
        "noise": ("Portfolio", lambda: {n: noise(n) for n in ("meps2004", "lgpif")}),
        "folds": ("Deviance × 100", lambda: folds().T),
        "alerts": ("Case", lambda: {c: {"Books with an alert": alerts(c)} for c in cases}),
    }
    for key, (heading, rows) in tables.items():
        if study.wants(key) and (study.has_data or key == "alerts"):
            study.table(key, pd.DataFrame(rows()).T, heading)
    for key, measure in {"seeds": seeds, "exposure": short_policies}.items():
        if study.wants(key) and not study.quick:
            study.text(key, measure())
    study.finish()


if __name__ == "__main__":
    main()
