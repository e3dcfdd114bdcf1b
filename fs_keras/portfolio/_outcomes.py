"""Counts, amounts and exposure, and the rules that they must obey."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, describe_rows
from fs_keras._warnings import warn
from fs_keras.portfolio._frames import Table, require_columns, to_pandas
from fs_keras.portfolio._values import to_floats

_FEWEST_TELLING_ROWS = 5
_MOST_USUAL_CLAIMS = 50
TARGETS = (None, "cost", "severity")
_AMOUNTS_ALONE = (
    'If these are amounts, set target="cost" for policies or target="severity" for single claims. '
    "If they are developed or trended counts, pass the Portfolio itself."
)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Checked outcomes.

    Attributes:
        count: The reported claims. With the target "cost", 1 for a row that has a cost.
        amount: None where only counts were given.
        target: "cost" or "severity" where only that is to be fitted.
        count_factor: What development and trend multiply the count by. The amount includes it.
        known_count: With the target "cost", the reported claims if they were given.
    """

    count: Array
    amount: Array | None
    exposure: Array
    exposure_name: str
    target: str | None = None
    count_factor: Array | None = None
    known_count: Array | None = None

    @property
    def frame(self) -> pd.DataFrame:
        """The outcomes as a Portfolio's `y`."""
        count = self.count.astype(np.int64)
        columns = {"count": count if self.count_factor is None else count * self.count_factor}
        columns = {} if self.target else columns
        return pd.DataFrame(columns if self.amount is None else columns | {"amount": self.amount})


class Fault(NamedTuple):
    """A rule that some rows break."""

    column: str
    rule: str
    found: str
    rows: Array

    def describe(self, labels: pd.Index | None = None) -> str:
        """Name the column, the rule and the first rows that break it."""
        where = describe_rows(self.rows, labels)
        return f"Column '{self.column}' must {self.rule}, but is {self.found} in {where}."


def check_outcomes(
    y: Table,
    exposure: ArrayLike | None,
    target: str | None = None,
    count_factor: Array | None = None,
) -> Outcomes:
    """Read `y` and the exposure, refusing impossible rows.

    `y` is the count and the amount, or one column: the amount with a `target`, and else the count.
    """
    frame = outcome_frame(y)
    years = _exposure(exposure, len(frame))
    if target and frame.shape[1] == 1:
        amount = _numbers(frame.iloc[:, 0], "amount")
        _refuse(amount_faults(amount, years, target), frame.index)
        count = np.ones(len(frame)) if target == "severity" else (amount.to_numpy() > 0) * 1.0
        return Outcomes(count, amount.to_numpy(), years.to_numpy(), years.name, target)
    count = _numbers(frame.iloc[:, 0], "count")
    count = whole_if_rounded(count if count_factor is None else count / count_factor)
    amount = _numbers(frame.iloc[:, 1], "amount") if frame.shape[1] == 2 else None
    suspicion = _exchanged_roles(count, amount, years)
    is_fractional = (count % 1 > 0).any()
    hint = _AMOUNTS_ALONE if is_fractional and not (suspicion and amount is not None) else suspicion
    _refuse(find_faults(count, amount, years), frame.index, hint)
    if suspicion:
        warn(suspicion)
    counts, amounts = count.to_numpy(), None if amount is None else amount.fillna(0).to_numpy()
    given = amounts, years.to_numpy(), years.name, target
    if target == "cost":
        return Outcomes(np.greater(np.asarray(amounts), 0) * 1.0, *given, None, counts)
    return Outcomes(counts, *given, count_factor)


def outcome_frame(y: Table) -> pd.DataFrame:
    """Return `y` as a frame of one or two columns, with the count first."""
    if y is None:
        raise ValueError("`y` must hold each policy's claim count and total amount, but is None.")
    y = to_pandas(y)
    frame = pd.DataFrame(y if isinstance(y, pd.DataFrame | pd.Series | dict) else np.asarray(y))
    if frame.shape[1] not in (1, 2):
        raise ValueError(
            f"`y` must have two columns (count, amount) or one (count), but has {frame.shape[1]}."
        )
    return frame[["count", "amount"]] if list(frame.columns) == ["amount", "count"] else frame


def states_exposure(values: Array, name: object) -> bool:
    """Tell a given exposure from the default, which is 1 under the name "exposure"."""
    return name != "exposure" or bool(np.any(values != 1))


def check_exposure(exposure: ArrayLike | None, rows: int) -> Array:
    """Read the exposure of policies to be priced. None means 1, and one number serves all."""
    years = _exposure(exposure, rows)
    _refuse(range_faults(years), years.index)
    return years.to_numpy()


def check_premium(premium: pd.Series, exposure: pd.Series) -> pd.Series:
    """Read what is charged today."""
    premium = _numbers(premium, "premium")
    _refuse(premium_faults(premium, exposure), premium.index)
    return premium


def premium_faults(premium: pd.Series, exposure: pd.Series) -> list[Fault]:
    """A policy at risk must be charged something, or no price can be compared with it."""
    is_free = (premium.to_numpy() == 0) & (exposure.to_numpy() > 0)
    return [*range_faults(premium), Fault(premium.name, "be positive", "0", is_free)]


