"""SAS keeps dates and times as numbers, which only their display format tells from any other."""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from fs_keras._warnings import warn

_ISO = "(?:B|E|IS|ND)8601"
# Formats such as EURDFDD and DEUDFDD start with three letters for their language.
_DATE = re.compile(
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|YYQZ"
    "|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:WEEK|WORD)DAT[EX]|WEEKDAY"
    "|(?:YY)?WEEK[UVW]|NENGO|MINGUO|HDATE|HEBDATE|JDATE[A-Z]+|JNENGOW?|NLDATE[A-Z]*"
    f"|{_ISO}DA|[A-Z]{{3}}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_DATETIME = re.compile(
    "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    f"|(?:JDATEY|JNENGO)TW?|{_ISO}(?:D[NTXZ]|LX)|[A-Z]{{3}}DFDT"
)
_TIME = re.compile(f"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]+|JTIME[A-Z]*|{_ISO}(?:T[MXZ]|LZ)")
_EPOCH, _DAY = datetime(1960, 1, 1), 86_400
_FIRST, _LAST = ((limit - _EPOCH).total_seconds() for limit in (datetime.min, datetime.max))


def as_formatted(column: pd.Series, sas_format: str | None) -> pd.Series:
    """Return a column as dates, datetimes or times if its format is one of theirs."""
    family = (sas_format or "").upper().rstrip("0123456789.")
    kind = next((kind for kind in (_DATETIME, _TIME, _DATE) if kind.fullmatch(family)), None)
    if kind is None or not pd.api.types.is_numeric_dtype(column):
        return column
    seconds = np.floor(column) * _DAY if kind is _DATE else column
    if ((seconds < _FIRST) | (seconds >= _LAST)).any():
        warn(
            f"Column '{column.name}' has the SAS format {sas_format}, but holds values outside the "
            "years 1 to 9999, and is read as numbers. If it holds datetimes, give it the format "
            "DATETIME."
        )
        return column
    elapsed = (seconds * 1e6).round().to_numpy(float).astype("timedelta64[us]")
    moments = pd.Series(np.datetime64(_EPOCH, "us") + elapsed, column.index)
    if kind is _DATETIME:
        return moments
    if kind is _TIME and not seconds.dropna().between(0, _DAY, inclusive="left").all():
        return pd.Series(elapsed, column.index)  # a duration, which a clock would wrap
    return (moments.dt.date if kind is _DATE else moments.dt.time).where(column.notna())
