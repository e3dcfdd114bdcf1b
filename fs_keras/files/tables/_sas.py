"""Reading a SAS data set or transport file."""

from pathlib import Path

import pandas as pd

from fs_keras.files.tables._limits import LARGEST_UNPACKED, check_limit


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
