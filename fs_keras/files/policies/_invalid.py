"""Refusing impossible rows, or setting a few of them aside."""

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import Array, counted
from fs_keras._warnings import warn
from fs_keras.files.policies._columns import refuse_lines
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing._table_writer import write_table
from fs_keras.portfolio._outcomes import Fault

# Losing more than this would bias the prices, unless so few go that each can be looked at.
_MOST_LOST, _ALWAYS_FEW = 0.05, 10
_CAUSES = {
    "differ between policies": (
        "A claim cannot be given to one of two rows with the same key. If a policy has a row "
        "for each period, add the period to --id, or place the claims with "
        "--claim-date."
    ),
    "be 0 or more": (
        "For negative claims, --claim-id nets recoveries, --negative zero counts a claim at no "
        "cost, and --negative drop removes it and keeps its policy."
    ),
    "hold numbers": "Mark codes with --categorical, or leave a column out with --exclude.",
    "be 0 where there is no claim": "Check that --count and --amount are of the same cover.",
}


def valid_rows(
    faults: list[Fault],
    outcomes: pd.DataFrame,
    raw: pd.DataFrame,
    file: TableFile,
    wanted: Array,
    path: PathLike | None,
) -> Array:
    """Mark the wanted rows without a fault. The others are written to `path` with their reasons."""
    if not faults:
        return wanted
    invalid, count = np.any([fault.rows for fault in faults], axis=0), outcomes["count"].clip(0)
    lost = {
        "rows": (invalid.sum(), wanted.sum()),
        "claims": (count[invalid].sum(), count[wanted].sum()),
    }
    too_many = [
        f"{part / whole:.1%} of the {name}"
        for name, (part, whole) in lost.items()
        if part > _MOST_LOST * whole and (part >= _ALWAYS_FEW or invalid.sum() == wanted.sum())
    ]
    if path is None or too_many:
        advice = (
            f"That is {' and '.join(too_many)}: too much for --drop-invalid. Correct them, or "
            "choose rows with --where."
            if too_many
            else "Correct them, or go on without them with --drop-invalid."
        )
        causes = dict.fromkeys(_CAUSES[f.rule] for f in faults if f.rule in _CAUSES)
        refuse_lines(faults, raw.index, file, " ".join([*causes, advice]))
    reasons = np.full(len(raw), "", object)
    for fault in faults:
        reasons[fault.rows] += f"'{fault.column}' must {fault.rule}. "
    why = pd.DataFrame({raw.index.name: raw.index, "problem": reasons}, raw.index)
    write_table([pd.concat([why, raw], axis=1)[invalid]], path)
    worth = f", worth {outcomes.amount[invalid].sum():,.0f}" if "amount" in outcomes else ""
    warn(
        f"Left out, and written to '{path}': {counted(invalid.sum(), 'impossible row')}. "
        f"With that go {counted(round(lost['claims'][0]), 'claim')}{worth}."
    )
    return wanted & ~invalid
