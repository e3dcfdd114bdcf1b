"""The leaderboard: each model's scores, and its paired distance from the best."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.comparison._large_losses import Capping
from fs_keras.comparison._runs import Run
from fs_keras.metrics import actual_over_expected, gini, paired_difference
from fs_keras.metrics._errors import COST_POWER, average_claims, unit_deviance
from fs_keras.portfolio import Portfolio

SCORE_TITLES = {
    "frequency": "Poisson deviance × 100",
    "severity": "Gamma deviance, given the count",
    "cost": f"Tweedie deviance, power {COST_POWER}",
}
_PARAMETERS = ("gamma", "gamma_standard_error", "zero_inflation", "dispersion")


class _Score(NamedTuple):
    rows: Array
    actual: Array
    weight: Array
    prediction: str
    power: float
    factor: float = 1.0

    def losses(self, predictions: pd.DataFrame) -> Array:
        expected = predictions[self.prediction].to_numpy()[self.rows]
        return self.factor * unit_deviance(self.actual, expected, self.power)


def out_of_sample(runs: list[Run]) -> list[pd.DataFrame]:
    """Join a model's folds into one table of predictions for each seed."""
    repeats = sorted({run.task.repeat for run in runs})
    return [
        pd.concat([run.predictions for run in runs if run.task.repeat == repeat]).sort_index()
        for repeat in repeats
    ]


def leaderboard(
    runs: dict[str, list[Run]], errors: dict[str, str], test: Portfolio, caps: dict[str, Capping]
) -> pd.DataFrame:
    """Return a row for each model, sorted by its first deviance, with the failures last."""
    predictions = {name: out_of_sample(model_runs) for name, model_runs in runs.items()}
    table: dict[str, dict[str, object]] = {name: {} for name in runs}
    for score_name, score in _scores(test).items():
        able = {name: seeds for name, seeds in predictions.items() if score.prediction in seeds[0]}
        groups = None if test.group is None else test.group[score.rows]
        columns = _against_best(able, score, groups)
        if score_name in caps:
            capped = score._replace(actual=caps[score_name](score.actual))
            for name, steady in _against_best(able, capped, groups).items():
                plain = columns[name]
                columns[name] = steady | {key: plain[key] for key in ("deviance", "seed_spread")}
                columns[name].update(capped_deviance=steady["deviance"], uncapped_gap=plain["gap"])
        for name, row in columns.items():
            table[name] |= {f"{score_name}_{column}": value for column, value in row.items()}
    for name, model_runs in runs.items():
        table[name] |= _price_columns(predictions[name][0], test) | _spread(predictions[name], test)
        for parameter in _PARAMETERS:
            values = [getattr(run.model, f"{parameter}_", None) for run in model_runs]
            table[name][parameter] = np.mean(np.array(values, dtype=float))
        table[name] |= {"fit_seconds": np.mean([run.seconds for run in model_runs]), "error": None}
    order = [f"{name}_deviance" for name in ("frequency", "cost", "severity")]
    ranked = sorted(table.items(), key=lambda item: [item[1].get(n, np.inf) for n in order])
    rows = dict(ranked) | {name: {"error": error} for name, error in errors.items()}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))


def cappings(book: Portfolio) -> dict[str, Capping]:
    """Return how the training outcomes cap the average claim, and a policy's total."""
    if "amount" not in book.y:
        return {}
    paid = book.y.amount.to_numpy() > 0
    count, amount = book._claim_counts[paid], book.y.amount.to_numpy()[paid]
    caps = {"severity": Capping.of(amount / count, count), "cost": Capping.of(amount)}
    return {name: capping for name, capping in caps.items() if name in book._measures}


def _spread(by_seed: list[pd.DataFrame], test: Portfolio) -> dict[str, object]:
    if len(by_seed) < 2:
        return {}
    prices = np.array([table.iloc[:, -1] for table in by_seed])[:, test._is_at_risk]
    ratio = prices.max(axis=0) / prices.min(axis=0)
    return {"price_spread": np.mean(ratio > 1.1), "largest_price_ratio": ratio.max()}


def _scores(test: Portfolio) -> dict[str, _Score]:
    count, everyone = test._claim_counts, np.ones(len(test), bool)
    scores = {"frequency": _Score(everyone, count, np.ones(len(test)), "count", 1, factor=100)}
    if "amount" in test.y:
        amount = test.y["amount"].to_numpy()
        if amount.any():
            claimed = count > 0
            average = average_claims(amount[claimed], count[claimed])
            scores["severity"] = _Score(claimed, average, count[claimed], "severity", 2)
        scores["cost"] = _Score(everyone, amount, np.ones(len(test)), "cost", COST_POWER)
    return {name: score for name, score in scores.items() if score.prediction in test._measures}


def _against_best(
    predictions: dict[str, list[pd.DataFrame]], score: _Score, groups: pd.Series | None
) -> dict[str, dict[str, object]]:
    """Compare the models' losses, averaged over their seeds."""
    by_seed = {name: np.array([*map(score.losses, tables)]) for name, tables in predictions.items()}
    deviances = {name: np.average(losses, 1, score.weight) for name, losses in by_seed.items()}
    best = min(deviances, key=lambda name: deviances[name].mean(), default="")
    columns = {}
    for name, losses in by_seed.items():
        mean, least = losses.mean(axis=0), by_seed[best].mean(axis=0)
        excess = paired_difference(mean, least, score.weight, groups=groups)
        # Two fits of one model differ by rounding, which is no evidence however steady it is.
        is_worse = excess.low > 1e-9 * deviances[best].mean()
        columns[name] = {
            "deviance": deviances[name].mean(),
            "seed_spread": deviances[name].std(ddof=1) if len(losses) > 1 else np.nan,
            "gap": excess.mean,
            "gap_low": excess.low,
            "gap_high": excess.high,
            "verdict": "best" if name == best else "worse" if is_worse else "tie",
        }
    return columns


def _price_columns(predictions: pd.DataFrame, test: Portfolio) -> dict[str, object]:
    expected, size = predictions.iloc[:, -1], test.exposure.to_numpy()
    actual = test.y["count" if expected.name == "count" else "amount"]
    if expected.name == "severity":
        expected = expected * (size := test._claim_counts)
    return {
        "actual_over_expected": actual_over_expected(actual, expected),
        "gini": gini(actual, expected, size).index if actual.any() else np.nan,
    }
