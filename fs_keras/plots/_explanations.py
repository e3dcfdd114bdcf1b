"""Plots of Shapley values, from `fs_keras.explain`.

`colours` maps model names to colours. Pass `Comparison.colours` to match a comparison's plots.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fs_keras.explanation._data import as_column
from fs_keras.plots._style import INK, label_bands, label_rows, legend, model_colours, prepare
from fs_keras.portfolio._bands import brief_number, feature_bands
from fs_keras.portfolio._frames import require_columns

if TYPE_CHECKING:
    from shap import Explanation

_MOST_FEATURES = 12
_ROUNDING = 1e-5  # networks work in single precision
_UNITS = {"log": "log scale: 0.1 is about 10%", "response": "in the unit of the prediction"}


def importance(
    explanations: Mapping[str, "Explanation"],
    colours: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean absolute Shapley value of the leading features, with models side by side.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> values = fsk.explain(fsk.GLM().fit(book), book.X[:50])
    >>> ax = fsk.plots.importance({"glm": values})
    """
    table = importance_table(explanations)[:_MOST_FEATURES]
    colours, height = colours or model_colours(explanations), 0.8 / len(explanations)
    ax = prepare(ax, f"Mean |Shapley value| ({_unit(*explanations.values())})", "")
    for position, name in enumerate(explanations):
        centres = np.arange(len(table)) - 0.4 + (position + 0.5) * height
        ax.barh(centres, table[name], height, color=colours[name]).set_label(name)
    label_rows(ax, table.index)
    ax.set_xlim(0, None)
    ax.grid(axis="y", visible=False)
    return legend(ax)


