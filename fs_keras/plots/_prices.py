"""Plots of a comparison's predictions against what happened.

`target` is "count", "cost" or "capped_cost", and by default the cost where there are amounts. The
last has large claims capped and loaded back, as in the verdicts. A portfolio of claim sizes has
"severity" and "capped_severity". `models` names the models to draw, and by default is all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fs_keras import metrics
from fs_keras._common import Array, check_choice
from fs_keras.comparison import Comparison
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._large_losses import Capping
from fs_keras.metrics._gini import equal_bands
from fs_keras.plots._style import (
    INK,
    draw_experience,
    label_rows,
    legend,
    measure_label,
    prepare,
    volume_bars,
    volume_label,
)
from fs_keras.portfolio._bands import feature_bands
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._labels import group_codes

_DECILES = range(1, 11)
Names = Sequence[str] | None


class _Scored(NamedTuple):
    """The test policies that have exposure."""

    exposed: Array
    exposure: Array
    actual: Array
    expected: dict[str, Array]
    noun: str
    rate: str
    volume: str
    groups: Array | None
    colours: dict[str, str]

    def totals(self, band: Array, labels: Sequence[object], model: str | None) -> pd.DataFrame:
        expected = self.exposure if model is None else self.expected[model]
        others = {"exposure": self.exposure}
        return band_experience(band, labels, self.actual, expected, others, self.groups)

    def draw(self, ax: Axes, band: Array, labels: Sequence[object], style: str = "o-") -> Axes:
        totals = self.totals(band, labels, next(iter(self.expected), None))
        prices = {
            name: (pd.Series(expected).groupby(band).sum(), self.colours[name])
            for name, expected in self.expected.items()
        }
        return draw_experience(ax, totals, totals.exposure, prices, style)


def leaderboard(comparison: Comparison, score: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each model's difference from the best in "frequency", "severity" or "cost".

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.leaderboard(result, "frequency")
    """
    scores = [column[:-4] for column in comparison.table if column.endswith("_gap")]
    check_choice("score", score := score or next(iter(scores), "frequency"), scores)
    table = comparison.table.dropna(subset=f"{score}_gap").sort_values(f"{score}_gap")
    unit = "deviance × 100" if score == "frequency" else "deviance"
    ax = prepare(ax, f"Difference from the best model in {unit}, with 95% interval", "")
    for position, (name, row) in enumerate(table.iterrows()):
        gap, colour = row[f"{score}_gap"], comparison.colours[name]
        ax.errorbar(gap, position, xerr=row[f"{score}_gap_high"] - gap, fmt="o", color=colour)
    ax.axvline(0, color=INK, linewidth=0.8)
    label_rows(ax, table.index)
    return ax


def lorenz(
    comparison: Comparison, target: str | None = None, models: Names = None, ax: Axes | None = None
) -> Axes:
    """Draw the share of claims against that of exposure. A lower curve ranks risks better.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.lorenz(result, "cost")
    """
    data = _scored(comparison, target, models)
    x_label = "Share of exposure, from the lowest predicted risk (%)"
    ax = prepare(ax, x_label, f"Share of {data.noun} (%)")
    ax.plot([0, 100], [0, 100], color=INK, linewidth=0.8, linestyle=":")
    grid = np.linspace(0, 100, 201)
    for name, expected in data.expected.items():
        curve = 100 * metrics.lorenz_curve(data.actual, expected, data.exposure)
        loss = np.interp(grid, curve.base, curve.loss)
        ax.plot(grid, loss, color=comparison.colours[name], label=name)
    return legend(ax)


def calibration(
    comparison: Comparison, target: str | None = None, models: Names = None, ax: Axes | None = None
) -> Axes:
    """Draw actual over expected in each decile of predicted risk. It should stay near 1.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.calibration(result, "count", ["glm"])
    """
    data = _scored(comparison, target, models)
    ax = prepare(ax, "Decile of predicted risk", f"Actual / expected {data.noun}")
    ax.axhline(1, color=INK, linewidth=0.8)
    for position, (name, expected) in enumerate(data.expected.items()):
        band = equal_bands(expected / data.exposure, data.exposure, 10)
        totals = data.totals(band, _DECILES, name)
        x = totals.index + 0.5 * ((position + 0.5) / len(data.expected) - 0.5)
        colour = comparison.colours[name]
        actual, low, high = (totals[end] / totals.expected for end in ("actual", "low", "high"))
        ax.vlines(x, low, high, color=colour, linewidth=0.7)
        ax.plot(x, actual, "o-", markersize=4, color=colour, label=name)
    ax.set_xticks(range(1, 11))
    return legend(ax)


def lift(
    comparison: Comparison, model: str, target: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw actual and expected in the deciles of one model's predicted risk.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.lift(result, "glm")
    """
    data = _scored(comparison, target, [model])
    band = equal_bands(data.expected[model] / data.exposure, data.exposure, 10)
    return data.draw(prepare(ax, f"Decile of risk predicted by {model}", data.rate), band, _DECILES)


def double_lift(
    comparison: Comparison,
    first: str,
    second: str,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sort policies by the ratio of two models' prices. The better one follows the actual.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.double_lift(result, "glm", "constant")
    """
    data = _scored(comparison, target, [first, second])
    band = equal_bands(data.expected[first] / data.expected[second], data.exposure, 10)
    return data.draw(prepare(ax, f"Decile of {first} / {second}", data.rate), band, _DECILES)


def by_factor(
    comparison: Comparison,
    feature: str,
    target: str | None = None,
    models: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw actual and expected by a feature's levels or bands, with the exposure in each.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(3000))
    >>> ax = fsk.plots.by_factor(result, "driver_age")
    """
    require_columns([feature], comparison.test.X.columns, "the portfolio")
    data = _scored(comparison, target or comparison.test._measures[0], models)
    values = comparison.test.X[feature][data.exposed]
    band, labels, is_ordered = feature_bands(values, data.exposure)
    ax = prepare(ax, feature, data.rate)
    volume_bars(ax, np.bincount(band, data.exposure), data.volume)
    return data.draw(ax, band, labels, "o-" if is_ordered else "o")


def _scored(comparison: Comparison, target: str | None, models: Names) -> _Scored:
    test = comparison.test
    money = test._measures[-1]
    targets = [] if test.target else ["count"]
    targets += [f"capped_{money}", money] if "amount" in test.y else []
    target = target or targets[-1]
    check_choice("target", target, targets)
    column = target.removeprefix("capped_")
    able = [name for name, table in comparison.predictions.items() if column in table]
    names = able if models is None else models
    for name in names:
        check_choice("model", name, able)
    exposed, is_count = test._is_at_risk, target == "count"
    actual = test.y["count" if is_count else "amount"].to_numpy(float)[exposed]
    if target.startswith("capped_"):
        actual = Capping(**comparison.settings["large_losses"][column])(actual)
    groups = group_codes(test.group, len(test))
    return _Scored(
        exposed,
        test.exposure.to_numpy()[exposed],
        actual,
        {name: comparison.predictions[name][column].to_numpy()[exposed] for name in names},
        "claims" if is_count else "claim amounts",
        measure_label(column, test.exposure_unit),
        volume_label(column, test.exposure_unit),
        None if groups is None else groups[exposed],
        comparison.colours,
    )
