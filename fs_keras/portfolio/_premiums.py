"""Today's prices: a premium is for a row's exposure, and a current price is for a year."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, describe_rows
from fs_keras._warnings import warn

ANNUAL = "annual "
_WILD = 30


def annual_name(premium: pd.Series, exposure: ArrayLike | None) -> str:
    """Name the premium for a year. It keeps its own name only if no exposure is stated."""
    return ANNUAL * (exposure is not None) + str(premium.name)


def with_annual_premium(
    frame: pd.DataFrame, names: Iterable[str], premium: pd.Series | None, exposure: ArrayLike | None
) -> pd.DataFrame:
    """Add those of the named columns that are the premium over the exposure."""
    for name in names:
        if (
            name not in frame
            and premium is not None
            and premium.name in (name, name.removeprefix(ANNUAL))
        ):
            years = np.where(exposure, exposure, np.nan) if exposure is not None else 1
            frame = frame.assign(**{name: premium.to_numpy() / years})
    return frame


def warn_of_odd_prices(name: str, log_prices: Array, exposure: Array, labels: pd.Index) -> None:
    """Point out current prices that are placeholders, or are for each row's exposure."""
    low, high = np.quantile(log_prices, [0.02, 0.98]) + np.log(_WILD) * np.array([-1, 1])
    if (is_wild := (log_prices < low) | (log_prices > high)).any():
        warn(
            f"Column '{name}' is far from all other prices in {describe_rows(is_wild, labels)}, "
            f"such as {np.exp(log_prices[is_wild][0]):,.6g}. Such rows can move every price. If "
            "they are placeholders, correct or drop them."
        )
    size = np.log(exposure) - np.log(exposure).mean()
    slope = size @ log_prices / max(size @ size, 1e-9)
    if size.std() > 0.05 and slope > 0.5:
        warn(
            f"Column '{name}' rises with the exposure, but `current` must be an annual "
            "price. Divide it by the exposure, or name it as the `premium` too."
        )
