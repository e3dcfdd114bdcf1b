"""Telling what a spreadsheet does to the text in a CSV file from what a user does to it."""

import re
from math import isclose

from fs_keras.portfolio._spellings import number_in

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SAFE = re.compile(
    rf"(?!(true|false)$|({_MONTH})[a-z]*\W*\d)[a-z]([ -~]*[!-~])?|0|-?[1-9]\d{{0,8}}|\(missing\)",
    re.IGNORECASE | re.ASCII,
)
_READ_AS_BLANK = ("NA", "N/A", "n/a", "NaN", "nan", "None", "NULL", "null")
_DATE_OR_TIME = re.compile(
    rf"\d+[-/.]\d+[-/.]\d+.*|\d+:\d\d:\d\d.*|\d+\W*({_MONTH}).*|({_MONTH})\w*\W+\d+", re.IGNORECASE
)


def is_at_risk(text: str) -> bool:
    """Say whether a spreadsheet might save this text in another form."""
    return text in _READ_AS_BLANK or not _SAFE.fullmatch(text)


def is_respelled(found: str, original: str) -> bool:
    """Say whether `found` is the original, or is what a spreadsheet makes of it."""
    if not found and original in _READ_AS_BLANK:
        return True
    if found.lstrip("'").casefold().split() == original.lstrip("'").casefold().split():
        return True
    if _DATE_OR_TIME.fullmatch(found):
        return _shape(found) != _shape(original) and bool(re.search(r"\d", original))
    new, old = (number_in(re.sub("[%$€£]", "", t).replace(",", ".")) for t in (found, original))
    if new is None or old is None:
        return False
    # A long number is shown with an exponent and few digits, or loses all after the fifteenth.
    tolerance = 1e-2 if "E" in found else 1e-8 if old != int(old) else 1e-14
    return isclose(new, old, rel_tol=tolerance)


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d", "9", text))
