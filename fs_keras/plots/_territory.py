"""The map of a model."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy import ndimage, spatial

from fs_keras._common import Array, check_choice
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._base import fitted
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.pricing._map import Map, Mapped
from fs_keras.plots._style import prepare
from fs_keras.portfolio._bands import band_of

_PIXELS, _COLOURS, _LEAST_RANGE = 300, "RdBu_r", 0.05


def territory(
    model: FrequencySeverityModel, part: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a model's map, or a tariff's zones, wherever there were policies nearby.

    Args:
        model: An estimator that was fitted with `coordinates`.
        part: "frequency", "severity" or "cost". The default is the product of the model's parts.
        ax: The axes to draw on. The default is a new figure.

    >>> import fs_keras as fsk
    >>> X = {"x": [0, 0, 1, 1] * 100, "y": [0, 1, 0, 1] * 100}
    >>> model = fsk.GLM(coordinates=("x", "y")).fit(X, [0, 1, 1, 2] * 100)
    >>> territory(model).get_xlabel()
    'x'
    """
    fit = fitted(model)
    if not has_map(fit):
        raise ValueError(
            "This model has no map. Fit it with `coordinates`, such as ('long', 'lat')."
        )
    check_choice("part", part, (None, *fit.components))
    parts = [p.predictor for name, p in fit.trained.components.items() if part in (None, name)]
    zoning = fit.roles.zoning
    grid: Map = zoning.map if zoning else parts[0].map
    x, y = _pixels(grid.x), _pixels(grid.y)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    label, colours = f"{(part or fit.measures[-1]).capitalize()} relativity", colormaps[_COLOURS]
    if zoning is None:
        values = np.exp(sum(predictor.map.log_mean(points) for predictor in parts))
        norm: Normalize = _around_one(values)
        ticks = np.array(MaxNLocator(7).tick_values(values.min(), values.max()))
        ticks = np.unique(ticks[np.abs(norm(np.maximum(ticks, 1e-9)) - 0.5) <= 0.5].round(6))
        labels = [f"{tick:g}" for tick in ticks]
    else:
        values, relativities = band_of(grid.log_mean(points), zoning.edges), _by_zone(fit, parts)
        colours = ListedColormap(colours(_around_one(relativities)(relativities)))
        ticks, label = np.arange(len(relativities)), f"Zone: {label.lower()}"
        norm = Normalize(-0.5, len(ticks) - 0.5)
        labels = [f"{k + 1}: {value:.2f}" for k, value in enumerate(relativities)]
    ax = prepare(ax, *(fit.roles.coordinates or ()))
    ax.grid(False)
    shown = np.ma.array(
        values.reshape(_PIXELS, -1), mask=~_is_near(grid, points).reshape(_PIXELS, -1)
    )
    image = ax.imshow(
        shown,
        colours,
        norm,
        aspect=1 / grid.aspect,
        interpolation="nearest",
        origin="lower",
        extent=(x[0], x[-1], y[0], y[-1]),
    )
    ax.contour(x, y, shown.mask.astype(float), [0.5], colors="#8a8f98", linewidths=0.5)
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    every = len(ticks) // 16 + 1
    bar.set_ticks(list(ticks[::every]), labels=labels[::every])
    bar.ax.yaxis.set_minor_locator(NullLocator())
    return ax


def has_map(fit: Fitted) -> bool:
    parts = fit.trained.components.values()
    return fit.roles.zoning is not None or all(isinstance(p.predictor, Mapped) for p in parts)


def _around_one(values: Array) -> LogNorm:
    reach = max(float(np.abs(np.log(values)).max()), _LEAST_RANGE)
    return LogNorm(np.exp(-reach), np.exp(reach))


def _pixels(lines: Array) -> Array:
    """Leave out a stray place's line, which would shrink all others to a dot."""
    span = lines[-2] - lines[1]
    low, high = np.clip(lines[[0, -1]], lines[1] - span / 10, lines[-2] + span / 10)
    return np.linspace(low - span / 30, high + span / 30, _PIXELS)


def _by_zone(fit: Fitted, parts: list[Any]) -> Array:
    zoning: Any = fit.roles.zoning
    column, factor = len(fit.trained_features) - 1, fit.trained_features[-1]
    codes = np.tile([[float(factor.position(name))] for name in zoning.examples], column + 1)  # type: ignore[union-attr]
    tables = [t for p in parts for t in p.tables if [b.column for b in t.bandings] == [column]]
    return np.prod([np.ones(len(codes)), *(t.relativities[t.cell(codes)] for t in tables)], axis=0)


def _is_near(grid: Map, points: Array) -> Array:
    """Mark the pixels about as near to a policy as the places are to each other."""
    i, j = np.nonzero(grid.exposure)
    tree, scale = spatial.KDTree(np.c_[grid.x[i] * grid.aspect, grid.y[j]]), [grid.aspect, 1]
    size = np.ptp(points * scale, axis=0).max()
    spacing = np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.9) if len(i) > 1 else size
    is_near = tree.query(points * scale)[0] <= max(spacing, size / 60)
    return ndimage.binary_fill_holes(is_near.reshape(_PIXELS, -1)).ravel()
