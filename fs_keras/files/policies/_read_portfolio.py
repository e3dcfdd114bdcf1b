"""From a user's files to a Portfolio."""

import inspect
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

from fs_keras._atomic import PathLike, refuse_overwriting
from fs_keras._common import check_choice
from fs_keras._read_options import OPTIONS, Reading, keyword_parameters
from fs_keras._warnings import warning_once
from fs_keras.files.policies._claims import NEGATIVE_RULES
from fs_keras.files.policies._conditions import as_conditions
from fs_keras.files.policies._extract import read_extract
from fs_keras.files.policies._terms import PER_YEAR
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio import Portfolio


def read_portfolio(path: PathLike, **options: Any) -> Portfolio:
    """Read policies from a CSV, TSV, Excel, Parquet, R or SAS file, which may be in a .gz or .zip.

    Whatever is skipped, guessed or left out gives a warning, and a sentence in the portfolio's
    `notes`. Its `reconciliation` leads from the files' totals to its own. Rows are indexed by their
    line in the file. Messages name an argument as the command line does: --claim-id is `claim_id`.

    An argument that names several columns takes a list, or one name. `age` and `where` take dicts
    too, such as {"DriverAge": "Born"} and {"Peril": ["fire", "storm"]}.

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
    _check(reading := Reading(**options, has_claim_file=options.get("claims") is not None))
    claims, form, amount = reading.claims, reading.form, reading.amount
    if reading.drop_invalid is not None:
        refuse_overwriting(reading.drop_invalid, path, claims)
    of_policies = [reading.count, reading.average, reading.exposure, reading.start, *reading.id]
    of_claims = list(filter(None, [*reading.id, amount, reading.claim_id, reading.claim_date]))
    with warning_once(even_on_error=True) as notes:  # a guess may be the cause of an error
        file = TableFile(
            path, list(filter(None, [*of_policies, None if claims else amount])), **form
        )
        claim_file = (
            TableFile(claims, of_claims, **replace(reading, sheet=None).form) if claims else None
        )
        book = read_extract(file, claim_file, reading)
    source = f"Read from {' and '.join(Path(name).name for name in (path, claims) if name)}."
    if reading.end is not None and reading.exposure is None and book.reading is not None:
        day = "last day of" if book.reading.covers_end else "day after"
        source += f" '{reading.end}' is the {day} cover."
    book.notes = (source, *map(str, notes.values()))
    return book


vars(read_portfolio)["__signature__"] = inspect.signature(read_portfolio).replace(
    parameters=[inspect.signature(read_portfolio).parameters["path"], *keyword_parameters()]
)
read_portfolio.__doc__ = (inspect.getdoc(read_portfolio) or "").replace(
    "\n\n>>>",
    "".join(
        "\n" + textwrap.fill(f"    {o.name}: {o.metadata['help']}", 96, subsequent_indent=" " * 8)
        for o in OPTIONS
    )
    + "\n\n>>>",
)


def _check(reading: Reading) -> None:
    check_choice("exposure_unit", reading.exposure_unit, PER_YEAR)
    check_choice("negative", reading.negative, NEGATIVE_RULES)
    joins = reading.has_claim_file
    mistakes = {
        "Name the column of claim counts with --count, or a claim file with --claims.": (
            not (joins or reading.count)
        ),
        "Name the column that joins the claims to the policies with --id.": joins
        and not reading.id,
        "--claim-id and --claim-date are columns of a claim file. Name it with --claims.": (
            not joins and (reading.claim_id or reading.claim_date)
        ),
        "--average stands in place of --amount and --claims.": reading.average
        and (reading.amount or joins),
        "--end and --age need the date on which cover starts. Name it with --start.": (
            not reading.start and (reading.end or reading.age)
        ),
        "--exposure-unit needs the column that it is the unit of. Name it with --exposure.": (
            reading.exposure_unit != "years" and not reading.exposure
        ),
    }
    for message, is_made in mistakes.items():
        if is_made:
            raise ValueError(message)
