"""Plots of what a fitted model learned.

`part` is "frequency", "severity" or "cost". The default is the model's first.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fs_keras._common import check_choice
from fs_keras.models import FrequencySeverityModel, FusedNet, SparseTwoPart, Tariff
from fs_keras.models.core._base import fitted
from fs_keras.plots._style import (
    INK,
    label_bands,
    legend,
    model_colours,
    prepare,
    volume_bars,
    volume_label,
)
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import numbered
from fs_keras.portfolio._values import MISSING_LEVEL

_MOST_LEVELS = 30
_POINTS, _MOST_POLICIES = 80, 1000


def relativities(
    model: FusedNet | Tariff, feature: str, part: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw `FusedNet.relativities`, with the share of the data at each knot or large level.

    For a `Tariff`, draw the feature's one-way table with its intervals and its own experience.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> ax = fsk.plots.relativities(fsk.Tariff(teacher=None).fit(book), "driver_age")
    """
    part = part or next(iter(fitted(model).components))
    if isinstance(model, Tariff):
        return _one_way_table(model, feature, part, ax)
    table, colour = model.relativities(feature, part), model_colours(["fused"])["fused"]
    ax = prepare(ax, feature, f"{part.capitalize()} relativity (1 is the average)")
    ax.axhline(1, color=INK, linewidth=0.8)
    volume = f"Share of {'claims' if part == 'severity' else 'exposure'} (%)"
    if isinstance(table.index[0], str):
        table = table[table.share.rank(ascending=False, method="first") <= _MOST_LEVELS]
        ax.plot(table.relativity.to_numpy(), "o", color=colour)
        label_bands(ax, table.index)
        volume_bars(ax, 100 * table.share, volume)
        return ax
    if MISSING_LEVEL in list(table.index):
        ax.axhline(table.relativity.iloc[-1], color=colour, linestyle=":", label="missing")
        table = table.iloc[:-1]
        legend(ax)
    knots = table.index.to_numpy(float)
    if knots[0] > 0 and knots[-1] > 100 * knots[0]:
        ax.set_xscale("log")
    ax.plot(knots, table.relativity.to_numpy(), "o-", markersize=3, color=colour)
    spacing = np.minimum(np.diff(knots, prepend=-np.inf), np.diff(knots, append=np.inf))
    volume_bars(ax, 100 * table.share, volume, knots, 0.8 * np.nan_to_num(spacing, posinf=1))
    return ax


