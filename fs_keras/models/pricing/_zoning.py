"""A map cut into zones, and the column through which a tariff reads them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array, describe_rows, listed
from fs_keras._warnings import ExtrapolationWarning, deferred_warnings, warn
from fs_keras.models.pricing._map import Map
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import UNSEEN, Coordinate, Factor, encode
from fs_keras.portfolio._values import level_labels


@record
@dataclass(frozen=True, eq=False)
class Zoning:
    """Zones are bands of the map's value, numbered from the cheapest.

    Attributes:
        edges: Where each zone but the first begins.
        factor: The postcode, or else a column of zone numbers that is made from the coordinates.
        zone: The zone of each of its levels, from 0.
    """

    coordinates: list[Coordinate]
    map: Map
    edges: Array
    factor: Factor
    zone: Array
    has_postcodes: bool

    @property
    def examples(self) -> Array:
        """A level of each zone."""
        return np.array(self.factor.levels, object)[np.unique(self.zone, return_index=True)[1]]

    def zones_at(self, frame: pd.DataFrame, unknown: str = "warn") -> Array:
        """Return the zone of each row's position, or -1 if it has none."""
        position = encode(frame, self.coordinates, unknown)
        zone = band_of(self.map.log_mean(position), self.edges)
        return np.where(np.isnan(position).any(axis=1), -1, zone)

    def with_zones(self, frame: pd.DataFrame, unknown: str) -> pd.DataFrame:
        """Add the column of zone numbers, if the tariff reads one. A given one must be right."""
        name, has_position = self.factor.name, all(c.name in frame for c in self.coordinates)
        if self.has_postcodes or (name in frame and not has_position):
            return frame
        if name not in frame:
            return frame.assign(**{name: as_numbers(self.zones_at(frame, unknown))})
        with deferred_warnings():  # the zones' own warning serves
            zone = self.zones_at(frame)
        if (differs := (zone >= 0) & (zone != self.factor.encode(frame[name]))).any():
            raise ValueError(
                f"Column '{name}' is not the zone of the position in "
                f"{describe_rows(differs, frame.index)}. It may be another model's. Remove it, or "
                "to price by it remove the coordinates."
            )
        return frame

    def with_known_postcodes(self, frame: pd.DataFrame, unknown: str) -> pd.DataFrame:
        """Replace each new postcode that has a position by a known one in the same zone."""
        name, needed = self.factor.name, {feature.name for feature in self.coordinates}
        if not self.has_postcodes or unknown != "warn" or not {name, *needed} <= set(frame):
            return frame
        zone, is_new = np.full(len(frame), -1), self.factor.encode(frame[name]) == UNSEEN
        zone[is_new] = self.zones_at(frame[is_new])
        if not (is_placed := zone >= 0).any():
            return frame
        warn(
            f"Column '{name}' has postcodes that are not in the tariff "
            f"({listed(level_labels(frame[name][is_placed])[1])}) in "
            f"{describe_rows(is_placed, frame.index)}. They get the zone of their position. "
            "An export gives them the average, unless you first enter them with add_postcodes().",
            ExtrapolationWarning,
        )
        return frame.assign(
            **{name: frame[name].astype(object).mask(is_placed, self.examples[zone])}
        )


def as_numbers(zone: Array) -> pd.arrays.IntegerArray:
    """Number zones from 1, with a missing value for -1."""
    return pd.arrays.IntegerArray(zone.astype("int64") + 1, zone < 0)
