"""Fitting tables where there are no current rates: to a teacher, or as a banded GLM."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._progress import progress
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._settings import DATA_SETTINGS, PRICE_SETTINGS
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles, by_component
from fs_keras.models.tariff._banded_glm import fit_banded_glm
from fs_keras.models.tariff._candidate_bands import (
    MOST_EDGES,
    CandidateBands,
)
from fs_keras.models.tariff._marginal_totals import Columns, Grid, Sample, WorkingTables
from fs_keras.models.tariff._normalisation import finish
from fs_keras.models.tariff._pruning import pruned
from fs_keras.models.tariff._rating_tables import Tables
from fs_keras.models.tariff._search import PRICE_OF_A_CELL, PairRules, search, too_many_cells
from fs_keras.models.tariff._tariff_settings import TariffSettings
from fs_keras.models.tariff._teaching import TeacherTargets, teacher_targets
from fs_keras.portfolio._frames import column_names

_CLASSICAL_EDGES = 9


def fit_from_scratch(
    model: TariffSettings, rows: dict[str, Rows], families: Families, rng: np.random.Generator
) -> dict[str, Part]:
    """Return each component's tables."""
    teacher, first = model._teacher(), next(iter(rows.values()))
    policies = first.without_prior()
    rules, columns = model._pair_rules(policies), list(policies.source)
    pairs = list(dict.fromkeys([*rules.required, *(rules.allowed or ())]))
    model._warn_of_inner_settings(
        model._inner_teacher(), "teacher", [*PRICE_SETTINGS, *DATA_SETTINGS[:-1]]
    )
    if teacher is None:
        candidates = _bands_without_teacher(model, policies, pairs)
    else:
        candidates = model._candidates(policies, MOST_EDGES)
        held = dict.fromkeys(column_names(list(model.controls or ()), columns), 0.0)
        roles = replace(
            Roles.find(columns, None, by_component(model.fixed, first.part)), controls=held
        )
        targets = teacher_targets(teacher, rows, families, roles, rng)

    codes = [bands.of_rows(policies.codes).astype(np.int32) for bands in candidates]
    everyone = Sample(candidates, codes, policies.exposure, policies.exposure, policies.count)

    def fit(rows: Rows) -> Part:
        alone = policies if rows is first else rows.without_prior()
        if teacher is None:
            grids, curve = fit_banded_glm(rows, families, candidates, pairs), pd.DataFrame()
            grids = grids if rows.prior is None else _plus_prior(grids, rows, candidates)
        else:
            with progress(f"Growing the {rows.part} tables"):
                working, curve, price = _learn(model, targets, rows, candidates, rules)
                claims = everyone.take(rows.policy) if rows is not first else everyone
                fitted = replace(alone, offset=alone.offset + claims.logs(working.grids))
                relative = RelativeClaims.of(capped(fitted), families.power)
                exposures = _exposures(working.grids, everyone)
                grids = pruned(working, relative, claims, exposures, rules.required, price)
        exposures = _exposures(grids, everyone)
        tables = Tables(finish(grids, exposures, candidates, model.decimals), curve)
        return families.complete(alone, tables)

    return {name: fit(part) for name, part in rows.items()}


def _bands_without_teacher(
    model: TariffSettings, policies: Rows, pairs: list[Columns]
) -> list[CandidateBands]:
    """Give each number as many bands as `cells` leaves room for."""
    if model.min_share != TariffSettings.min_share:
        warn("`min_share` has no effect without a teacher. Use `bands`.", SettingWarning)
    for most_edges in range(_CLASSICAL_EDGES, 1, -1):
        found = model._candidates(policies, most_edges)
        sizes = [bands.size for bands in found]
        needed = sum(n for n in sizes if n > 1) + sum(sizes[a] * sizes[b] for a, b in pairs)
        if model._most_cells is None or needed <= model._most_cells:
            return found
    raise too_many_cells(needed, model._most_cells)


def _learn(
    model: TariffSettings,
    targets: TeacherTargets,
    rows: Rows,
    candidates: list[CandidateBands],
    rules: PairRules,
) -> tuple[WorkingTables, pd.DataFrame, float]:
    """Return the tables that follow the teacher, their curve, and the least that a cell gains."""
    weight = targets.exposure * (targets.means.get("frequency", 1) if rows.is_severity else 1)
    target, noise = weight * targets.means[rows.part], 1.0
    support, claims = capped(rows.pattern), rows.count.sum()  # a peril's cells rest on all claims
    if rows.is_severity:
        noise = float(np.var(support.target / np.exp(support.offset))) + 1e-6
    elif not rows.is_frequency:
        noise = float(support.target @ support.target / support.target.sum())
    codes = [bands.of_rows(targets.codes) for bands in candidates]
    start = weight * np.exp(targets.offsets[rows.part])
    sample = Sample(candidates, codes, weight, start, target * (claims / target.sum()))
    share = model._least_share(support.count.sum())
    cells = model._most_cells
    grids, curve = search(sample, rules, cells, share * weight.sum(), noise)
    working = WorkingTables(sample, grids)
    working.sweep(10)
    return working, curve, PRICE_OF_A_CELL * noise * (cells is None)


def _plus_prior(
    changes: dict[Columns, Grid], rows: Rows, candidates: list[CandidateBands]
) -> dict[Columns, Grid]:
    """Refit tables of changes so that they hold the prior too."""
    codes, start = [bands.of_rows(rows.codes) for bands in candidates], rows.without_prior().offset
    logs = [g.log[tuple(codes[j] for j in columns)] for columns, g in changes.items()]
    means = rows.weight * np.exp(rows.offset + sum(logs))
    sample = Sample(candidates, codes, rows.weight, rows.weight * np.exp(start), means)
    (working := WorkingTables(sample, changes)).sweep(30)
    return working.grids


def _exposures(grids: dict[Columns, Grid], policies: Sample) -> dict[Columns, Array]:
    return {
        columns: grid.cells(policies).total(policies.weight).reshape(grid.log.shape)
        for columns, grid in grids.items()
    }