def check_claims(claims: Table, outcomes: Outcomes) -> pd.DataFrame:
    """Read single claims, which must add up to their policies' counts and amounts."""
    table, rows = pd.DataFrame(to_pandas(claims)), len(outcomes.count)
    require_columns(["policy", "amount"], map(str, table.columns), "`claims`")
    policy, amount = table["policy"].to_numpy(), _numbers(table["amount"], "amount")
    _refuse(range_faults(amount), table.index)
    if outcomes.amount is None or not (
        (policy.dtype.kind in "iu" or not len(policy))
        and np.all((policy >= 0) & (policy < rows))
        and np.array_equal(np.bincount(policy.astype(int), minlength=rows), outcomes.count)
        and np.allclose(np.bincount(policy.astype(int), amount, rows), outcomes.amount)
    ):
        raise ValueError(
            "`claims` must give each claim's policy by position, and add up to the counts and "
            "amounts of `y`."
        )
    checked = pd.DataFrame({"policy": policy.astype(np.intp), "amount": amount.to_numpy()})
    return checked.assign(peril=table["peril"].astype(str).array) if "peril" in table else checked


def amount_faults(amount: pd.Series, exposure: pd.Series, target: str) -> list[Fault]:
    """Check amounts that come without counts."""
    unexposed = ((amount.to_numpy() > 0) | (target == "severity")) & (exposure.to_numpy() == 0)
    faults = [*range_faults(amount), *range_faults(exposure)]
    faults.append(Fault(exposure.name, "be positive where there is a claim", "0", unexposed))
    return [fault for fault in faults if fault.rows.any()]


def find_faults(count: pd.Series, amount: pd.Series | None, exposure: pd.Series) -> list[Fault]:
    counts = count.to_numpy()
    fractional = np.isfinite(counts) & (counts != np.round(counts))
    unexposed = (counts > 0) & (exposure.to_numpy() == 0)
    faults = [
        *range_faults(count),
        Fault(count.name, "hold whole numbers", "fractional", fractional),
        *range_faults(exposure),
        Fault(exposure.name, "be positive where there is a claim", "0", unexposed),
    ]
    if amount is not None:
        unclaimed = (counts == 0) & (amount.to_numpy() > 0)
        faults += range_faults(amount.mask((counts == 0) & amount.isna().to_numpy(), 0.0))
        faults.append(Fault(amount.name, "be 0 where there is no claim", "positive", unclaimed))
    return [fault for fault in faults if fault.rows.any()]


def range_faults(column: pd.Series) -> Iterator[Fault]:
    """Check that a column is there, finite and not negative."""
    values = column.to_numpy()
    yield Fault(column.name, "have a value", "missing", np.isnan(values))
    yield Fault(column.name, "be finite", "infinite", np.isinf(values))
    yield Fault(column.name, "be 0 or more", "negative", np.isfinite(values) & (values < 0))


def whole_if_rounded(count: pd.Series) -> pd.Series:
    """Restore counts that arithmetic, even in single precision, has left just off whole."""
    nearest = count.round()
    return count.mask((count - nearest).abs() <= 1e-6 * nearest.clip(1e-3, 1e4), nearest + 0.0)


def _exchanged_roles(count: pd.Series, amount: pd.Series | None, exposure: pd.Series) -> str:
    """Say which columns look as if they were given in each other's place, if any do."""
    claimed = count.to_numpy() > 0
    if claimed.sum() < _FEWEST_TELLING_ROWS:
        return ""
    if amount is not None:
        paid = amount.to_numpy()[claimed]
        if np.all(paid == paid.round()) and 0 < paid.sum() < count.sum() and np.median(paid) >= 1:
            return (
                f"Column '{amount.name}' looks like the count, and '{count.name}' like the amount. "
                "`y` must have the count first."
            )
    if claimed.mean() < 0.5 and np.quantile(count[claimed], 0.25) > _MOST_USUAL_CLAIMS:
        return (
            f"Column '{count.name}' looks like an amount and not a count: most rows have 0, and "
            f"the others typically {count[claimed].median():,.0f}."
        ) + ' To fit amounts alone, set target="cost".' * (amount is None)
    if np.sum(~claimed) >= _FEWEST_TELLING_ROWS and not exposure.to_numpy()[~claimed].any():
        return (
            f"Column '{exposure.name}' looks like an outcome and not the exposure: it is 0 in "
            "every row without a claim."
        )
    return ""


def _refuse(faults: Iterable[Fault], labels: pd.Index, hint: str = "") -> None:
    if messages := [fault.describe(labels) for fault in faults if fault.rows.any()]:
        raise ValueError("\n".join([*messages, hint]).strip())


def _exposure(exposure: ArrayLike | None, rows: int) -> pd.Series:
    exposure = to_pandas(1.0 if exposure is None else exposure)
    if np.ndim(exposure) == 0:
        exposure = np.full(rows, exposure)
    if np.shape(exposure) not in ((rows,), (rows, 1)):
        raise ValueError(
            f"`exposure` must have one value for each of the {rows:,} rows, "
            f"but has shape {np.shape(exposure)}."
        )
    return _numbers(pd.DataFrame(exposure).iloc[:, 0], "exposure")


def _numbers(column: pd.Series, default_name: str) -> pd.Series:
    name = column.name if isinstance(column.name, str) else default_name
    values, is_text = to_floats(column.rename(name))
    _refuse([Fault(name, "hold numbers", "text", is_text)], column.index)
    return pd.Series(values, column.index, name=name)
