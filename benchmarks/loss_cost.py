"""Reproduces Wilson et al. (2024): GLM, GBM, ANN and hybrid, ranked by the MAE of the cost."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from loss_cost_scripts import as_scripted
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from study import Study, finding, spread, summarise

import fs_keras as fsk
from fs_keras import metrics

study = Study("loss_cost")
CAPS = {"Exposure": 1, "VehAge": 20, "DrivAge": 90, "VehPower": 13, "BonusMalus": 150, "ClaimNb": 4}
SCENARIOS = {"All features": [], "Without Density": ["Density"], "Without Area": ["Area"]}
TABLE_5 = pd.DataFrame(
    {"uncapped": [2972, 2518, 3106, 3043], "capped": [2871, 2390, 2154, 2012]},
    ["GLM", "GBM", "ANN", "Hybrid"],
)
NETWORKS = ("ANN", "Hybrid")
SCRIPTED = {name: f"{name}, as scripted" for name in ("GLM", *NETWORKS)}
NETWORK = {
    "frequency_loss": "squared_error",
    "severity_loss": "absolute_error",
    "epochs": study.size(50, 1),
    "batch_size": 32,
    "learning_rate": 0.01,
    "validation_fraction": 0,
    "subsample": False,
    "weight_decay": 0,
    "scaling": "minmax",
    "balance": False,
}
TREES = {
    "severity_loss": "absolute_error",
    "min_child_weight": 5,
    "subsample": 0.5,
    "colsample": 1,
    "balance": False,
}


def paper_model(name: str, seed: int) -> Any:
    """Return a model with the paper's settings."""
    if name == "GLM":
        return fsk.GLM(frequency="negative_binomial", balance=False)
    if name == "GBM":
        # Its two parts have 515 and 278 trees of 7 and 5 splits. Depth 3 allows 7.
        trees = study.size(515, 20)
        return fsk.GBM(
            n_estimators=trees,
            learning_rate=0.01,
            max_depth=3,
            patience=None,
            random_state=seed,
            **TREES,
        )
    return getattr(fsk, name)(random_state=seed, **NETWORK)


@cache
def claimants(variables: str, scenario: str = "All features") -> fsk.Portfolio:
    """Return the paper's sample: a row for each claim, whose cost is its amount times the count."""
    policies, claims = fsk.datasets.load_fremtpl2_tables()
    table = policies.merge(claims, on="IDpol").drop_duplicates().drop(columns="IDpol")
    table["ClaimAmount"] = table.ClaimAmount.clip(upper=table.ClaimAmount.quantile(0.9999))
    if variables == "capped":
        table = table.assign(**{name: table[name].clip(upper=cap) for name, cap in CAPS.items()})
    X = table.drop(columns=["ClaimNb", "ClaimAmount", "Exposure", *SCENARIOS[scenario]])
    return fsk.Portfolio(
        X, np.column_stack([table.ClaimNb, table.ClaimNb * table.ClaimAmount]), table.Exposure
    )


@study.step
def test_costs(name: str, variables: str, scenario: str, seed: int) -> pd.DataFrame:
    """Return the actual and expected costs of the 30% test set."""
    train, test = claimants(variables, scenario).split(0.3, seed)
    if name == "Constant median":
        expected = train.y.amount.median()
    elif name in SCRIPTED.values():
        expected = as_scripted(name, train, test, variables == "capped", NETWORK["epochs"], seed)
    else:
        # The paper's networks see no exposure (its Section 3.2).
        seen, new = (None if name in NETWORKS else book.exposure for book in (train, test))
        expected = paper_model(name, seed).fit(train.X, train.y, seen).predict(test.X, new)
    return pd.DataFrame({"actual": test.y.amount, "expected": expected})


def negative_mae(model: Any, X: pd.DataFrame, y: pd.DataFrame) -> float:
    """Score a candidate by the paper's criterion."""
    exposure = None if isinstance(model, fsk.ANN) else claimants("capped").exposure[X.index]
    return -metrics.mae(y.amount, model.predict(X, exposure))


@study.step
def tuning() -> pd.DataFrame:
    """Follow the paper's steps on 10% of the training rows: two grids, and a random search."""
    sample = claimants("capped").split(0.3, 0)[0].split(0.1, 0)[1]

    def best(search: Any) -> dict[str, Any]:
        seen = {} if isinstance(search.estimator, fsk.ANN) else {"exposure": sample.exposure}
        search.set_params(scoring=negative_mae, refit=False).fit(sample.X, sample.y, **seen)
        return {"Best setting": search.best_params_, "Validation MAE": round(-search.best_score_)}

    trees, folds = (
        paper_model("GBM", 0).set_params(n_estimators=study.size(100, 5)),
        KFold(2, shuffle=True, random_state=0),
    )
    grid = {
        "learning_rate": [0.01, 0.1, 0.3],
        "max_depth": [1, 2, 3],
        "min_child_weight": [5, 10, 15],
    }
    coarse = best(
        GridSearchCV(
            trees, study.size(grid, {"max_depth": [1, 2], "learning_rate": [0.1]}), cv=folds
        )
    )
    rate, depth = (coarse["Best setting"][name] for name in ("learning_rate", "max_depth"))
    closer = {"learning_rate": [rate / 2, rate, rate * 2], "max_depth": [depth, depth + 1]}
    layers = {
        "frequency_hidden": [(64,), (64, 80), (64, 80, 88), (64, 80, 88, 32)],
        "severity_hidden": [(32,), (256, 32), (256, 32, 72, 88), (128, 64, 64, 32, 32)],
        "frequency_activation": ["relu", "tanh", "sigmoid"],
        "severity_activation": ["relu", "tanh", "sigmoid"],
        "learning_rate": [0.01, 0.001],
    }
    network, once = (
        paper_model("ANN", 0).set_params(batch_size=64),
        ShuffleSplit(1, test_size=0.3, random_state=0),
    )
    steps = {
        "GBM, first grid": coarse,
        "GBM, second grid": best(
            GridSearchCV(trees.set_params(**coarse["Best setting"]), closer, cv=folds)
        ),
        "ANN, random search": best(
            RandomizedSearchCV(network, layers, n_iter=study.size(5, 1), cv=once, random_state=0)
        ),
    }
    return pd.DataFrame(steps).T


