"""Reproduces Shi and Shi (2024): the simulations of Section 4 and the health study of Section 5."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from study import NOT_TESTABLE, Study, spread, verdict

import fs_keras as fsk
from fs_keras import metrics

study = Study("sparse_two_part", meps="a folder with the official MEPS files of 2008 to 2011")
PROCEDURES = {"Our default": {}, "The paper's": {"folds": 10, "relax": False, "rule": "level"}}
SEEDS = {"Our default": study.size(10, 1), "The paper's": study.size(5, 1)}
# Counts in the hundreds leave so little noise that the refit goes on improving for long.
LONG_REFIT = {"epochs": 2000, "patience": 200}
SMALL = study.size({}, {"path_length": 3, "folds": 2, "epochs": 3})


class Simulation(NamedTuple):
    """Features, the true form's terms and their coefficients after the intercept, and the width."""

    X: pd.DataFrame
    terms: pd.DataFrame
    coefficients: list[float]
    units: int


def frequency_simulation(name: str, rng: np.random.Generator) -> Simulation:
    """Return the design of Section 4.1 or 4.2."""
    X = pd.DataFrame(rng.uniform(size=(2000, 5)), columns=["X1", "X2", "X3", "X4", "X5"])
    if name == "linear":
        return Simulation(X, X[["X1", "X2", "X3"]], [-0.5, 0.5, 1.5, 4], 3)
    if name == "nonlinear":
        return Simulation(X, X[["X1", "X2"]] ** [1 / 2, 2 / 3], [4, 3, -5], 6)
    factor = pd.Categorical(rng.integers(3 if name == "one-hot" else 50, size=2000))
    X = X.drop(columns="X5").assign(X2=rng.random(2000) < 0.6, X4=factor)
    return Simulation(X, X[["X1", "X2"]].astype(float) ** 0.5, [1, 2, 1], 3)


@study.step
def selection(name: str, procedure: str, seed: int) -> dict[str, Any]:
    """Fit on 70% of one draw, and return the model, its success and Table 1's deviances."""
    rng = np.random.default_rng(seed)
    X, terms, (intercept, *slopes), units = frequency_simulation(name, rng)
    count = rng.poisson(np.exp(intercept + terms @ slopes))
    settings = PROCEDURES[procedure] | LONG_REFIT | SMALL
    model = fsk.SparseTwoPart(hidden=(units,), balance=False, random_state=seed, **settings)
    result = {"model": model.fit(X[:1400], count[:1400])}
    result["exact"] = model.selected_features_["frequency"] == list(terms)
    true_form = fsk.GLM().fit(terms[:1400], count[:1400]).predict(terms)
    for label, expected in (("True form", true_form), ("Deep", model.predict(X))):
        for half, rows in (("training", slice(1400)), ("test", slice(1400, None))):
            result[label, half] = metrics.poisson_deviance(count[rows], expected[rows])
    return result


