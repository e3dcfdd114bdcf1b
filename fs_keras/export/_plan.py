"""A tariff as the lines that every export writes."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras.export._settings import Setting, held_values, option_setting, settings_of
from fs_keras.models import FrequencySeverityModel, Tariff
from fs_keras.models.core._base import fitted, how_to_tabulate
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

    @property
    def rating_tables(self) -> list[PlanTable]:
        """The tables that a price needs."""
        return [table for table in self.tables if not table.is_control]

    @property
    def keys(self) -> dict[str, list[Key]]:
        """For each feature that a price needs, its keys in the first table that has it."""
        pairs = [pair for t in self.rating_tables for pair in zip(t.features, t.keys, strict=True)]
        return {name: next(keys for feature, keys in pairs if feature == name) for name, _ in pairs}

    @property
    def ages(self) -> list[str]:
        """The features that were derived from dates, each as "feature=column"."""
        return [setting.text for setting in self.settings if setting.name == option_setting("age")]


def plan_of(model: FrequencySeverityModel) -> Plan:
    """Lay out a tariff, with each control's held relativity folded into the base rate."""
    if not isinstance(model, Tariff):
        raise ValueError(how_to_tabulate(model))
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
                figures[["relativity", "low", "high"]] /= relativity
            tables.append(PlanTable(part, name, names, keys, figures, is_control))
    by_name, settings = {f.name: f for f in features}, settings_of(model, edges_in(tables))
    return Plan(base_rates, tables, by_name, fit.roles.offsets, controls, fit.unknown, settings)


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
