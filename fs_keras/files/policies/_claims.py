"""Joining a claim file to its policies, and accounting for every line of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array, counted, listed
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._conditions import Condition, chosen_rows
from fs_keras.files.policies._mistakes import warn_of_payment_lines
from fs_keras.files.policies._reconciliation import IN_THE_FILES, Reconciliation
from fs_keras.files.policies._terms import Terms, as_years
from fs_keras.files.tables._cells import as_levels, code_key, name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault
from fs_keras.portfolio._values import MISSING_LEVEL

NEGATIVE_RULES = ("refuse", "zero", "drop")
NEGATIVE_ENTRIES = {"zero": "Negative claims counted at no cost", "drop": "Negative claims removed"}
UNCOVERED = "Claims without the peril's cover"
_MOST_PERILS = 50


@dataclass(frozen=True, eq=False)
class ClaimFile:
    """A claim file's cells, and the reconciliation in which whatever leaves it is entered."""

    file: TableFile
    cells: pd.DataFrame
    reading: Reading
    reconciliation: Reconciliation

    def join(
        self,
        policies: pd.DataFrame,
        terms: Terms,
        where: Sequence[Condition],
        wanted: Array,
        holders: dict[str, Array],
    ) -> tuple[pd.DataFrame, list[Fault]]:
        """Return each claim's policy, amount and any peril, and the faults of the policies."""
        year = self._year_column(policies, terms)
        keys = [name for name in self.reading.id if name != year]
        claim_keys = self.cells[[self._find(key) for key in keys]]
        policy_keys, theirs = _joint_keys(policies[keys], claim_keys)
        lines = pd.DataFrame({"key": theirs, "amount": self._amounts()}, self.cells.index)
        self.reconciliation.enter(IN_THE_FILES, claims=len(lines), amount=lines.amount.sum())
        if self.reading.claim_date is not None:
            name = self._find(self.reading.claim_date)
            lines["day"] = self.file.dates.read(self.cells[[name]])[name]
        # A test of the amount is about the whole claim, and so waits until its lines are netted.
        on_totals = [
            t for t in where if self.reading.claim_id and t.is_on([self.reading.amount or ""])
        ]
        lines = self._chosen(lines, [test for test in where if test not in on_totals], self.cells)
        if self.reading.peril is not None:
            lines["peril"] = self._perils(lines.index, list(holders))
        is_orphan = ~lines.key.isin(policy_keys[policy_keys >= 0]).to_numpy()
        if len(lines) and is_orphan.all():
            raise ValueError(f"No claim of '{self.file.name}' matches a policy by {keys}.")
        lines = self._without(lines, is_orphan, "Claims without a policy", "match no policy")
        claims = self._netted(lines)
        if on_totals:
            totals = claims.amount.to_frame(self._find(str(self.reading.amount)))
            claims = self._chosen(claims, on_totals, totals)
        self._warn_of_rows_without_cost(claims)

        periods = _periods(policy_keys, None if year is None else as_years(policies[year]), terms)
        periods = periods if "day" in claims else periods[["key", "policy"]]
        claims["policy"] = _place(claims, periods)
        is_outside = (claims.policy < 0).to_numpy()
        entry, fact = "Claims outside their policy's periods", "fall outside their policy's cover"
        claims = self._without(claims, is_outside, entry, fact)
        claims = self._without(claims, ~wanted[claims.policy], "Claims of policies not chosen")
        for peril, holds in holders.items():
            is_uncovered = (claims.peril == peril).to_numpy() & ~holds[claims.policy]
            claims = self._without(
                claims, is_uncovered, UNCOVERED, f"lack their cover for '{peril}'"
            )
        claims, faults = self._sound(claims, len(policies))
        key = ", ".join([*keys, *([year] if year else [])])
        is_repeated = periods.drop(columns="policy").duplicated(keep=False).to_numpy()
        is_repeated = is_repeated & (policy_keys >= 0)
        faults.append(Fault(key, "have a value", "missing", policy_keys < 0))
        if is_repeated[claims.policy].any():
            faults.append(Fault(key, "differ between policies", "repeated", is_repeated))
        elif (is_repeated := is_repeated & wanted).any():
            lines_of = describe_lines(is_repeated, policies.index)
            warn(f"The key {key} is repeated ({lines_of}). Those have no claim, and are kept.")
        return claims.filter(["policy", "amount", "peril"]), faults

    def _chosen(
        self, lines: pd.DataFrame, where: list[Condition], cells: pd.DataFrame
    ) -> pd.DataFrame:
        chosen, tests = chosen_rows(where, self.file, cells), ", ".join(map(str, where))
        if where and self.reading.claim_id is not None and cells is self.cells:
            kinds = (
                pd.Series(chosen, lines.index).groupby([lines.key, self._numbers(lines)]).nunique()
            )
            if split := int(np.sum(kinds > 1)):
                warn(
                    f"For {counted(split, 'claim')}, only some payment lines have {tests}. Those "
                    "claims are kept, with the total of those lines alone."
                )
        return self._without(lines, ~chosen, f"Claims outside {tests}")

    def _perils(self, lines: pd.Index, covered: list[str]) -> pd.Categorical:
        """Return each line's peril, spelled as in `covered` if it is there."""
        column = as_levels(self.cells.loc[lines, name := self._find(str(self.reading.peril))])
        if column.hasnans:
            blank = describe_lines(column.isna().to_numpy(), lines)
            warn(f"Column '{name}' is blank on {blank}. Their peril is '{MISSING_LEVEL}'.")
        labels = column.astype(object).fillna(MISSING_LEVEL)
        spelled: dict[str, str] = {}
        for label in [*covered, *labels.value_counts().index]:
            if (first := spelled.setdefault(code_key(label).casefold(), label)) not in (
                label,
                *covered,
            ):
                warn(f"The perils '{first}' and '{label}' are taken to be the same.")
        if len(spelled) > _MOST_PERILS:
            raise ValueError(
                f"Column '{name}' has {len(spelled):,} perils, and the limit is {_MOST_PERILS}. "
                "Group them in the file, or name another column with --peril."
            )
        labels = labels.map(lambda label: spelled[code_key(label).casefold()])
        if unused := [peril for peril in covered if peril not in set(labels)]:
            warn(
                f"--covered names {listed(unused)}, which no claim has. Column '{name}' has "
                f"{listed(sorted(set(labels)), 12)}."
            )
        return pd.Categorical(labels, sorted(spelled.values()))

    def _warn_of_rows_without_cost(self, claims: pd.DataFrame) -> None:
        nil = int(np.sum(claims.amount.fillna(0) == 0))
        if self.reading.amount is not None and nil > max(len(claims) / 2, 5):
            warn(
                f"{nil:,} of the {len(claims):,} claims in '{self.file.name}' cost nothing. If "
                f'such a row is no claim, add --where "{self.reading.amount}>0". A file with one '
                "row for each policy needs --amount alone, without --claims."
            )

    def _numbers(self, lines: pd.DataFrame) -> pd.Series:
        """Number the claims. A line without a claim number is a claim of its own."""
        number = as_levels(
            self.cells.loc[lines.index, self._find(str(self.reading.claim_id))]
        ).cat.codes
        return number.where(number >= 0, -1 - lines.index)

    def _find(self, name: str) -> str:
        return self.file.find(name, self.cells)

    def _amounts(self) -> Array | float:
        if self.reading.amount is None:
            return 0.0
        name = self._find(self.reading.amount)
        return self.file.numbers.read({name: self.cells[name]})[name][0]

    def _year_column(self, policies: pd.DataFrame, terms: Terms) -> str | None:
        """Return the policies' column of years that the claim's date is to be matched with."""
        if self.reading.claim_date is None or terms.start is not None:
            return None
        theirs = set(map(name_key, self.cells.columns))
        named = [name for name in self.reading.id[1:] if name_key(name) not in theirs]
        named += [self.reading.period] if self.reading.period else []
        if named and as_years(policies[named[0]]) is not None:
            return named[0]
        raise ValueError(
            "To place claims by --claim-date, name the policies' dates with --start and --end, or "
            "their column of calendar years with --period."
        )

    def _netted(self, lines: pd.DataFrame) -> pd.DataFrame:
        """Make one claim of the lines that share a policy, a claim number and any peril."""
        if self.reading.claim_id is None:
            keys = [n for n in self.cells if name_key(n) in map(name_key, self.reading.id)]
            others = self.cells.loc[lines.index].drop(columns=keys)
            warn_of_payment_lines(others, lines.key.to_numpy(), lines.amount.to_numpy())
            return lines.copy()
        perils = [lines.peril.cat.codes] if "peril" in lines else []
        each = lines.groupby([lines.key, self._numbers(lines), *perils])
        is_unknown = lines.amount.isna().groupby(each.ngroup()).transform("any")
        total = each.amount.transform("sum").round(8)  # or a full recovery could end just below 0
        claims = lines.assign(amount=total, is_unknown=is_unknown)
        if "day" in lines:
            claims["day"] = each.day.transform("min")
        claims = claims[each.cumcount() == 0].copy()
        self.reconciliation.enter("Further lines of one claim", claims=len(claims) - len(lines))
        return claims

    def _sound(self, claims: pd.DataFrame, policies: int) -> tuple[pd.DataFrame, list[Fault]]:
        """Apply the rule for negative claims. An unusable amount is a fault of its policy."""
        rule, is_negative = self.reading.negative, (claims.amount < 0).to_numpy()
        if rule == "drop":
            claims = self._without(claims, is_negative, NEGATIVE_ENTRIES[rule])
        elif rule == "zero":
            cleared = -claims.amount[is_negative].sum()
            self.reconciliation.enter(NEGATIVE_ENTRIES[rule], amount=cleared)
            claims = claims.assign(amount=claims.amount.clip(lower=0))
        unusable = (~(claims.amount >= 0) | claims.get("is_unknown", False)).to_numpy()
        if not unusable.any():
            return claims, []
        found = f"missing, negative or text on {self._lines(unusable, claims)}, and so"
        rows = np.isin(np.arange(policies), claims.policy[unusable])
        return claims, [Fault(str(self.reading.amount), "be 0 or more", found, rows)]

    def _without(self, lines: pd.DataFrame, gone: Array, why: str, told: str = "") -> pd.DataFrame:
        worth = lines.amount[gone].sum()
        self.reconciliation.enter(why, claims=-gone.sum(), amount=-worth)
        if told and gone.any():
            where, number = self._lines(gone, lines), counted(gone.sum(), "claim")
            money = "" if self.reading.amount is None else f" ({worth:,.0f} in total)"
            warn(f"Claims that {told} are left out: {number}{money}, on {where}.")
        return lines[~gone].copy()

    def _lines(self, mask: Array, lines: pd.DataFrame) -> str:
        return f"{describe_lines(mask, lines.index)} of '{self.file.name}'"


