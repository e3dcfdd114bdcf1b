"""Choosing an export's form by the file's name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from fs_keras._atomic import PathLike, atomic_folder, atomic_path, write_text
from fs_keras._common import listed
from fs_keras._warnings import SettingWarning, deferred_warnings, warn
from fs_keras.export._long_table import write_long_table
from fs_keras.export._plan import Plan, edges_in, plans_of
from fs_keras.export._read_tariff import read_tariff
from fs_keras.export._sql import as_sql
from fs_keras.export._workbook import write_workbook
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._pricing_model import PricingModel, priced


def export_model(
    model: PricingModel, path: PathLike, dialect: str | None, table: str | None
) -> None:
    """Write the model atomically, in the form that the name asks for."""
    if (suffix := Path(path).suffix.lower()) != ".sql" and (dialect, table) != (None, None):
        raise ValueError(f"`dialect` and `table` are for a .sql file, but the name is '{path}'.")
    if made := [zoning.factor.name for zoning in priced(model).zonings if not zoning.has_postcodes]:
        warn(
            f"The export holds no map, so it reads the zones from the column {listed(made)}. Make "
            "that with each tariff's assign_zones(), or fit with `postcode` to export postcodes.",
            SettingWarning,
        )
    match suffix:
        case ".xlsx":
            _write_tables(write_workbook, plans_of(model), path)
        case ".csv":
            _write_tables(write_long_table, plans_of(model), path)
        case ".sql":
            write_text(path, as_sql(plans_of(model), dialect, table))
        case ".keras" | ".onnx" | "" if not isinstance(model, FrequencySeverityModel):
            raise ValueError(
                "A sum over perils is exported as .xlsx, .csv or .sql, if it is made of tariffs. "
                "For a network, export each of its `estimators_`."
            )
        case ".keras":
            from fs_keras.export._keras import write_keras_file  # Keras is slow to import

            with atomic_path(path) as temporary:
                write_keras_file(cast(Any, model), temporary)
        case ".onnx":
            from fs_keras.export._keras import as_onnx

            with atomic_path(path) as temporary:
                temporary.write_bytes(as_onnx(cast(Any, model)))
        case "":
            from fs_keras.nn._serving import write_saved_model

            with atomic_folder(path, marker="saved_model.pb") as temporary:
                write_saved_model(cast(Any, model).to_keras(), temporary)
        case _:
            raise ValueError(
                f"Cannot export to '{path}'. The forms are .xlsx, .csv and .sql for a tariff, and "
                ".keras, .onnx or a name without a suffix, for a SavedModel folder."
            )


def _write_tables(
    write: Callable[[list[Plan], PathLike], None], plans: list[Plan], path: PathLike
) -> None:
    """Write a file for a spreadsheet, and keep it only if it reads back as the same tables."""
    for name, edges in edges_in([table for plan in plans for table in plan.tables]).items():
        if len({f"{edge:.14g}" for edge in edges}) < len(edges):
            raise ValueError(
                f"Two edges of '{name}' agree in 14 digits, so a spreadsheet cannot tell them "
                "apart. Round the column or give its `bands`, or export to .sql."
            )
    with atomic_path(path) as temporary:
        write(plans, temporary)
        if not temporary.is_file():
            return  # a pipe cannot be read back
        try:
            with deferred_warnings():
                lost = _keys(plans) ^ _keys(plans_of(read_tariff(temporary)))
            fault = lost and f"It changes the levels or the name of {listed([min(lost)[0]])}."
        except ValueError as error:
            fault = str(error).replace(str(temporary), str(path))
        if fault:
            raise ValueError(
                f"'{path}' was not written, because it would not read back. {fault} Remove any "
                "unusual characters from the levels and names, or export to .sql."
            )


def _keys(plans: list[Plan]) -> set[tuple[str, ...]]:
    keys: set[tuple[str, ...]] = set()
    for plan in plans:
        keys.add((plan.peril, str(plan.cover), ""))
        for name, edges in edges_in(plan.tables).items():
            levels = getattr(plan.features[name], "levels", ())
            keys |= {(name, repr(key), plan.peril) for key in (*edges, *levels)}
    return keys