@study.step
def whole_portfolio() -> pd.DataFrame:
    """Run the same four models on all policies, with our defaults and the standard split."""
    book = (
        fsk.datasets.load_fremtpl2().take(slice(None, None, 50))
        if study.quick
        else fsk.datasets.load_fremtpl2()
    )
    models = {
        "GLM": fsk.GLM(frequency="negative_binomial"),
        "GBM": fsk.GBM(),
        "ANN": fsk.ANN(),
        "Hybrid": fsk.Hybrid(),
    }
    result = fsk.compare(dict(list(models.items())[: study.size(4, 2)]), book)
    table = result.table
    return pd.DataFrame(
        {
            "Frequency deviance × 100": table.frequency_deviance.map("{:.3f} ".format)
            + table.frequency_verdict,
            "Cost deviance": table.cost_deviance.map("{:.2f} ".format) + table.cost_verdict,
            "Gini against exposure": table.gini.round(1),
            "Largest Gini of a challenger": result.gini.index.max(axis=1).round(1),
        }
    )


def scores(names: list[str], variables: str, scenario: str, seed: int) -> pd.DataFrame:
    """Return each model's MAE and its ratio of actual to expected."""
    costs = {name: test_costs(name, variables, scenario, seed).to_numpy().T for name in names}
    return pd.DataFrame(
        {
            n: {"MAE": metrics.mae(*c), "A/E": metrics.actual_over_expected(*c)}
            for n, c in costs.items()
        }
    ).T


def main() -> None:
    """Report the paper's protocol, and then a fair one."""
    book, names = claimants("capped"), ["GLM", "GBM", "ANN", "Hybrid"][: study.size(4, 3)]
    cap = (book.y.amount / book.y["count"]).max()
    study.text("sample", f"The sample has {len(book):,} rows, with claims capped at {cap:,.0f}.")
    study.table("tuning", tuning(), "Step")
    kinds, scenarios = list(TABLE_5)[study.size(0, 1) :], list(SCENARIOS)[: study.size(3, 1)]
    by_scenario = {
        f"{s}, {kind}": scores(names, kind, s, 0).MAE.round().astype(int)
        for kind in kinds
        for s in scenarios
    }
    study.table("scenarios", pd.DataFrame(by_scenario).T, "MAE")
    runs = {
        k: [
            scores([*names, *SCRIPTED.values(), "Constant median"], k, "All features", seed)
            for seed in range(study.size(3, 1))
        ]
        for k in kinds
    }
    columns = {}
    for kind, kind_runs in runs.items():
        columns |= {
            f"Paper, {kind}": TABLE_5[kind].rename(SCRIPTED).map("{:,}".format),
            f"MAE, {kind}": summarise(kind_runs, 0).MAE,
        }
    study.table(
        "table5",
        pd.DataFrame(
            columns | {"Actual / expected, capped": summarise(runs["capped"], 2)["A/E"]}
        ).loc[kind_runs[0].index],
        "Model",
    )
    with study.figure("actual-expected") as (ax,):
        for name in names:
            bands = metrics.calibration(*test_costs(name, "capped", "All features", 0).to_numpy().T)
            ax.plot(
                bands.expected / bands.exposure, bands.actual / bands.exposure, "o-", label=name
            )
        ax.axline((1000, 1000), (2000, 2000), color="black", linestyle=":")
        ax.set(xlabel="Expected cost, by decile (€)", ylabel="Actual cost (€)")
        ax.legend(frameon=False)
    study.table("portfolio", whole_portfolio(), "Model")

    mae, uncapped = (pd.DataFrame([run.MAE for run in runs[k]]) for k in ("capped", kinds[0]))
    published, four = TABLE_5.rename(SCRIPTED), [*TABLE_5.rename(SCRIPTED).index]
    leads = [
        finding(
            f"Lead of {better.partition(',')[0]} over {worse.partition(',')[0]} in MAE",
            published.capped[worse] - published.capped[better],
            mae[worse] - mae[better],
            0,
            0,
        )
        for worse, better in pairwise(four)
    ]
    change = uncapped[four].mean(axis=1).to_numpy() - mae[four].mean(axis=1).to_numpy()
    study.verdicts(
        [
            finding("The GLM's MAE", TABLE_5.capped.GLM, mae[SCRIPTED["GLM"]], digits=0),
            *leads,
            finding(
                "Fall in the mean MAE from capping",
                (published.uncapped - published.capped).mean(),
                change,
                0,
                0,
            ),
        ]
    )
    best = mae.drop(columns="Constant median").min(axis=1)
    study.our_tests(
        {"The best MAE less that of a constant": spread(best - mae["Constant median"], 0)}
    )


if __name__ == "__main__":
    if study.has_data:
        main()
    study.finish()
