"""The result of a comparison, and its files."""

import platform
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

from fs_keras._atomic import PathLike
from fs_keras._version import __version__
from fs_keras.comparison._file_names import without_folders
from fs_keras.comparison._runs import CurrentPremium, Run
from fs_keras.comparison._scores import cappings, leaderboard, out_of_sample
from fs_keras.comparison._splits import Split
from fs_keras.metrics import GiniMatrix, gini_matrix
from fs_keras.portfolio import Portfolio

_LIBRARIES = ("jax", "keras", "numpy", "pandas", "scikit-learn", "scipy", "tensorflow", "xgboost")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Printing it shows the leaderboard.

    Attributes:
        table: A row for each model. For each of frequency, severity and cost it has the deviance,
            the difference from the best model (`gap`) with its paired 95% interval, and a verdict.
            For severity and cost, those come from `capped_deviance`, in which claims are capped at
            the training 99th percentile and loaded back.
            With several seeds, `price_spread` is the
            share of policies whose prices differ by over 10%, up to `largest_price_ratio`.
        gini: The Gini matrix of the prices, with standard errors and the minimax choice. Claims
            are capped in the same way.
        models: Each model as fitted on the first fold with the first seed.
        predictions: Each model's count, severity given the count, and cost for the policies of
            `test`, with the first seed.
        portfolio: All policies.
        test: The policies that were scored.
        errors: Why each failed model failed.
        warnings: What each model warned of.
        settings: The split, seeds, parameters and library versions.
    """

    table: pd.DataFrame
    gini: GiniMatrix | None
    models: dict[str, BaseEstimator]
    predictions: dict[str, pd.DataFrame]
    portfolio: Portfolio
    test: Portfolio
    errors: dict[str, str]
    warnings: dict[str, list[str]]
    settings: dict[str, Any]

    def __repr__(self) -> str:
        from fs_keras.report._leaderboard import leaderboard_text

        return leaderboard_text(self)

    @property
    def colours(self) -> dict[str, str]:
        """Each model's colour in the plots."""
        from fs_keras.plots._style import model_colours

        return model_colours(self.settings["models"])

    def save(self, folder: PathLike, *, report: bool = True) -> None:
        """Write leaderboard.csv, results.json and a self-contained report.html to the folder."""
        from fs_keras.report._saving import save_comparison

        save_comparison(self, folder, report)


def collect(runs: list[Run], portfolio: Portfolio, split: Split, random_state: int) -> Comparison:
    """Score the runs. A model that failed on any fold is left out, so all are scored alike."""
    by_name: dict[str, list[Run]] = {}
    for run in runs:
        by_name.setdefault(run.task.name, []).append(run)
    errors = {run.task.name: run.error for run in runs if run.error}
    finished = {name: model_runs for name, model_runs in by_name.items() if name not in errors}
    test = portfolio.take(split.fold_of_row >= 0)
    unscored = split.fold_of_row < 0
    caps = cappings(portfolio.take(unscored) if unscored.any() else portfolio)
    first_seed = {name: out_of_sample(model_runs)[0] for name, model_runs in finished.items()}
    predictions = {name: table.set_axis(test.X.index) for name, table in first_seed.items()}
    target = "cost" if any("cost" in table for table in predictions.values()) else "count"
    target = portfolio.target or target
    prices = {name: table[target] for name, table in predictions.items() if target in table}
    losses = test.y["count"] if target == "count" else caps[target](test.y.amount.to_numpy())
    warnings = {
        name: list(dict.fromkeys(message for run in model_runs for message in run.warnings))
        for name, model_runs in by_name.items()
    }
    models = {name: model_runs[0].model for name, model_runs in finished.items()}
    notes = tuple(without_folders(portfolio.notes))
    return Comparison(
        table=leaderboard(finished, errors, test, caps),
        gini=gini_matrix(losses, prices, groups=test.group) if prices and losses.any() else None,
        models={n: model for n, model in models.items() if not isinstance(model, CurrentPremium)},
        predictions=predictions,
        portfolio=portfolio,
        test=test,
        errors=errors,
        warnings={name: messages for name, messages in warnings.items() if messages},
        settings={
            "data": {"name": portfolio.name, "policies": len(portfolio), "notes": notes},
            "split": split.description,
            "large_losses": {score: asdict(capping) for score, capping in caps.items()},
            "random_state": random_state,
            "models": {name: _describe(model_runs) for name, model_runs in by_name.items()},
            "versions": library_versions(),
        },
    )


def library_versions() -> dict[str, str]:
    """Return the versions that a result depends on."""
    versions = {"python": platform.python_version(), "fs_keras": __version__}
    for name in _LIBRARIES:
        for package in (f"{name}-cpu", name):
            for found in metadata.distributions(name=package):
                versions[name] = found.version
    return versions


def _describe(runs: list[Run]) -> dict[str, Any]:
    model = runs[0].task.model
    return {
        "class": type(model).__name__,
        "parameters": model.get_params(deep=False) if hasattr(model, "get_params") else {},
        "seeds": sorted({run.task.seed for run in runs}),
    }
