"""Today's prices: a premium is for a row's exposure, and a current price is for a year."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array
from fs_keras._warnings import warn

ANNUAL = "annual "


def annual_name(premium: pd.Series, exposure: ArrayLike | None) -> str:
    """Name the premium for a year. It keeps its own name only if every row is a year."""
    is_annual = exposure is None or np.all(np.equal(exposure, 1))
    return ANNUAL * (not is_annual) + str(premium.name)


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


def warn_of_earned_prices(name: str, log_prices: Array, exposure: Array) -> None:
    """Point out current prices that are for each row's exposure, and not for a year."""
    size = np.log(exposure) - np.log(exposure).mean()
    slope = size @ log_prices / max(size @ size, 1e-9)
    if size.std() > 0.05 and slope > 0.5:
        warn(
            f"Column '{name}' rises with the exposure, but `current` must be an annual "
            "price. Divide it by the exposure, or name it as the `premium` too."
        )
