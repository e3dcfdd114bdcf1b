"""Reading a table from the files of R and of SAS."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.files.tables._limits import LARGEST_UNPACKED, check_limit


def read_r_table(path: Path) -> pd.DataFrame:
    """Return the one data frame in an .rda, .RData or .rds file, with NumPy dtypes."""
    import rdata  # slow to import

    read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
    classes: dict = {"Date": _dates, "POSIXct": _times, "integer64": _long_integers}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about other classes, which wrap plain vectors
        content = read(path, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables = {name: table for name, table in objects.items() if isinstance(table, pd.DataFrame)}
    if len(tables) != 1:
        listed = ", ".join(map(str, tables)) or "none"
        raise ValueError(f"'{path}' must hold one data frame, but holds: {listed}.")
    table = next(iter(tables.values())).rename(columns=str).reset_index(drop=True)
    for name in table.columns[[isinstance(dtype, pd.Int32Dtype) for dtype in table.dtypes]]:
        table[name] = table[name].astype(float if table[name].hasnans else "int64")
    return table


def _dates(days: Array, attributes: Mapping[str, Array]) -> Array:
    return _times(np.ma.filled(days.astype(float), np.nan) * 86_400, {})


def _times(seconds: Array, attributes: Mapping[str, Array]) -> Array:
    """Return the time on the clock of the column's own zone, so that a date stays that date."""
    seconds = np.ma.filled(seconds.astype(float), np.nan)
    is_known = np.isfinite(seconds)
    times = np.where(is_known, seconds, 0).astype("int64").astype("datetime64[s]")
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None)
    return local.where(is_known).to_numpy()


def _long_integers(doubles: Array, attributes: Mapping[str, Array]) -> pd.arrays.IntegerArray:
    """The package bit64 keeps an integer in the bytes of a double, and NA as the lowest."""
    values = np.asarray(np.ma.getdata(doubles), "float64").view("int64")
    return pd.arrays.IntegerArray(values, values == np.iinfo("int64").min)


def read_sas_table(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return the table, with its dates as dates."""
    import pyreadstat

    with path.open("rb") as file:
        is_transport = file.read(13) == b"HEADER RECORD"
    read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    _, described = read(str(path), metadataonly=True, encoding=encoding)
    size = (described.number_rows or 0) * sum(described.variable_storage_width.values())
    check_limit(size, LARGEST_UNPACKED, "Unpacked, it", "bytes")
    try:
        return read(str(path), encoding=encoding)[0]
    except UnicodeDecodeError as error:
        raise ValueError("Its text is not UTF-8. Set --encoding, such as latin1.") from error
