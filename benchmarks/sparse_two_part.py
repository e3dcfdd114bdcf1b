"""Reproduces Shi and Shi (2024): the simulations of Section 4 and the health study of Section 5."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from study import NOT_TESTABLE, Finding, Study, finding, spread, verdict

import fs_keras as fsk
from fs_keras import metrics

study = Study("sparse_two_part", meps="a folder with the official MEPS files of 2008 to 2011")
PROCEDURES = {"Our default": {}, "The paper's": {"folds": 10, "relax": False, "rule": "level"}}
# The figures' paths start where no variable has dropped out yet.
WHOLE_PATH = {"lowest_penalty": 1e-4, "path_length": 30}
SEEDS = {"Our default": study.size(10, 1), "The paper's": study.size(5, 1)}
# In Table 1, the deep model's test deviance less the true form's.
TABLE_1 = {"linear": 0.01, "nonlinear": 0.03}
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
def illustration(name: str) -> tuple[fsk.SparseTwoPart, pd.DataFrame]:
    """Fit one draw along the whole path, and return it with the true form's and its own means."""
    rng = np.random.default_rng(0)
    X, terms, (intercept, *slopes), units = frequency_simulation(name, rng)
    count = rng.poisson(np.exp(intercept + terms @ slopes))
    settings = PROCEDURES["The paper's"] | LONG_REFIT | WHOLE_PATH | SMALL
    model = fsk.SparseTwoPart(hidden=(units,), balance=False, random_state=0, **settings)
    fitted = model.fit(X[:1400], count[:1400]).predict(X)
    true_form = fsk.GLM().fit(terms[:1400], count[:1400]).predict(terms)
    return model, pd.DataFrame({"true": true_form, "deep": fitted})


def severity_simulation(rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Any, Any]:
    """Return the feature, the count and the true mean claim of Section 4.3."""
    X = pd.DataFrame({"X": rng.uniform(size=rows)})
    count = np.maximum(rng.poisson(np.exp(2 + X.X**0.5)), 1)
    return X, count, np.exp(4 + X.X**0.5 - 2 * count ** (2 / 3))


@study.step
def severity(seed: int, penalty: Any) -> tuple[fsk.SparseTwoPart, float]:
    """Fit Section 4.3's model, and return it with Pearson's estimate of φ from the same fit."""
    X, count, true = severity_simulation(2800, rng := np.random.default_rng(seed))
    average = rng.gamma(count / 4, 4 * true / count)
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
def health(folder: str | None) -> tuple[pd.DataFrame, dict[str, metrics.GiniMatrix], Any]:
    """Return Tables 2 and 3, and the predictions of Figure 18."""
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
    return pd.DataFrame(selected, book.X.columns), ginis, result.predictions


def draw_weights(names: list[str]) -> None:
    """Draw Figures 4, 6, 11 and 13."""
    for key, designs, shown in (
        ("weights", names[:2], "12345"),
        ("factor-weights", names[2:], "24"),
    ):
        with study.figure(key, max(len(designs), 1), len(shown)) as axes:
            for ax, (name, j) in zip(axes, product(designs, shown), strict=False):
                fsk.plots.weight_path(illustration(name)[0], f"X{j}", ax=ax).set_title(
                    f"{name}: X{j}"
                )


def draw_fitted(names: list[str], gamma_model: fsk.SparseTwoPart) -> None:
    """Draw Figures 8, 9 and 16."""
    means = {name: illustration(name)[1] for name in names}
    halves = [
        severity_simulation(rows, np.random.default_rng(seed))
        for seed, rows in enumerate((2800, 1200))
    ]
    severities = [
        pd.DataFrame({"true": true, "deep": gamma_model.predict_severity(X, count=count)})
        for X, count, true in halves
    ]
    panels = {name: (table[:1400], table[1400:]) for name, table in means.items()} | {
        "severity": severities
    }
    with study.figure("fitted", 2, len(panels)) as axes:
        for ax, (half, name) in zip(axes, product((0, 1), panels), strict=True):
            table = panels[name][half]
            ax.loglog(table["true"], table.deep, ".", markersize=2)
            ax.plot(*[table["true"].agg(["min", "max"])] * 2, "k:")
            label = "True mean" if name == "severity" else "GLM on the true terms"
            ax.set(title=f"{name}, {('training', 'test')[half]}", xlabel=label, ylabel="Deep model")