def tariff_curve(model: Tariff, part: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the share of its teacher's gain that a `Tariff` keeps, against its number of cells.

    For a revision, draw the gain on validation rows against the mean change of price.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> ax = fsk.plots.tariff_curve(fsk.Tariff(teacher="glm").fit(book))
    """
    check_choice("part", part := part or next(iter(model.curve_)), model.curve_)
    if (curve := model.curve_[part]).empty:
        raise ValueError("This tariff had no teacher, or was read from a file, so it has no curve.")
    if "is_chosen" in curve:
        ax = prepare(
            ax, "Mean change of price (%)", "Validated gain in deviance ± 1 standard error"
        )
        ax.errorbar(100 * curve.index, curve.gain, curve.standard_error, fmt="o", markersize=3)
        ax.axvline(100 * curve.is_chosen.idxmax(), color=INK, linestyle=":", label="chosen")
        return legend(ax)
    ax = prepare(ax, f"Cells in the {part} tables", "Teacher's gain in deviance that is kept (%)")
    ax.plot(100 * curve.gain_kept, "o-", markersize=3, color=model_colours(["tariff"])["tariff"])
    ax.axvline(model.n_cells_[part], color=INK, linestyle=":", label="cells after pruning")
    ax.set_ylim(max(ax.get_ylim()[0], 0), 101)
    return legend(ax)


def penalty_path(model: SparseTwoPart, part: str = "frequency", ax: Axes | None = None) -> Axes:
    """Draw the norm of each variable's weights along a `SparseTwoPart`'s path."""
    path = _by_penalty(model, "path_", part)
    ax = prepare(ax, "Penalty", "Norm of the variable's first-layer weights")
    for position, (name, norms) in enumerate(path.items()):
        ax.plot(norms, linestyle=["-", "--", "-."][position // 10 % 3], label=name)
    return _mark_choice(ax, model.penalty_[part])


def weight_path(
    model: SparseTwoPart, variable: str, part: str = "frequency", ax: Axes | None = None
) -> Axes:
    """Draw each of one variable's first-layer weights along a `SparseTwoPart`'s path."""
    path = _by_penalty(model, "weight_path_", part)
    check_choice("variable", variable, dict.fromkeys(path.columns))
    ax = prepare(ax, "Penalty", f"First-layer weights of {variable}")
    ax.plot(path.index, path[[variable]].to_numpy(), linewidth=1)
    return _mark_choice(ax, model.penalty_[part])


def cross_validation(
    model: SparseTwoPart | FusedNet, part: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a `SparseTwoPart`'s or a `FusedNet`'s held-out deviance against the penalty."""
    part = part or next(iter(fitted(model).components))
    curve = _by_penalty(model, "cross_validation_", part)
    ax = prepare(ax, "Penalty", "Held-out mean deviance ± 1 standard error")
    if np.inf in curve.index:
        ax.axhline(curve.deviance[np.inf], color=INK, linestyle="--", label="constant model")
        curve = curve.drop(np.inf)
    ax.errorbar(curve.index, curve.deviance, curve.standard_error, fmt="o-", markersize=4)
    if curve.deviance.max() > 5 * curve.deviance.min():
        ax.set_yscale("log")
    return _mark_choice(ax, model.penalty_[part])


def _one_way_table(model: Tariff, feature: str, part: str, ax: Axes | None) -> Axes:
    check_choice("part", part, (fit := fitted(model)).components)
    tables = model.tables_[part]
    check_choice("feature", feature, [name for name in tables if tables[name].index.nlevels == 1])
    table, colour = tables[feature], model_colours(["tariff"])["tariff"]
    table = table[~(table.exposure == 0)]
    ax = prepare(ax, feature, f"{part.capitalize()} relativity")
    ax.axhline(1, color=INK, linewidth=0.8)
    relativity, positions = table.relativity.to_numpy(), np.arange(len(table))
    margins = np.abs(table[["low", "high"]].to_numpy().T - relativity)
    label = "table, with 95% interval"
    ax.errorbar(positions, relativity, margins, fmt="o", markersize=4, color=colour, label=label)
    indicated = relativity * table.actual_over_expected.to_numpy()
    if "current" in table:
        indicated = table.indicated.to_numpy()
        ax.plot(table.current.to_numpy(), "_", color="#dd6b20", markersize=14, label="current")
    ax.plot(indicated, "D", color=INK, markersize=4, fillstyle="none", label="own experience")
    # One thin band's interval must not flatten all the others.
    highest = 1.5 * np.nanmax([*relativity, *table.get("current", ()), np.nanmedian(table.high), 1])
    if ax.get_ylim()[1] > highest:
        ax.set_ylim(max(ax.get_ylim()[0], 0), highest)
    label_bands(ax, numbered(text if len(text) < 28 else f"{text[:25]}..." for text in table.index))
    volume_bars(
        ax,
        table.exposure.fillna(0).to_numpy(),
        volume_label(fit.target or "count", fit.exposure_unit),
    )
    return legend(ax)


def _by_penalty(model: object, attribute: str, part: str) -> pd.DataFrame:
    if not hasattr(type(model), attribute):
        raise TypeError(f"A {type(model).__name__} has no `{attribute}`. Pass a SparseTwoPart.")
    check_choice("part", part, tables := getattr(model, attribute))
    if tables[part].empty:
        raise ValueError(f"The {part} part searched for no penalty. Fit with penalty='auto'.")
    return tables[part]


def _mark_choice(ax: Axes, penalty: float) -> Axes:
    if np.isfinite(penalty):
        ax.axvline(penalty, color=INK, linestyle=":", label="chosen")
    ax.set_xscale("log")
    return legend(ax)


def tail(model: FrequencySeverityModel, portfolio: Portfolio, ax: Axes | None = None) -> Axes:
    """Draw the share of claims above each amount, on log scales, beside the model's.

    The claims are the portfolio's single ones, or else those of its policies with one claim.

    >>> import fs_keras as fsk
    >>> train, test = fsk.datasets.simulate_motor(10_000).split()
    >>> ax = fsk.plots.tail(fsk.GLM(tail="pareto").fit(train), test)
    """
    count, factor = portfolio._claim_counts, portfolio._count_factor()
    factor = np.ones(len(count)) if factor is None else factor
    count = np.round(count / factor)
    if "severity" not in portfolio._measures:
        raise ValueError("The portfolio has no amounts of single claims, so it has no tail.")
    fitted(model).trained.require("severity")
    if portfolio.claims is None:
        rows, sizes = np.flatnonzero(count == 1), portfolio.y.amount.to_numpy()[count == 1]
    else:
        rows, sizes = portfolio.claims.policy.to_numpy(), portfolio.claims.amount.to_numpy()
    sizes = sizes / factor[rows]
    if not np.any(sizes > 0):
        raise ValueError("The portfolio has no single claim that cost money.")
    rows = rows[:: len(rows) // _MOST_POLICIES + 1]
    cost = model.predict_distribution(portfolio.X.iloc[rows], portfolio.exposure.iloc[rows])
    largest = np.sort(sizes[sizes > 0])[::-1]
    ranks = np.unique(np.geomspace(1, len(largest), 2 * _POINTS).astype(int))
    amounts = np.geomspace(np.quantile(largest, 0.1), 2 * largest[0], _POINTS)
    paid = 1 - np.asarray(cost.nil_share)
    below = cost.severity_family.cdf(amounts[:, None], cost.severity(count[rows]) / paid)
    above = np.mean(paid * (1 - below), axis=1)
    ax = prepare(ax, "Size of one claim (currency)", "Share of claims above it")
    ax.plot(largest[ranks - 1], (ranks - 0.5) / len(sizes), ".", color=INK, label="claims")
    family = type(cost.severity_family).__name__
    ax.plot(amounts, np.maximum(above, 1e-15), color="#2b6cb0", label=family)
    ax.set(xscale="log", yscale="log", xlim=amounts[[0, -1]], ylim=(0.05 / len(sizes), 1.5))
    return legend(ax)
