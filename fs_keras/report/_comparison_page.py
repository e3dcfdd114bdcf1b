"""The report of a comparison."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras import plots
from fs_keras._common import Array
from fs_keras.comparison import Comparison
from fs_keras.comparison._runs import CurrentPremium
from fs_keras.comparison._scores import SCORE_TITLES
from fs_keras.explanation import explain
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._base import fitted
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.plots._explanations import importance_table
from fs_keras.plots._style import measure_label
from fs_keras.portfolio._bands import feature_bands
from fs_keras.report._leaderboard import conclusions, rankings, table_notes, warning_notes
from fs_keras.report._page import MOST_FACTOR_PLOTS, Picture, draw, drawing, render
from fs_keras.report._terms import SCORES, model_phrase
from fs_keras.report._text_table import TextTable

if TYPE_CHECKING:
    from shap import Explanation

_EXPLAINED_POLICIES, _BACKGROUND_POLICIES, _SAMPLES_TRIED = 200, 20, 300
_MOST_EFFECT_PLOTS = 4
_PARAMETERS = {
    "Model": ("{}", "model"),
    "γ": ("{:.3f}", "gamma"),
    "Its standard error": ("{:.3f}", "gamma_standard_error"),
    "π": ("{:.3f}", "zero_inflation"),
    "φ": ("{:.4g}", "dispersion"),
}
_MEANINGS = {
    "γ": "Each further claim multiplies a policy's average claim by exp(γ).",
    "π": "π is the zero inflation: the share of policies that the model treats as unable to claim.",
    "φ": "φ is the dispersion of one claim, which for a Gamma distribution is its squared "
    "coefficient of variation.",
}


def render_report(result: Comparison) -> str:
    with drawing():
        pictures = _pictures(result) if result.gini is not None and result.models else {}
    estimates = result.table.loc[list(result.models)].replace(0, np.nan)
    parameters = TextTable.of(estimates.reset_index(), _PARAMETERS)
    return render(
        "comparison.html",
        f"Pricing models for {result.portfolio.name}",
        result.portfolio,
        result=result,
        descriptions={name: _description(result, name) for name in result.predictions},
        rankings=rankings(result.table),
        titles=SCORE_TITLES,
        notes=table_notes(result),
        conclusions=conclusions(result.table),
        scores=SCORES,
        warnings=warning_notes(result),
        parameters=parameters if len(parameters.header) > 1 else TextTable(),
        meanings=[text for name, text in _MEANINGS.items() if name in parameters.header],
        selections={
            name: model.selected_features_
            for name, model in result.models.items()
            if hasattr(model, "selected_features_")
        },
        pictures={"importance": []} | pictures,
        explained=min(_EXPLAINED_POLICIES, len(result.test)),
        background=min(_BACKGROUND_POLICIES, len(result.portfolio)),
    )


def _description(result: Comparison, name: str) -> str:
    model = result.models.get(name, CurrentPremium())
    dependent = " The size of a claim depends on the number of claims."
    return f"This is {model_phrase(model)}." + dependent * bool(getattr(model, "dependent", False))


def _pictures(result: Comparison) -> dict[str, list[Picture]]:
    ranked = [name for name in result.table.index if name in result.models]
    # More lines than this cannot be told apart. The GLM is what a committee will compare with.
    distinct = [name for name in ranked if not (name == "dglm" and "glm" in ranked)]
    leaders = list(dict.fromkeys([*distinct[:3], *(name for name in ranked if name == "glm")]))
    costed = [name for name, table in result.predictions.items() if "cost" in table]
    priced = [name for name in leaders if name in costed]
    priced += [name for name in costed if name not in ranked]
    counted = [name for name in leaders if "count" in result.predictions[name]]
    shown = {"claim frequency": ("count", counted)} if counted else {}
    if priced:
        shown["pure premium (large claims capped)"] = "capped_cost", priced
    if result.portfolio.target == "severity":
        shown["claim severity (large claims capped)"] = "capped_severity", leaders
    ours = [name for name in ranked if isinstance(result.models[name], FrequencySeverityModel)]
    explanations = _explain(result, ours) if ours else {}

    pictures: dict[str, list[Picture]] = defaultdict(list)
    for score in [result.portfolio.target] if result.portfolio.target else ["frequency", "cost"]:
        if f"{score}_gap" in result.table:
            caption = f"The {SCORES[score]}. An interval that crosses zero is a tie with the best."
            pictures["leaderboard"].append(draw(caption, plots.leaderboard, result, score))
    ranking = [_ranking(result, noun, *choice) for noun, choice in shown.items()]
    pictures["ranking"] = [picture for row in zip(*ranking, strict=False) for picture in row]
    order = {part: list(importance_table(values).index) for part, values in explanations.items()}
    pictures["factors"] = [
        draw(f"The {noun} by {name}.", plots.by_factor, result, name, *choice)
        for name in next(iter(order.values()), list(result.test.X))[:MOST_FACTOR_PLOTS]
        if name in result.test.X
        for noun, choice in shown.items()
    ]
    for part, by_model in explanations.items():
        height = 1.5 + min(len(order[part]), 12) * (0.2 + 0.045 * len(by_model))
        noun = SCORES[part]
        caption = f"The importance of each rating factor for the {noun}."
        pictures["importance"].append(
            draw(caption, plots.importance, by_model, result.colours, height=height)
        )
        leading = {name: by_model[name] for name in leaders if name in by_model} or by_model
        pictures["effects"] += [
            draw(f"The effect of {name} on the {noun}.", plots.effect, having, name, result.colours)
            for name in order[part][:_MOST_EFFECT_PLOTS]
            if name in result.test.X
            if (having := {key: e for key, e in leading.items() if name in e.feature_names})
        ]
    pictures["waterfall"] = [_waterfall(result, ours[0])] if explanations else []
    return pictures


def _ranking(result: Comparison, noun: str, target: str, names: list[str]) -> list[Picture]:
    best, rival = names[0], names[-1]
    lorenz = f"Lorenz curves for the {noun}. A lower curve ranks the risks better."
    lift = f"The lift of {best} for the {noun}. A steeper rise in the actual claims is better."
    calibration = f"Calibration of the {noun}. A well-calibrated model stays near 1."
    pictures = [
        draw(lorenz, plots.lorenz, result, target, names),
        draw(lift, plots.lift, result, best, target),
        draw(calibration, plots.calibration, result, target, names),
    ]
    if rival != best:
        caption = f"Double lift for the {noun}. The better model lies closer to the actual claims."
        pictures.append(draw(caption, plots.double_lift, result, best, rival, target))
    return pictures


def _explain(result: Comparison, names: list[str]) -> dict[str, dict[str, "Explanation"]]:
    """Explain the same policies with every model, and centre each feature's values on them."""
    if result.test.X.shape[1] == 0:
        return {}
    sample = result.test.take(_mirror(result.test.X, _EXPLAINED_POLICIES))
    background = result.portfolio.take(_mirror(result.portfolio.X, _BACKGROUND_POLICIES))

    def centred(name: str, target: str) -> "Explanation":
        explanation = explain(result.models[name], sample, target, background)
        centre = explanation.values.mean(axis=0)
        explanation.values = explanation.values - centre
        explanation.base_values = explanation.base_values + centre.sum()
        return explanation

    parts = fitted(result.models[names[0]]).components
    return {
        part: {n: centred(n, m) for n in names if (m := MEASURE_OF[part]) in result.predictions[n]}
        for part in parts
    }


