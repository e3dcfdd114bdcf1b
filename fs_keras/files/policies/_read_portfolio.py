"""From a user's files to a Portfolio."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fs_keras._atomic import PathLike, refuse_overwriting
from fs_keras._common import check_choice
from fs_keras._read_options import Reading
from fs_keras.files.policies._claims import NEGATIVE_RULES
from fs_keras.files.policies._conditions import Where, as_conditions
from fs_keras.files.policies._extract import read_extract
from fs_keras.files.policies._terms import PER_YEAR
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio import Portfolio

Names = Sequence[str] | str | None


def read_portfolio(
    path: PathLike,
    *,
    count: str | None = None,
    amount: str | None = None,
    average: str | None = None,
    exposure: str | None = None,
    exposure_unit: str = "years",
    start: str | None = None,
    end: str | None = None,
    age: Mapping[str, str] | Names = None,
    claims: PathLike | None = None,
    id: Names = None,
    claim_id: str | None = None,
    claim_date: str | None = None,
    where: Where | None = None,
    negative: str = "refuse",
    premium: str | None = None,
    group: str | None = None,
    period: str | None = None,
    features: Names = None,
    exclude: Names = (),
    categorical: Names = (),
    drop_invalid: PathLike | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
) -> Portfolio:
    """Read policies from a CSV, TSV, Excel, Parquet, R or SAS file, which may be in a .gz or .zip.

    Whatever is skipped, guessed or left out gives a warning, and a sentence in the portfolio's
    `notes`. Its `reconciliation` leads from the files' totals to its own. Rows are indexed by their
    line in the file. Messages name an argument as the command line does: --claim-id is `claim_id`.

    Args:
        path: The file, with one row for each policy, or for each of its periods.
        count, amount, exposure: The columns of the number of claims, their total, and the time at
            risk. Without `amount` only frequency can be fitted, and without `exposure` it is 1.
        average: The column of the cost per claim, in place of `amount`.
        exposure_unit: "years", "months" or "days".
        start, end: The dates of cover, which give the exposure unless it has a column.
        age: Dates or years that become whole years at `start`: {"DriverAge": "Born"}, or a list of
            columns, of which "Born" gives "Born_age".
        claims: A second file with one row for each claim. Counts then come from it, `amount` is its
            column, and `count` is only checked against it.
        id: The column or columns of the policy key, which joins the two files.
        claim_id: Lines of one policy that share it are payments on one claim, and are netted.
        claim_date: Places a claim between `start` and `end`, or in the year that `period` gives.
        where: The claims or policies to keep: {"Peril": ["fire", "storm"]}, or ["Age>=18"].
        negative: A negative claim is an error with "refuse", costs nothing with "zero", and is
            removed from its policy with "drop".
        premium, group, period: Columns that become these parts of the Portfolio, and no features.
        features: The features. The default is every other column but identifiers and dates.
        exclude: Columns to leave out, by name or by a pattern such as "Prem*".
        categorical: Columns of numbers that are codes.
        drop_invalid: Write impossible rows to this CSV file and go on, instead of stopping, unless
            they hold over 5% of the rows or the claims.
        separator, decimal, encoding, sheet: Needed only where the file is ambiguous.
        date_order: "dmy" or "mdy", likewise.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "policies.csv")
    ...     _ = file.write_text("Fuel;ClaimNb;Paid\\n'Diesel';1;1.204,50\\nPetrol;0;\\n")
    ...     read_portfolio(file, count="claimnb", amount="Paid").y.amount.tolist()
    [1204.5, 0.0]
    """
    reading = Reading(
        count=count,
        amount=amount,
        average=average,
        exposure=exposure,
        exposure_unit=exposure_unit,
        start=start,
        end=end,
        age=_ages(age),
        id=_names(id),
        claim_id=claim_id,
        claim_date=claim_date,
        where=list(map(str, as_conditions(where))),
        negative=negative,
        premium=premium,
        group=group,
        period=period,
        features=_names(features),
        categorical=_names(categorical),
        has_claim_file=claims is not None,
    )
    _check(reading)
    if drop_invalid is not None:
        refuse_overwriting(drop_invalid, path, claims)
    form: dict[str, Any] = {"separator": separator, "decimal": decimal, "encoding": encoding}
    form["date_order"] = date_order
    own = [count, average, exposure, start, *reading.id, None if claims else amount]
    theirs = [*reading.id, amount, claim_id, claim_date]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            file = TableFile(path, [name for name in own if name], sheet=sheet, **form)
            claim_file = TableFile(claims, [n for n in theirs if n], **form) if claims else None
            book = read_extract(file, claim_file, reading, _names(exclude), drop_invalid)
    finally:  # what was guessed may be the cause of an error
        notes = dict.fromkeys(str(own.message) for own in caught if own.category is UserWarning)
        for note in notes:
            warnings.warn(note, stacklevel=2)
    source = f"Read from {' and '.join(Path(own).name for own in (path, claims) if own)}."
    if end is not None and exposure is None and book.reading is not None:
        source += (
            f" '{end}' is the {'last day of' if book.reading.covers_end else 'day after'} cover."
        )
    book.notes = (source, *notes)
    return book


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _ages(age: Mapping[str, str] | Names) -> dict[str, str]:
    if isinstance(age, Mapping):
        return dict(age)
    pairs = (text.rpartition("=") for text in _names(age))
    return {feature or f"{column}_age": column for feature, _, column in pairs}


def _check(own: Reading) -> None:
    check_choice("exposure_unit", own.exposure_unit, PER_YEAR)
    check_choice("negative", own.negative, NEGATIVE_RULES)
    joins = own.has_claim_file
    mistakes = {
        "Name the column of claim counts with --count, or a claim file with --claims.": (
            not (joins or own.count)
        ),
        "Name the column that joins the claims to the policies with --id.": joins and not own.id,
        "--claim-id and --claim-date are columns of a claim file. Name it with --claims.": (
            not joins and (own.claim_id or own.claim_date)
        ),
        "--average stands in place of --amount and --claims.": own.average
        and (own.amount or joins),
        "--end and --age need the date on which cover starts. Name it with --start.": (
            not own.start and (own.end or own.age)
        ),
        "--exposure-unit needs the column that it is the unit of. Name it with --exposure.": (
            own.exposure_unit != "years" and not own.exposure
        ),
    }
    for message, is_made in mistakes.items():
        if is_made:
            raise ValueError(message)
