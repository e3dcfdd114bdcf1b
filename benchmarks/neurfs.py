"""Reproduces Lim (2024): the simulations of Section 4 and the French motor study of Section 5."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from study import Study, spread, summarise, verdict

import fs_keras as fsk
from fs_keras import metrics
from fs_keras.distributions import Gamma, TotalCost, ZeroInflatedPoisson

study = Study("neurfs")
GRID = np.dstack(np.meshgrid(*[np.linspace(0, 1, 31)] * 2)).reshape(-1, 2)
PAPER = {"balance": False, "scaling": "minmax", "weight_decay": 0}
SECTION_4 = PAPER | {
    "hidden": (25, 25),
    "batch_size": 128,
    "learning_rate": 0.001,
    "subsample": False,
    "validation_fraction": 0,
}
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


@study.step
def two_features(seed: int) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Return one draw of Table 4, with each model's surfaces and NeurFS's history."""
    X, y = simulate((study.size(40_000, 4000), 2), 0.2, 0.5, seed)
    network = fsk.NeurFS(epochs=study.size(50, 3), random_state=seed, **SECTION_4)
    models = {"iGLM": glm(False), "dGLM": glm(True), "NeurFS": network, "True form": glm(True)}
    models["NeurFS, γ = 0"] = sklearn.clone(network).set_params(dependent=False)
    table, fitted, true = {}, {}, surfaces(truth(GRID, 0.2, 0.5))
    for name, model in models.items():
        train, test = (np.hstack([x, x**2]) if name == "True form" else x for x in (X, GRID))
        fitted[name] = surfaces(model.fit(train, y).predict_distribution(test))
        table[name] = {
            "π": model.zero_inflation_,
            "γ": model.gamma_ or np.nan,
            "φ": model.dispersion_,
        }
        for part, values in fitted[name].items():
            table[name][f"{part} MAE"] = metrics.mae(true[part], values)
            table[name][f"{part} RMSE"] = metrics.rmse(true[part], values)
    return pd.DataFrame(table).loc[list(TABLE_4)], {"Truth": true} | fitted, network.history_


@study.step
def hundred_features() -> tuple[list[float], dict[str, Any]]:
    """Return π, γ and φ for p = 100, and their paths."""
    X, y = simulate((study.size(1_000_000, 4000), 100), 0.25, 0.3, seed=0)
    model = fsk.NeurFS(epochs=study.size(50, 1), random_state=0, **SECTION_4).fit(X, y)
    return [model.zero_inflation_, model.gamma_, model.dispersion_], model.history_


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


def simulations() -> list[tuple[str, str, str, str]]:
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
    estimates, wide_history = hundred_features()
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

    def close(values: Any, true: list[float]) -> bool:
        return bool(np.all(np.abs(np.subtract(values, true)) < [0.02, 0.02, 0.05]))

    error, linear, independent = (
        row("Cost MAE", model) for model in ("NeurFS", "dGLM", "NeurFS, γ = 0")
    )
    recovered = verdict(close([row(name).mean() for name in "πγφ"], [0.2, 0.5, 1]))
    return [
        (
            "Recovers π, γ, φ = 0.2, 0.5, 1",
            "0.201, 0.502, 0.992",
            ", ".join(spread(row(n)) for n in "πγφ"),
            recovered,
        ),
        (
            "Cost MAE over the dGLM's",
            "0.033",
            spread(error / linear),
            verdict(np.mean(error / linear) < 2 * 0.033, error.mean() < linear.mean()),
        ),
        (
            "Cost MAE of NeurFS",
            "0.0912",
            spread(error),
            verdict(error.mean() - 2 * error.std() < 0.0912),
        ),
        (
            "Cost MAE without γ is higher (Remark 1)",
            "0.757",
            spread(independent),
            verdict(bool(np.all(independent > error)), independent.mean() > error.mean()),
        ),
        (
            "Recovers 0.25, 0.3, 1 at p = 100",
            "a figure",
            ", ".join(f"{v:.3f}" for v in estimates),
            verdict(close(estimates, [0.25, 0.3, 1])),
        ),
    ]


def french_study() -> list[tuple[str, str, str, str]]:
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
    with study.figure("importance", 1, 2) as axes:
        sample = french().X.sample(study.size(300, 10), random_state=0)
        for ax, (part, model), target in zip(
            axes, tuned(0).items(), ("count", "severity"), strict=True
        ):
            fsk.plots.importance(
                {part: fsk.explain(model, sample, target, background_size=50)}, ax=ax
            )
            ax.set_xlabel("Mean |Shapley value|, log scale")

    lead, gain = (
        np.array([t.dGLM[row] - t.NeurFS[row] for t in tables])
        for row in ("Deviance × 100, test", "Severity MAE, test")
    )
    wins = {
        target: sum(gini.minimax == "NeurFS" for gini in matrices)
        for target, matrices in (("costs", ginis), ("counts", count_ginis))
    }
    return [
        (
            "Lead over the GLM in test deviance × 100",
            "0.38",
            spread(lead),
            verdict(abs(lead.mean() - 0.38) < 0.1, lead.min() > 0),
        ),
        (
            "Lead over the dGLM in severity MAE",
            "121",
            spread(gain, 0),
            verdict(gain.min() > 60, gain.min() > 0),
        ),
        *(
            (
                f"The Gini minimax on {target} chooses NeurFS",
                "yes" if target == "costs" else "no claim: this test is ours",
                f"in {won} of {len(seeds)} splits",
                verdict(won == len(seeds), won > len(seeds) / 2),
            )
            for target, won in wins.items()
        ),
    ]


if __name__ == "__main__":
    study.verdicts(simulations() + (french_study() if study.has_data else []))
    study.finish()
