"""From a policy file, and perhaps a claim file, to a Portfolio that reconciles with them."""

import inspect
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike, refuse_overwriting
from fs_keras._common import Array, check_choice, counted
from fs_keras._read_options import OPTIONS, Reading, keyword_parameters
from fs_keras._warnings import warn, warning_once
from fs_keras.files.policies._claims import (
    NEGATIVE_ENTRIES,
    NEGATIVE_RULES,
    ClaimFile,
    describe_lines,
)
from fs_keras.files.policies._columns import distinct_faults, valid_rows, warn_of_twin_levels
from fs_keras.files.policies._conditions import Condition, as_conditions, chosen_rows
from fs_keras.files.policies._features import is_named_as_identifier, read_columns
from fs_keras.files.policies._mistakes import warn_of_mistakes, warn_of_repeated_keys
from fs_keras.files.policies._reconciliation import IN_THE_FILES, Reconciliation
from fs_keras.files.policies._terms import PER_YEAR, Terms, read_terms
from fs_keras.files.tables._cells import as_levels, find_column
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._outcomes import Fault, find_faults, premium_faults, whole_if_rounded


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
        expected = list(filter(None, [*of_policies, reading.premium, None if claims else amount]))
        file = TableFile(path, expected, **form)
        claim_form = replace(reading, sheet=None).form
        claim_file = TableFile(claims, of_claims, **claim_form) if claims else None
        book = _read_extract(file, claim_file, reading)
    source = f"Read from {' and '.join(Path(name).name for name in (path, claims) if name)}."
    if reading.end is not None and reading.exposure is None and book.reading is not None:
        day = "last day of" if book.reading.covers_end else "day after"
        source += f" '{reading.end}' is the {day} cover."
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


def _check(reading: Reading) -> None:
    check_choice("exposure_unit", reading.exposure_unit, PER_YEAR)
    check_choice("negative", reading.negative, NEGATIVE_RULES)
    joins = reading.has_claim_file
    if not (joins or reading.count):
        fault = "Name the column of claim counts with --count, or a claim file with --claims."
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


def _read_extract(file: TableFile, claim_file: TableFile | None, reading: Reading) -> Portfolio:
    raw, reconciliation = file.read(), Reconciliation()
    cells = file.named(raw)
    reading = _as_headed(reading, file, cells)
    if cells.empty:
        raise ValueError(f"'{file.name}' has a header but no rows.")
    claim_cells = None if claim_file is None else claim_file.named(claim_file.read())
    on_policies, on_claims = _sides(reading, claim_cells)
    wanted = chosen_rows(on_policies, file, cells)
    terms = read_terms(file, cells, reading)
    cells = cells.assign(**terms.ages)
    X, numbers, faults = read_columns(file, cells, reading, _number_columns(reading))
    outcomes = _outcomes(numbers, terms, reading)

    claims, filed = None, outcomes if claim_file is None else outcomes[["exposure"]]
    reconciliation.enter_policies(IN_THE_FILES, filed, sign=1)
    outside = f"Policies outside {', '.join(map(str, on_policies))}"
    reconciliation.enter_policies(outside, filed[~wanted])
    if claim_file is None:
        _settle_negatives(outcomes, wanted, reading.negative, reconciliation)
    else:
        claim_file.dates.usual = file.dates.order
        source = ClaimFile(claim_file, claim_cells, reading, reconciliation)
        claims, claim_faults = source.join(cells, terms, on_claims, wanted)
        _total_onto(outcomes, claims, wanted, reading)
        faults += claim_faults
    faults += terms.faults + _outcome_faults(outcomes, numbers, reading)
    labels = _labels(file, cells, reading)
    if "period" in labels:
        is_blank = labels["period"].isna().to_numpy()
        faults.append(Fault(str(reading.period), "have a value", "missing", is_blank))
    faults = distinct_faults([fault._replace(rows=fault.rows & wanted) for fault in faults])
    kept = valid_rows(faults, outcomes, raw, file, wanted, reading.drop_invalid)
    reconciliation.enter_policies("Impossible rows", outcomes[wanted & ~kept])

    X = _without_traces(X[kept], on_policies, reading)
    if reading.premium is not None:
        labels["premium"] = numbers[reading.premium]
    ids = [n for n in cells if is_named_as_identifier(n) and n not in (*X, *numbers)]
    book = Portfolio(
        X,
        outcomes.drop(columns="exposure")[kept],
        outcomes.exposure[kept].rename(_exposure_name(reading)),
        name=Path(file.name).name,
        claims=None if claims is None or reading.amount is None else _renumbered(claims, kept),
        ids=cells.loc[kept, list(dict.fromkeys([*reading.id, *ids]))],
        **{role: column[kept] for role, column in labels.items()},
    )
    warn_of_twin_levels(X)
    if reading.id and claim_file is None and reading.group is None:
        warn_of_repeated_keys(cells.loc[kept, reading.id].apply(as_levels))
    warn_of_mistakes(book, reading, [*reading.features, *reading.categorical, *reading.age])
    book.reconciliation = reconciliation.close(book)
    # A choice of periods, like the names of files, is about this extract and not the next.
    lasting = [c for c in on_policies if not c.is_on([*reading.id, reading.period or ""])]
    book.reading = replace(
        reading,
        where=list(map(str, [*lasting, *on_claims])),
        features=list(X.columns),
        categorical=list(X.select_dtypes("category").columns),
        covers_end=terms.covers_end,
        claims=None,
        exclude=(),
        drop_invalid=None,
        **file.form,
    )
    return book


