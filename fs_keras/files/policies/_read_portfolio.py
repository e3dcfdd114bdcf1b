"""The function that reads a portfolio, and the checks of its arguments."""

import inspect
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

from fs_keras._atomic import PathLike, refuse_overwriting
from fs_keras._common import check_choice
from fs_keras._read_options import OPTIONS, Reading, keyword_parameters
from fs_keras._warnings import warning_once
from fs_keras.files.policies._claims import (
    NEGATIVE_RULES,
)
from fs_keras.files.policies._conditions import as_conditions
from fs_keras.files.policies._extract import read_extract
from fs_keras.files.tables._cells import name_words
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._outcomes import (
    TARGETS,
)
from fs_keras.portfolio._units import read_unit

_MEASURES = ["payroll", "wages", "hours", "sum insured", "insured value", "turnover", "revenue"]
_MEASURES += ["sales", "mileage", "miles", "km"]


def read_portfolio(path: PathLike, **options: Any) -> Portfolio:
    """Read policies from a CSV, TSV, Excel, Parquet, R or SAS file, which may be in a .gz or .zip.

    Whatever is skipped, guessed or left out gives a warning, and a sentence in the portfolio's
    `notes`. Its `reconciliation` leads from the files' totals to its own. Rows are indexed by their
    line in the file. Messages name an argument as the command line does: --claim-id is `claim_id`.

    An argument that names several columns takes a list, or one name. `age`, `where`, `perils` and
    `covered` take dicts too, such as {"DriverAge": "Born"}, {"Peril": ["fire", "storm"]},
    {"glass": ("num_glass", "amt_glass")} and {"glass": "HasGlass"}.

    Args:
        path: The file, with one row for each policy, or for each of its periods.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "policies.csv")
    ...     _ = file.write_text("Fuel;ClaimNb;Paid\\n'Diesel';1;1.204,50\\nPetrol;0;\\n")
    ...     read_portfolio(file, count="claimnb", amount="Paid").y.amount.tolist()
    [1204.5, 0.0]
    """
    for name in options.keys() - {option.name for option in OPTIONS}:
        raise TypeError(f"read_portfolio() got an unexpected keyword argument '{name}'")
    options["where"] = list(map(str, as_conditions(options.get("where"))))
    options["exposure_unit"] = read_unit(
        options.get("exposure_unit") or _unit_of(options.get("exposure"))
    )
    _check(reading := Reading(**options, has_claim_file=options.get("claims") is not None))
    claims, form, amount = reading.claims, reading.form, reading.amount
    if reading.drop_invalid is not None:
        refuse_overwriting(reading.drop_invalid, path, claims)
    of_policies = [reading.count, reading.average, reading.exposure, reading.start, *reading.id]
    of_policies += [name for text in reading.perils.values() for name in text.split(":")]
    of_claims = list(filter(None, [*reading.id, amount, reading.claim_id, reading.claim_date]))
    with warning_once(even_on_error=True) as notes:  # a guess may be the cause of an error
        expected = list(filter(None, [*of_policies, reading.premium, None if claims else amount]))
        file = TableFile(path, expected, **form)
        claim_form = replace(reading, sheet=None).form
        claim_file = TableFile(claims, of_claims, **claim_form) if claims else None
        book = read_extract(file, claim_file, reading)
    source = f"Read from {' and '.join(Path(name).name for name in (path, claims) if name)}."
    if reading.end is not None and reading.exposure is None and book.reading is not None:
        day = "last day of" if book.reading.covers_end else "day after"
        source += f" '{reading.end}' is the {day} cover."
    if book.target is not None:
        row = "a policy with its total cost" if book.target == "cost" else "one claim"
        source += f" Each row is {row}."
    book.notes = (source, *map(str, notes.values()))
    return book


vars(read_portfolio)["__signature__"] = inspect.signature(read_portfolio).replace(
    parameters=[inspect.signature(read_portfolio).parameters["path"], *keyword_parameters()]
)
_ARGUMENTS = "\n".join(
    textwrap.fill(f"    {option.name}: {option.metadata['help']}", 96, subsequent_indent=" " * 8)
    for option in OPTIONS
)
_HELP = inspect.getdoc(read_portfolio) or ""
read_portfolio.__doc__ = _HELP.replace("\n\n>>>", f"\n{_ARGUMENTS}\n\n>>>")


def _unit_of(exposure: str | None) -> str:
    """Take the unit from a heading such as "Payroll". It changes labels, and no number."""
    words = name_words(str(exposure))
    return next((unit for unit in _MEASURES if {*unit.split()} <= words), "years")


def _check(reading: Reading) -> None:
    check_choice("target", reading.target, TARGETS)
    check_choice("negative", reading.negative, NEGATIVE_RULES)
    joins = reading.has_claim_file
    counts = [reading.count, joins, *(text.rpartition(":")[0] for text in reading.perils.values())]
    if not (joins or reading.count or reading.amount or reading.perils):
        fault = (
            "Name the column of claim counts with --count, that of amounts with --amount, or a "
            "claim file with --claims."
        )
    elif reading.perils and (reading.count or reading.amount or reading.average or joins):
        fault = "--perils stands in place of --count, --amount and --claims."
    elif reading.peril and not joins:
        fault = "--peril is a column of a claim file. Name that with --claims, or use --perils."
    elif reading.covered and not (reading.peril or reading.perils):
        fault = "--covered says who holds each peril. Name those with --peril or --perils."
    elif reading.target and any(counts):
        fault = "`target` is for amounts without counts. With counts, set it on the model."
    elif reading.target == "severity" and (reading.exposure or reading.end or reading.perils):
        fault = (
            "With --target severity each row is a claim. Leave out --exposure, --end and --perils."
        )
    elif reading.valuation_date and not reading.end:
        fault = "--valuation-date needs the dates of cover. Name them with --start and --end."
    elif joins and not reading.id:
        fault = "Name the column that joins the claims to the policies with --id."
    elif not joins and (reading.claim_id or reading.claim_date):
        fault = "--claim-id and --claim-date are columns of a claim file. Name it with --claims."
    elif reading.average and (reading.amount or joins):
        fault = "--average stands in place of --amount and --claims."
    elif not reading.start and (reading.end or reading.age):
        fault = "--end and --age need the date on which cover starts. Name it with --start."
    elif reading.exposure_unit != "years" and not reading.exposure:
        fault = "--exposure-unit needs the column that it is the unit of. Name it with --exposure."
    else:
        return
    raise ValueError(fault)
