"""The counts and amounts that a policy file states, in all or for each peril."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import Array, counted
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._claims import NEGATIVE_ENTRIES, UNCOVERED, describe_lines
from fs_keras.files.policies._reconciliation import Reconciliation
from fs_keras.files.tables._cells import as_levels
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault, amount_faults, find_faults, whole_if_rounded
from fs_keras.portfolio._perils import NO, YES

_FLAGS = dict.fromkeys((*YES, "oui", "ja"), 1.0) | dict.fromkeys((*NO, "non", "nein", "nee"), 0.0)
# A file of claims seldom has more that closed at nil, and a file of policies seldom fewer without.
_MOST_NIL_CLAIMS = 0.2
_LARGEST_USUAL_COUNT = 50
Columns = tuple[str | None, str | None]


def outcome_columns(reading: Reading) -> dict[str, Columns]:
    """Return the headings of the count and the amount: each peril's, or under "" the only ones."""
    if reading.perils:
        pairs = {peril: text.partition(":") for peril, text in reading.perils.items()}
        return {
            peril: (count or None, amount or None) for peril, (count, _, amount) in pairs.items()
        }
    return {
        "": (reading.count, None if reading.has_claim_file else reading.amount or reading.average)
    }


def with_peril_headings(reading: Reading, file: TableFile, cells: pd.DataFrame) -> Reading:
    """Spell the perils' columns as the file does, and tell from its values what a lone one is."""
    given = {peril: text.split(":") for peril, text in reading.perils.items()}
    if any(len(names) > 2 or not any(names) for names in given.values()):
        raise ValueError("--perils needs a count and an amount, as in glass=num_glass:amt_glass.")
    found = {p: [name and file.find(name, cells) for name in names] for p, names in given.items()}
    if lone := [names for names in found.values() if len(names) == 1]:
        read = file.numbers.read({names[0]: cells[names[0]] for names in lone})
        values = np.concatenate([numbers[numbers > 0] for numbers, _ in read.values()] + [[1]])
        is_amount = reading.target or np.any(values % 1) or np.median(values) > _LARGEST_USUAL_COUNT
        if not reading.target:
            kind, form = ("amounts", ":{}") if is_amount else ("counts", "{}:")
            warn(
                f"Each peril has one column, and those were taken for {kind}. To state that, keep "
                f"the colon, as in {next(iter(found))}={form.format(lone[0][0])}."
            )
        for names in lone:
            names.insert(0 if is_amount else 1, "")
    return replace(reading, perils={peril: ":".join(names) for peril, names in found.items()})


def flags_as_counts(cells: pd.DataFrame, reading: Reading) -> dict[str, pd.Series]:
    """Turn columns of counts that say yes or no into 1 and 0."""
    found = {}
    for name in filter(None, (count for count, _ in outcome_columns(reading).values())):
        words = as_levels(cells[name]).cat
        if len(words.categories) and words.categories.str.lower().isin(_FLAGS).all():
            flags = words.categories.str.lower().map(_FLAGS)
            blank = 0.0 if flags.min() else np.nan  # where only claims are marked, a blank is none
            found[name] = pd.Series(np.append(flags, blank)[words.codes], cells.index)
            warn(
                f"Column '{name}' says yes or no, so each yes is counted as one claim. Where a "
                "policy had several, the frequency is too low and the severity too high."
            )
    return found


