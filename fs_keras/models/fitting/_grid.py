"""Laying a map's grid over the policies' positions."""

import numpy as np
import pandas as pd

from fs_keras._common import Array, describe_rows
from fs_keras._warnings import warn
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._map import Map

# A finer grid gained nothing on the Belgian data.
LINES = 64
# A place is a stray if it is this many times as far from the middle as 90% of the policies are,
# and as a third of the places are.
_FAR, _FEWEST_PLACES = 10, 20


def flat_map(policies: Rows) -> Map:
    """Return a flat map for the positions in the last two columns."""
    position = policies.codes[:, -2] + 1j * policies.codes[:, -1]
    names = " and ".join(f"'{feature.name}'" for feature in policies.features[-2:])
    places = pd.unique(position[known := ~np.isnan(position)])
    if not len(places):
        raise ValueError(f"No policy has both coordinates, {names}. Fill them, or leave them out.")
    middle = np.median(position.real[known]) + 1j * np.median(position.imag[known])
    distance = np.abs(position - middle)
    reach = _FAR * max(np.quantile(distance[known], 0.9), np.quantile(abs(places - middle), 1 / 3))
    usual = places[(np.abs(places - middle) <= reach) | (len(places) < _FEWEST_PLACES)]
    is_degrees = np.abs(usual.real).max() <= 360 and np.abs(usual.imag).max() <= 90
    if is_degrees and places.real.min() < -170 and 170 < places.real.max() <= 180:
        warn(f"{names} straddle the 180th meridian, which cuts the map. Use longitudes 0 to 360.")
    elif len(usual) < len(places):
        is_stray = distance > reach
        first = position[is_stray][0]
        warn(
            f"{names} are far from all other places in "
            f"{describe_rows(is_stray, policies.source.index)}, such as {first.real:.6g} and "
            f"{first.imag:.6g}. Correct them if they are swapped, or clear them if they mean "
            "unknown. Otherwise the map gives them little detail."
        )
    aspect = max(float(np.cos(np.radians(middle.imag))), 0.1) if is_degrees else 1.0
    x, y = _lines(usual.real, places.real), _lines(usual.imag, places.imag)
    i, j = (
        np.searchsorted((lines[1:] + lines[:-1]) / 2, values[known])
        for lines, values in zip((x, y), policies.codes.T[-2:], strict=True)
    )
    exposure = np.bincount(i * LINES + j, policies.exposure[known], LINES**2)
    return Map(x, y, np.zeros((LINES, LINES)), exposure.reshape(LINES, LINES), aspect)


def _lines(usual: Array, every: Array) -> Array:
    """Space the lines half evenly and half by the places, so that towns get more of them.

    Strays get the outermost line on their side, and a second line keeps them from the others.
    """
    values = np.unique(usual)
    values = values if len(values) > 1 else values + np.array([-1.0, 1.0])
    low, high, span = values[0], values[-1], np.ptp(values)
    below = [every.min(), low - span / 10] if every.min() < low - span / 5 else []
    above = [high + span / 10, every.max()] if every.max() > high + span / 5 else []
    share = (np.linspace(0, 1, len(values)) + (values - low) / span) / 2
    inner = np.interp(np.linspace(0, 1, LINES - len(below) - len(above)), share, values)
    return np.r_[below, inner, above]
