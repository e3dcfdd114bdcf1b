"""The options for reading a portfolio's files.

They are declared once, here. `read_portfolio` takes its arguments and their help from this record,
the commands take their flags from it, and a fitted model saves it.
"""

# ruff: noqa: RUF009
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields
from inspect import Parameter
from typing import Any

COLUMNS, CLAIMS, FORM = "Columns", "Claims", "Only where the file is ambiguous"


def _option(help: str, metavar: str = "NAME", panel: str = COLUMNS, default: object = None) -> Any:
    return field(default=default, metadata={"help": help, "metavar": metavar, "panel": panel})


@dataclass(frozen=True)
class Reading:
    """How a portfolio's files are read. After reading, it has what they showed of their form.

    Attributes:
        covers_end: Whether the end date is the last day at risk, and not the first day after.
    """

    count: str | None = _option("The column with the number of claims.")
    amount: str | None = _option("Their total cost. Without it, only frequency can be fitted.")
    average: str | None = _option("Their cost per claim, in place of `amount`.")
    exposure: str | None = _option("The time at risk. Without it, each row is one year.")
    exposure_unit: str = _option("years (the default), months or days.", "UNIT", default="years")
    start: str | None = _option("The date on which cover starts.")
    end: str | None = _option("The date on which it ends. The two dates give the exposure.")
    age: dict[str, str] = _option(
        'Dates or years that become whole years at `start`. "Born" gives the feature Born_age, and '
        '"DriverAge=Born" names it.',
        "NAMES",
    )
    claims: Any = _option(
        "A second file with one row for each claim. Counts then come from it, `amount` is its "
        "column, and `count` is only checked against it.",
        "FILE",
        CLAIMS,
    )
    id: list[str] = _option("The columns of the policy key, which joins the two.", "NAMES", CLAIMS)
    claim_id: str | None = _option("Nets the payment lines that share this number.", panel=CLAIMS)
    claim_date: str | None = _option(
        "Places a claim between `start` and `end`, or in the year of `period`.", panel=CLAIMS
    )
    where: list[str] = _option(
        'The claims or policies to keep, such as "Peril=fire" or "Age>=18".', "TEST", CLAIMS
    )
    negative: str = _option(
        'A negative claim is an error with "refuse" (the default), costs nothing with "zero", and '
        'is removed from its policy with "drop".',
        "RULE",
        CLAIMS,
        "refuse",
    )
    premium: str | None = _option("The column with what is charged today.")
    group: str | None = _option("Labels of rows that splits keep together and errors cluster by.")
    period: str | None = _option("The column with the year or other period.")
    features: list[str] = _option(
        "The features. The default is every other column but identifiers and dates.", "NAMES"
    )
    exclude: Sequence[str] = _option('Columns to leave out, such as "Prem*".', "NAMES", default=())
    categorical: Sequence[str] = _option("Numbers that are categorical codes.", "NAMES", default=())
    drop_invalid: Any = _option(
        "Write impossible rows to a CSV file and go on, unless they hold over 5% of the rows or "
        "the claims.",
        "FILE",
    )
    separator: str | None = _option('The mark between cells, such as ";" or "tab".', "MARK", FORM)
    decimal: str | None = _option('The decimal mark, "." or ",".', "MARK", FORM)
    encoding: str | None = _option("The encoding of the text, such as cp1250.", panel=FORM)
    sheet: str | None = _option("The workbook's sheet.", panel=FORM)
    date_order: str | None = _option('"dmy" for the day first, or "mdy".', "ORDER", FORM)
    covers_end: bool = False
    has_claim_file: bool = False

    def __post_init__(self) -> None:
        for name in ("id", "where", "features", "exclude", "categorical"):
            vars(self)[name] = _as_list(getattr(self, name))
        if not isinstance(self.age, Mapping):
            pairs = (text.rpartition("=") for text in _as_list(self.age))
            vars(self)["age"] = {name or f"{column}_age": column for name, _, column in pairs}

    @property
    def form(self) -> dict[str, Any]:
        """The options that say how a file is written."""
        return {o.name: getattr(self, o.name) for o in OPTIONS if o.metadata["panel"] == FORM}

    @property
    def arguments(self) -> dict[str, Any]:
        """What makes `read_portfolio` give the same meaning to another file's columns."""
        given = {option.name: getattr(self, option.name) for option in OPTIONS}
        return deepcopy({name: v for name, v in given.items() if v and name not in self.form})


OPTIONS = [option for option in fields(Reading) if option.metadata]


def keyword_parameters() -> list[Parameter]:
    """Return the options as the keyword arguments of a function."""
    return [Parameter(o.name, Parameter.KEYWORD_ONLY, default=o.default) for o in OPTIONS]


def _as_list(names: Sequence[str] | str | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)
