"""Fitting tables that start from current rates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fs_keras._common import Array
from fs_keras._progress import progress
from fs_keras._warnings import deferred_warnings
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import directions, missing_code
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._training_data import TrainingData
from fs_keras.models.fitting._validation import warn_of_no_change
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.tariff._candidate_bands import (
    CandidateBands,
    candidate_bands,
)
from fs_keras.models.tariff._cell_statistics import table_name
from fs_keras.models.tariff._marginal_totals import Columns
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.models.tariff._search import too_many_cells
from fs_keras.models.tariff._tariff_settings import TariffSettings
from fs_keras.models.tariff.revision._choice import Changes, revise
from fs_keras.models.tariff.revision._max_change import bounded
from fs_keras.models.tariff.revision._possible_changes import PossibleChanges
from fs_keras.models.tariff.revision._revised_tables import (
    changed_tables,
    compact,
    in_order,
    rounded,
)
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import Feature

# Few edges are offered, since a change must stand out from the noise of the claims themselves.
_MOST_NEW_EDGES = 14


def starting_tables(model: TariffSettings, rows: Rows) -> dict[Columns, RatingTable]:
    """Return a component's current tables, of which a column of prices has none."""
    current = model._current_tables
    return {} if current is None else current.tables(rows.part, rows.features)


def against_current(model: TariffSettings, rows: Rows) -> Rows:
    """Return the rows with the current tables in their offset."""
    tables = Tables([*starting_tables(model, rows).values()])
    return replace(rows, offset=rows.offset + tables.log_mean(rows.codes))


def fit_changes(
    model: TariffSettings, rows: Rows, families: Families, rng: np.random.Generator
) -> Part[Tables]:
    """Return one component's proposed tables, in which every slot still has a row of its own."""
    current, old = starting_tables(model, rows), model._current_tables
    rules = model._pair_rules(rows)
    for pair in (key for key in current if key in rules.forbidden):
        raise ValueError(
            f"The `current` tariff has the table {table_name(current[pair], rows.features)}, so "
            "that pair cannot be forbidden, or hold a control."
        )
    floor = model._least_share(rows.claims.sum()) * rows.weight.sum()
    candidates = _candidates(model, rows, current, floor)
    zoning = old and old.fit.roles.zoning
    possible = PossibleChanges(
        candidates,
        [bands.of_rows(rows.codes) for bands in candidates],
        rows.weight,
        None if old is None else current,
        [*map(rows.position, model.controls or ())],
        [rows.position(zoning.factor.name)] if zoning else [],
        floor,
        {},
    )

    def tables_of(changes: Changes) -> list[RatingTable]:
        tables = changed_tables(changes, current, candidates)
        for bands in (bands for bands in candidates if bands.sign):
            tables[(bands.column,)] = _monotone(model, tables, bands, rows)
        return [*tables.values()]

    def cells(changes: Changes) -> int:
        return sum(table.cells for table in _compacted(model, tables_of(changes), rows))

    most = model._most_cells
    if most is not None:
        unchanged = possible.by_table(np.zeros(len(possible.terms[1])))
        if (needed := cells(unchanged)) > most:
            raise too_many_cells(needed, most)
    with progress(f"Revising the {rows.part} tables"):
        changes, curve = revise(
            against_current(model, rows),
            families.power,
            possible,
            rules,
            lambda changes: most is None or cells(changes) <= most,
            rng,
        )
    return families.complete(rows, Tables(tables_of(changes), curve))


def finish_revision(
    model: TariffSettings,
    parts: dict[str, Part[Tables]],
    zones: Mapping[str, Tables],
    data: TrainingData,
    families: Families,
) -> dict[str, Part]:
    """Add the zones, keep `max_change`, round, and note what the claims indicate."""
    tables = {name: parts[name].predictor.tables for name in parts}
    for name, found in zones.items():
        tables[name] = [
            *tables[name],
            *(replace(t, current=np.ones(t.relativities.shape)) for t in found.tables),
        ]
    roles, policies = data.roles, data.policies
    codes = roles.widened(
        policies.codes[:, [f.name not in roles.controls for f in policies.features]],
        policies.features,
    )
    before = after = policies.exposure * np.exp(sum(roles.offsets_in(policies.source).values()))
    signs = [*directions(model.monotone, policies)]
    tables = within(
        tables,
        roles,
        policies.features,
        codes,
        before,
        model.max_change,
        partial(_rounded, model, signs),
    )
    old, finished, is_changed = model._current_tables, {}, False
    for name, rows in data.rows.items():
        last = len(tables[name]) - (name in zones)
        proposed = Tables([*_compacted(model, tables[name][:last], rows), *tables[name][last:]])
        is_changed |= any(_moves(table, roles, rows.features) for table in tables[name])
        rate = (old and old.base_rate(name)) or 1.0
        before = before * np.exp(proposed.before.log_mean(codes))
        after = after * np.exp(proposed.log_mean(codes))
        level = float(before.sum() / after.sum())
        after = after * level
        proposed = Tables(
            _indicated(proposed, rows, families), parts[name].predictor.curve, rate, rate * level
        )
        finished[name] = families.complete(replace(rows, features=[]), proposed)
    if not is_changed:
        warn_of_no_change(policies, " that `cells` has room for" * (model._most_cells is not None))
    return finished