def _as_headed(reading: Reading, file: TableFile, cells: pd.DataFrame) -> Reading:
    """Spell each column as the policy file does."""

    def headings(roles: list[str]) -> dict:
        return {role: file.find(name, cells) for role in roles if (name := getattr(reading, role))}

    roles = ["count", "average", "exposure", "premium", "start", "end"]
    names = headings(roles if reading.has_claim_file else [*roles, "amount"])
    if len(set(names.values())) < len(names):
        raise ValueError(f"One column cannot play two roles: {names}.")
    if taken := set(reading.age) & set(cells.columns):
        raise ValueError(f"The file has a column '{taken.pop()}'. Give the age another name.")
    offered = [*cells.columns, *reading.age]
    found = names | headings(["group", "period"])
    found["id"] = [file.find(name, cells) for name in reading.id]
    found["age"] = {feature: file.find(name, cells) for feature, name in reading.age.items()}
    found["categorical"] = [find_column(name, offered, file.name) for name in reading.categorical]
    features = [find_column(name, offered, file.name) for name in reading.features]
    return replace(reading, **found, features=features and [*features, *reading.age])


def _sides(
    reading: Reading, claims: pd.DataFrame | None
) -> tuple[list[Condition], list[Condition]]:
    """Return the conditions on policies, and those on claims. A key's column is the policies'."""
    conditions = as_conditions(reading.where)
    keys = [*reading.id, reading.period or ""]
    columns = () if claims is None else claims.columns
    theirs = [test for test in conditions if test.is_on(columns) and not test.is_on(keys)]
    return [test for test in conditions if test not in theirs], theirs


def _number_columns(reading: Reading) -> list[str]:
    amount = None if reading.has_claim_file else reading.amount
    names = (reading.count, amount, reading.average, reading.exposure, reading.premium)
    return [name for name in names if name is not None]


def _exposure_name(reading: Reading) -> str:
    return reading.exposure or (f"{reading.start} to {reading.end}" if reading.end else "exposure")


def _outcomes(numbers: pd.DataFrame, terms: Terms, reading: Reading) -> pd.DataFrame:
    """Return the years at risk, with the count and the amount that the policy file states."""
    table = pd.DataFrame({"exposure": 1.0 if terms.end is None else terms.years}, numbers.index)
    if reading.exposure is not None:
        table["exposure"] = numbers[reading.exposure] / PER_YEAR[reading.exposure_unit]
    if reading.count is not None:
        table["count"] = whole_if_rounded(numbers[reading.count])
    if reading.average is not None:
        # An average beside no claim is kept, so that it is refused as an amount would be.
        table["amount"] = numbers[reading.average] * table["count"].clip(lower=1)
    elif reading.amount is not None and not reading.has_claim_file:
        table["amount"] = numbers[reading.amount]
    return table


def _settle_negatives(
    outcomes: pd.DataFrame, wanted: Array, rule: str, reconciliation: Reconciliation
) -> None:
    if rule != "refuse" and "amount" in outcomes:
        rows = wanted & (outcomes.amount < 0)
        cleared = ["count", "amount"] if rule == "drop" else ["amount"]
        totals = outcomes.loc[rows, cleared].sum().rename({"count": "claims"})
        reconciliation.enter(NEGATIVE_ENTRIES[rule], **-totals)
        outcomes.loc[rows, cleared] = 0.0


def _total_onto(
    outcomes: pd.DataFrame, claims: pd.DataFrame, wanted: Array, reading: Reading
) -> None:
    count = np.bincount(claims.policy, minlength=len(outcomes)).astype(float)
    if "count" in outcomes and (differs := wanted & (outcomes["count"] != count).to_numpy()).any():
        warn(
            f"For {counted(differs.sum(), 'policy', 'policies')}, column '{reading.count}' differs "
            "from the number of claims in the claim file, which is used: "
            f"{describe_lines(differs, outcomes.index)}."
        )
    outcomes["count"] = count
    if reading.amount is not None:
        outcomes["amount"] = np.bincount(claims.policy, claims.amount.fillna(0), len(outcomes))


def _outcome_faults(outcomes: pd.DataFrame, numbers: pd.DataFrame, reading: Reading) -> list[Fault]:
    years = outcomes.exposure.rename(reading.exposure or reading.end or "exposure")
    if reading.exposure is None:
        years = years.fillna(1.0)  # a date that cannot be read has its own fault
    heading = reading.average or reading.amount
    amount = outcomes.amount.rename(heading) if "amount" in outcomes else None
    faults = find_faults(outcomes["count"].rename(reading.count or "count"), amount, years)
    return faults + (premium_faults(numbers[reading.premium], years) if reading.premium else [])


def _labels(file: TableFile, cells: pd.DataFrame, reading: Reading) -> dict[str, pd.Series]:
    labels = {"group": as_levels(cells[reading.group])} if reading.group else {}
    if reading.period:
        levels = as_levels(cells[reading.period])
        numbers = pd.to_numeric(levels.astype(object), errors="coerce")
        labels["period"] = numbers if numbers.count() == levels.count() else levels
    return labels


def _without_traces(X: pd.DataFrame, where: list[Condition], reading: Reading) -> pd.DataFrame:
    """Drop the levels that only other rows had, and a column that `where` has made constant."""
    factors = X.select_dtypes("category")
    levels = {name: column.cat.remove_unused_categories() for name, column in factors.items()}
    is_chosen_by = [name for name in X if any(test.is_on([name]) for test in where)]
    constant = [n for n in is_chosen_by if X[n].nunique() < 2 and n not in reading.features]
    return X.assign(**levels).drop(columns=constant)


def _renumbered(claims: pd.DataFrame, kept: Array) -> pd.DataFrame:
    remaining = claims[kept[claims.policy]]
    return remaining.assign(policy=(np.cumsum(kept) - 1)[remaining.policy])
