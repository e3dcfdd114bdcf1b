"""Reading a table from the files of R and of SAS."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.files.tables._encodings import decode_texts, is_encoding, is_utf8
from fs_keras.files.tables._limits import LARGEST_UNPACKED, check_limit
from fs_keras.files.tables._sas_dates import as_formatted

if TYPE_CHECKING:
    from rdata.parser import RData, RObject


def read_r_table(
    path: Path, source: str = "", encoding: str | None = None, usual: str | None = None
) -> pd.DataFrame:
    """Return the one data frame in an .rda, .RData or .rds file, with NumPy dtypes.

    `encoding`, or failing all else the `usual` one, is for text that the file does not mark.
    """
    import rdata  # slow to import

    classes: dict = {"Date": _dates, "POSIXct": _times, "integer64": _long_integers}
    with warnings.catch_warnings(action="ignore"):  # about the file's suffix
        parsed = rdata.parser.parse_file(path)
    _recode_as_utf8(parsed, source or str(path), encoding, usual)
    with warnings.catch_warnings(action="ignore"):  # about other classes, which wrap plain vectors
        content = rdata.conversion.convert(
            parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables = {name: table for name, table in objects.items() if isinstance(table, pd.DataFrame)}
    if len(tables) != 1:
        listed = ", ".join(map(str, tables)) or "none"
        raise ValueError(
            f"It must hold one data frame, but holds: {listed}. In R, save the table alone with "
            "saveRDS."
        )
    table = next(iter(tables.values())).rename(columns=str).reset_index(drop=True)
    for name in table.columns[[isinstance(dtype, pd.Int32Dtype) for dtype in table.dtypes]]:
        table[name] = table[name].astype(float if table[name].hasnans else "int64")
    return table


def _recode_as_utf8(parsed: "RData", source: str, encoding: str | None, usual: str | None) -> None:
    from rdata.parser import CharFlags

    texts, unmarked = list(_accented_texts(parsed.object)), []
    # Only version 3 of the format names the encoding of the text that it does not mark.
    native = None if encoding or not is_encoding(parsed.extra.encoding) else parsed.extra.encoding
    for text in texts:
        if text.info.gp & CharFlags.UTF8 and is_utf8(text.value):
            continue
        # What R marks as Latin-1, it reads as cp1252, which adds such letters as Š and œ.
        for known in ("cp1252", "latin-1") if text.info.gp & CharFlags.LATIN1 else (native,):
            with suppress(UnicodeError):
                if known:
                    text.value = text.value.decode(known).encode()
                    break
        else:
            unmarked.append(text)
    decoded = decode_texts({text.value for text in unmarked}, source, encoding, usual)
    for text in unmarked:
        text.value = decoded[text.value].encode()
    for text in texts:
        text.info.gp = CharFlags.UTF8


def _accented_texts(root: "RObject") -> Iterator["RObject"]:
    """Yield every value, level and name that goes beyond ASCII."""
    from rdata.parser import RObject, RObjectType

    waiting, seen = [root], set()
    while waiting:
        node = waiting.pop()
        if node.info.type is not RObjectType.CHAR:
            items = node.value if isinstance(node.value, list | tuple) else [node.value]
            waiting += [n for n in (*items, node.attributes, node.tag) if isinstance(n, RObject)]
        elif node.value and not node.value.isascii() and id(node) not in seen:
            seen.add(id(node))
            yield node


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


def read_sas_table(
    path: Path, source: str, encoding: str | None, usual: str | None, trusts_file: bool = True
) -> pd.DataFrame:
    """Return the table, with its dates as dates.

    Without an `encoding`, text is read as the file declares, or as UTF-8, or in the `usual` one.
    """
    import pyreadstat

    if trusts_file and not encoding:
        with suppress(UnicodeError, pyreadstat.ReadstatError):  # real damage is raised below
            return _read_sas(path, None)
    # Latin-1 keeps every byte, and Python knows more names of encodings than the reader does.
    table = _read_sas(path, "ISO-8859-1")
    columns = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    texts = {*table.columns, *(text for name in columns for text in table[name].dropna().unique())}
    raw = {text: text.encode("latin-1") for text in texts if not text.isascii()}
    decoded = decode_texts(list(raw.values()), source, encoding, usual)

    def spelled(text: str) -> str:
        return decoded[raw[text]] if text in raw else text

    return table.assign(**{n: table[n].map(spelled) for n in columns}).rename(columns=spelled)


def _read_sas(path: Path, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    with path.open("rb") as file:
        is_transport = file.read(13) == b"HEADER RECORD"
    read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    _, described = read(str(path), metadataonly=True, encoding=encoding)
    size = (described.number_rows or 0) * sum(described.variable_storage_width.values())
    check_limit(size, LARGEST_UNPACKED, "Unpacked, it", "bytes")
    table = read(str(path), encoding=encoding, disable_datetime_conversion=True)[0]
    for name in table:
        table[name] = as_formatted(table[name], described.original_variable_types.get(name))
    return table