def _mirror(X: pd.DataFrame, size: int) -> Array:
    """Of many random samples, return the one whose bands are filled most like the portfolio's."""
    rng, size = np.random.default_rng(0), min(size, len(X))
    samples = np.array([rng.choice(len(X), size, replace=False) for _ in range(_SAMPLES_TRIED)])
    distance = np.zeros(len(samples))
    for _, column in X.items():
        band, labels, is_ordered = feature_bands(column, np.ones(len(X)))
        excess = np.eye(len(labels))[band[samples]].mean(axis=1) - np.bincount(band) / len(X)
        distance += np.square(excess.cumsum(axis=1) if is_ordered else excess).sum(axis=1)
    return samples[distance.argmin()]


def _waterfall(result: Comparison, name: str) -> Picture:
    """Explain a policy that the model prices well above the average."""
    rate = (result.predictions[name].iloc[:, -1] / result.test.exposure).fillna(0)
    row = np.argsort(rate.to_numpy())[int(0.95 * len(rate))]
    explanation = explain(result.models[name], result.test.take([row]), None, result.portfolio)
    unit = measure_label(result.predictions[name].columns[-1], result.test.exposure_unit)
    caption = f"How {name} prices one policy, which is at its 95th percentile of predicted risk."
    return draw(caption, plots.waterfall, explanation, 0, unit, height=4.4)
