"""A current tariff's tables, laid over the features of the policies that it is revised on."""

from dataclasses import dataclass, replace

import numpy as np

from fs_keras._common import listed
from fs_keras._warnings import warn
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.tariff._marginal_totals import Columns
from fs_keras.models.tariff._rating_tables import Banding, RatingTable
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric
from fs_keras.portfolio._values import MISSING_LEVEL


@dataclass(frozen=True, eq=False)
class CurrentTables:
    """A fitted tariff, and its base rates."""

    fit: Fitted
    base_rates: dict[str, float]

    @property
    def features(self) -> dict[str, Feature]:
        """The features that have a table."""
        parts, features = self.fit.trained.components.values(), self.fit.trained_features
        used = {b.column for part in parts for t in part.predictor.tables for b in t.bandings}
        return {features[j].name: features[j] for j in sorted(used)}

    def checked(self, roles: Roles, controls: list[str], has_amounts: bool) -> Roles:
        """Refuse what would leave out a part of the current price, and pass on its zones."""
        old, places = self.fit.roles, {roles.postcode, *(roles.coordinates or ())}
        if "severity" in self.base_rates and not has_amounts:
            raise ValueError("The `current` tariff has a severity, so `y` needs the amounts too.")
        if old.current is not None or set(old.offset_columns) != set(roles.offset_columns):
            raise ValueError(
                f"The `current` tariff multiplies the column '{old.current}'. Put its prices in a "
                "column, and start from that."
                if old.current
                else f"Set fixed={old.offsets or None}, as in the `current` tariff."
            )
        if missed := [name for name in old.controls if name not in controls]:
            raise ValueError(f"The `current` tariff holds {listed(missed)}. Set `controls` too.")
        if roles.coordinates and (old.zoning or places & set(self.features)):
            raise ValueError(
                "The `current` tariff has its own territory, which is revised like any table. "
                "Leave out `coordinates`. For a new map, put the tariff's prices in a column."
            )
        if old.zoning is not None:
            roles = replace(roles, coordinates=old.coordinates, zoning=old.zoning)
        made = [old.zoning.factor.name] if old.zoning and not old.zoning.has_postcodes else []
        require_columns(
            self.features, [*roles.columns, *made], "X, though `current` has a table of it"
        )
        if taken := [name for name in self.features if name not in roles.feature_names]:
            raise ValueError(
                f"The `current` tariff has a table of '{taken[0]}', which is no feature."
            )
        return roles

    def covering(self, feature: Feature) -> Feature:
        """Widen a feature of the new policies to all that the current tables can price."""
        if (old := self.features.get(feature.name)) is None:
            return feature
        if isinstance(old, Factor) and isinstance(feature, Factor):
            return _with_levels(feature, old)
        if isinstance(old, Factor) or isinstance(feature, Factor):
            raise ValueError(
                f"The `current` tariff has bands of '{feature.name}', but the column is "
                "categorical or holds text. Make it a column of numbers."
            )
        bandings = [b for part in self.base_rates for t in self._tables(part) for b in t.bandings]
        mine = (b.edges for b in bandings if self.fit.trained_features[b.column] is old)
        marks = np.concatenate([*mine, [old.median]])
        low = min(feature.low, float(np.nextafter(marks.min(), -np.inf)))
        has_missing = old.has_missing or feature.has_missing
        high = max(feature.high, float(marks.max()))
        return Numeric(feature.name, low, old.median, high, has_missing, old.reads_decimals)

    def parts_for(self, component: str) -> list[str]:
        """Name the current parts that a component starts from."""
        if component in self.base_rates:
            return [component]
        return [*self.base_rates] if component == "cost" else ["cost"] * ("cost" in self.base_rates)

    def base_rate(self, component: str) -> float | None:
        parts = self.parts_for(component)
        return float(np.prod([self.base_rates[part] for part in parts])) if parts else None

    def tables(self, component: str, features: list[Feature]) -> dict[Columns, RatingTable]:
        """Return the tables that a component starts from, with one for any set of features."""
        names, found = [feature.name for feature in features], dict[Columns, RatingTable]()
        for table in (table for part in self.parts_for(component) for table in self._tables(part)):
            olds = [self.fit.trained_features[banding.column] for banding in table.bandings]
            bandings, relativities = [], table.relativities
            for axis, (banding, old) in enumerate(zip(table.bandings, olds, strict=True)):
                column = names.index(old.name)
                rows, source = _rows_over(banding, old, features[column])
                bandings.append(Banding(column, banding.edges, rows))
                relativities = relativities.take(source, axis)
            moved = RatingTable(bandings, relativities)
            key = tuple(sorted(banding.column for banding in bandings))
            found[key] = _product(found[key], moved) if key in found else moved
        return found

    def _tables(self, part: str) -> list[RatingTable]:
        return self.fit.trained.components[part].predictor.tables


def _with_levels(factor: Factor, old: Factor) -> Factor:
    positions = list(map(old.position, factor.levels))
    if new := [level for level, at in zip(factor.levels, positions, strict=True) if at == UNSEEN]:
        warn(
            f"Column '{factor.name}' has levels that the `current` tariff lacks ({listed(new)}). "
            "They start from its relativity for unseen levels."
        )
    names = dict(zip(positions, factor.levels, strict=True))
    if factor.ordered and not old.ordered:
        levels = [*factor.levels, *(name for k, name in enumerate(old.levels) if k not in names)]
    else:
        levels = [*(names.get(k, name) for k, name in enumerate(old.levels)), *factor.levels]
    levels = sorted(dict.fromkeys(levels), key=lambda level: level == MISSING_LEVEL)
    return replace(factor, levels=levels, ordered=factor.ordered or old.ordered)


def _rows_over(banding: Banding, old: Feature, new: Feature) -> tuple[np.ndarray, np.ndarray]:
    """Return each new slot's row, and the old row that each row copies."""
    if not (isinstance(old, Factor) and isinstance(new, Factor)):
        return banding.rows, np.arange(banding.size)
    source = banding.rows[[*map(old.position, new.levels), UNSEEN]]
    is_new = source == banding.rows[-1]
    keys = np.where(is_new, banding.size + np.arange(len(source)), source)
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    return rows, source[first]


def rows_at(banding: Banding, edges: np.ndarray | None) -> np.ndarray:
    """Return the banding's row in each slot of a finer one with these edges."""
    if edges is None:
        return banding.rows
    return banding.rows[band_of(np.r_[-np.inf, edges, np.nan], banding.edges)]


def _product(first: RatingTable, second: RatingTable) -> RatingTable:
    """Multiply two tables of the same features."""
    if first.bandings[0].column != second.bandings[0].column:
        second = RatingTable(second.bandings[::-1], second.relativities.T)
    bandings, picks = [], []
    for a, b in zip(first.bandings, second.bandings, strict=True):
        edges = None if a.edges is None or b.edges is None else np.union1d(a.edges, b.edges)
        both = np.array([rows_at(a, edges), rows_at(b, edges)])
        distinct, rows = np.unique(both, axis=1, return_inverse=True)
        bandings.append(Banding(a.column, edges, rows.ravel()))
        picks.append(distinct)
    ours, theirs = (np.ix_(*(pick[k] for pick in picks)) for k in (0, 1))
    return RatingTable(bandings, first.relativities[ours] * second.relativities[theirs])
