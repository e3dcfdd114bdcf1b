"""Reproduces Lim (2024): the simulations of Section 4 and the French motor study of Section 5."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from study import Finding, Study, finding, spread, summarise

import fs_keras as fsk
from fs_keras import metrics
from fs_keras.distributions import Gamma, TotalCost, ZeroInflatedPoisson

study = Study("neurfs")
GRID = np.dstack(np.meshgrid(*[np.linspace(0, 1, 31)] * 2)).reshape(-1, 2)
PAPER = {"balance": False, "scaling": "minmax", "weight_decay": 0, "outlier_cap": None}
SECTION_4 = PAPER | {
    "hidden": (25, 25),
    "batch_size": 128,
    "learning_rate": 0.001,
    "subsample": False,
    "validation_fraction": 0,
}
LAYERS = {"π": "zero_inflation", "γ": "gamma", "φ": "dispersion"}
TABLE_4 = {
    "Frequency MAE": (0.2167, 0.2167, 0.1513),
    "Frequency RMSE": (0.2572, 0.2572, 0.1894),
    "π": (0.2591, 0.2591, 0.2007),
    "Severity MAE": (4.1135, 0.2065, 0.0319),
    "Severity RMSE": (4.4662, 0.2867, 0.0394),
    "γ": (np.nan, 0.5190, 0.5022),
    "φ": (2.1888, 1.0300, 0.9915),
    "Cost MAE": (3.3289, 2.7832, 0.0912),
    "Cost RMSE": (5.1093, 4.5908, 0.1159),
}


def glm(dependent: bool) -> fsk.GLM:
    """Return the paper's iGLM or dGLM."""
    return fsk.GLM(frequency="zip", dependent=dependent, balance=False)


def truth(X: np.ndarray, zero_inflation: float, gamma: float) -> TotalCost:
    """Return the simulated distribution. Both sums are scaled by 2/p, or p = 100 would overflow."""
    rate, severity = (np.exp(2 * np.mean((X - centre) ** 2, axis=1)) for centre in (0.5, 0))
    return TotalCost(ZeroInflatedPoisson(zero_inflation), Gamma(1.0), rate, severity, gamma)


def simulate(
    shape: tuple[int, int], zero_inflation: float, gamma: float, seed: int
) -> tuple[Any, Any]:
    """Draw features on the grid of tenths, and their outcomes."""
    rng = np.random.default_rng(seed)
    X = rng.integers(11, size=shape, dtype=np.int8) / np.float32(10)
    cost = truth(X, zero_inflation, gamma)
    count = cost.count_family.sample(cost.rate, rng)
    average = cost.severity_family.sample(cost.severity(count), np.maximum(count, 1), rng)
    return X, np.column_stack([count, count * average])


def surfaces(cost: TotalCost) -> dict[str, np.ndarray]:
    """Return exp F, exp S and the expected cost."""
    return {"Frequency": cost.rate, "Severity": cost.severity(0), "Cost": cost.mean()}


def estimates(model: Any) -> dict[str, float]:
    """Return π, γ and φ as a network's layers learned them, and as estimated afterwards."""
    after = {"π": model.zero_inflation_, "γ": model.gamma_ or np.nan, "φ": model.dispersion_}
    if not isinstance(model, fsk.NeurFS):
        return after
    learned = {
        symbol: model.learned_parameters_.get(name, np.nan) for symbol, name in LAYERS.items()
    }
    return learned | {f"{symbol}, refitted": value for symbol, value in after.items()}