@dataclass(frozen=True, eq=False)
class StatedClaims:
    """Each peril's "count" and "amount", if the file has them, or under "" those of all claims."""

    tables: dict[str, pd.DataFrame]
    reading: Reading

    @classmethod
    def read(cls, numbers: pd.DataFrame, reading: Reading, wanted: Array) -> "StatedClaims":
        tables = {}
        for peril, (count, amount) in outcome_columns(reading).items():
            table = tables[peril] = pd.DataFrame(index=numbers.index)
            if count is not None:
                table["count"] = whole_if_rounded(numbers[count])
            if amount is not None:
                # An average beside no claim is kept, so that it is refused as an amount would be.
                table["amount"] = numbers[amount] * (
                    table["count"].clip(1) if reading.average else 1
                )
        if len({tuple(table) for table in tables.values()}) > 1:
            raise ValueError(
                "In --perils, all need a count and an amount, or all only one of them."
            )
        if "count" not in table and not reading.has_claim_file:
            reading = replace(
                reading, target=reading.target or _guessed_target(table.amount[wanted], reading)
            )
            tables = {p: _without_blanks(t, p, reading, wanted) for p, t in tables.items()}
        return cls(tables, reading)

    @property
    def total(self) -> pd.DataFrame:
        first, *others = self.tables.values()
        return sum((table.fillna(0) for table in others), first.fillna(0)) if others else first

    def settle(
        self, wanted: Array, holders: dict[str, Array], reconciliation: Reconciliation
    ) -> Array:
        """Settle negative and uncovered claims, and return the rows that are still wanted."""
        for peril, table in self.tables.items():
            if (rule := self.reading.negative) != "refuse" and "amount" in table:
                rows, entry = wanted & (table.amount < 0).to_numpy(), NEGATIVE_ENTRIES[rule]
                if rule == "drop" and self.reading.target == "severity":
                    reconciliation.enter_policies(entry, table[rows].assign(exposure=1.0))
                    return wanted & ~rows
                _clear(
                    table,
                    rows,
                    list(table) if rule == "drop" else ["amount"],
                    entry,
                    reconciliation,
                )
            rows = wanted & ~holders.get(peril, wanted) & (table > 0).any(axis=1).to_numpy()
            if rows.any():
                money = f" ({table.amount[rows].sum():,.0f} in total)" if "amount" in table else ""
                warn(
                    f"The '{peril}' claims{money} of {counted(rows.sum(), 'policy', 'policies')} "
                    f"without that cover are left out: {describe_lines(rows, table.index)}."
                )
                _clear(table, rows, list(table), UNCOVERED, reconciliation)
        return wanted

    def faults(self, years: pd.Series) -> list[Fault]:
        found = []
        for peril, headings in outcome_columns(self.reading).items():
            table = self.tables[peril]
            count, amount = (
                table[n].rename(h) if h else None
                for n, h in zip(("count", "amount"), headings, strict=True)
            )
            if count is not None:
                found += find_faults(count, amount, years)
            elif amount is not None:
                found += amount_faults(amount, years, str(self.reading.target))
        return found


def _clear(
    table: pd.DataFrame, rows: Array, columns: list[str], entry: str, reconciliation: Reconciliation
) -> None:
    reconciliation.enter(entry, **-table.loc[rows, columns].sum().rename({"count": "claims"}))
    table.loc[rows, columns] = 0.0


def _guessed_target(amount: pd.Series, reading: Reading) -> str:
    if reading.perils:
        return "cost"
    share, has_exposure = float(np.mean(amount.fillna(0) == 0)), reading.exposure or reading.end
    reason = (
        "the rows have an exposure"
        if has_exposure
        else f"{share:.0%} of the amounts are 0 or blank"
    )
    if has_exposure or share > _MOST_NIL_CLAIMS:
        taken, fitted, other = (
            "a policy",
            "cost (the pure premium)",
            "one claim, set --target severity",
        )
    else:
        taken, fitted, other = "one claim", "severity", "a policy, set --target cost"
    warn(
        f"There is no claim count, and {reason}. So each row is taken for {taken}, and the "
        f"target is the {fitted}. If each is {other}."
    )
    return fitted.split()[0]


def _without_blanks(
    table: pd.DataFrame, peril: str, reading: Reading, wanted: Array
) -> pd.DataFrame:
    """A policy without a cost is often left blank, but a claim without one is not known."""
    if reading.target != "cost" or not (blanks := table.amount[wanted].isna().sum()):
        return table
    name = outcome_columns(reading)[peril][1]
    warn(f"Column '{name}' is blank in {counted(blanks, 'row')}, which is taken for no claim.")
    return table.fillna(0.0)
