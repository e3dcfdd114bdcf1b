"""The charts of a review, drawn from its frames."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fs_keras.comparison import Review
from fs_keras.plots._style import (
    INK,
    draw_experience,
    label_bands,
    legend,
    literal,
    measure_label,
    prepare,
    volume_bars,
    volume_label,
)
from fs_keras.portfolio._units import one_unit

NEW, CURRENT = "#2b6cb0", "#dd6b20"
_BAND = "Average price change in the band"


def loss_ratios(table: pd.DataFrame, ax: Axes) -> Axes:
    """Draw claims over the current price, with the ratio that the new price foretells."""
    prepare(ax, _BAND, "Loss ratio at current prices").yaxis.set_major_formatter(
        PercentFormatter(1)
    )
    expected = {"expected by the model": (table.expected, NEW)}
    return draw_experience(ax, table, table.current, expected)


def double_lift(table: pd.DataFrame, unit: str, ax: Axes) -> Axes:
    """Draw claims and both prices per unit of exposure, all at the level of the claims."""
    level = table.actual.sum() / table.current.sum()
    prices = {"new price": (level * table.new, NEW)}
    prices["current price"] = level * table.current, CURRENT
    prepare(ax, _BAND, f"Claims and scaled prices per {one_unit(unit)}")
    return draw_experience(ax, table, table.exposure, prices)


def changes(table: pd.DataFrame, ax: Axes) -> Axes:
    """Draw the share of policies in each range of change."""
    prepare(ax, "Change in price", "Share of policies")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.bar(range(len(table)), table.share, color=NEW)
    label_bands(ax, list(table.index))
    return ax


def changes_by_band(table: pd.DataFrame, feature: str, ax: Axes) -> Axes:
    """Draw each band's change, and the range that holds 80% of its policies."""
    prepare(ax, feature, "Change in price").yaxis.set_major_formatter(PercentFormatter(1))
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.vlines(range(len(table)), table.tenth, table.ninetieth, color=NEW, alpha=0.3, linewidth=6)
    label = "average, and the middle 80% of policies"
    ax.plot(table.change.to_numpy(), "o", color=NEW, label=label)
    label_bands(ax, list(table.index))
    return legend(ax)


def dislocation(review: Review, ax: Axes | None = None) -> Axes:
    """Draw the accuracy gained over the current price against the mean change of price.

    Each point limits the changes by its label: policy by policy, or for a revised tariff within
    its tables, as `max_change` does.

    Args:
        review: A review that has a current price.
        ax: The axes to draw on. The default is a new figure.

    >>> import fs_keras as fsk
    >>> earlier, later = fsk.datasets.simulate_motor(5000).split(0.5)
    >>> result = fsk.review(fsk.GLM().fit(earlier), later, against=fsk.Constant().fit(earlier))
    >>> dislocation(result).get_xlabel()
    'Mean change of price (dislocation)'
    """
    if not review.current:
        raise ValueError("This review has no current price. Give it a premium, or `against`.")
    ax = prepare(ax, "Mean change of price (dislocation)", "Gain in deviance, with 95% interval")
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.axhline(0, color=INK, linewidth=0.8)
    caps = review.caps
    ax.fill_between(caps.mean_change, caps.gain_low, caps.gain_high, color=NEW, alpha=0.12, lw=0)
    curves = (
        (caps[1:], "each policy capped", NEW, 6),
        (review.bounds, "tables limited by max_change", CURRENT, -12),
    )
    for table, label, colour, offset in (curve for curve in curves if len(curve[0])):
        ax.plot(table.mean_change, table.gain, "o-", markersize=4, color=colour, label=label)
        last = -np.inf
        for size, line in table.iterrows():
            if line.mean_change - last > 0.07 * caps.mean_change.max():
                text, last = f"±{size:.0%}" if size < np.inf else "none", line.mean_change
                style: dict = {"textcoords": "offset points", "ha": "center", "fontsize": "small"}
                ax.annotate(text, (last, line.gain), (0, offset), color=colour, **style)
    return legend(ax)


def drivers(table: pd.DataFrame, ax: Axes) -> Axes:
    prepare(ax, "Share of the variance of price changes", "")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.barh(range(len(table)), table.share, color=NEW)
    ax.set_yticks(range(len(table)), map(literal, table.index))
    ax.invert_yaxis()
    return ax


def one_way(
    table: pd.DataFrame, feature: str, measure: str, is_ordered: bool, unit: str, ax: Axes
) -> Axes:
    per = table.claims.where(table.claims > 0, np.nan) if measure == "severity" else table.exposure
    prepare(ax, feature, measure_label(measure, unit))
    volume_bars(ax, per.fillna(0).to_numpy(), volume_label(measure, unit))
    expected = {"expected": (table.expected, NEW)}
    return draw_experience(ax, table, per, expected, "o-" if is_ordered else "o")
