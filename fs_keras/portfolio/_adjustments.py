"""Past claims at future cost: development to ultimate, and trend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_dict, check_number, listed
from fs_keras._warnings import warn
from fs_keras.portfolio._periods import period_times
from fs_keras.portfolio._values import level_label, level_labels

Factors: TypeAlias = Mapping[Any, float] | pd.Series | None
# The column of a portfolio's `count_factors` that is for all perils together.
ALL = ""
KEPT = "Kept"
_LARGEST_USUAL_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What each row's count and total amount are multiplied by, in one peril or in all."""

    entry: str
    count: Array
    amount: Array
    peril: str | None = None

    def changes(
        self,
        y: pd.DataFrame,
        perils: dict[str, pd.DataFrame] | None,
        claims: pd.DataFrame | None,
        factors: pd.DataFrame | None,
        period: pd.Series,
    ) -> dict[str, Any]:
        """Return those fields of a portfolio, adjusted."""
        factors = pd.DataFrame(1.0, y.index, [ALL, *(perils or ())]) if factors is None else factors
        meant = list(factors) if self.peril is None else [self.peril]
        factors, before = factors.copy(), factors[ALL]
        factors[meant] = factors[meant].mul(self.count, axis=0)
        perils = perils and {n: self._applied(p) if n in meant else p for n, p in perils.items()}
        if self.peril is None or perils is None:
            total = self._applied(y)
        elif "count" in (total := reduce(pd.DataFrame.add, perils.values())):
            # A policy without claims needs a factor too, so all get that of their period.
            counts = total.assign(reported=(y["count"] / before).round())
            sums = counts.groupby(period.to_numpy()).transform("sum")
            factors[ALL] = (sums["count"] / sums.reported).fillna(1)
            total["count"] = counts.reported * factors[ALL]
        if claims is not None and self.peril is not None and "peril" not in claims:
            raise ValueError("To adjust one peril, `claims` needs the column 'peril'.")
        if claims is not None:
            is_meant = self.peril is None or claims.peril == self.peril
            claims = claims.assign(
                amount=claims.amount * np.where(is_meant, self.amount[claims.policy], 1)
            )
        return {"y": total, "perils": perils, "claims": claims, "count_factors": factors}

    def warn_if_repeated(self, notes: Sequence[str]) -> None:
        """Point out an earlier step of this kind on the same claims."""
        kind = " ".join(self.entry.split()[:2])
        for note in (note for note in notes if note.startswith(kind)):
            if self.peril is None or note.endswith(f"({self.peril}).") or not note.endswith(")."):
                warn(f"This step multiplies an earlier one, which the portfolio has had: {note}")

    def entered(
        self,
        table: pd.DataFrame | None,
        before: pd.DataFrame,
        after: pd.DataFrame,
        years: pd.Series,
    ) -> pd.DataFrame:
        """Return a reconciliation with this step as its last entry."""
        old, new = (y.sum().rename({"count": "claims"}) for y in (before, after))
        if table is None:
            given = {"rows": len(before), "exposure": years.sum(), **old}
            table = pd.DataFrame([given, given], ["As given", KEPT], dtype=float)
        change = (new - old).reindex(table.columns, fill_value=0.0)
        lines = pd.DataFrame([change, table.loc[KEPT] + change], [self.entry, KEPT])
        return pd.concat([table.drop(KEPT), lines])

    def _applied(self, y: pd.DataFrame) -> pd.DataFrame:
        return y.assign(**{name: y[name] * getattr(self, name) for name in y})


def development(period: pd.Series, count: Factors, amount: Factors) -> Adjustment:
    """Look up each row's factors to ultimate."""
    if count is None and amount is None:
        raise ValueError("Give factors for `count`, for `amount` or for both.")
    counts = np.ones(len(period)) if count is None else _by_period("count", count, period)
    amounts = counts if amount is None else _by_period("amount", amount, period)
    return Adjustment("Development to ultimate", counts, amounts)


def trends(period: pd.Series, to: object, rates: dict[str, float]) -> list[Adjustment]:
    """Compound each yearly rate from the middle of a row's period to the middle of `to`."""
    target = period_times(pd.Series([to]), "`to`")[0]
    years, steps = target - period_times(period), []
    if np.abs(years).max() > 100:
        raise ValueError(
            f"`to` is {to!r}, which is a century from the periods. Write it as they are."
        )
    for name, rate in rates.items():
        check_number(name, rate, "(-1, 1)")
        factor, entry = (
            (1 + rate) ** years,
            f"{name.capitalize()} trend of {100 * rate:+.4g}% a year",
        )
        counts = factor if name == "frequency" else np.ones(len(years))
        steps += [Adjustment(f"{entry}, to {level_label(to)}", counts, factor)] * bool(rate)
    return steps


def _by_period(name: str, factors: Mapping[object, float] | pd.Series, period: pd.Series) -> Array:
    factors = factors.to_dict() if isinstance(factors, pd.Series) else factors
    check_dict(name, factors, "{2023: 1.0, 2024: 1.08}")
    given = {level_label(label): factor for label, factor in factors.items()}
    codes, labels = level_labels(period)
    used = [labels[code] for code in np.unique(codes)]
    if absent := [label for label in used if label not in given]:
        raise ValueError(
            f"`{name}` has no factor for the period {listed(absent)}. Give 1 for a period that is "
            "fully developed."
        )
    for label in used:
        check_number(f"{name}[{label}]", given[label], "(0, inf)")
    if (least := min(given[label] for label in used)) > _LARGEST_USUAL_FACTOR:
        warn(
            f"Every factor in `{name}` is {least:g} or more. A factor of 5% more is 1.05, not 105."
        )
    return np.array([given.get(label, 1.0) for label in labels], float)[codes]