@study.step
def two_features(seed: int) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Return one draw of Table 4, with each model's surfaces and NeurFS's history."""
    X, y = simulate((study.size(40_000, 4000), 2), 0.2, 0.5, seed)
    network = fsk.NeurFS(epochs=study.size(50, 3), random_state=seed, **SECTION_4)
    models = {"iGLM": glm(False), "dGLM": glm(True), "NeurFS": network, "True form": glm(True)}
    models["NeurFS, γ = 0"] = sklearn.clone(network).set_params(dependent=False)
    models["NeurFS, claims capped"] = sklearn.clone(network).set_params(outlier_cap=10)
    table, fitted, true = {}, {}, surfaces(truth(GRID, 0.2, 0.5))
    for name, model in models.items():
        train, test = (np.hstack([x, x**2]) if name == "True form" else x for x in (X, GRID))
        fitted[name] = surfaces(model.fit(train, y).predict_distribution(test))
        table[name] = estimates(model)
        for part, values in fitted[name].items():
            table[name][f"{part} MAE"] = metrics.mae(true[part], values)
            table[name][f"{part} RMSE"] = metrics.rmse(true[part], values)
    rows = [*TABLE_4, *(f"{symbol}, refitted" for symbol in LAYERS)]
    return pd.DataFrame(table).loc[rows], {"Truth": true} | fitted, network.history_


@study.step
def hundred_features() -> tuple[dict[str, float], dict[str, Any]]:
    """Return π, γ and φ for p = 100, and their paths."""
    X, y = simulate((study.size(1_000_000, 4000), 100), 0.25, 0.3, seed=0)
    model = fsk.NeurFS(epochs=study.size(50, 1), random_state=0, **SECTION_4).fit(X, y)
    return estimates(model), model.history_


@cache
def french() -> fsk.Portfolio:
    """Return the paper's features, without the policies that have a count but no claim record."""
    policies, claims = fsk.datasets.load_fremtpl2_tables()
    table = policies.join(claims.groupby("IDpol").ClaimAmount.sum(), on="IDpol")
    table = table[(table.ClaimNb == 0) | table.ClaimAmount.notna()][:: study.size(1, 50)]
    X = table[["VehBrand", "VehGas", "Region", "Area", "BonusMalus"]].assign(
        VehPower=table.VehPower.clip(upper=9).astype("category"),
        VehAge=pd.cut(table.VehAge, [-1, 1, 4, 10, np.inf]),
        DrivAge=pd.cut(table.DrivAge, [17, 21, 25, 35, 45, 55, 70, np.inf]),
        LogDensity=np.log(table.Density),
    )
    return fsk.Portfolio(X, table[["ClaimNb", "ClaimAmount"]], table.Exposure)


def log_likelihoods(model: Any, X: Any, y: Any) -> dict[str, float]:
    """Score each part of a candidate, as the paper does, but on validation rows."""
    cost, (count, amount) = (
        model.predict_distribution(X, french().exposure[X.index]),
        y.to_numpy().T,
    )
    paid = amount > 0
    severity = cost.severity_family.log_pdf(
        amount[paid] / count[paid], cost.severity(count)[paid], count[paid]
    )
    return {
        "frequency": cost.count_family.log_pmf(count, cost.rate).mean(),
        "severity": severity.mean(),
    }


@study.step
def tuned(seed: int) -> dict[str, fsk.NeurFS]:
    """Search Table 7's grid on the training half, and refit the best setting for each part."""
    train = french().split(0.5, seed)[0]
    grid = {
        "learning_rate": [0.01, 0.001],
        "batch_size": [256, 512, 1024],
        "hidden": [(50, 50), (100, 100)],
    }
    model = fsk.NeurFS(epochs=study.size(100, 2), patience=20, random_state=seed, **PAPER)
    cv = ShuffleSplit(1, test_size=0.2, random_state=seed)
    search = GridSearchCV(model, study.size(grid, {}), scoring=log_likelihoods, cv=cv, refit=False)
    results = search.fit(train.X, train.y, exposure=train.exposure).cv_results_
    best = {
        part: results["params"][results[f"rank_test_{part}"].argmin()]
        for part in ("frequency", "severity")
    }
    return {
        part: sklearn.clone(model).set_params(**settings).fit(train.X, train.y, train.exposure)
        for part, settings in best.items()
    }


def french_scores(seed: int) -> tuple[pd.DataFrame, metrics.GiniMatrix, metrics.GiniMatrix]:
    """Return one split's Tables 8 and 9, and its Table 10 for costs and for counts."""
    halves = dict(zip(("training", "test"), french().split(0.5, seed), strict=True))
    train = halves["training"]
    models = {
        name: [glm(name == "dGLM").fit(train.X, train.y, train.exposure)] * 2
        for name in ("iGLM", "dGLM")
    }
    table, prices, frequencies = {}, {}, {}
    for name, parts in (models | {"NeurFS": tuned(seed).values()}).items():
        row = table[name] = {}
        for half, book in halves.items():
            counts, claims = (part.predict_distribution(book.X, book.exposure) for part in parts)
            cost = replace(claims, count_family=counts.count_family, rate=counts.rate)
            (count, amount), paid = book.y.to_numpy().T, book.y.amount.to_numpy() > 0
            prices[name], frequencies[name] = cost.mean(), cost.count_family.mean(cost.rate)
            deviance = metrics.poisson_deviance(count, frequencies[name])
            row[f"Deviance × 100, {half}"] = 100 * deviance
            for label, error in (("MAE", metrics.mae), ("RMSE", metrics.rmse)):
                row[f"Severity {label}, {half}"] = error(
                    amount[paid] / count[paid], cost.severity(count)[paid]
                )
    return pd.DataFrame(table), *map(metrics.gini_matrix, (amount, count), (prices, frequencies))


