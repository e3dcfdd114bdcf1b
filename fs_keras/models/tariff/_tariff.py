"""The tariff."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._pipeline import baseline_of, experience_of
from fs_keras.models.fitting._balancing import Balancer
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.pricing._map import Map
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._zoning import Zoning, as_numbers
from fs_keras.models.tariff._cell_statistics import as_frame, table_name, with_experience
from fs_keras.models.tariff._from_current import against_current, finish_revision, fit_changes
from fs_keras.models.tariff._from_scratch import fit_from_scratch
from fs_keras.models.tariff._tariff_settings import TariffSettings
from fs_keras.models.tariff._zones import ZONE_COLUMN, with_postcodes, with_zones
from fs_keras.portfolio._frames import Table
from fs_keras.portfolio._frames import as_frame as to_frame
from fs_keras.portfolio._values import MISSING_LEVEL

_CHANGES = ["current", "indicated", "relativity", "credibility", "exposure", "claims"]


class NoZones(ValueError, AttributeError):
    """It is an AttributeError too, so that `hasattr` works on `zones_`."""


@estimator("tariff")
@dataclass(kw_only=True, eq=False, repr=False)
class Tariff(TariffSettings):
    """Rating tables: a base rate times one-way and two-way relativities, for each part.

    The tables are fitted to a teacher's expected claims and not to the claims themselves, whose
    noise the teacher has removed. They grow by the split that gains most deviance for each cell.
    A two-way table, or a reversal within a table, stays only if the claims support it.

    With `current` rates there is no teacher. The log changes δ minimise the deviance + λ·Σ|δ|, with
    λ chosen on validation folds, so a relativity that the claims do not contradict stays as it is.

    Args:
        teacher: Any estimator, or its name on the command line. It is fitted afresh, unless it is a
            `sklearn.frozen.FrozenEstimator`. With None, the tables are a banded GLM: a number
            without `bands` gets about ten, or as many as `cells` allows, and every level a cell.
        cells: The most cells in a part. "auto" adds cells while the deviance that is lost against
            the teacher is beyond noise, up to 600. It stops sooner where further cells would each
            gain under 0.02 in scaled deviance.
        bands: Fixes features' tables: a number's edges, or lists of levels that share a cell. A
            band without a policy keeps its line, and takes its neighbour's relativity.
        pairs: The most two-way tables in a part, or a list of the only pairs allowed. Without a
            teacher, the listed pairs are all fitted.
        require_pairs, forbid_pairs: Pairs that must, and must not, have a table.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.
        min_share: The least share of the exposure, or in severity of the claims, in a cell that the
            search makes. A cell also needs the exposure of three claims.
        decimals: Relativities are rounded to this many places. None leaves them as fitted.
        current: Today's rates. A fitted tariff keeps its tables and bands, with new ones only where
            the claims call for them. A column of annual prices, or the name of a Portfolio's
            premium, gets tables of adjustments to the cost, which multiply it. Inside a `ByPeril`,
            give a dict by peril, or a fitted `ByPeril` of tariffs.
        max_change: The most that any policy's price may move from `current` at the same total,
            such as 0.1.
        zones: The number of zones that the map of `coordinates` is cut into.
        postcode: The column whose levels the zones are made of. Without it, the tariff makes a
            column "map_zone" from each policy's position.

    >>> X, count = {"age": [20, 30, 40, 50] * 100}, [1, 1, 1, 1, 1, 0, 0, 0] * 50
    >>> tariff = Tariff(teacher=None, bands={"age": [25]}).fit(X, count)
    >>> tariff.tables_["frequency"]["age"].relativity
    age
    [-inf, 25)    2.0
    [25, inf)     1.0
    (missing)     1.0
    Name: relativity, dtype: float64
    """

    @property
    def tables_(self) -> dict[str, dict[str, pd.DataFrame]]:
        """For each part, its tables by name, with a line for each cell.

        `low` and `high` are relativity·exp(∓1.96 s), where s is the standard error that the cell's
        volume of claims gives, allowing for overdispersion and clustered by any groups. That holds
        the other tables fixed. It leaves out their noise, the choice of the bands, and what the
        teacher's smoothing changes.

        A revision adds `current`, `indicated` and `credibility`, and `relativity` is the proposed
        one. The indicated relativity balances the cell's own capped claims, with the other tables
        as proposed. The credibility is (relativity − current) / (indicated − current), from 0 to 1.
        """
        found = {
            name: {
                table_name(t, self._features): as_frame(t, self._features) for t in predictor.tables
            }
            for name, predictor in self._predictors.items()
        }
        zoning = fitted(self).roles.zoning
        if zoning is not None and zoning.has_postcodes:
            zones = [f"zone {k + 1}" for k in range(len(zoning.edges) + 1)]
            for lines in (t[zoning.factor.name] for t in found.values() if zoning.factor.name in t):
                lines.index = pd.Index([*zones, *lines.index[len(zones) :]], name=lines.index.name)
        return found

    @property
    def changes_(self) -> pd.DataFrame:
        """The lines of `tables_` that a revision has changed, by part, table and cell."""
        lines = [
            (part, name, " × ".join(np.atleast_1d(cell)), *figures)
            for part, tables in self.tables_.items()
            for name, table in tables.items()
            for cell, *figures in table.reindex(columns=_CHANGES)
            .dropna(subset="current")
            .itertuples()
            if figures[0] != figures[2] and (figures[4] or MISSING_LEVEL not in cell)
        ]
        names = ["part", "table", "cell", *_CHANGES]
        frame = pd.DataFrame(lines, columns=names).rename(columns={"relativity": "proposed"})
        return frame.set_index(names[:3]).astype(float)

    @property
    def loss_ratio_(self) -> float | None:
        """The training policies' expected claims over their `current` prices, or None without any.

        Prices divided by this add up to today's total.
        """
        rates = [predictor.neutral_rate for predictor in self._predictors.values()]
        return None if None in rates else math.prod(self.base_rates_.values()) / math.prod(rates)

    @property
    def zones_(self) -> pd.Series:
        """The zone of each postcode. Zone 1 has the lowest cost."""
        zoning = self._zoning(needs_postcodes=True)
        postcodes = pd.Index(zoning.factor.numbers or zoning.factor.levels, name=zoning.factor.name)
        return pd.Series(zoning.zone + 1, postcodes, name="zone")

    def assign_zones(self, places: Table) -> pd.Series:
        """Return each row's zone: its postcode's if that is known, or else its position's.

        Args:
            places: A table with the two coordinates, and perhaps the postcode.
        """
        zoning, frame = self._zoning(), to_frame(places)
        code = np.full(len(frame), -1)
        if zoning.has_postcodes and zoning.factor.name in frame:
            code = zoning.factor.encode(frame[zoning.factor.name])
        zone = zoning.zone[code]
        if (is_new := code < 0).any():
            zone[is_new] = zoning.zones_at(frame[is_new], self.unknown)
        return pd.Series(as_numbers(zone), frame.index, name="zone")

    def add_postcodes(self, places: Table) -> Self:
        """Enter new postcodes in the zones of their positions, so that the exports price them.

        Args:
            places: A table with the postcode and the two coordinates. Known postcodes stay put.
        """
        zoning, frame = self._zoning(needs_postcodes=True), to_frame(places)
        self.__dict__.update(with_postcodes(fitted(self), zoning, frame))
        return self

    def _zoning(self, needs_postcodes: bool = False) -> Zoning:
        zoning = fitted(self).roles.zoning
        if zoning is None or (needs_postcodes and not zoning.has_postcodes):
            raise NoZones(
                "This tariff has no such zones. Fit it with `coordinates` and `postcode`."
            )
        return zoning

    @property
    def base_rates_(self) -> dict[str, float]:
        """The yearly claims and the cost per claim, or the pure premium, at relativities of 1."""
        return {
            name: math.exp(part.shift) * (1 - getattr(part.family, "zero_inflation", 0))
            for name, part in self._parts.items()
        }

    @property
    def n_cells_(self) -> dict[str, int]:
        """The number of fitted cells in each part. Lines that only state a rule are not counted."""
        return {
            name: sum(t.cells for t in predictor.tables)
            for name, predictor in self._predictors.items()
        }

    @property
    def curve_(self) -> dict[str, pd.DataFrame]:
        """For each part, the share of the teacher's gain that is kept, by the number of cells.

        In a revision it is the gain in deviance on validation rows, by the mean change of price.
        """
        return {name: predictor.curve for name, predictor in self._predictors.items()}

    def rebalance(
        self, X: Policies, y: Table | None = None, exposure: ArrayLike | None = None
    ) -> Self:
        """Set the base rates so that these policies' predicted counts and costs equal their claims.

        The relativities stay, and each cell's experience becomes that of these policies. Each
        policy counts at its own value of a control, so prices at the held value have another total.
        """
        return self._rebalanced(X, y, exposure)

    def _rebalanced(
        self, X: Policies, y: Table | None, exposure: ArrayLike | None, scale: float = 1.0
    ) -> Self:
        """Rebalance, and then multiply the prices by `scale`."""
        fit = fitted(self)
        inputs = FitInputs.of(X, y, exposure, None, fit.target)
        if inputs.target != fit.target:
            raise ValueError("To rebalance a tariff with frequency, the portfolio needs counts.")
        frame, features = fit.roles.located(fit.frame(X), self.unknown), self._features
        inputs = replace(inputs, exposure=fit.exposure(inputs.X, inputs.exposure))
        outcomes = inputs.outcomes(frame, replace(fit.roles, exposure=None))
        if "severity" in self._parts and outcomes.amount is None:
            raise ValueError("To rebalance a tariff with severity, `y` needs the amounts too.")
        data = TrainingData.of(
            inputs, outcomes, frame, features, fit.roles, self.large_loss, self.unknown
        )
        balancer = Balancer(self._parts, data)
        for name in self._parts:
            balancer.balance(name)
        balancer.scale(name, scale)
        self._components = {
            name: with_experience(part, data.policies, data.rows[name])
            for name, part in balancer.pricing.components.items()
        }
        self._baseline = baseline_of(balancer, experience_of(balancer))
        return self

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        if self.current is None:
            return fit_from_scratch(self, rows, families, rng)
        if self.teacher not in (None, TariffSettings.teacher):
            warn(
                "Changes to `current` rates come from the claims, so `teacher` has no effect.",
                SettingWarning,
            )
        return {name: fit_changes(self, rows[name], families, rng) for name in rows}

    def _with_prior(self, part: Part, prior: Prior) -> Part:
        return part  # its tables hold the prior already

    def _starting_rows(self, rows: Rows, families: Families, rng: np.random.Generator) -> Rows:
        return rows  # its lasso does the shrinking

    def _against_current(self, rows: Rows) -> Rows:
        return against_current(self, rows)

    def _territory(
        self, data: TrainingData, maps: dict[str, Map], peril: str
    ) -> tuple[TrainingData, Mapping[str, Predictor]]:
        if not maps:
            return data, {}
        name = None if data.roles.postcode else ZONE_COLUMN + f"_{peril}" * bool(peril)
        if name in data.roles.columns:
            raise ValueError(f"The tariff makes the column '{name}' itself. Rename yours.")
        return with_zones(data, maps, self.zones, self.min_share, name, self.decimals)

    def _assembled(
        self,
        parts: dict[str, Part],
        territory: Mapping[str, Any],
        data: TrainingData,
        families: Families,
    ) -> dict[str, Part]:
        if self.current is not None:
            parts = finish_revision(self, parts, territory, data, families)
        for name, zones in territory.items() if self.current is None else ():
            found = parts[name].predictor
            tables = sorted([*found.tables, *zones.tables], key=lambda table: len(table.bandings))
            parts[name] = replace(parts[name], predictor=replace(found, tables=tables))
        shares: list[Array | None] = [None] * len(data.policies.features)
        return {
            name: with_experience(replace(part, shares=shares), data.policies, data.rows[name])
            for name, part in parts.items()
        }
