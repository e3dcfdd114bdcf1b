"""Does a model still hold? Actual over expected, and the parts of its score."""

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from fs_keras._common import Array
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._priced_book import PricedBook
from fs_keras.metrics._errors import COST_POWER, average_claims, unit_deviance


def experience(priced: PricedBook, band: Array, labels: list[str]) -> pd.DataFrame:
    """Return actual over expected, with a 95% interval, for each measure and band."""
    seen, count = priced.observed, priced.observed.count
    tables = {}
    for name, (actual, expected) in priced.measures.items():
        others = {"exposure": seen.exposure, "claims": count}
        others["uncapped"] = count if name == "count" else priced.loss
        table = band_experience(band, labels, actual, expected, others, seen.group)
        if name != "count":
            # Capping steadies the bands' shares, but the book's level is as noisy as ever.
            table[["low", "high"]] = _with_level_noise(table, priced)
        due = table.expected.where(table.expected > 0)
        tables[name] = table.assign(
            actual_over_expected=table.actual / due,
            ratio_low=table.low / due,
            ratio_high=table.high / due,
        )
    return pd.concat(tables, names=["measure"])


def score_parts(priced: PricedBook) -> pd.DataFrame:
    """Split the mean deviance into uncertainty - discrimination + miscalibration.

    The recalibrated price is the isotonic regression of the outcome on the model's price.
    """
    years = priced.observed.exposure
    powers, rows = {"count": 1.0, "cost": COST_POWER}, {}
    powers |= {"severity": 2.0} if len(priced.measures) == 1 else {}
    for name, (actual, expected) in priced.measures.items():
        if (power := powers.get(name)) is None or not actual.any():
            continue
        rate = average_claims(actual, years) if name == "severity" else actual / years
        price = expected / years
        best = IsotonicRegression().fit_transform(price, rate, sample_weight=years)
        flat = np.full(len(rate), actual.sum() / years.sum())
        score, recalibrated, uncertainty = (
            np.average(unit_deviance(rate, np.maximum(mean, 1e-100), power), weights=years)
            for mean in (price, best, flat)
        )
        rows[name] = {
            "score": score,
            "miscalibration": score - recalibrated,
            "discrimination": uncertainty - recalibrated,
            "uncertainty": uncertainty,
        }
    return pd.DataFrame(rows).T.rename_axis("measure")


def _with_level_noise(table: pd.DataFrame, priced: PricedBook) -> pd.DataFrame:
    totals, ends = (table, *priced.whole_book), {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for end, sign in (("low", -1), ("high", 1)):
            in_band, steady, full = (np.log(t[end] / t.actual) ** 2 for t in totals)
            widened = table.actual * np.exp(sign * np.sqrt(in_band + max(full - steady, 0)))
            ends[end] = widened.fillna(table[end])
    return pd.DataFrame(ends)
