"""From the cells of a policy file and a claim file to a Portfolio that reconciles with them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._common import Array, counted
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._claims import (
    ClaimFile,
    describe_lines,
)
from fs_keras.files.policies._columns import distinct_faults, valid_rows, warn_of_twin_levels
from fs_keras.files.policies._conditions import Condition, as_conditions, chosen_rows
from fs_keras.files.policies._covers import (
    cover_names,
    cover_rules,
    is_test,
    read_covers,
    tested_values,
)
from fs_keras.files.policies._features import is_named_as_identifier, read_columns
from fs_keras.files.policies._leakage import without_outcomes
from fs_keras.files.policies._mistakes import warn_of_mistakes, warn_of_repeated_keys
from fs_keras.files.policies._reconciliation import IN_THE_FILES, Reconciliation
from fs_keras.files.policies._stated_claims import (
    StatedClaims,
    flags_as_counts,
    outcome_columns,
    with_peril_headings,
)
from fs_keras.files.policies._terms import Terms, read_terms
from fs_keras.files.tables._cells import as_levels, find_column
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._outcomes import Fault, find_faults, premium_faults
from fs_keras.portfolio._units import PER_YEAR, kept_unit


def read_extract(file: TableFile, claim_file: TableFile | None, reading: Reading) -> Portfolio:
    raw, reconciliation = file.read(), Reconciliation()
    cells = file.named(raw)
    reading = _as_headed(reading, file, cells)
    if cells.empty:
        raise ValueError(f"'{file.name}' has a header but no rows.")
    claim_cells = None if claim_file is None else claim_file.named(claim_file.read())
    on_policies, on_claims = _sides(reading, claim_cells)
    wanted = chosen_rows(on_policies, file, cells)
    terms, covers = read_terms(file, cells, reading), read_covers(file, cells, cover_rules(reading))
    holders = {peril: covers[name] for peril, name in cover_names(reading).items()}
    prices = [name for name in reading.current if name != reading.premium]
    flags = {name: holds for name, holds in covers.items() if name not in prices}
    cover_values = tested_values(file, cells[wanted], cover_rules(reading))
    cells = cells.assign(**terms.ages, **flags_as_counts(cells, reading), **flags)
    X, numbers, faults = read_columns(file, cells, reading, _number_columns(reading))
    stated, years = StatedClaims.read(numbers, reading, wanted), _exposure(numbers, terms, reading)
    reading, claims, tables = stated.reading, None, stated.tables

    filed = (stated.total if claim_file is None else numbers[[]]).assign(exposure=years)
    unearned = 0.0 if reading.exposure else float(np.sum(terms.unearned))
    reconciliation.enter_policies(IN_THE_FILES, filed, sign=1)
    reconciliation.enter(IN_THE_FILES, exposure=unearned)
    reconciliation.enter("Exposure after the valuation date", exposure=-unearned)
    reconciliation.enter_policies(
        f"Policies outside {', '.join(map(str, on_policies))}", filed[~wanted]
    )
    checked = years.rename(reading.exposure or reading.end or "exposure")
    checked = checked if reading.exposure else checked.fillna(1.0)  # a bad date has its own fault
    if claim_file is None:
        wanted = stated.settle(wanted, holders, reconciliation)
        total, faults = stated.total, faults + terms.faults + stated.faults(checked)
    else:
        claim_file.dates.usual = file.dates.order
        source = ClaimFile(claim_file, claim_cells, reading, reconciliation)
        claims, claim_faults = source.join(cells, terms, on_claims, wanted, holders)
        if unearned and reading.claim_date is None:
            warn(
                "The exposure ends at --valuation-date, but every claim is kept. If the claim file "
                "has later ones, name its dates with --claim-date."
            )
        total = _totals(claims, cells.index, reading)
        by_peril = claims.groupby("peril", observed=False) if reading.peril else ()
        tables = {peril: _totals(some, cells.index, reading) for peril, some in by_peril}
        _warn_of_other_counts(stated.total, total, wanted, reading)
        amount = total.amount.rename(reading.amount) if reading.amount else None
        faults += claim_faults + terms.faults
        faults += find_faults(total["count"].rename(reading.count or "count"), amount, checked)
    faults += premium_faults(numbers[reading.premium], checked) if reading.premium else []
    for name in prices if not reading.covered else ():
        faults.append(
            Fault(
                name, "be a positive price", "blank, 0 or negative", ~(numbers[name].to_numpy() > 0)
            )
        )
    labels, outcomes = _labels(file, cells, reading), total.assign(exposure=years)
    if "period" in labels:
        is_blank = labels["period"].isna().to_numpy()
        faults.append(Fault(str(reading.period), "have a value", "missing", is_blank))
    faults = distinct_faults([fault._replace(rows=fault.rows & wanted) for fault in faults])
    kept = valid_rows(faults, outcomes, raw, file, wanted, reading.drop_invalid)
    reconciliation.enter_policies("Impossible rows", outcomes[wanted & ~kept])

    if not wanted.all():
        _warn_of_choosing_claimants(on_policies, total[kept], reading)
    meant = [*reading.features, *reading.categorical, *reading.age]
    X = _without_traces(X[kept], on_policies, reading).drop(columns=list(covers), errors="ignore")
    X = without_outcomes(X, total[kept], reading, meant)
    if reading.premium is not None:
        labels["premium"] = numbers[reading.premium]
    ids = [n for n in cells if is_named_as_identifier(n) and n not in (*X, *numbers, *covers)]
    book = Portfolio(
        X.assign(**{n: holds[kept] for n, holds in flags.items()}, **numbers.loc[kept, prices]),
        total[kept],
        years[kept].rename(_exposure_name(reading)),
        target=reading.target,
        perils={p: y[kept] for p, y in tables.items()} if reading.peril or reading.perils else None,
        covered=cover_names(reading),
        current=prices,
        exposure_unit=kept_unit(reading.exposure_unit),
        name=Path(file.name).name,
        claims=None if claims is None or reading.amount is None else _renumbered(claims, kept),
        ids=cells.loc[kept, list(dict.fromkeys([*reading.id, *ids]))],
        **{role: column[kept] for role, column in labels.items()},
    )
    warn_of_twin_levels(X)
    if reading.id and claim_file is None and reading.group is None:
        warn_of_repeated_keys(cells.loc[kept, reading.id].apply(as_levels))
    warn_of_mistakes(book, reading, meant)
    book.reconciliation = reconciliation.close(book)
    found = {"covers_end": terms.covers_end, "cover_values": cover_values, **file.form}
    book.reading = _for_later_files(replace(reading, **found), X, on_policies, on_claims)
    return book


def _for_later_files(
    reading: Reading, X: pd.DataFrame, on_policies: list[Condition], on_claims: list[Condition]
) -> Reading:
    """A choice of periods, like the names of files, is about this extract and not the next."""
    lasting = [c for c in on_policies if not c.is_on([*reading.id, reading.period or ""])]
    return replace(
        reading,
        where=list(map(str, [*lasting, *on_claims])),
        features=list(X.columns),
        categorical=list(X.select_dtypes("category").columns),
        claims=None,
        exclude=(),
        drop_invalid=None,
        valuation_date=None,
    )


def _warn_of_choosing_claimants(where: list[Condition], y: pd.DataFrame, reading: Reading) -> None:
    outcomes = [name for pair in outcome_columns(reading).values() for name in pair if name]
    if reading.target != "severity" and (y > 0).any(axis=1).all():
        for test in (test for test in where if test.is_on(outcomes)):
            warn(f"--where {test} keeps only policies with claims, so prices will be far too high.")


def _number_columns(reading: Reading) -> list[str]:
    outcomes = [name for pair in outcome_columns(reading).values() for name in pair]
    prices = [name for name in reading.current if name != reading.premium]
    return list(filter(None, [*outcomes, reading.exposure, reading.premium, *prices]))


def _exposure(numbers: pd.DataFrame, terms: Terms, reading: Reading) -> pd.Series:
    if reading.exposure is not None:
        return numbers[reading.exposure] / PER_YEAR.get(reading.exposure_unit, 1)
    return pd.Series(1.0 if terms.end is None else terms.years, numbers.index)


def _totals(claims: pd.DataFrame, policies: pd.Index, reading: Reading) -> pd.DataFrame:
    sums = {"count": None} | ({"amount": claims.amount.fillna(0)} if reading.amount else {})
    totals = {name: np.bincount(claims.policy, sums[name], len(policies)) for name in sums}
    return pd.DataFrame(totals, policies, dtype=float)


def _warn_of_other_counts(
    stated: pd.DataFrame, found: pd.DataFrame, wanted: Array, reading: Reading
) -> None:
    if (
        "count" in stated
        and (differs := wanted & (stated["count"] != found["count"]).to_numpy()).any()
    ):
        warn(
            f"For {counted(differs.sum(), 'policy', 'policies')}, column '{reading.count}' differs "
            "from the number of claims in the claim file, which is used: "
            f"{describe_lines(differs, found.index)}."
        )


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
    found = names | headings(["group", "period"])
    found["covered"] = {
        p: r if is_test(r) else file.find(r, cells) for p, r in reading.covered.items()
    }
    reading = with_peril_headings(reading, file, cells)
    reading = replace(reading, current=[file.find(name, cells) for name in reading.current])
    if len(columns := _number_columns(replace(reading, **names))) > len(set(columns)):
        raise ValueError(f"One column cannot play two roles: {reading.perils}.")
    if strangers := [
        name for name in reading.covered if reading.perils and name not in reading.perils
    ]:
        raise ValueError(
            f"--covered names '{strangers[0]}', but the perils are {list(reading.perils)}."
        )
    offered = list(
        dict.fromkeys([*cells.columns, *reading.age, *cover_rules(replace(reading, **found))])
    )
    found["id"] = [file.find(name, cells) for name in reading.id]
    found["age"] = {feature: file.find(name, cells) for feature, name in reading.age.items()}
    found["categorical"] = [find_column(name, offered, file.name) for name in reading.categorical]
    features = [find_column(name, offered, file.name) for name in reading.features]
    features = [name for name in features if name not in reading.current] or features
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


def _exposure_name(reading: Reading) -> str:
    return reading.exposure or (f"{reading.start} to {reading.end}" if reading.end else "exposure")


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
