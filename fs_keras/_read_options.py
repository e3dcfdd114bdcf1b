"""The options for reading a portfolio's files.

They are declared once, here. `read_portfolio` takes its arguments and their help from this record,
the commands take their flags from it, and a fitted model saves it.
"""

# ruff: noqa: RUF009
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from inspect import Parameter
from typing import Any

COLUMNS, CLAIMS, FORM = "Columns", "Claims", "Only where the file is ambiguous"
# The options that say where the claims are.
OUTCOMES = (
    "count",
    "amount",
    "average",
    "target",
    "peril",
    "perils",
    "covered",
    "claim_id",
    "claim_date",
    "where",
)


def _option(help: str, metavar: str = "NAME", panel: str = COLUMNS, default: object = None) -> Any:
    return field(default=default, metadata={"help": help, "metavar": metavar, "panel": panel})


@dataclass(frozen=True)
class Reading:
    """How a portfolio's files are read. After reading, it has what they showed of their form.

    Attributes:
        covers_end: Whether the end date is the last day at risk, and not the first day after.
        cover_values: What the columns that `covered` tests have held, each as "column=value".
    """

    count: str | None = _option("The column with the number of claims.")
    amount: str | None = _option("Their total cost. Without it, only frequency can be fitted.")
    average: str | None = _option("Their cost per claim, in place of `amount`.")
    exposure: str | None = _option(
        "The time at risk, or another measure of size. Without it, each row is one year."
    )
    exposure_unit: str = _option(
        "years (the default), months or days, which become years. Any other word, such as payroll, "
        "is kept as the unit.",
        "UNIT",
        default="years",
    )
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
    cover_values: list[str] = field(default_factory=list)
    target: str | None = _option(
        'With `amount` and no `count`: "cost" if a row is a policy, or "severity" if it is one '
        "claim. The default is what the amounts suggest.",
        "KIND",
    )
    valuation_date: str | None = _option(
        "The last day that the claims are known for, such as 2024-12-31. No exposure is earned "
        "after it, and a blank `end` means that the policy is still in force.",
        "DATE",
    )
    peril: str | None = _option(
        "The claim file's column that names each claim's peril.", panel=CLAIMS
    )
    perils: dict[str, str] = _option(
        'Each peril\'s count and amount in the policy file, such as "glass=num_glass:amt_glass". '
        "Either can be left out, with the colon kept.",
        "NAMES",
        CLAIMS,
    )
    covered: dict[str, str] = _option(
        'Who holds a peril\'s cover: a yes/no or premium column, as in "glass=HasGlass", '
        'or a test, as in "glass=Formula=Full". The default is everyone.',
        "TEST",
        CLAIMS,
    )
    current: list[str] = _option(
        "Columns of today's annual prices, which are no features. A command starts its model from "
        'them, by peril as in "glass=PremGlass", or from a tariff\'s file that is named here.',
        "NAMES",
    )

    def __post_init__(self) -> None:
        given = (
            self.current.values() if isinstance(self.current, Mapping) else _as_list(self.current)
        )
        vars(self)["current"] = list(dict.fromkeys(n.rpartition("=")[2] for n in given if n))
        for name in ("id", "where", "features", "exclude", "categorical"):
            vars(self)[name] = _as_list(getattr(self, name))
        if not isinstance(self.age, Mapping):
            pairs = (text.rpartition("=") for text in _as_list(self.age))
            vars(self)["age"] = {name or f"{column}_age": column for name, _, column in pairs}
        for name in ("perils", "covered"):
            vars(self)[name] = _by_peril(name, getattr(self, name))

    @property
    def form(self) -> dict[str, Any]:
        """The options that say how a file is written."""
        return {o.name: getattr(self, o.name) for o in OPTIONS if o.metadata["panel"] == FORM}

    def without_outcomes(self) -> "Reading":
        """Return what is needed to price policies, and not to read their claims."""
        usual = Reading()
        return replace(
            self,
            **{
                name: getattr(usual, name) for name in (*OUTCOMES, "has_claim_file", "cover_values")
            },
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """What makes `read_portfolio` give the same meaning to another file's columns."""
        given = {option.name: getattr(self, option.name) for option in OPTIONS}
        return deepcopy({name: v for name, v in given.items() if v and name not in self.form})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Reading()) | state)  # an older pickle lacks the later options


OPTIONS = [option for option in fields(Reading) if option.metadata]


def keyword_parameters() -> list[Parameter]:
    """Return the options as the keyword arguments of a function."""
    return [Parameter(o.name, Parameter.KEYWORD_ONLY, default=o.default) for o in OPTIONS]


def _by_peril(option: str, given: Any) -> dict[str, str]:
    """Read a dict, or texts such as "glass=num:amt". A pair of columns becomes "num:amt"."""
    if not isinstance(given, Mapping):
        entries = [text.partition("=") for text in _as_list(given)]
        if not all(name and rest for name, _, rest in entries):
            raise ValueError(f"--{option} must start with the peril and '=', but is {given}.")
        if len(given := {name.strip(): rest.strip() for name, _, rest in entries}) < len(entries):
            raise ValueError(f"--{option} names a peril twice.")
    return {
        str(name): v if isinstance(v, str) else ":".join(column or "" for column in v)
        for name, v in given.items()
    }


def _as_list(names: Sequence[str] | str | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)
