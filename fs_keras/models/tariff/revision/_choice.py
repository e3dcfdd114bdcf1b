"""Revising current rates: a lasso on the changes, with its strength chosen on validation rows.

This is the lasso credibility of Holmes and Casotto (CAS Monograph 13), with steps along ordered
features among its terms.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.fitting._lasso import Lasso
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._validation import (
    CAPPED_SHARES,
    Trial,
    Validation,
    chosen,
    standard_error,
)
from fs_keras.models.tariff._marginal_totals import Columns
from fs_keras.models.tariff._search import PairRules
from fs_keras.models.tariff.revision._possible_changes import PossibleChanges

_FOLDS = 5
# A few clear faults are corrected almost in full, under a concave penalty. Many faint ones are
# corrected in part, which must beat the former beyond noise. Penalties are in standard errors.
_CLEAR, _FAINT = (8, 6, 5, 4, 3.5, 3), (8, 5, 3.5, 2.5, 2, 1.6, 1.3, 1, 0.8, 0.6)
_SHARES_OF_FAINT = (0.5, 0.7, 1.0)
Changes = dict[Columns, Array]


def revise(
    rows: Rows,
    power: float,
    possible: PossibleChanges,
    rules: PairRules,
    is_allowed: Callable[[Changes], bool],
    rng: np.random.Generator,
) -> tuple[Changes, pd.DataFrame]:
    """Return each table's log changes, and the validated gain of each set that was tried.

    The rows' offset holds the current rates. A control's table is fitted without a penalty.
    """
    controls = [possible.codes[j] for j in possible.held]
    claims, searched = (
        found.times(found.backfit(controls, 3))
        for share in CAPPED_SHARES
        for found in [RelativeClaims.of(capped(rows, share), power)]
    )
    possible = possible.with_pairs(claims, rules)
    validation, (terms, costs) = Validation.of(rows, claims, _FOLDS, rng), possible.terms
    trained = validation.fold[:, None] != np.array([*validation.folds, _FOLDS])
    lasso = Lasso(possible.rows, terms, costs, trained, claims.expected)

    def search(
        target: RelativeClaims, penalties: Sequence[float], is_concave: bool
    ) -> Iterator[Trial]:
        noise = validation.dispersion * target.dispersion / claims.dispersion
        for found in lasso.path(target, noise, penalties, is_concave):
            found = found if is_concave else possible.without_small_tables(found)
            logs = lasso.logs(found[:, :-1])
            for share in (1.0,) if is_concave else _SHARES_OF_FAINT:
                changes = share * found[:, -1]
                if changes.any() and is_allowed(possible.by_table(changes)):
                    yield Trial(
                        changes, validation.gains(share * logs), int(np.count_nonzero(changes))
                    )

    def line(trial: Trial) -> dict[str, object]:
        moves = claims.times(lasso.logs(trial.changes)).expected / claims.expected - 1
        figures = {"gain": trial.gains.sum(), "standard_error": standard_error(trial.gains)}
        return {
            "mean_change": np.abs(moves).mean(),
            **figures,
            "changes": trial.size,
            "is_chosen": trial is best,
        }

    plans = [(claims, _CLEAR, True), (searched, _FAINT, False)]
    searches = [[*search(*plan)] for plan in plans if validation.folds and len(costs)]
    nothing = Trial(np.zeros(len(costs)), np.zeros(1))
    changes = (best := chosen(searches) or nothing).changes
    curve = pd.DataFrame(map(line, chain([nothing], *searches)))
    tables = possible.by_table(changes)
    whole = RelativeClaims.of(rows, power).times(lasso.logs(changes))
    for j, band in zip(possible.held, controls, strict=True):
        tables[(j,)][band] = log = whole.backfit([band], 3)
        whole = whole.times(log)
    return tables, curve.set_index("mean_change").sort_index()