def within(
    tables: dict[str, list[RatingTable]],
    roles: Roles,
    features: list[Feature],
    codes: Array,
    known: Array,
    most: float | None,
    finish: Callable[[RatingTable], RatingTable] = lambda table: table,
) -> dict[str, list[RatingTable]]:
    """Bound the components' changes together. `known` is what multiplies the policies' tables."""
    everything = [table for found in tables.values() for table in found]
    moving = Tables([table for table in everything if _moves(table, roles, features)])
    changed = [*map(finish, moving.tables)]
    if most is not None:
        price = known * np.exp(Tables(everything).before.log_mean(codes))
        changed = bounded(moving.tables, [*moving.cells(codes)], price, most, finish)
    new = dict(zip(moving.tables, changed, strict=True))
    return {name: [new.get(table) or finish(table) for table in tables[name]] for name in tables}


def _moves(table: RatingTable, roles: Roles, features: list[Feature]) -> bool:
    """A control is held at one value, so its table changes only the level."""
    is_control = features[table.bandings[0].column].name in roles.controls
    return not is_control and table.is_changed


def _rounded(model: TariffSettings, monotone: list[int], table: RatingTable) -> RatingTable:
    """A monotone table stays as it is where rounding could reverse a step."""
    found = rounded(table, model.decimals)
    steps = (np.sign(np.diff(t.relativities, axis=0)) for t in (table, found))
    is_reversed = table.bandings[0].column in monotone and np.any(np.multiply(*steps) < 0)
    return table if is_reversed else found


def _candidates(
    model: TariffSettings, rows: Rows, current: dict[Columns, RatingTable], floor: float
) -> list[CandidateBands]:
    """Offer the current edges, and those new ones that leave enough weight on both sides."""
    found = model._candidates(rows, _MOST_NEW_EDGES)
    for j, (bands, feature) in enumerate(zip(found, rows.features, strict=True)):
        stated = [b.edges for table in current.values() for b in table.bandings if b.column == j]
        if stated and bands.is_fixed:
            raise ValueError(
                f"'{feature.name}' has its bands from the `current` tariff. Edit them there, and "
                "leave it out of `bands`."
            )
        if bands.edges is None and not (stated or bands.is_fixed or len(bands.ranked)):
            found[j] = _without_slivers(
                bands, np.bincount(bands.of_rows(rows.codes), rows.weight, bands.size), floor
            )
        if bands.edges is None or bands.is_fixed:
            continue
        edges, values = np.unique(np.concatenate([[], *stated])), rows.codes[:, j]
        every = np.union1d(edges, bands.edges)
        below = np.cumsum(np.bincount(band_of(values, every), rows.weight, len(every) + 2)[:-1])
        for edge in bands.edges:
            others = np.r_[0, below[np.searchsorted(every, edges)], below[-1]]
            if np.abs(others - below[np.searchsorted(every, edge)]).min() >= floor:
                edges = np.union1d(edges, edge)
        with deferred_warnings():  # a current band may have no policy
            offered = candidate_bands(feature, j, values, edges.tolist(), bands.sign, 0)
        found[j] = replace(offered, edges=edges, is_fixed=False)
    return found


def _without_slivers(bands: CandidateBands, weights: Array, floor: float) -> CandidateBands:
    """Let thin levels follow the largest, if together they would be left as too small a cell."""
    if weights[is_thin := weights < floor].sum() >= floor:
        return bands
    leaders = np.where(is_thin, weights.argmax(), np.arange(len(weights)))
    return replace(bands, of_slot=np.unique(leaders, return_inverse=True)[1][bands.of_slot])


def _monotone(
    model: TariffSettings, tables: dict[Columns, RatingTable], bands: CandidateBands, rows: Rows
) -> RatingTable:
    table, feature = tables[(bands.column,)], rows.features[bands.column]
    weights = np.bincount(table.cell(rows.codes), rows.weight, table.relativities.size)
    slots = np.arange(len(weights) - 1)
    chain = slots[slots != missing_code(feature)]
    table, was_in_order = in_order(tables, bands.column, bands.sign, chain, weights)
    if model.max_change is not None and not was_in_order:
        raise ValueError(
            f"The `current` rates are not monotone in '{feature.name}', and `max_change` may not "
            "leave room to make them so. Drop one of the two settings, or edit the rates first."
        )
    return table


def _compacted(model: TariffSettings, tables: list[RatingTable], rows: Rows) -> list[RatingTable]:
    """Keep the current tables and lines, the user's bands, and whatever has changed."""
    stated = {key: table.bandings for key, table in starting_tables(model, rows).items()}
    for bands in model._candidates(rows, _MOST_NEW_EDGES) if model.bands else ():
        slots = bands.of_slot if bands.edges is not None else np.append(bands.of_slot, bands.size)
        if bands.is_fixed:
            stated[(bands.column,)] = [Banding(bands.column, bands.edges, slots)]
    found = []
    for table in tables:
        key = tuple(sorted(banding.column for banding in table.bandings))
        found.append(compact(table, stated.get(key, [None] * len(key)), key in stated))
    return [table for table in found if table is not None]


def _indicated(proposed: Tables, rows: Rows, families: Families) -> list[RatingTable]:
    """Give each cell the relativity that its claims would balance, with the other tables fixed."""
    rows = capped(replace(rows, offset=rows.offset + proposed.before.log_mean(rows.codes)))
    change = proposed.log_mean(rows.codes) - proposed.before.log_mean(rows.codes)
    claims, tables = RelativeClaims.of(rows, families.power).times(change), []
    for table, cell in zip(proposed.tables, proposed.cells(rows.codes), strict=True):
        actual, expected = (np.bincount(cell, values, table.relativities.size) for values in claims)
        ratio = np.reshape(
            actual / np.where(expected > 0, expected, np.nan), table.relativities.shape
        )
        tables.append(replace(table, indicated=table.relativities * ratio))
    return tables
