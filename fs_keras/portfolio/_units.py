"""The unit of exposure, which need not be time."""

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
