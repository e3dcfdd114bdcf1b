"""Growing a tariff split by split, and choosing its size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras.models.tariff._marginal_totals import (
    Columns,
    Grid,
    Sample,
    WorkingTables,
    starting_grids,
)
from fs_keras.models.tariff._table_splits import Split, Splitter

AUTO_MOST_CELLS = 600
# "auto" may lose this share of the teacher's gain, or one unit of deviance, which no data can see.
_SHARE_LOST, _LEAST_LOSS = 0.01, 1.0
# Nor does it buy cells that gain less deviance than this, which only trace the teacher's wiggles.
_PRICE_OF_A_CELL = 0.02
# A table sits out the round when a constraint has undone this many splits in a row.
_MOST_FAILURES = 10
_MOST_PAIRED_FEATURES, _MOST_PAIR_CANDIDATES = 12, 100_000
# All tables are refitted, and a round ends, when the tariff has grown by these factors.
_REFIT_GROWTH, _ROUND_GROWTH = 1.04, 1.3


@dataclass(frozen=True)
class PairRules:
    """Which two-way tables may, must and must not be there. `allowed` None is any."""

    allowed: list[Columns] | None
    required: list[Columns]
    forbidden: list[Columns]
    most: int


def search(
    sample: Sample, rules: PairRules, cells: int | None, floor: float, noise: float
) -> tuple[dict[Columns, Grid], pd.DataFrame]:
    """Return the tables of at most `cells`, or of a size chosen here, and the curve of accuracy.

    `noise` is what one unit of deviance in the real claims is on the sample's scale.
    """
    working = WorkingTables(sample, starting_grids(sample.candidates))
    gain, splitter = working.deviance(), Splitter(working, floor)
    tolerated = max(_SHARE_LOST * gain, _LEAST_LOSS * noise)
    working.sweep(3)
    for columns in rules.required:
        _apply(working, splitter.best(columns, 2**30) or _refuse_pair())
    if cells is not None and working.cells > cells:
        raise too_many_cells(working.cells, cells)
    most = max(AUTO_MOST_CELLS, working.cells) if cells is None else cells
    # The curve goes a little past the choice, to show what more cells would buy.
    enough = tolerated / 2 if cells is None else 1e-4 * tolerated

    stages = [_Stage.of(working), *_grow(splitter, rules, most, enough)]
    kept = [1 - stage.loss / gain if gain > 1e-9 * noise else 1.0 for stage in stages]
    curve = pd.DataFrame({"gain_kept": kept}, pd.Index([s.cells for s in stages], name="cells"))
    lowest = min(stage.loss for stage in stages)
    thrifty = min(stages, key=lambda stage: stage.loss + _PRICE_OF_A_CELL * noise * stage.cells)
    wanted = lowest if cells is not None else max(tolerated, lowest + tolerated / 20, thrifty.loss)
    return next(stage.grids for stage in stages if stage.loss <= wanted), curve


class _Stage(NamedTuple):
    cells: int
    loss: float
    grids: dict[Columns, Grid]

    @classmethod
    def of(cls, working: WorkingTables) -> "_Stage":
        return cls(working.cells, working.deviance(), dict(working.grids))


def _grow(splitter: Splitter, rules: PairRules, most: int, enough: float) -> Iterator[_Stage]:
    """Split in rounds, each of which weighs every table anew."""
    working, start = splitter.working, -1
    candidates = [*starting_grids(working.sample.candidates), *_pairs(splitter, rules)]
    while working.cells > start:
        start = refitted = working.cells
        merits = dict.fromkeys(candidates, math.inf)
        while merits and working.cells <= _ROUND_GROWTH * start + 4:
            _step(splitter, merits, rules, most, least=1e-3 * enough)
            if working.cells > refitted * (_REFIT_GROWTH if merits else 1):
                working.sweep()
                refitted = working.cells
                yield (stage := _Stage.of(working))
                if stage.loss <= enough:
                    return


def _step(
    splitter: Splitter, merits: dict[Columns, float], rules: PairRules, most: int, least: float
) -> None:
    """Make the best split. Merits go stale, so the leader is weighed again until it stays ahead."""
    working, fresh, failures = splitter.working, {}, 0
    is_full = sum(len(columns) == 2 for columns in working.grids) >= rules.most
    while merits:
        columns = max(merits, key=merits.__getitem__)
        if columns not in fresh:
            is_open = columns in working.grids or not is_full
            found = splitter.best(columns, most - working.cells) if is_open else None
            if found is None or found.merit <= least:
                del merits[columns]
            else:
                fresh[columns], merits[columns] = found, found.merit
            continue
        split = fresh.pop(columns)
        is_constrained = any(working.sample.candidates[j].sign for j in columns)
        if is_constrained and working.gain_from(_divided(working, split)) < split.gain / 3:
            splitter.bar(split)
            if (failures := failures + 1) % _MOST_FAILURES == 0:
                del merits[columns]
            continue
        _apply(working, split)
        return


def _divided(working: WorkingTables, split: Split) -> Grid:
    whole = tuple(np.zeros(working.sample.candidates[j].size, int) for j in split.columns)
    grid = working.grids.get(split.columns) or Grid(split.columns, whole, np.zeros((1, 1)))
    for axis, moved in split.moved.items():
        grid = grid.split(axis, moved)
    return grid


def _apply(working: WorkingTables, split: Split) -> None:
    working.place(_divided(working, split))
    for axis, moved in split.moved.items() if len(split.columns) == 2 else ():
        working.place(working.grids[(split.columns[axis],)].split(0, moved))
    working.refit(split.columns)


def _pairs(splitter: Splitter, rules: PairRules) -> list[Columns]:
    """Return the pairs to weigh. Of many features, only the strongest are paired."""
    candidates, allowed = splitter.working.sample.candidates, rules.allowed
    if allowed is None:
        strength = [
            math.inf if bands.is_fixed else getattr(splitter.best((bands.column,), 2), "gain", 0)
            for bands in candidates
        ]
        strongest = np.sort(np.argsort(strength, kind="stable")[-_MOST_PAIRED_FEATURES:]).tolist()
        allowed = [
            (a, b)
            for a, b in combinations(strongest, 2)
            if candidates[a].size * candidates[b].size <= _MOST_PAIR_CANDIDATES
        ]
    return [
        pair for pair in dict.fromkeys([*rules.required, *allowed]) if pair not in rules.forbidden
    ]


def too_many_cells(needed: int, cells: object) -> ValueError:
    """Return the error for tables that cannot be as small as was asked."""
    return ValueError(
        f"The tables need {needed} cells, but `cells` is {cells}. Raise it, or use fewer features, "
        "`bands` or pairs."
    )


def _refuse_pair() -> Split:
    raise ValueError(
        "A required pair has no table of two rows and two columns in which every cell has enough "
        "exposure. Lower `min_share`, or drop the pair."
    )
