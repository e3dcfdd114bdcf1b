"""Features that are really outcomes, which no insurer knows when it sets a price."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy import stats

from fs_keras._common import Array
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._stated_claims import Columns, outcome_columns
from fs_keras.files.tables._cells import name_words

_MONEY_WORDS = {"paid", "incurred", "reserve", "reserves", "outstanding", "recoveries"}
_CLAIM_WORDS = {"claim", "claims", "clm", "loss", "losses", "payment", *_MONEY_WORDS}
_HISTORY_WORDS = {"prev", "previous", "prior", "past", "last", "lag", "hist", "history", "old"}
_HISTORY_WORDS |= {
    "no",
    "free",
    "since",
    "years",
    "bonus",
    "discount",
    "limit",
    "deductible",
    "premium",
}
_FEWEST_CLAIMS, _SAME, _ALIKE = 10, 0.999, 0.97


def without_outcomes(
    X: pd.DataFrame, y: pd.DataFrame, reading: Reading, meant: Collection[str]
) -> pd.DataFrame:
    """Leave out what is surely an outcome, unless it is `meant`, and warn of what may be one."""
    amount = y.amount.fillna(0).to_numpy() if "amount" in y else None
    count = (
        y["count"].to_numpy()
        if "count" in y
        else (y.amount > 0).to_numpy() | (reading.target == "severity")
    )
    headings = list(outcome_columns(reading).values())
    numbers = {name: column.fillna(0).to_numpy() for name, column in X.select_dtypes(float).items()}
    sure = dict.fromkeys(_of_other_covers(numbers, headings), "holds the claims of another cover")
    doubtful = {}
    for name, values in numbers.items():
        likeness = 0.0 if amount is None else _likeness(values, count, amount)
        if likeness > _SAME:
            sure[name] = "repeats the amount, or the cost per claim"
        elif _only_with_claims(values, count > 0):
            sure[name] = "gives away which policies had a claim"
        elif likeness > _ALIKE or _is_named_as_outcome(name, values, headings):
            doubtful[name] = "looks like an outcome"
    for name, column in X.select_dtypes("category").items():
        codes = column.cat.codes.to_numpy()
        if (
            len(column.cat.categories) <= 2
            and (count == 0).any()
            and _only_with_claims(codes - codes[count == 0][0], count > 0)
        ):
            sure[name] = "gives away which policies had a claim"
    for name, reason in (doubtful | sure).items():
        if name in sure and name not in meant:
            remedy = (
                "It is left out. If it is known when a policy is priced, name it in --features."
            )
            warn(f"Column '{name}' {reason}. {remedy}")
        elif name not in meant or (name in sure and "another cover" not in reason):
            remedy = "If it is not known when a policy is priced, leave it out with --exclude."
            warn(f"Column '{name}' {reason}, but is a feature. {remedy}", key=("outcome", name))
    return X.drop(columns=[name for name in sure if name not in meant])


def _likeness(values: Array, count: Array, amount: Array) -> float:
    """Return the rank correlation with the amount or the average claim, where claims cost money."""
    paid = np.flatnonzero(amount > 0)[:5000]
    # A sum insured may equal its claims, but is there for the policies without any too.
    is_always_there = np.sum(count == 0) >= 3 and np.mean(values[count == 0] != 0) > 0.03
    if is_always_there or min(len(np.unique(v[paid])) for v in (values, amount)) < _FEWEST_CLAIMS:
        return 0.0
    sizes = amount[paid], amount[paid] / np.maximum(count[paid], 1)
    return max(abs(stats.spearmanr(values[paid], size).statistic) for size in sizes)


def _only_with_claims(values: Array, claimed: Array) -> bool:
    filled = values != 0
    return not (filled & ~claimed).any() and claimed.mean() ** filled.sum() < 1e-6


def _of_other_covers(numbers: dict[str, Array], headings: list[Columns]) -> Iterator[str]:
    """Find a count and an amount that are named as a chosen pair is, such as num_* and amt_*."""
    words = {name: name_words(name) for name in numbers if not _is_history(name)}
    for count, amount in ((name_words(c), name_words(a)) for c, a in headings if c and a):
        counts, amounts = (
            {
                frozenset(found - stem): name
                for name, found in words.items()
                if stem and stem <= found
            }
            for stem in (count - amount, amount - count)
        )
        for pair in ((counts[cover], amounts[cover]) for cover in counts if cover in amounts):
            if not np.any((numbers[pair[0]] == 0) & (numbers[pair[1]] > 0)):
                yield from pair


def _is_named_as_outcome(name: str, values: Array, headings: list[Columns]) -> bool:
    chosen = {
        word for pair in headings for heading in filter(None, pair) for word in name_words(heading)
    }
    shared = name_words(name) & (_CLAIM_WORDS | chosen - {"num", "number", "nb", "n"})
    is_like_claims = 0.5 < np.mean(values == 0) < 1 or (
        shared & _MONEY_WORDS and np.ptp(values) > 100
    )
    return bool(shared and not _is_history(name) and is_like_claims)


def _is_history(name: str) -> bool:
    return bool(name_words(name) & _HISTORY_WORDS) or any(map(str.isdigit, name))