@study.step
def other_leads(seed: int) -> pd.DataFrame:
    """Return the lead over the GLM of other frequency models, to place the cause of NeurFS's."""
    train, test = french().split(0.5, seed)
    chosen = sklearn.clone(tuned(seed)["frequency"])
    models = {
        "GLM": glm(False),
        "NeurFS, as we run the paper's": chosen,
        "With standard scaling": sklearn.clone(chosen).set_params(scaling="standard"),
        "With exposure as an input": sklearn.clone(chosen),
        "With both, scaling and exposure": sklearn.clone(chosen).set_params(scaling="standard"),
        "NeurFS, our defaults": fsk.NeurFS(),
        "GLM, bonus-malus as a factor": glm(False).set_params(categorical=["BonusMalus"]),
        "FusedNet": fsk.FusedNet(),
    }
    deviance = {}
    for name, model in list(models.items())[: study.size(None, 2)]:
        seen, new = (
            book.X.assign(Exposure=book.exposure) if "exposure" in name else book.X
            for book in (train, test)
        )
        model.set_params(random_state=seed).fit(seen, train.y["count"], train.exposure)
        expected = model.predict(new, test.exposure)
        deviance[name] = 100 * metrics.poisson_deviance(test.y["count"], expected)
    lead = deviance.pop("GLM") - pd.Series(deviance)
    return lead.to_frame("Lead over the GLM in test deviance × 100")


def simulations() -> tuple[list[Finding], dict[str, str]]:
    """Report Section 4."""
    tables, fitted, histories = zip(*map(two_features, range(study.size(5, 1))), strict=True)
    paper = pd.DataFrame(TABLE_4, ["Paper's iGLM", "Paper's dGLM", "Paper's NeurFS"]).T
    study.table("table4", summarise(tables).join(paper))
    with study.figure("surfaces", 3, 3, projection="3d") as axes:
        panels = [
            (part, name) for part in fitted[0]["Truth"] for name in ("Truth", "NeurFS", "dGLM")
        ]
        for ax, (part, name) in zip(axes, panels, strict=True):
            ax.plot_trisurf(*GRID.T, fitted[0][name][part], cmap="viridis")
            ax.set(
                title=f"{part}: {name}",
                xlabel="x₁",
                ylabel="x₂",
                zlim=np.quantile(fitted[0]["Truth"][part], [0, 1]),
            )
    with study.figure("counts", 1, 3) as axes:
        diagonal = GRID[:, 0] == GRID[:, 1]
        for count, ax in enumerate(axes, 1):
            for name in ("Truth", "NeurFS", "dGLM", "iGLM"):
                gamma = (
                    0.5
                    if name == "Truth"
                    else np.nan_to_num(tables[0][name]["γ, refitted" if name == "NeurFS" else "γ"])
                )
                mean = fitted[0][name]["Severity"][diagonal] * np.exp(gamma * count)
                ax.plot(GRID[diagonal, 0], mean, "k:" if name == "Truth" else "-", label=name)
            ax.set(title=f"{count} claims" if count > 1 else "1 claim", xlabel="x₁ = x₂")
        axes[0].set_ylabel("Mean of the average claim")
        axes[0].legend(frameon=False)
    wide, wide_history = hundred_features()
    with study.figure("paths", 2, 3) as axes:
        names = [
            ("frequency", "zero_inflation"),
            ("severity", "gamma"),
            ("severity", "dispersion"),
        ] * 2
        for ax, (part, name), true, p in zip(
            axes, names, (0.2, 0.5, 1, 0.25, 0.3, 1), [2] * 3 + [100] * 3, strict=True
        ):
            for history in histories if p == 2 else [wide_history]:
                ax.plot(history[part][name])
            ax.axhline(true, color="black", linestyle=":")
            ax.set(title=f"p = {p}", xlabel="Epoch", ylabel=name.replace("_", " "))

    def row(label: str, model: str = "NeurFS") -> np.ndarray:
        return np.array([table.loc[label, model] for table in tables])

    error = row("Cost MAE")
    findings = [
        *(finding(f"The layer learns {s}", TABLE_4[s][2], row(s)) for s in LAYERS),
        finding("The GLM's π", TABLE_4["π"][1], row("π", "dGLM")),
        finding("Cost MAE of NeurFS", TABLE_4["Cost MAE"][2], error),
        finding("Cost MAE over the dGLM's", 0.0912 / 2.7832, error / row("Cost MAE", "dGLM"), 1),
        finding(
            "Cost MAE without γ over that with it (Remark 1)",
            0.7567 / 0.0912,
            row("Cost MAE", "NeurFS, γ = 0") / error,
            1,
            2,
        ),
    ]
    tests = {
        "The layers' π, γ, φ at p = 100, where the truth is 0.25, 0.3, 1": ", ".join(
            f"{wide[s]:.3f}" for s in LAYERS
        ),
        "Cost MAE of a GLM on the true terms": spread(row("Cost MAE", "True form")),
    }
    return findings, tests