def describe_lines(mask: np.ndarray, index: pd.Index) -> str:
    """Name the first lines that a mask marks: "lines 17, 203, 988, ..."."""
    numbers = index[mask]
    listed = ", ".join(map(str, numbers[:3])) + ", ..." * (len(numbers) > 3)
    return f"{index.name}{'s' * (len(numbers) > 1)} {listed}"


def _joint_keys(policies: pd.DataFrame, claims: pd.DataFrame) -> tuple[Array, Array]:
    """Number the keys of both files alike. One with a blank is -1."""
    columns = {}
    for j in range(policies.shape[1]):
        sides = [as_levels(table.iloc[:, j]) for table in (policies, claims)]
        # One of the two files may have lost its leading zeros in a spreadsheet.
        if len(set(map(code_key, sides[0].cat.categories))) == len(sides[0].cat.categories):
            sides = [side.map(code_key, na_action="ignore") for side in sides]
        columns[j] = pd.concat([side.astype(object) for side in sides], ignore_index=True)
    groups = pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup()
    codes = groups.fillna(-1).to_numpy(int)
    return codes[: len(policies)], codes[len(policies) :]


def _periods(key: Array, years: Array | None, terms: Terms) -> pd.DataFrame:
    """Return each policy's key and position, with its first and last day where they are known."""
    table = pd.DataFrame({"key": key, "policy": np.arange(len(key))})
    if years is not None:
        first = pd.to_datetime(pd.DataFrame({"year": years, "month": 1, "day": 1}), errors="coerce")
        return table.assign(first=first, last=first + pd.offsets.YearEnd())
    if terms.start is None:
        return table
    table["first"] = terms.start
    last = table["first"] + pd.DateOffset(years=1) if terms.end is None else terms.end
    return table.assign(last=last)


def _place(claims: pd.DataFrame, periods: pd.DataFrame) -> Array:
    """Return each claim's policy: of the periods that hold its date, the last to start."""
    pairs = claims.reset_index(names="claim").merge(periods, on="key")
    if "day" in claims:
        pairs = pairs[pairs.day.between(pairs["first"], pairs["last"])].sort_values("first")
        inside = pairs[pairs.day < pairs["last"]].drop_duplicates(["claim", "first", "last"])
        if shared := inside.claim[inside.claim.duplicated()].nunique():
            warn(
                f"Periods of one policy overlap at the date of {counted(shared, 'claim')}. Each "
                "goes to the period that starts last."
            )
    return pairs.groupby("claim").policy.last().reindex(claims.index, fill_value=-1).to_numpy()