def simulations() -> tuple[list[Finding], dict[str, str]]:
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
    draw_weights(names)
    draw_fitted(names[:2], gamma_model)
    with study.figure("paths", len(names) + 1, 2) as axes:
        fits = [(name, illustration(name)[0], "frequency") for name in names]
        for (name, model, part), left, right in zip(
            [*fits, ("severity", gamma_model, "severity")], axes[::2], axes[1::2], strict=True
        ):
            fsk.plots.penalty_path(model, part, left).set_ylabel(f"Norm of weights: {name}")
            fsk.plots.cross_validation(model, part, right).set_ylabel("Held-out deviance")

    replications = [severity(seed, 0) for seed in range(study.size(100, 2))]
    estimates = pd.DataFrame(
        [(m.learned_parameters_["dispersion"], m.dispersion_, p) for m, p in replications],
        columns=["layer", "refitted", "Pearson"],
    )
    with study.figure("dispersion") as (ax,):
        ax.boxplot(estimates, tick_labels=estimates.columns)
        ax.axhline(4, color="black", linestyle=":")
        ax.set_ylabel("Estimate of φ")
    # The paper's figures come from as many replications as ours, and so have the same noise.
    bias, sd, n = estimates.mean() / 4 - 1, estimates.std(), len(estimates)
    bias_noise, sd_noise = sd / 4 * np.sqrt(2 / n), sd / np.sqrt(n - 1)
    logs = np.log(np.random.default_rng(0).choice(estimates, (1000, n)).std(axis=1))
    ratio, ratio_error = sd.Pearson / sd.layer, np.std(logs[:, 2] - logs[:, 0])
    excess = {
        name: [r["Deep", "test"] - r["True form", "test"] for r in ours[name]] for name in names[:2]
    }
    hits = [r["exact"] for group in runs["The paper's"].values() for r in group]
    kept = gamma_model.selected_features_["severity"]
    findings = [
        finding(
            "Share of draws in which exactly the true variables are selected", 1, hits, digits=2
        ),
        *(
            finding(f"Test deviance above the true form's, {n}", TABLE_1[n], excess[n])
            for n in excess
        ),
        (
            "Variables that severity keeps",
            "X, claim count",
            ", ".join(kept),
            verdict(len(kept), 0, 2),
        ),
        (
            "Relative bias of the layer's φ",
            "0.005",
            f"{bias.layer:.3f}",
            verdict(bias.layer, bias_noise.layer, 0.005),
        ),
        (
            "Standard deviation of the layer's φ",
            "0.10",
            f"{sd.layer:.2f}",
            verdict(sd.layer, sd_noise.layer, 0.10),
        ),
        (
            "Standard deviation of Pearson's φ over the layer's",
            "3.3",
            f"{ratio:.2f}",
            verdict(np.log(ratio), 2**0.5 * ratio_error, np.log(3.3), 0, ratio_error),
        ),
    ]
    tests = {
        f"Relative bias and standard deviation of {label}": f"{bias[n]:.3f}, {sd[n]:.2f}"
        for n, label in (("refitted", "φ refitted by likelihood"), ("Pearson", "Pearson's φ"))
    }
    return findings, tests


def health_study() -> list[Finding]:
    """Report Section 5."""
    selected, ginis, predictions = health(study.options.meps)
    with study.figure("predictions", 1, 2) as axes:
        for ax, measure in zip(axes, ("count", "severity"), strict=True):
            linear = predictions["Linear"][measure]
            for name in ("Deep", "Sparse"):
                ax.loglog(
                    linear, predictions[name][measure], ".", markersize=2, alpha=0.5, label=name
                )
            ax.plot(*[linear.agg(["min", "max"])] * 2, "k:")
            ax.set(xlabel=f"Expected {measure}, linear model", ylabel="Deep models")
            ax.xaxis.set_minor_formatter("")
        axes[0].legend(frameon=False, markerscale=5)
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
    outcome = verdict(choices.count("Sparse"), 0, 2) if study.options.meps else NOT_TESTABLE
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
    findings, tests = simulations()
    study.verdicts(findings + (health_study() if study.has_data else []))
    study.our_tests(tests)
    study.finish()