@study.step
def importances(seed: int) -> pd.DataFrame:
    """Return Figure 11's importances, of the paper's networks and of one with capped claims."""
    train, models = french().split(0.5, seed)[0], tuned(seed)
    capped = sklearn.clone(models["severity"]).set_params(outlier_cap=10)
    models["severity, claims capped"] = capped.fit(train.X, train.y, train.exposure)
    sample, sizes = french().X.sample(study.size(150, 10), random_state=seed), {}
    for name, model in models.items():
        target = "count" if name == "frequency" else "severity"
        values = fsk.explain(model, sample, target, background_size=40)
        sizes[name] = np.abs(values.values).mean(axis=0)
    return pd.DataFrame(sizes, sample.columns)


def french_study() -> tuple[list[Finding], dict[str, str]]:
    """Report Section 5."""
    y, seeds = french().y, range(study.size(3, 1))
    groups = (
        (y.amount / y["count"])
        .fillna(0)
        .groupby(y["count"].clip(upper=4).rename("Claims (4: or more)"))
    )
    table6 = pd.DataFrame(
        {"% of policies": 100 * groups.size() / len(y), "Average severity": groups.mean()}
    )
    paper6 = {
        "Paper's %": [96.33, 3.52, 0.13, 0.01, "< 0.01"],
        "Paper's severity": [0, 2177.12, 3631.73, 2213.63, 2735.04],
    }
    study.table("table6", table6.round(2).join(pd.DataFrame(paper6)))
    names = ("learning_rate", "batch_size", "hidden")
    chosen = {
        f"Split {s + 1}": {p: str([getattr(m, n) for n in names]) for p, m in tuned(s).items()}
        for s in seeds
    }
    study.table("table7", pd.DataFrame(chosen), "Rate, batch, layers")
    tables, ginis, count_ginis = zip(*map(french_scores, seeds), strict=True)
    study.table("tables8-9", summarise(tables, 2))
    study.table("leads", summarise(map(other_leads, seeds), 2), "Model")
    study.table("table10", summarise([gini.index for gini in ginis], 2))
    sizes = [importances(seed) for seed in seeds]
    ranks = [table.rank(ascending=False) for table in sizes]
    listed = pd.concat(ranks).groupby(level=0).agg(lambda r: ", ".join(f"{x:.0f}" for x in r))
    study.table("ranks", listed.loc[sum(ranks).severity.sort_values().index], "Rank in each split")
    with study.figure("importance", 1, 2) as axes:
        for ax, part in zip(axes, ("frequency", "severity"), strict=True):
            splits = pd.concat([table[part] for table in sizes], axis=1)
            splits = splits.loc[splits.mean(axis=1).sort_values().index]
            ax.barh(splits.index, splits.mean(axis=1), color="lightsteelblue")
            ax.plot(splits.to_numpy(), range(len(splits)), "k.")
            ax.set(title=part.capitalize(), xlabel="Mean |Shapley value|, log scale")

    lead, gain = (
        [t.dGLM[row] - t.NeurFS[row] for t in tables]
        for row in ("Deviance × 100, test", "Severity MAE, test")
    )
    margins = [(worst := g.index.max(axis=1)).drop("NeurFS").min() - worst["NeurFS"] for g in ginis]
    places = ["LogDensity", "Area", "Region"]
    findings = [
        finding("Lead over the GLM in test deviance × 100", 0.38, lead, 0, 2),
        finding("Lead over the dGLM in severity MAE", 121, gain, 0, 0),
        finding("Margin by which the Gini minimax chooses NeurFS", 25.75 - 8.35, margins, 0, 1),
        finding(
            "Rank of bonus-malus for frequency", 1, [r.frequency.BonusMalus for r in ranks], 5, 1
        ),
        finding(
            "Mean rank of density, area and region for severity",
            2,
            [r.severity[places].mean() for r in ranks],
            5,
            1,
        ),
        finding(
            "Rank of bonus-malus for severity", 9, [r.severity.BonusMalus for r in ranks], 5, 1
        ),
    ]
    wins = sum(gini.minimax == "NeurFS" for gini in count_ginis)
    return findings, {
        "The Gini minimax on counts chooses NeurFS": f"in {wins} of {len(seeds)} splits"
    }


if __name__ == "__main__":
    reports = [simulations(), *([french_study()] if study.has_data else [])]
    study.verdicts(row for findings, _ in reports for row in findings)
    study.our_tests({name: result for _, tests in reports for name, result in tests.items()})
    study.finish()
