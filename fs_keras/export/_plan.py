"""A tariff as the lines that every export writes."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras.export._settings import Setting, held_values, option_setting, settings_of
from fs_keras.models import Tariff
from fs_keras.models.core._base import fitted, how_to_tabulate
from fs_keras.models.core._fitted import Priced
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.models.pricing._pricing import measures_of
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL, as_frame, table_name
from fs_keras.models.tariff._rating_tables import Banding
from fs_keras.portfolio._schema import Factor, Feature

# The part of a control's table is written as "frequency control", so that nobody prices with it.
CONTROL = " control"


class Key(NamedTuple):
    """What picks a line of a table along one feature.

    `kind` is "band" for low ≤ x < high, "missing" for a missing number, "levels", or "unseen" for
    anything else in a factor.
    """

    kind: str
    low: float = -np.inf
    high: float = np.inf
    levels: tuple[str, ...] = ()
    group: str = ""


@dataclass(frozen=True, eq=False)
class PlanTable:
    """One table. `figures` has a line for each combination of its features' keys."""

    part: str
    name: str
    features: list[str]
    keys: list[list[Key]]
    figures: pd.DataFrame
    is_control: bool
    peril: str

    @property
    def lines(self) -> list[tuple[Key, ...]]:
        return list(product(*self.keys))

    @property
    def heading(self) -> str:
        return self.part + CONTROL * self.is_control


@dataclass(frozen=True, eq=False)
class Plan:
    """Yearly prices as base rates times tables, and times each part's column in `fixed`.

    The base rates are for the held values of the `controls`, where their tables are 1.
    """

    base_rates: dict[str, float]
    tables: list[PlanTable]
    features: dict[str, Feature]
    fixed: dict[str, str]
    controls: dict[str, float | str]
    unknown: str
    settings: list[Setting]
    peril: str
    cover: str | None
    exposure_unit: str
    zone_column: str | None

    @property
    def measures(self) -> list[str]:
        return measures_of(self.base_rates)

    @property
    def rating_tables(self) -> list[PlanTable]:
        """The tables that a price needs."""
        return [table for table in self.tables if not table.is_control]

    @property
    def keys(self) -> dict[str, list[Key]]:
        """For each feature that a price needs, its keys in the first table that has it."""
        pairs = [pair for t in self.rating_tables for pair in zip(t.features, t.keys, strict=True)]
        return {name: next(keys for feature, keys in pairs if feature == name) for name, _ in pairs}

    def derived(self, option: str) -> dict[str, str]:
        """Return how the file's reader made the "age" of each feature, or each peril "covered"."""
        texts = [
            setting.text for setting in self.settings if setting.name == option_setting(option)
        ]
        return dict(text.partition("=")[::2] for text in texts)


def tariffs_in(model: PricingModel) -> dict[str, Tariff]:
    """Return each peril's tariff, or under "" the only one, or none unless all are tariffs."""
    members = model._members
    return members if all(isinstance(m, Tariff) for m in members.values()) else {}


def plans_of(model: PricingModel) -> list[Plan]:
    """Lay out a tariff, or that of each peril."""
    if not (tariffs := tariffs_in(model)):
        raise ValueError(how_to_tabulate(model))
    return [_plan(tariff, priced(model), peril) for peril, tariff in tariffs.items()]


def all_settings(plans: list[Plan]) -> list[tuple[str, Setting]]:
    """Return the settings with their perils. One that all share stands once, and has none."""
    common = set.intersection(*(set(plan.settings) for plan in plans))
    *shared, last = (("", setting) for setting in plans[0].settings if setting in common)
    single = [(p.peril, setting) for p in plans for setting in p.settings if setting not in common]
    return [*shared, *single, last]


def _plan(model: Tariff, whole: Priced, peril: str) -> Plan:
    """Each control's held relativity is folded into the base rate."""
    if model.gamma_:
        raise ValueError("With γ ≠ 0 the cost is no product of tables. Fit with dependent=False.")
    fit = fitted(model)
    features, controls = fit.trained_features, held_values(fit)
    base_rates, tables = model.base_rates_, []
    held = fit.roles.widened(np.zeros((1, len(fit.features))), features)
    for part, component in fit.trained.components.items():
        for table in component.predictor.tables:
            names = [features[banding.column].name for banding in table.bandings]
            keys = [_keys(banding, features[banding.column]) for banding in table.bandings]
            figures, name = as_frame(table, features), table_name(table, features)
            if is_control := names[0] in controls:
                relativity = float(table.relativities.ravel()[table.cell(held)[0]])
                base_rates[part] *= relativity
                scaled = figures.columns.intersection(["relativity", "indicated", "low", "high"])
                figures[scaled] /= relativity
            tables.append(PlanTable(part, name, names, keys, figures, is_control, peril))
    by_name, settings = (
        {f.name: f for f in features},
        settings_of(model, edges_in(tables), whole, peril),
    )
    prices = base_rates, tables, by_name, fit.roles.offsets, controls, fit.unknown
    zoning = fit.roles.zoning
    zones = zoning.factor.name if zoning and not zoning.has_postcodes else None
    return Plan(*prices, settings, peril, whole.covers.get(peril), fit.exposure_unit, zones)


def edges_in(tables: list[PlanTable]) -> dict[str, set[float]]:
    """Return each feature's edges in all of these tables. A factor has none."""
    edges: dict[str, set[float]] = {}
    for table in tables:
        for name, keys in zip(table.features, table.keys, strict=True):
            edges.setdefault(name, set()).update(key.low for key in keys if np.isfinite(key.low))
    return edges


def _keys(banding: Banding, feature: Feature) -> list[Key]:
    if isinstance(feature, Factor):
        groups = pd.Series(feature.levels).groupby(banding.rows[:-1]).agg(tuple)
        keys = [Key("levels", levels=levels, group=str(row + 1)) for row, levels in groups.items()]
        return [*keys, Key("unseen", group=UNSEEN_LEVEL)]
    edges = [] if banding.edges is None else banding.edges.tolist()
    ends = zip([-np.inf, *edges], [*edges, np.inf], strict=True)
    return [*(Key("band", low, high) for low, high in ends), Key("missing")]
