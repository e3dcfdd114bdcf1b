"""Which policies each fit is scored on."""

from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array, check_choice, check_number
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._periods import period_codes
from fs_keras.portfolio._portfolio import holdout_mask, shuffled_places


@dataclass(frozen=True, eq=False)
class Split:
    """Each row's fold, or -1 if never scored. Going forward, a fit sees earlier folds only."""

    fold_of_row: Array
    description: str
    is_forward: bool = False

    @property
    def folds(self) -> int:
        return int(self.fold_of_row.max()) + 1

    def parts(self, portfolio: Portfolio, fold: int) -> tuple[Portfolio, Array]:
        """Return a fold's training policies, and the positions of those that it scores."""
        seen = self.fold_of_row < fold if self.is_forward else self.fold_of_row != fold
        return portfolio.take(seen), np.flatnonzero(self.fold_of_row == fold)


def choose_split(
    portfolio: Portfolio, folds: int | None, test_size: float | None, test: str | None, seed: int
) -> Split:
    check_choice("test", test, (None, "latest", "rolling"))
    given = {"folds": folds, "test_size": test_size, "test": test}
    if len(named := [name for name, value in given.items() if value is not None]) > 1:
        raise ValueError(f"Give `{named[0]}` or `{named[1]}`, not both.")
    if test is not None:
        return _by_period(portfolio, test == "rolling")
    whole = "" if portfolio.group is None else f", with each {portfolio.group.name} kept together"
    if folds is not None:
        place = shuffled_places(portfolio, seed)
        check_number("folds", folds, f"[2, {place.max(initial=0) + 1}]", whole=True)
        return Split((place % folds).astype(np.int32), f"{folds}-fold cross-validation{whole}")
    held_out = holdout_mask(portfolio, test_size, seed)
    if held_out.all() or not held_out.any():
        raise ValueError(f"{len(portfolio)} policies are too few to split{whole}.")
    kind, whole = ("the standard", "") if held_out is portfolio.test_rows else ("a random", whole)
    description = f"{kind} test set of {held_out.sum():,} policies{whole}"
    return Split(held_out.astype(np.int32) - 1, description)


def _by_period(portfolio: Portfolio, is_rolling: bool) -> Split:
    if portfolio.period is None:
        raise ValueError("To test on later periods, give the portfolio a `period`.")
    codes, labels = period_codes(portfolio.period)
    if len(labels) < 2:
        raise ValueError(f"There is only the period {labels[0]}, so none is later.")
    first = 1 if is_rolling else len(labels) - 1
    rolling = f"each period from {labels[1]} to {labels[-1]}, after a fit on those before it"
    description = rolling if is_rolling else f"the latest period, {labels[-1]}"
    return Split(np.maximum(codes - first, -1).astype(np.int32), description, is_forward=True)
