"""Is a new price better than the one in force?"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._priced_book import PricedBook
from fs_keras.metrics import gini
from fs_keras.metrics._gini import equal_bands
from fs_keras.portfolio._bands import distinct_labels, numbered

_CLAIMS_IN_A_BAND = 100


def loss_ratios(priced: PricedBook, new: Array, current: Array) -> pd.DataFrame:
    """Sort the policies by new over current price, into bands of about equal current premium."""
    bins = int(np.clip(priced.observed.count.sum() // _CLAIMS_IN_A_BAND, 3, 10))
    band = np.unique(equal_bands(new / current, current, bins), return_inverse=True)[1]
    changes = np.bincount(band, new) / np.bincount(band, current) - 1
    others = {"exposure": priced.observed.exposure, "current": current, "new": new}
    labels = numbered(distinct_labels(changes.round(6), lambda change, n: f"{change:+.{n}%}"))
    expected = new * priced.loss.sum() / new.sum()
    others["uncapped"] = priced.loss
    table = band_experience(band, labels, priced.capped, expected, others, priced.observed.group)
    return table.rename_axis("change").assign(
        loss_ratio=table.actual / table.current,
        loss_ratio_low=table.low / table.current,
        loss_ratio_high=table.high / table.current,
        loss_ratio_uncapped=table.uncapped / table.current,
        new_loss_ratio=table.actual / table.new,
    )


def gini_table(priced: PricedBook, rivals: Mapping[str, Array]) -> pd.DataFrame:
    """Let the model challenge each rival, and each rival the model."""
    rows = {}
    for name, price in rivals.items():
        pairs = {("model", name): (priced.price, price), (name, "model"): (price, priced.price)}
        for key, prices in pairs.items():
            result = gini(priced.capped, *prices, groups=priced.observed.group)
            rows[key] = {
                "gini": result.index,
                "standard_error": result.standard_error,
                "low": result.index - 1.96 * result.standard_error,
                "high": result.index + 1.96 * result.standard_error,
                "uncapped": gini(priced.loss, *prices).index,
            }
    return pd.DataFrame(rows).T.rename_axis(["challenger", "in_force"])
