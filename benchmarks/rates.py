"""Starting from current rates, and smoothing a map."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd
from books import FOLDER, PREMIUMS, fremotor1, gain, with_error
from study import Study

import fs_keras as fsk
from fs_keras.metrics._errors import unit_deviance

study = Study("rates", seed="seeds the splits and the simulated books; the published one is 0")
SEED = int(study.options.seed or 0)
warnings.simplefilter("ignore", fsk.PricingWarning)
MODELS = {"GLM": fsk.GLM, "GBM": fsk.GBM, "FusedNet": fsk.FusedNet, "Tariff": fsk.Tariff}
ALL_CLAIMS = {"peril": None, "covered": None}
POSITION = ("long", "lat")
REVISIONS = {f"{name} from the premium": (name, {"current": "PremTot"}) for name in MODELS} | {
    "Tariff, `max_change=0.2`": ("Tariff", {"current": "PremTot", "max_change": 0.2}),
    "Tariff, `max_change=0.1`": ("Tariff", {"current": "PremTot", "max_change": 0.1}),
    "Tariff by peril, from each peril's premium": ("Tariff", {"current": PREMIUMS}),
    "Tariff from scratch": ("Tariff", {}),
}


def folds(labels: pd.Series, count: int = 3) -> np.ndarray:
    """Deal whole groups into folds."""
    group = pd.factorize(labels)[0]
    return np.random.default_rng(SEED).permutation(group.max() + 1)[group] % count


@study.step
def against_the_premium(name: str) -> dict[str, str]:
    """Cross-validate on fremotor1 by policy, and then fit 2003 to price 2004."""
    kind, settings = REVISIONS[name]
    model = MODELS[kind](random_state=0, **settings)
    is_by_peril = isinstance(model.current, dict)
    book = fremotor1(premium="PremTot", **{"current": PREMIUMS} if is_by_peril else ALL_CLAIMS)
    model, premium = fsk.ByPeril(model) if is_by_peril else model, book.premium.to_numpy()
    fold, is_later, row = folds(book.group), (book.period == 2004).to_numpy(), {}
    for title, tests in (("by policy", [fold == k for k in range(3)]), ("in 2004", [is_later])):
        prices, tested = np.zeros(len(book)), np.any(tests, axis=0)
        for test in tests:
            found = model.fit(book.take(~test)).predict(book.take(test))
            prices[test] = found * premium[test].sum() / found.sum()
        new, old = prices[tested], premium[tested]
        row[f"Gain {title}"] = with_error(gain(book.take(tested), new, old, capped=True))
        row[f"Mean change {title}"] = f"{np.abs(new / old - 1).mean():.1%}"
    return row


@cache
def simulated(seed: int) -> tuple[fsk.Portfolio, fsk.Tariff]:
    """Return 80,000 policies whose claims are drawn from a tariff, and that tariff."""
    book = fsk.datasets.simulate_motor(study.size(80_000, 20_000), random_state=seed)
    truth, rng = (
        fsk.Tariff(teacher="glm", random_state=0).fit(book),
        np.random.default_rng([1, seed]),
    )
    count = rng.poisson(truth.predict_count(book))
    amount = rng.gamma(0.8 * count, truth.predict_severity(book) / 0.8)
    return fsk.Portfolio(book.X, np.c_[count, amount], book.exposure), truth


@study.step
def with_known_truth(name: str, seed: int) -> tuple[float, float, float]:
    """Revise rates that are right, and then the same with one region underpriced by a quarter."""
    (book, truth), rng = simulated(seed), np.random.default_rng([2, seed])
    shares = book.X.region.value_counts(normalize=True)
    is_cheap = (book.X.region == (shares - 0.15).abs().idxmin()).to_numpy()
    found = []
    for size in (1, 1 / 0.75):
        count = rng.poisson(truth.predict_count(book) * (size - 1) * is_cheap)
        extra = rng.gamma(0.8 * count, truth.predict_severity(book) / 0.8)
        today = truth.predict(book.X)
        claims = replace(book, y=book.y + np.c_[count, extra])
        if name.endswith("tariff"):
            model = fsk.Tariff(current=truth, random_state=0)
        else:
            model = MODELS[name.partition(" ")[0]](current="price", random_state=0)
            claims = replace(claims, X=book.X.assign(price=today))
        found.append(model.fit(claims).predict(claims.X) / today)
    right, wrong = found
    right /= np.average(right, weights=today * book.exposure)
    others = wrong[~is_cheap] / np.median(wrong[~is_cheap])
    correction = wrong[is_cheap].mean() / wrong[~is_cheap].mean()
    return np.mean(np.abs(right - 1) < 0.03), correction, np.mean(np.abs(others - 1) < 0.03)


def on_simulated_books(name: str, books: int) -> dict[str, object]:
    """Summarise several books."""
    right, correction, others = np.transpose(
        [with_known_truth(name, 1000 * SEED + seed) for seed in range(books)]
    )
    rise = f"{correction.mean() - 1:.0%} ± {correction.std():.0%}"
    return {
        "Right rates: books that stay put": f"{np.sum(right >= 0.95)} of {books}",
        "Rise of the underpriced region": rise,
        "Other prices that stay put": f"{others.mean():.0%}",
    }


@study.step
def belgian_deviances(name: str, geography: str, held_out: str) -> np.ndarray:
    """Return each policy's out-of-fold Poisson deviance × 100 on beMTPL97."""
    book = fsk.datasets.load_bemtpl97().take(slice(None, None, study.size(1, 10)))
    fold = folds(book.X.postcode if held_out == "postcodes" else pd.Series(book.X.index))
    dropped = {"none": ["postcode", *POSITION], "factor": [*POSITION]}.get(geography, ["postcode"])
    settings = {"coordinates": POSITION} if geography.startswith("map") else {}
    settings |= {"zones": 200} if geography == "map, 200 zones" else {}
    X, count, means = book.X.drop(columns=dropped), book.y["count"], np.zeros(len(book))
    for test in (fold == k for k in range(3)):
        model = MODELS[name](random_state=0, **settings)
        model.fit(X[~test], count[~test], book.exposure[~test])
        means[test] = model.predict(X[test], book.exposure[test])
    return 100 * unit_deviance(count.to_numpy(float), means, 1)


