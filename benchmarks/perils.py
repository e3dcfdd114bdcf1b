"""Amounts alone against the two-part model, sums over perils against one model, and trends."""

import time
import warnings
from functools import cache

import books
import numpy as np
import pandas as pd
from books import FOLDER, gain, with_error
from study import Study

import fs_keras as fsk

study = Study("perils")
warnings.simplefilter("ignore", fsk.PricingWarning)
MODELS = {"GLM": fsk.GLM, "GBM": fsk.GBM, "FusedNet": fsk.FusedNet, "Tariff": fsk.Tariff}


fremotor1 = cache(books.fremotor1)


def model(name: str, **settings: object) -> fsk.FrequencySeverityModel:
    """Make a model with its default settings."""
    if name == "LocalGLMnet":
        return fsk.KerasModel("local_glm_net", random_state=0, **settings)
    return MODELS[name](random_state=0, **settings)


@study.step
def hidden_counts(name: str) -> dict[str, object]:
    """Fit beMTPL97 with and without its counts."""
    train, test = fsk.datasets.load_bemtpl97().split(study.size(0.3, 0.9), random_state=7)
    flat, both = (m.fit(train).predict(test) for m in (fsk.Constant(), model(name)))
    one = model(name, target="cost").fit(train.X, train.y.amount, train.exposure)
    prices, some = one.predict(test), test.take(slice(study.size(20_000, 500)))
    above = some.y.amount.to_numpy()[:, None] > one.predict_quantile(some, [0.95, 0.99, 0.999])
    return {
        "Two-part gain": f"{gain(test, both, flat)[0]:.2f}",
        "Kept without counts": f"{gain(test, prices, flat)[0] / gain(test, both, flat)[0]:.0%}",
        "Difference": with_error(gain(test, prices, both)),
        "Power": one.power_,
        "Above the 95%, 99% and 99.9% quantiles": ", ".join(f"{x:.2%}" for x in above.mean(axis=0)),
    }


def thin_peril(seed: int) -> fsk.Portfolio:
    """Two common perils, and injuries: 60 heavy-tailed claims, with a third of the cost."""
    rng, book = np.random.default_rng(seed), fsk.datasets.simulate_motor(20_000, random_state=seed)
    years, X = book.exposure.to_numpy(), book.X
    young = np.exp((45 - X.driver_age.to_numpy()) / 40)
    rates = {"damage": 0.15 * young, "glass": 0.04 * X.power.to_numpy() / X.power.mean()}
    perils = {}
    for name, rate, mean, spread in zip(
        ("damage", "glass", "injury"),
        (*rates.values(), 0.004 * young),
        (1500, 400, 30_000),
        (0.8, 0.4, 1.8),
        strict=True,
    ):
        policy = np.repeat(np.arange(len(X)), count := rng.poisson(rate * years))
        sizes = mean * rng.lognormal(-(spread**2) / 2, spread, len(policy))
        perils[name] = np.c_[count, np.bincount(policy, sizes, len(X))]
    return fsk.Portfolio(X, None, years, perils=perils)


@study.step
def out_of_fold(name: str, kind: str, seed: int | None) -> np.ndarray:
    """Return three folds' prices: of fremotor1, or with a seed of a simulated book."""
    book = fremotor1() if seed is None else thin_peril(seed)
    estimator = model(name) if "all" in kind else fsk.ByPeril(model(name), borrow=kind == "borrow")
    if kind == "all, blind":
        book = fsk.Portfolio(
            book.X.drop(columns=[*books.COVERS.values()]), book.y, group=book.group
        )
    return fsk.compare({name: estimator}, book, folds=3).predictions[name].cost.to_numpy()


def on_fremotor1(name: str) -> dict[str, str]:
    """Hold the sum over perils against one model of all claims."""
    kinds = ("borrow", "separate", "all", "all, blind")
    ours, separate, one, blind = (out_of_fold(name, kind, None) for kind in kinds)
    return {
        "Over one model": with_error(gain(fremotor1(), ours, one, True)),
        "Over one that is not told the covers": with_error(gain(fremotor1(), ours, blind, True)),
        "`borrow=False`, over one model": with_error(gain(fremotor1(), separate, one, True)),
    }


def with_a_thin_peril(name: str) -> dict[str, str]:
    """Give the same gain on each simulated book, in standard errors."""
    row, seeds = {}, range(100, study.size(105, 101))
    for kind, title in (("borrow", "`ByPeril`"), ("separate", "`borrow=False`")):
        gains = [
            gain(thin_peril(s), out_of_fold(name, kind, s), out_of_fold(name, "all", s), True)
            for s in seeds
        ]
        row[title] = ", ".join(f"{mean / error:+.1f}" for mean, error in gains)
    return row


@study.step
def seconds(name: str) -> dict[str, str]:
    """Time fits whose networks have been compiled already, which is the harder test."""
    times = []
    for estimator in (model(name), model(name), fsk.ByPeril(model(name)), fsk.ByPeril(model(name))):
        start = time.perf_counter()
        estimator.fit(fremotor1())
        times.append(time.perf_counter() - start)
    one, six = times[1], times[3]
    return {"All claims": f"{one:.1f} s", "Six perils": f"{six:.1f} s", "Ratio": f"{six / one:.1f}"}


@study.step
def trend_coverage(data: str, periods: int) -> dict[str, str]:
    """Deal real policies to years at random, and give their claims a known trend."""
    book = getattr(fsk.datasets, f"load_{data.lower()}")()
    train, rest = book.split(0.6)
    fit, held, truth = fsk.GLM().fit(train), [], pd.Series({"frequency": 0, "severity": 0.05})
    for seed in range(study.size(200, 2)):
        rng = np.random.default_rng(seed)
        some = rest.take(rng.choice(len(rest), 30_000, replace=False))
        year = rng.integers(0, periods, len(some))
        y = some.y.assign(amount=some.y.amount * 1.05**year)
        trends = fsk.review(fit, fsk.Portfolio(some.X, y, some.exposure, period=2020 + year)).trends
        held.append(truth.between(trends.low[truth.index], trends.high[truth.index]))
    return {name.capitalize(): f"{share:.1%}" for name, share in pd.DataFrame(held).mean().items()}


def table(key: str, rows: dict[str, dict], index: str = "Model") -> None:
    """Keep a table that has a dict for each row."""
    study.table(key, pd.DataFrame(rows).T, index)


if __name__ == "__main__":
    names = study.size(list(MODELS), ["GLM"])
    if study.has_data and study.wants("cost"):
        table("cost", {n: hidden_counts(n) for n in [*names, *study.size(["LocalGLMnet"], [])]})
    if (FOLDER / "fremotor1prem0304a.rda").exists():
        if study.wants("fremotor1"):
            table("fremotor1", {name: on_fremotor1(name) for name in names})
        if study.wants("time"):
            table("time", {name: seconds(name) for name in names})
    if study.wants("thin"):
        table("thin", {name: with_a_thin_peril(name) for name in names[:3]})
    if study.has_data and study.wants("trend"):
        cases = [("beMTPL97", 2), ("freMTPL2", 5)][: study.size(2, 1)]
        table("trend", {f"{d}, {n} years": trend_coverage(d, n) for d, n in cases}, "Policies")
    study.finish()
