"""What all plots share: colours, axes, text shown as it was typed, and the experience chart."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fs_keras._common import Array
from fs_keras.models.core._catalogue import MODELS
from fs_keras.portfolio._units import one_unit

INK, PALE = "#1c2430", "#dfe3e8"
_PALETTE = [
    "#8a8f98",
    "#2b6cb0",
    "#63b3ed",
    "#2f855a",
    "#dd6b20",
    "#805ad5",
    "#b7791f",
    "#d53f8c",
    "#319795",
    "#744210",
    "#9ac43c",
    "#c53030",
    "#0b7285",
]
_MOST_HEADROOM = 1.6


def model_colours(names: Iterable[str]) -> dict[str, str]:
    """Give each built-in model its own colour, and other names the colours that are left."""
    names = list(names)
    usual = {name: colour for name, colour in zip(MODELS, cycle(_PALETTE)) if name in names}
    spare = cycle([c for c in _PALETTE[1:] if c not in usual.values()] or _PALETTE)
    return {name: usual.get(name) or next(spare) for name in names}


def literal(text: object) -> str:
    """Keep matplotlib from reading a pair of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Name the positions 0, 1, ... of the vertical axis, from the top down."""
    ax.set_yticks(range(len(labels)), map(literal, labels))
    ax.set_ylim(len(labels) - 0.5, -0.5)


def prepare(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """Return labelled axes in the house style."""
    if ax is None:
        from matplotlib import pyplot  # only here, so that a report never opens a window

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=PALE, linewidth=0.6)
    ax.set(axisbelow=True, xlabel=literal(x_label), ylabel=literal(y_label))
    return ax


def legend(ax: Axes) -> Axes:
    """Name every line or set of bars that has a label, even one that starts with an underscore."""
    automatic = ("_child", "_container", "_nolegend_")
    artists: list[Any] = [*ax.lines, *ax.containers]
    shown = [a for a in artists if not str(a.get_label()).startswith(automatic)]
    # Labels are set afterwards, because matplotlib drops those that start with an underscore.
    box = ax.legend(
        shown,
        ["."] * len(shown),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5 if len(shown) <= 5 else 4,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        handlelength=1.4,
    )
    for text, artist in zip(box.get_texts(), shown, strict=True):
        text.set_text(literal(artist.get_label()))
    return ax


def label_bands(ax: Axes, labels: Sequence[object]) -> None:
    """Name the positions 0, 1, ... of the horizontal axis."""
    texts = [literal(label) for label in labels]
    is_crowded = len(texts) * max(map(len, texts)) > 45
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(texts)), texts, fontsize="small", **(slant if is_crowded else {}))
    ax.grid(axis="x", visible=False)


def volume_bars(
    ax: Axes, heights: Array, label: str, positions: Array | None = None, width: Array | float = 0.8
) -> None:
    """Show how much data lies behind each point, low behind the lines and on its own scale."""
    behind = ax.twinx()
    positions = np.arange(len(heights)) if positions is None else positions
    behind.bar(positions, heights, width, color=PALE)
    behind.set(ylabel=f"{label}, as bars", ylim=(0, 2.5 * np.max(heights)))
    # The room above the bars has no ticks, which for shares would run past 100%.
    ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, np.max(heights))
    behind.set_yticks(ticks[ticks <= 2 * np.max(heights)])
    behind.spines["top"].set_visible(False)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)


def draw_experience(
    ax: Axes,
    totals: pd.DataFrame,
    per: pd.Series,
    prices: Mapping[str, tuple[pd.Series, str]],
    style: str = "o-",
) -> Axes:
    """Draw the `totals` of `band_experience`, and each price in its colour, divided by `per`."""
    actual, low, high = totals[["actual", "low", "high"]].to_numpy().T / per.to_numpy()
    ax.vlines(range(len(totals)), low, high, color=INK, linewidth=0.8, zorder=3)
    label = "actual, 95% interval"
    ax.plot(actual, "D", color=INK, markersize=5, mfc="white", label=label, zorder=4)
    highest = np.nanmax(actual)
    for name, (price, colour) in prices.items():
        rate = price.to_numpy() / per.to_numpy()
        ax.plot(rate, style, markersize=4, color=colour, label=name)
        highest = max(highest, np.nanmax(rate))
    # A thin band's interval may run off the top, and not flatten all the rest.
    ax.set_ylim(0, 1.05 * min(max(np.nanmax(high), highest), _MOST_HEADROOM * highest))
    label_bands(ax, list(totals.index))
    return legend(ax)


def measure_label(measure: str, exposure_unit: str) -> str:
    """Name a count, severity or cost on an axis."""
    if measure == "severity":
        return "Cost per claim (currency)"
    per = one_unit(exposure_unit)
    return f"Claims per {per}" if measure == "count" else f"Pure premium per {per}"


def volume_label(measure: str, exposure_unit: str) -> str:
    """Name what that measure is divided by."""
    return "Claims" if measure == "severity" else f"Exposure ({exposure_unit})"
