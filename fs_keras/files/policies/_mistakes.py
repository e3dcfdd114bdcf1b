"""Likely mistakes in naming a file's columns. Each gets one warning, with the flag to settle it."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy import stats

from fs_keras._common import Array, counted
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.policies._features import is_named_as_identifier
from fs_keras.files.tables._cells import clean_text, name_words
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._units import PER_YEAR

_EXPOSURE_NAME = re.compile(
    r"expo|exposition|policy.?years?$|at.?risk|jahreseinheit|^(payroll|hours)$", re.I
)
_CODE_WORDS = {"zone", "region", "area", "territory", "code", "type", "brand", "make", "district"}
_CLAIM_WORDS = {"claim", "clm", "loss", "accident", "event", "idclaim", "sinistre", "schaden"}
_FEWEST_ROWS, _MOST_CODES, _MOST_DAYS = 50, 30, 1000


def warn_of_mistakes(book: Portfolio, reading: Reading, meant: Collection[str]) -> None:
    """Look over what was read. The user has `meant` some features as they are, by naming them."""
    count, exposure = book._claim_counts, book.exposure.to_numpy()
    _warn_of_average_as_amount(book, reading)
    if reading.exposure is not None:
        warn_of_unit(book.exposure, reading.exposure_unit, None if book.target else count)
    columns: dict[str, list[str]] = {}
    for name, column in book.X.drop(columns=[*book._cover_flags, *book.current]).items():
        found = [*_leak(column, count, exposure)]
        if name not in meant:
            if not (reading.exposure or reading.end or book.target == "severity"):
                found += _forgotten_exposure(column, count)
            found += [*_premium(column), *_repeating_key(column), *_codes(column, count, exposure)]
        for suspicion in found[:1]:
            columns.setdefault(suspicion, []).append(name)
    for suspicion, (first, *others) in columns.items():
        also = f" The same goes for {', '.join(others)}." * bool(others)
        warn(
            f"Column '{first}' {suspicion}{also}",
            key=("outcome", first) if "gives away" in suspicion else None,
        )


def warn_of_unit(years: pd.Series, unit: str, count: Array | None = None) -> None:
    """Point out an exposure, already turned into years, that seems to be in another unit."""
    if years.isna().all() or unit not in PER_YEAR:
        return
    top, is_whole = years.quantile(0.95), bool((years.dropna() % 1 == 0).all())
    if unit != "years":
        is_tiny = years.max() <= 1.5 / {"days": 365, "months": 12}[unit]
        likely = "years" if is_tiny and (count is None or count.sum() > years.sum()) else None
    elif (
        is_whole and 300 <= top <= 366 and (count is None or count.sum() < 0.03 * years.sum())
    ) or (count is not None and years.median() > 20 and count.sum() < 0.002 * years.sum()):
        likely = "days" if years.median() < _MOST_DAYS else "no time at all"
    else:
        likely = "months" if top == 12 and years.max() <= 24 else None
    if likely == "no time at all":
        warn(
            f"Column '{years.name}' is read as years, but is far too large for that. Prices are "
            "for one unit of it all the same. Name that unit, as in --exposure-unit payroll."
        )
    elif likely is not None:
        warn(
            f"Column '{years.name}' is read as {unit}, but looks like {likely}. "
            f"If so, set --exposure-unit {likely}. If it is not a time, give its own unit there."
        )


def warn_of_repeated_keys(keys: pd.DataFrame) -> None:
    """Point out rows that share a policy key, and that a split would part."""
    if repeats := int(keys.dropna().duplicated().sum()):
        warn(
            f"The key {', '.join(keys.columns)} comes again in {counted(repeats, 'row')}. To keep "
            f"one policy's rows together in every split, set --group {keys.columns[0]}."
        )


def warn_of_payment_lines(others: pd.DataFrame, policy: Array, amount: Array) -> None:
    """Point out a claim file, read without `claim_id`, whose lines seem to be payments."""
    for name, column in others.items():
        labels = column.map(clean_text)
        pairs = pd.DataFrame({"policy": policy, "label": labels.to_numpy()})[(labels != "").values]
        is_key = is_named_as_identifier(name) and labels.nunique() > len(set(policy)) / 2
        # A label that is the same on all lines of a policy, such as the client, would merge claims.
        if pairs.groupby("policy").label.nunique().max() == 1:
            is_key = is_key and bool(name_words(name) & _CLAIM_WORDS)
        if is_key and (repeats := int(pairs.duplicated().sum())):
            warn(
                f"Each line counts as a claim, but '{name}' comes again for the same policy on "
                f"{counted(repeats, 'line')}. If those are payments, set --claim-id {name}."
            )
            return
    recovered = (amount < 0) & np.isin(policy, policy[amount > 0])
    if recovered.sum() > np.sum(amount < 0) / 2:
        warn(
            f"Policies with other claims have {counted(recovered.sum(), 'negative line')}, worth "
            f"{amount[recovered].sum():,.0f}. If these are recoveries, --claim-id nets them."
        )


def _warn_of_average_as_amount(book: Portfolio, reading: Reading) -> None:
    if reading.amount is None or reading.has_claim_file or book.target:
        return
    count, amount = np.log(book.y[book.y.amount > 0].to_numpy(float)).T
    if np.sum(count > count.min(initial=np.inf)) >= 10:
        line = stats.linregress(count, amount)
        if line.slope < 0.5 and line.slope + 4 * line.stderr < 1:
            warn(
                f"Column '{reading.amount}' does not grow with the number of claims, as a total "
                "would. If it is the cost per claim, name it with --average."
            )


def _leak(column: pd.Series, count: Array, exposure: Array) -> Iterator[str]:
    codes, claimed = pd.factorize(column)[0] + 1, count > 0
    if min(claimed.sum(), (~claimed).sum()) < 3:
        return
    usual = codes == np.bincount(codes[~claimed]).argmax()
    marks_the_rest = usual[~claimed].mean() > 0.97 and usual[claimed].mean() < 0.3
    due = claimed.sum() * exposure[usual].sum() / exposure.sum()
    has_none = usual[~claimed].mean() > 0.3 and due > 15 and claimed[usual].sum() < 0.03 * due
    if marks_the_rest or has_none:
        yield (
            "gives away which policies had a claim. If it is not known when a policy is priced, "
            "leave it out with --exclude."
        )


def _forgotten_exposure(column: pd.Series, count: Array) -> Iterator[str]:
    if column.dtype != float or not column.min() >= 0:
        return
    is_share = column.nunique() > 10 and 0.9 <= column.quantile(0.95) <= 1.01
    rises = is_share and column[count > 0].mean() > 1.05 * column.mean()
    if _EXPOSURE_NAME.search(column.name) or rises:
        yield (
            f"looks like the exposure, but is a feature. Set --exposure {column.name}, or name it "
            "in --features if that is meant."
        )


def _premium(column: pd.Series) -> Iterator[str]:
    if column.dtype == float and name_words(column.name) & {"prem", "premium", "prime", "gwp"}:
        yield (
            "looks like a premium, but is a feature. Name it with --premium or --exclude, or in "
            "--features if that is meant."
        )


def _repeating_key(column: pd.Series) -> Iterator[str]:
    if column.dtype == "category" and column.nunique() > max(len(column) / 2, _FEWEST_ROWS):
        yield (
            f"looks like a key, with {column.nunique():,} levels in {len(column):,} rows. Name it "
            "with --group or --exclude, or in --features if it is a rating factor."
        )


def _codes(column: pd.Series, count: Array, exposure: Array) -> Iterator[str]:
    if column.dtype != float or not 3 <= column.nunique() <= _MOST_CODES or (column % 1).any():
        return
    if name_words(column.name) & _CODE_WORDS or _jumps_about(column, count, exposure):
        yield (
            "is read as a number, but looks like codes. Mark it with --categorical, or name it in "
            "--features if it is a number."
        )


def _jumps_about(column: pd.Series, count: Array, exposure: Array) -> bool:
    """Whether frequencies differ by value far beyond noise, and mostly off any smooth curve."""
    rows = pd.DataFrame({"actual": count, "due": exposure * count.sum() / exposure.sum()})
    by_value = rows.groupby(column.to_numpy()).sum().query("due > 5")
    if len(by_value) < 5:
        return False
    ratio, due = (by_value.actual / by_value.due).to_numpy(), by_value.due.to_numpy()
    curve = np.polynomial.Polynomial.fit(by_value.index, ratio, 2, w=np.sqrt(due))
    off_curve, off_flat = (due @ (ratio - fit) ** 2 for fit in (curve(by_value.index.values), 1))
    dispersion = max(((rows.actual - rows.due) ** 2).sum() / count.sum(), 1)
    noise = dispersion * stats.chi2.isf(1e-4, len(due) - 3)
    return bool(off_curve > max(noise, off_flat / 2, 0.15**2 * due.sum()))
