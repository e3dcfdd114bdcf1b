"""Our models with default settings, ranked among InsurArena's twelve published competitors."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from insur_arena_tasks import TASKS
from sklearn import clone
from study import Study

import fs_keras as fsk
from fs_keras.metrics._errors import unit_deviance

study = Study("insur_arena", repeat="the repeat to score. Choose settings on 1 or later.")
REPEAT = int(study.options.repeat or 0)
SPLITS = range(3 * REPEAT, 3 * REPEAT + 3)
NAMES = study.size(list(TASKS), ["autoclaims_us"])
MODELS = {
    "Blend": fsk.Blend(),
    "FusedNet": fsk.FusedNet(),
    "Tariff": fsk.Tariff(),
    "GBM": fsk.GBM(),
    "GLM with splines and interactions": fsk.GLM(splines="auto", interactions="auto"),
    "GLM with splines": fsk.GLM(splines="auto"),
    "GLM": fsk.GLM(),
}
PUBLISHED = pd.read_csv(Path(__file__).with_name("insur_arena_scores.csv"), index_col=[0, 1])
PUBLISHED = PUBLISHED.mean(axis=1).unstack().loc[NAMES]


@study.step
def fit(task: str, name: str, split: int, with_counts: bool) -> tuple[np.ndarray, int]:
    """Return the test rows' rates, and the cells in a tariff's largest part."""
    if name == "Banded GLM":
        return TASKS[task].baseline_rates(split), 0
    model = clone(MODELS[name]).set_params(random_state=0)
    rates = TASKS[task].rates(model, split, with_counts)
    return rates, max(model.n_cells_.values()) if name == "Tariff" else 0


def scores(names: list[str], with_counts: bool = True) -> pd.DataFrame:
    """Return the mean score over the splits, by task and model."""

    def score(task: str, name: str) -> float:
        counts = with_counts or not TASKS[task].count
        return np.mean([TASKS[task].score(fit(task, name, s, counts)[0], s) for s in SPLITS])

    return pd.DataFrame({name: {task: score(task, name) for task in NAMES} for name in names})


def ranks(ours: pd.Series) -> pd.DataFrame:
    """Rank one of our models and the competitors on each task, from 1 to 13."""
    return PUBLISHED.assign(ours=ours).rank(axis=1)


def summary(ours: pd.DataFrame) -> pd.DataFrame:
    """Give each model's mean rank, beside that of the best competitor in the same field."""
    rows = {}
    for name, score in ours.items():
        mean = (by_task := ranks(score)).mean()
        rival = mean.drop("ours").idxmin()
        rows[name] = {
            "Mean rank among 13": f"{mean['ours']:.2f} ± {by_task.ours.sem():.2f}",
            "Best competitor": f"{mean[rival]:.2f} ({rival})",
            "Tasks won": (by_task.ours == 1).sum(),
            "Tasks ahead of their GLM": (score < PUBLISHED.glm).sum(),
            "Worst against tuned t-boost": f"{(score / PUBLISHED.tboost_tuned - 1).max():+.1%}",
        }
    return pd.DataFrame(rows).T


def by_task(ours: pd.DataFrame) -> pd.DataFrame:
    """Give each deviance as a percentage above or below the banded GLM's, with its rank."""

    def change(score: pd.Series) -> pd.Series:
        return (100 * (score / PUBLISHED.glm - 1)).dropna().map("{:+.2f}".format)

    best = change(PUBLISHED.min(axis=1)) + " (" + PUBLISHED.idxmin(axis=1) + ")"
    each = {n: change(s) + ranks(s).ours.map(" ({:.0f})".format) for n, s in ours.items()}
    return pd.DataFrame({"Best competitor": best} | each).loc[ours.index]


def against_teacher(name: str) -> dict[str, str]:
    """Compare a task's tariff with its teacher, on the test rows of all splits."""
    task, losses = TASKS[name], []
    for model in ("Tariff", "FusedNet"):
        held = pd.concat([task.data()[1].iloc[task.split(s)[1]] for s in SPLITS])
        rates = np.concatenate([fit(name, model, s, True)[0] for s in SPLITS])
        losses.append(unit_deviance((held.outcome / held.exposure).to_numpy(), rates, task.power))
    groups = held.group if task.group else None
    loss, error, *_ = fsk.metrics.paired_difference(*losses, held.exposure, groups=groups)
    teacher = np.average(losses[1], weights=held.exposure)
    return {
        "Deviance above the teacher's": f"{loss / teacher:+.2%}",
        "Paired standard error": f"{error / teacher:.2%}",
        "Cells": str(max(fit(name, "Tariff", s, True)[1] for s in SPLITS)),
    }


if __name__ == "__main__" and study.has_data:
    warnings.simplefilter("ignore", fsk.PricingWarning)
    warnings.filterwarnings("ignore", "Bins whose width")
    if REPEAT:  # nobody has published these splits, so there are no ranks and no docs to rewrite
        found = scores([*MODELS, "Banded GLM"])
        print((100 * (found.div(found.pop("Banded GLM"), axis=0) - 1)).round(2).to_string())
        raise SystemExit
    error = (scores(["Banded GLM"])["Banded GLM"] / PUBLISHED.glm - 1).abs().max()
    study.text("check", f"Our copy of their GLM is within {error:.4%} of its score on every task.")
    found = scores(list(MODELS))
    study.table("ranks", table := summary(found), "Model")
    study.table("headline", table.iloc[[0, 1, 2, 4], :2], "Model")
    study.table("tasks", by_task(found.iloc[:, :5]), "Task")
    alone = scores(list(MODELS)[:2], with_counts=False)
    is_cost = [bool(TASKS[name].count) for name in NAMES]
    table = by_task(alone)[is_cost]
    means = [f"{ranks(alone[name]).ours.mean():.2f}" for name in alone]
    table.loc["Mean rank over all tasks"] = ["", *means]
    study.table("cost", table, "Task")
    study.table("tariff", pd.DataFrame({name: against_teacher(name) for name in NAMES}).T, "Task")
    study.finish()
