"""Choosing an export's form by the file's name."""

from pathlib import Path

from fs_keras._atomic import PathLike, atomic_folder, atomic_path, write_text
from fs_keras.export._long_table import write_long_table
from fs_keras.export._plan import plan_of
from fs_keras.export._sql import as_sql
from fs_keras.export._workbook import write_workbook
from fs_keras.models import FrequencySeverityModel


def export_model(model: FrequencySeverityModel, path: PathLike) -> None:
    """Write the model atomically, in the form that the name asks for."""
    match Path(path).suffix.lower():
        case ".xlsx":
            write_workbook(plan_of(model), path)
        case ".csv":
            write_long_table(plan_of(model), path)
        case ".sql":
            write_text(path, as_sql(plan_of(model)))
        case ".keras":
            with atomic_path(path) as temporary:
                model.to_keras().save(temporary)
        case ".onnx":
            from fs_keras.export._keras import as_onnx  # Keras is slow to import

            with atomic_path(path) as temporary:
                temporary.write_bytes(as_onnx(model))
        case "":
            from fs_keras.nn._serving import write_saved_model

            with atomic_folder(path, marker="saved_model.pb") as temporary:
                write_saved_model(model.to_keras(), temporary)
        case _:
            raise ValueError(
                f"Cannot export to '{path}'. The forms are .xlsx, .csv and .sql for a tariff, and "
                ".keras, .onnx or a name without a suffix, for a SavedModel folder."
            )
