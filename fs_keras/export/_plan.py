"""A tariff as the lines that every export writes."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.models import FrequencySeverityModel, Tariff
from fs_keras.models.core._base import fitted, how_to_tabulate
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL, as_frame, table_name
from fs_keras.models.tariff._rating_tables import Banding
from fs_keras.portfolio._schema import Factor, Feature, Numeric

FAMILY_NAMES = {kind: name for name, kind in {**COUNT_FAMILIES, **SEVERITY_FAMILIES}.items()}
FIXED_SETTINGS = {"frequency": "fixed column", "severity": "severity fixed column"}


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


class Setting(NamedTuple):
    """A fact that is no relativity, and that reading the tariff back needs."""

    name: str
    text: str = ""
    value: float | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True, eq=False)
class PlanTable:
    """One table. `figures` has a line for each combination of its features' keys."""

    part: str
    name: str
    features: list[str]
    keys: list[list[Key]]
    figures: pd.DataFrame

    @property
    def lines(self) -> list[tuple[Key, ...]]:
        return list(product(*self.keys))


@dataclass(frozen=True, eq=False)
class Plan:
    """Yearly prices as base rates times tables, and times each part's column in `fixed`."""

    base_rates: dict[str, float]
    tables: list[PlanTable]
    fixed: dict[str, str]
    settings: list[Setting]

    @property
    def keys(self) -> dict[str, list[Key]]:
        """For each feature in use, its keys in the first table that has it."""
        pairs = [pair for t in self.tables for pair in zip(t.features, t.keys, strict=True)]
        return {name: next(keys for feature, keys in pairs if feature == name) for name, _ in pairs}


def plan_of(model: FrequencySeverityModel) -> Plan:
    """Lay out a tariff, with each control's relativity folded into the base rate."""
    if not isinstance(model, Tariff):
        raise ValueError(how_to_tabulate(model))
    if model.gamma_:
        raise ValueError("With γ ≠ 0 the cost is no product of tables. Fit with dependent=False.")
    fit = fitted(model)
    features = fit.trained_features
    base_rates, tables = model.base_rates_, []
    held = fit.roles.widened(np.zeros((1, len(fit.features))), features)
    for part, component in fit.trained.components.items():
        for table in component.predictor.tables:
            names = [features[banding.column].name for banding in table.bandings]
            if names[0] in fit.roles.controls:
                base_rates[part] *= float(table.relativities.ravel()[table.cell(held)[0]])
                continue
            keys = [_keys(banding, features[banding.column]) for banding in table.bandings]
            figures = as_frame(table, features)
            tables.append(PlanTable(part, table_name(table, features), names, keys, figures))

    settings = []
    for part, component in fit.components.items():
        shape = next(iter(vars(component.family).values()), None)
        settings.append(Setting(f"{part} family", FAMILY_NAMES[type(component.family)], shape))
    if fit.nil_share is not None:
        settings.append(Setting("nil share", "", fit.nil_share.overall))
    roles = {setting: fit.roles.offsets.get(part) for part, setting in FIXED_SETTINGS.items()}
    roles |= {"exposure column": fit.roles.exposure, "exposure name": fit.exposure_name}
    settings += [Setting(role, name) for role, name in roles.items() if name is not None]
    for feature in features:
        if isinstance(feature, Numeric) and any(feature.name in t.features for t in tables):
            name = "range with gaps" if feature.has_missing else "range"
            settings.append(Setting(name, feature.name, feature.median, feature.low, feature.high))
    return Plan(base_rates, tables, fit.roles.offsets, settings)


def ranges_in(settings: list[Setting]) -> dict[str, Setting]:
    """Return each number's training range and median."""
    return {setting.text: setting for setting in settings if setting.name.startswith("range")}


def _keys(banding: Banding, feature: Feature) -> list[Key]:
    if isinstance(feature, Factor):
        groups = pd.Series(feature.levels).groupby(banding.rows[:-1]).agg(tuple)
        keys = [Key("levels", levels=levels, group=str(row + 1)) for row, levels in groups.items()]
        return [*keys, Key("unseen", group=UNSEEN_LEVEL)]
    edges = [] if banding.edges is None else banding.edges.tolist()
    ends = zip([-np.inf, *edges], [*edges, np.inf], strict=True)
    return [*(Key("band", low, high) for low, high in ends), Key("missing")]
