"""A tariff as one long table, with a line for each band or level."""

from itertools import product

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras.export._plan import Key, Plan
from fs_keras.files.writing._table_writer import write_table
from fs_keras.models.tariff._cell_statistics import FIGURES

_KEY_FIELDS = ("feature", "kind", "from", "below", "level", "group")
COLUMNS = ["part", "table", *(f"{key}_{axis}" for axis in (1, 2) for key in _KEY_FIELDS), *FIGURES]


def write_long_table(plan: Plan, path: PathLike) -> None:
    """Write the base rates, the tables and the settings."""
    rows: list[dict[str, object]] = [
        {"part": part, "table": "base rate", "relativity": rate}
        for part, rate in plan.base_rates.items()
    ]
    for table in plan.tables:
        for keys, figures in zip(table.lines, table.figures.to_dict("records"), strict=True):
            choices = [_entries(name, key) for name, key in zip(table.features, keys, strict=True)]
            for position, entries in enumerate(product(*choices)):
                row: dict[str, object] = {"part": table.part, "table": table.name}
                for axis, entry in enumerate(entries, start=1):
                    row |= {f"{name}_{axis}": value for name, value in entry.items()}
                # A group's experience stands once, so that the columns add up.
                rows.append(row | ({"relativity": figures["relativity"]} if position else figures))
    for setting in plan.settings:
        ends = {"from_1": setting.low, "below_1": setting.high, "relativity": setting.value}
        rows.append({"part": "setting", "table": setting.name, "feature_1": setting.text, **ends})
    frame = pd.DataFrame(rows, columns=COLUMNS)
    write_table([frame.astype({"group_1": "Int64", "group_2": "Int64"})], path)


def _entries(feature: str, key: Key) -> list[dict[str, object]]:
    entry: dict[str, object] = {"feature": feature, "kind": key.kind}
    if key.kind == "levels":
        entry |= {"kind": "level", "group": int(key.group)}
        return [entry | {"level": level} for level in key.levels]
    ends = {"from": key.low, "below": key.high}
    return [entry | {name: end for name, end in ends.items() if np.isfinite(end)}]