def effect(
    explanations: Mapping[str, "Explanation"],
    feature: str,
    colours: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw exp of a feature's mean Shapley value in each of its levels or bands.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> values = fsk.explain(fsk.GLM().fit(book), book.X[:50])
    >>> ax = fsk.plots.effect({"glm": values}, "driver_age")
    """
    _check_relativities(*explanations.values())
    colours = colours or model_colours(explanations)
    ax = prepare(ax, feature, "Relativity (1 is the average policy)")
    ax.axhline(1, color=INK, linewidth=0.8)
    for name, explanation in explanations.items():
        require_columns([feature], explanation.feature_names, "the explanation")
        column = explanation.feature_names.index(feature)
        values = as_column(explanation.data[:, column], feature)
        band, labels, is_ordered = feature_bands(values, np.ones(len(values)))
        relativity = np.exp(pd.Series(explanation.values[:, column]).groupby(band).mean())
        style = "o-" if is_ordered else "o"
        ax.plot(relativity, style, markersize=4, color=colours[name], label=name)
        label_bands(ax, labels)
    return legend(ax)


def waterfall(
    explanation: "Explanation",
    row: int = 0,
    unit: str = "Cost per year (currency)",
    ax: Axes | None = None,
) -> Axes:
    """Draw how one policy's features multiply the typical prediction into its own.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> values = fsk.explain(fsk.GLM().fit(book), book.X[:50])
    >>> ax = fsk.plots.waterfall(values, row=3)
    """
    _check_relativities(explanation)
    policy = explanation[row]
    order = np.argsort(-np.abs(policy.values), kind="stable")
    shown, rest = order[:_MOST_FEATURES], order[_MOST_FEATURES:]
    labels = [f"{policy.feature_names[j]} = {_show_value(policy.data[j])}" for j in shown]
    steps = list(policy.values[shown])
    if len(rest):
        labels, steps = [*labels, f"{len(rest)} others"], [*steps, policy.values[rest].sum()]
    levels = np.exp(policy.base_values + np.cumsum([0, *steps]))

    ax = prepare(ax, unit, "")
    colours = ["#c53030" if step > 0 else "#2b6cb0" for step in steps]
    ax.barh(range(1, len(levels)), np.diff(levels), 0.6, levels[:-1], color=colours)
    ax.plot(levels[[0, -1]], [0, len(levels)], "D", color=INK)
    factors = [f"× {factor:.2f}" for factor in np.exp(steps)]
    notes = [_show_value(levels[0]), *factors, _show_value(levels[-1])]
    ends = [levels[0], *np.maximum(levels[1:], levels[:-1]), levels[-1]]
    for position, (note, end) in enumerate(zip(notes, ends, strict=True)):
        ax.annotate(note, (end, position), (7, 0), textcoords="offset points", va="center")
    label_rows(ax, ["Typical policy", *labels, "This policy"])
    margin = np.ptp(levels) or levels[0]
    ax.set_xlim(levels.min() - margin / 20, levels.max() + margin / 5)
    ax.grid(axis="y", visible=False)
    return ax


def breakdown(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw a `price_breakdown`: what each feature does to the frequency and to the severity.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> table = fsk.price_breakdown(fsk.GLM().fit(book), book.X[:1], book.X)
    >>> ax = fsk.plots.breakdown(table)
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError("`table` must be the table that `price_breakdown` returns.")
    require_columns(["value", "frequency", "severity", "cost"], table.columns, "the breakdown")
    rows, (typical, own) = table.iloc[1:-1], table.cost.iloc[[0, -1]]
    labels = [f"{name} = {_show_value(value)}" for name, value in rows.value.items()]
    rows = rows.drop(columns="value").groupby(np.arange(len(rows)).clip(max=_MOST_FEATURES)).prod()
    if len(labels) > len(rows):
        labels[_MOST_FEATURES:] = [f"{len(labels) - _MOST_FEATURES} others"]
    ax = prepare(
        ax, f"Relativity, from a typical {brief_number(typical)} to {brief_number(own)}", ""
    )
    positions = np.arange(len(rows))
    for shift, part, colour in ((-0.18, "frequency", "#2b6cb0"), (0.18, "severity", "#dd6b20")):
        ax.barh(positions + shift, rows[part] - 1, 0.36, 1, color=colour, label=part)
    ax.plot(rows.cost, positions, "D", color=INK, markersize=4, label="cost")
    ax.axvline(1, color=INK, linewidth=0.8)
    label_rows(ax, labels)
    ax.use_sticky_edges = False
    ax.grid(axis="y", visible=False)
    return legend(ax)


def interactions(explanation: "Explanation", ax: Axes | None = None) -> Axes:
    """Draw the mean absolute joint effect of the leading pairs, from `interactions=True`.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> model = fsk.GBM(random_state=0).fit(book)
    >>> values = fsk.explain(model, book.X[:5], "count", book.X[:10], interactions=True)
    >>> ax = fsk.plots.interactions(values)
    """
    values = (
        explanation.values[None] if np.ndim(explanation.base_values) == 0 else explanation.values
    )
    if values.ndim != 3:
        raise ValueError("These are not interaction values. Call `explain` with interactions=True.")
    names, sizes = explanation.feature_names, 2 * np.abs(values).mean(axis=0)
    pairs = {f"{names[j]} × {names[k]}": sizes[j, k] for j, k in combinations(range(len(names)), 2)}
    leading = pd.Series(pairs, dtype=float).nlargest(_MOST_FEATURES)
    leading = leading[leading > _ROUNDING * sizes.max()]
    ax = prepare(ax, f"Mean |joint effect| ({_unit(explanation)})", "")
    if leading.empty:
        ax.text(0.5, 0.5, "No two features interact.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    ax.barh(range(len(leading)), leading, 0.6, color="#2b6cb0")
    label_rows(ax, leading.index)
    ax.grid(axis="y", visible=False)
    return ax


def _unit(*explanations: "Explanation") -> str:
    units = {_UNITS[getattr(explanation, "scale", "log")] for explanation in explanations}
    if len(units) > 1:
        raise ValueError(
            "These values are on different scales. Give `explain` one `scale` for all."
        )
    return units.pop()


def _check_relativities(*explanations: "Explanation") -> None:
    _check_plain(*explanations)
    if _unit(*explanations) != _UNITS["log"]:
        raise ValueError(
            'This plot shows relativities, so call `explain` with scale="log". For values in '
            "claims or in money, use shap's own plots."
        )


def _check_plain(*explanations: "Explanation") -> None:
    if any(explanation.values.ndim > 2 for explanation in explanations):
        raise ValueError("These are interaction values. Draw them with `plots.interactions`.")


def importance_table(explanations: Mapping[str, "Explanation"]) -> pd.DataFrame:
    """Return mean absolute values by feature and model, the most important feature first."""
    _check_plain(*explanations.values())
    sizes = {
        name: pd.Series(np.abs(explanation.values).mean(axis=0), explanation.feature_names)
        for name, explanation in explanations.items()
    }
    table = pd.DataFrame(sizes)
    return table.loc[table.mean(axis=1).sort_values(ascending=False, kind="stable").index]


def _show_value(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "missing" if np.isnan(value) else brief_number(value)
