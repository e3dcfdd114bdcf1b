"""Explains every model on freMTPL2, and checks each against the truth on simulated policies."""

from functools import cache

import numpy as np
import pandas as pd
import shap
import sklearn
from study import RESULTS, Study

import fs_keras as fsk

study = Study("explanations")
NAMES = "GLM GBM FusedNet Tariff NeurFS SparseTwoPart ANN Hybrid CANN SharedTrunk CredibilityANN"
MODELS = {name: getattr(fsk, name)() for name in NAMES.split()[: study.size(None, 2)]}
TARGETS = ("frequency", "severity", "cost")
POLICIES, BACKGROUND = study.size((300, 30), (20, 5))


@cache
def portfolio(data: str) -> tuple[fsk.Portfolio, pd.DataFrame, pd.DataFrame]:
    """Return the training policies, those to explain, and the background that all models share."""
    if data == "simulated":
        book = fsk.datasets.simulate_motor(study.size(100_000, 4000))
    else:
        book = fsk.datasets.load_fremtpl2().take(slice(None, None, study.size(1, 50)))
    train, test = book.split()
    return (
        train,
        test.X.sample(POLICIES, random_state=0),
        train.X.sample(BACKGROUND, random_state=0),
    )


@study.step
def explained(data: str, name: str, seed: int) -> dict[str, np.ndarray]:
    """Return a model's values for each target, and for French drivers of every age."""
    train, policies, background = portfolio(data)
    cap = 50_000 if data == "fremtpl2" else None
    model = sklearn.clone(MODELS[name]).set_params(large_loss=cap, random_state=seed).fit(train)
    values = {
        part: fsk.explain(model, policies, target, background).values
        for part, target in (("frequency", "count"), ("severity", "severity"))
    }
    values["cost"] = values["frequency"] + values["severity"]  # as their logs add up
    if data == "fremtpl2":
        ages = fsk.explain(model, drivers(), "count", background)
        values["ages"] = ages.values[
            :, [list(policies).index(n) for n in ("DrivAge", "BonusMalus")]
        ]
    return values


@cache
def drivers() -> pd.DataFrame:
    """Return as many real policies of each of some ages."""
    X = portfolio("fremtpl2")[0].X
    return (
        X[X.DrivAge.isin([20, 25, 30, 40, 50, 60, 70])]
        .groupby("DrivAge")
        .sample(study.size(15, 2), random_state=0)
    )


def true_values() -> dict[str, np.ndarray]:
    """Explain the simulator's own formulas, with shap's exact explainer."""
    _, policies, background = portfolio("simulated")
    pool = pd.concat([policies, background], ignore_index=True)
    codes, levels = zip(*(pd.factorize(column) for _, column in pool.items()), strict=True)

    def logs(rows: np.ndarray) -> np.ndarray:
        columns = zip(pool, levels, rows.T.astype(int), strict=True)
        cost = fsk.datasets.true_motor_cost(pd.DataFrame({n: xs[at] for n, xs, at in columns}))
        return np.log([cost.count_family.mean(cost.rate), cost.severity(), cost.mean()]).T

    ours, theirs = np.split(np.column_stack(codes).astype(float), [POLICIES])
    values = shap.explainers.Exact(logs, theirs)(ours, silent=True).values
    return dict(zip(TARGETS, np.moveaxis(values, 2, 0), strict=True))


def distance(first: np.ndarray, second: np.ndarray | float) -> float:
    """Return the root mean square difference over policies and features."""
    return float(np.sqrt(np.mean((first - second) ** 2)))


def keep(key: str, table: pd.DataFrame) -> None:
    """Save a table for the notebook. It holds averages, and no policy."""
    folder = study.folder if study.quick else RESULTS / "explanations"
    folder.mkdir(exist_ok=True)
    table.round(4).to_csv(folder / f"{key}.csv")


def french() -> None:
    """Compare the models with each other, and each with itself under another seed."""
    first, second = ({n: explained("fremtpl2", n, seed) for n in MODELS} for seed in (0, 1))
    features, sizes, distances, summary = list(portfolio("fremtpl2")[1]), {}, {}, {}
    for target in TARGETS:
        both = {n: np.abs([first[n][target], second[n][target]]).mean(axis=(0, 1)) for n in MODELS}
        sizes[target] = pd.DataFrame(both, features)
        # The two sides have different seeds, so the diagonal is a model against itself.
        squares = pd.DataFrame(
            {
                a: {b: distance(first[a][target], second[b][target]) ** 2 for b in MODELS}
                for a in MODELS
            }
        )
        distances[target] = np.sqrt((squares + squares.T) / 2)
        is_same = np.eye(len(MODELS), dtype=bool)
        within, between = (squares.to_numpy()[cells].mean() for cells in (is_same, ~is_same))
        summary[target] = {
            "Size of a value": f"{distance(np.array([first[n][target] for n in MODELS]), 0):.3f}",
            "Difference between two models": f"{np.sqrt(between):.3f}",
            "Between two seeds of one": f"{np.sqrt(within):.3f}",
            "The seeds' share of the squared difference": f"{within / between:.0%}",
        }
    keep("importance", pd.concat(sizes, names=["target", "feature"]))
    keep("distance", pd.concat(distances, names=["target", "model"]))
    ages = pd.Index(drivers().DrivAge, name="age")
    effects = {
        name: pd.DataFrame(
            (first[name]["ages"] + second[name]["ages"]) / 2, ages, ["DrivAge", "BonusMalus"]
        )
        .groupby("age")
        .mean()
        .stack()
        for name in MODELS
    }
    keep("ages", np.exp(pd.DataFrame(effects).rename_axis(["age", "feature"])))
    study.table("agreement", pd.DataFrame(summary).T, "Root mean square, log scale")


def simulated() -> None:
    """Give each model's error as a share of the size of the true values."""
    true, rows = true_values(), {}
    colour = list(portfolio("simulated")[1]).index("colour")
    for name in MODELS:
        values = explained("simulated", name, 0)
        rows[name] = {t: distance(values[t], true[t]) / distance(true[t], 0) for t in TARGETS}
        rows[name]["colour"] = np.abs(values["cost"][:, colour]).mean()
    keep("truth", table := pd.DataFrame(rows).T.rename_axis("model"))
    shown = table[list(TARGETS)].map("{:.0%}".format).add_prefix("Error in ")
    study.table(
        "truth", shown.assign(**{"Mean value given to colour": table.colour.round(3)}), "Model"
    )


if __name__ == "__main__":
    simulated()
    if study.has_data:
        french()
    study.finish()