def territory(name: str, held_out: str) -> dict[str, str]:
    """Compare the map with plain numbers. Errors are clustered by postcode."""
    postcode = fsk.datasets.load_bemtpl97().X.postcode[:: study.size(1, 10)]

    def difference(*geographies: str) -> str:
        losses = (belgian_deviances(name, geography, held_out) for geography in geographies)
        return "{:+.3f} ± {:.3f}".format(
            *fsk.metrics.paired_difference(*losses, groups=postcode)[:2]
        )

    return {
        "As numbers": f"{belgian_deviances(name, 'numbers', held_out).mean():.3f}",
        "As a map": f"{belgian_deviances(name, 'map', held_out).mean():.3f}",
        "Gain": difference("numbers", "map"),
        "Loss of 12 zones against 200": difference("map", "map, 200 zones")
        if name == "Tariff"
        else "",
    }


def _large_fit(name: str, has_map: bool) -> tuple[float, float]:
    book = fsk.datasets.simulate_motor(study.size(1_000_000, 20_000))
    rng = np.random.default_rng(0)
    places = rng.normal(size=(30_000, 2)) * rng.uniform(0.02, 1, (30_000, 1)) + [3, 47]
    places += rng.uniform(-3, 3, (40, 2))[rng.integers(0, 40, len(places))]
    x, y = places[rng.integers(0, len(places), len(book))].T
    count = book.y["count"] + rng.poisson(0.05 * book.exposure * (1 + np.sin(2 * x) * np.cos(y)))
    amount = book.y.amount + (count - book.y["count"]) * rng.gamma(1, 2000, len(book))
    X = book.X.assign(long=x, lat=y) if has_map else book.X
    settings = {"coordinates": POSITION} if has_map else {}
    if name in ("FusedNet", "Tariff"):
        import fs_keras.nn  # noqa: F401
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # resets the peak
    before, start = _megabytes("VmRSS"), time.perf_counter()
    MODELS[name](random_state=0, **settings).fit(X, np.c_[count, amount], book.exposure)
    return time.perf_counter() - start, _megabytes("VmHWM") - before


def _megabytes(field: str) -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


@study.step
def cost_of_the_map(name: str) -> dict[str, str]:
    """Fit a million policies in 30,000 postcodes, each time in a new process."""
    found = []
    for has_map in (False, True):
        with ProcessPoolExecutor(1, get_context("fork")) as pool:
            found.append(pool.submit(_large_fit, name, has_map).result())
    (seconds, memory), (mapped_seconds, mapped_memory) = found
    return {
        "Without a map": f"{seconds:.1f} s, {memory:.0f} MB",
        "With one": f"{mapped_seconds:.1f} s, {mapped_memory:.0f} MB",
        "Ratio of times": f"{mapped_seconds / seconds:.2f}",
        "Ratio of memory": f"{mapped_memory / memory:.2f}",
    }


def pictures() -> None:
    """Draw the docs' map and their curve of accuracy against dislocation."""
    book = fsk.datasets.load_bemtpl97()
    with study.figure("map", 1, 2) as (smooth, zoned):
        model = fsk.GLM(coordinates=POSITION)
        fsk.plots.territory(model.fit(replace(book, X=book.X.drop(columns="postcode"))), ax=smooth)
        tariff = fsk.Tariff(teacher="glm", coordinates=POSITION, postcode="postcode")
        fsk.plots.territory(tariff.fit(book), ax=zoned)
    train, test = fremotor1(premium="PremTot", **ALL_CLAIMS).split(0.3)
    with study.figure("dislocation") as (ax,):
        tariff = fsk.Tariff(current="PremTot", random_state=0).fit(train)
        fsk.plots.dislocation(fsk.review(tariff, test), ax)


if __name__ == "__main__":
    names = study.size(list(MODELS), ["GLM"])
    if study.wants("scale"):  # first, since a process that has run TensorFlow cannot fork
        study.table("scale", pd.DataFrame({n: cost_of_the_map(n) for n in names}).T, "Model")
    if study.wants("simulated"):
        cases = {"Tariff from a column": 20, "Tariff from a tariff": 20, "GLM from a column": 10}
        cases |= study.size({"GBM from a column": 5, "FusedNet from a column": 5}, {})
        rows = {name: on_simulated_books(name, study.size(n, 1)) for name, n in cases.items()}
        study.table("simulated", pd.DataFrame(rows).T, "Model")
    if (FOLDER / "fremotor1prem0304a.rda").exists() and study.wants("fremotor1"):
        rows = {
            n: against_the_premium(n) for n in study.size(REVISIONS, ["Tariff from the premium"])
        }
        study.table("fremotor1", pd.DataFrame(rows).T, "Model")
    if study.has_data and study.wants("territory"):
        rows = {name: territory(name, "postcodes") for name in names}
        study.table("territory", pd.DataFrame(rows).T, "Model")
    if study.has_data and study.wants("pictures") and not study.quick:
        pictures()
    study.finish()
