"""Actual, with its noise, against prices in bands."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fs_keras.plots._style import INK, label_bands, legend

_MOST_HEADROOM = 1.6


def draw_experience(
    ax: Axes,
    totals: pd.DataFrame,
    per: pd.Series,
    prices: Mapping[str, tuple[pd.Series, str]],
    style: str = "o-",
) -> Axes:
    """Draw the `totals` of `band_experience`, and each price in its colour, divided by `per`."""
    positions = np.arange(len(totals))
    actual, low, high = (
        totals[name].to_numpy() / per.to_numpy() for name in ("actual", "low", "high")
    )
    ax.vlines(positions, low, high, color=INK, linewidth=0.8, zorder=3)
    ax.plot(
        actual, "D", color=INK, markersize=5, mfc="white", label="actual, 95% interval", zorder=4
    )
    highest = np.nanmax(actual)
    for name, (price, colour) in prices.items():
        rate = price.to_numpy() / per.to_numpy()
        ax.plot(rate, style, markersize=4, color=colour, label=name)
        highest = max(highest, np.nanmax(rate))
    # A thin band's interval may run off the top, and not flatten all the rest.
    ax.set_ylim(0, 1.05 * min(max(np.nanmax(high), highest), _MOST_HEADROOM * highest))
    label_bands(ax, list(totals.index))
    return legend(ax)