@study.step
def severity(seed: int, penalty: Any) -> tuple[fsk.SparseTwoPart, float]:
    """Fit Section 4.3's model, and return it with Pearson's estimate of φ from the same fit."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"X": rng.uniform(size=2800)})
    count = np.maximum(rng.poisson(np.exp(2 + X.X**0.5)), 1)
    average = rng.gamma(count / 4, 4 * np.exp(4 + X.X**0.5 - 2 * count ** (2 / 3)) / count)
    settings = {
        "hidden": (6,),
        "count_effect": "network",
        "balance": False,
        "folds": 10,
        "rule": "level",
    } | SMALL
    model = fsk.SparseTwoPart(
        penalty={"frequency": 0, "severity": penalty}, random_state=seed, **settings
    )
    mean = model.fit(X, np.column_stack([count, count * average])).predict_severity(X, count=count)
    weights = 2 * 6 + 6 + 6 + 1
    return model, np.sum(count * (average / mean - 1) ** 2) / (len(X) - weights)


@study.step
def health(folder: str | None) -> tuple[pd.DataFrame, dict[str, metrics.GiniMatrix]]:
    """Return Tables 2 and 3."""
    book = fsk.datasets.load_meps_official(folder) if folder else fsk.datasets.load_meps2004()
    settings = {"balance": False, "folds": 10, "rule": "level"} | SMALL
    models = {
        "Linear": fsk.GLM(dependent=True, balance=False),
        "Deep": fsk.SparseTwoPart(penalty=0, **settings),
        "Sparse": fsk.SparseTwoPart(relax=False, **settings),
    }
    result = fsk.compare(models, book, test_size=0.3)
    selected = {
        part: dict.fromkeys(names, "kept")
        for part, names in result.models["Sparse"].selected_features_.items()
    }
    y, claimed = result.test.y, result.test.y["count"] > 0
    ginis = {
        "Frequency": metrics.gini_matrix(
            y["count"], {n: p["count"] for n, p in result.predictions.items()}
        ),
        "Severity": metrics.gini_matrix(
            (y.amount / y["count"])[claimed],
            {n: p.severity[claimed] for n, p in result.predictions.items()},
        ),
    }
    return pd.DataFrame(selected, book.X.columns), ginis


def simulations() -> list[tuple[str, str, str, str]]:
    """Report Section 4."""
    names = ["linear", "nonlinear", "one-hot", "embedding"][: study.size(4, 1)]
    runs = {
        p: {n: [selection(n, p, seed) for seed in range(seeds)] for n in names}
        for p, seeds in SEEDS.items()
    }
    exact = pd.DataFrame(
        {
            p: {n: sum(r["exact"] for r in group) for n, group in by.items()}
            for p, by in runs.items()
        }
    )
    study.table(
        "selection",
        exact.apply(lambda c: c.astype(str) + f" of {SEEDS[c.name]}"),
        "Exactly the true variables",
    )
    ours = runs["Our default"]
    table1 = {
        f"{name}, {half}": {
            label: spread((r[label, half] for r in ours[name]), 2)
            for label in ("True form", "Deep")
        }
        for name in names[:2]
        for half in ("training", "test")
    }
    study.table("table1", pd.DataFrame(table1))
    gamma_model, _ = severity(0, "auto")
    with study.figure("paths", len(names) + 1, 2) as axes:
        fits = [(name, runs["The paper's"][name][0]["model"], "frequency") for name in names]
        for (name, model, part), left, right in zip(
            [*fits, ("severity", gamma_model, "severity")], axes[::2], axes[1::2], strict=True
        ):
            fsk.plots.penalty_path(model, part, left).set_ylabel(f"Norm of weights: {name}")
            fsk.plots.cross_validation(model, part, right).set_ylabel("Held-out deviance")

    replications = [severity(seed, 0) for seed in range(study.size(100, 2))]
    estimates = pd.DataFrame(
        [(m.dispersion_, p) for m, p in replications], columns=["likelihood", "Pearson"]
    )
    with study.figure("dispersion") as (ax,):
        ax.boxplot(estimates, tick_labels=estimates.columns)
        ax.axhline(4, color="black", linestyle=":")
        ax.set_ylabel("Estimate of φ")
    bias, sd = estimates.mean() / 4 - 1, estimates.std()
    share, kept = (
        exact["The paper's"] / SEEDS["The paper's"],
        gamma_model.selected_features_["severity"],
    )
    gaps = {
        name: np.array([r["Deep", "test"] - r["True form", "test"] for r in ours[name]])
        for name in names[:2]
    }
    return [
        (
            "The paper's procedure selects the true variables",
            "one draw of each",
            f"{share.mean():.0%} of draws",
            verdict(share.min() >= 0.8, share.mean() > 0.5),
        ),
        *(
            (
                f"Test deviance above the true form's, {name}",
                "0.01 to 0.03",
                spread(gap),
                verdict(gap.mean() <= 0.03, gap.mean() < 0.1),
            )
            for name, gap in gaps.items()
        ),
        ("Severity keeps X and the count", "both", ", ".join(kept), verdict(len(kept) == 2)),
        (
            "Bias and spread of φ by likelihood",
            "0.005, 0.10",
            f"{bias.likelihood:.3f}, {sd.likelihood:.2f}",
            verdict(abs(bias.likelihood) < 0.01 and sd.likelihood < 0.12),
        ),
        (
            "Pearson's φ is less precise",
            "0.03, 0.33",
            f"{bias.Pearson:.3f}, {sd.Pearson:.2f}",
            verdict(sd.Pearson > 2.5 * sd.likelihood, sd.Pearson > sd.likelihood),
        ),
    ]


def health_study() -> list[tuple[str, str, str, str]]:
    """Report Section 5."""
    selected, ginis = health(study.options.meps)
    study.table("table2", selected, "Variable")
    cells = {
        part: (g.index.map("{:.1f}".format) + g.standard_error.map(" ({:.1f})".format)).mask(
            g.index.isna()
        )
        for part, g in ginis.items()
    }
    study.table(
        "table3",
        pd.concat([table.add_prefix(f"{part}: ") for part, table in cells.items()], axis=1),
    )
    choices = [gini.minimax for gini in ginis.values()]
    outcome = (
        verdict(set(choices) == {"Sparse"}, "Linear" not in choices)
        if study.options.meps
        else NOT_TESTABLE
    )
    source = "" if study.options.meps else "on the 2004 stand-in: "
    return [
        (
            "The Gini minimax for frequency, severity",
            "Sparse, Sparse",
            source + ", ".join(choices),
            outcome,
        )
    ]


if __name__ == "__main__":
    study.verdicts(simulations() + (health_study() if study.has_data else []))
    study.finish()
