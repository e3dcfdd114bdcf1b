"""The unit of exposure, which need not be time."""

import difflib

PER_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}


def kept_unit(unit: str) -> str:
    """Return the unit that a portfolio has after reading: time is always turned into years."""
    return "years" if unit in PER_YEAR else unit


def one_unit(unit: str) -> str:
    """Write "year" or "unit of payroll"."""
    return "year" if unit in PER_YEAR else f"unit of {unit}"


def total_exposure(total: float, unit: str, decimals: int = 0) -> str:
    """Write "1,204 years of exposure" or "1,204 payroll as exposure"."""
    number = f"{total:,.{decimals}f}"
    return f"{number} years of exposure" if unit in PER_YEAR else f"{number} {unit} as exposure"


def read_unit(unit: object) -> str:
    """Read the option `exposure_unit`. A misspelt time must not pass for another measure."""
    word = unit.strip().lower() if isinstance(unit, str) else ""
    if (plural := word.removesuffix("s") + "s") in PER_YEAR:
        return plural
    if not word or (meant := difflib.get_close_matches(word, PER_YEAR, 1, 0.65)):
        raise ValueError(
            f"`exposure_unit` must be {repr(meant[0]) if word else 'a unit of time'}, or another "
            f"measure such as 'payroll', but is {unit!r}."
        )
    return str(unit).strip()
