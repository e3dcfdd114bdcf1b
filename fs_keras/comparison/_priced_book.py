"""One model's prices beside one book's claims."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._large_losses import Capping
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.fitting._baseline import ActualAndExpected
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import FeatureBands
from fs_keras.portfolio._portfolio import group_codes


@dataclass(frozen=True, eq=False)
class PricedBook:
    """Policies with exposure, and what a model expects of them.

    Attributes:
        price: What the model charges: the cost, or the count where it knows no costs.
        loss: The amount, or the count where the book or the model has none.
        measures: The actual, with large claims capped, and the expected. The expected takes each
            control at the policy's own value, as training did, and severity given the count.
        values: Each feature's encoded values as the book has them, with none imputed or clipped.
        banded: Each feature's bands, with each policy's place in them.
    """

    book: Portfolio
    observed: ActualAndExpected
    price: Array
    loss: Array
    capping: Capping
    measures: dict[str, tuple[Array, Array]]
    values: dict[str, Array]
    banded: list[tuple[FeatureBands, Array]]

    @classmethod
    def of(cls, fit: Fitted, book: Portfolio) -> "PricedBook":
        exposure, count = book.exposure.to_numpy(), book.y["count"].to_numpy(float)
        logs = fit.pricing.log_means(fit.encode(book))
        price = fit.pricing.price(fit.measures[-1], logs, exposure)
        logs = fit.expected_logs(book) if fit.roles.controls else logs
        amount = book.y.amount.to_numpy() if "amount" in book.y and "cost" in fit.measures else None
        group = group_codes(book.group, len(book))
        observed = ActualAndExpected.of(fit.pricing, logs, exposure, count, amount, group)
        capping = Capping(np.inf, 1.0) if amount is None else Capping.of(amount)
        measures = {"count": (count, observed.expected)}
        if amount is not None:
            given = count * fit.pricing.price("severity", logs, exposure, np.maximum(count, 1))
            measures["severity"] = capping(amount), given
            measures["cost"] = capping(amount), fit.pricing.price("cost", logs, exposure)
        known = {bands.name: bands for bands in (fit.baseline.bands if fit.baseline else [])}
        features = [
            f for f in fit.features if f.name in known or f.name not in fit.roles.offset_columns
        ]
        values, banded = {f.name: f.encode(fit.frame(book)[f.name]) for f in features}, []
        for feature, column in zip(features, values.values(), strict=True):
            bands = known.get(feature.name) or FeatureBands.of(feature, column, exposure)
            banded.append((bands.holding(column), bands.place(column)))
        loss = count if amount is None else amount
        return cls(book, observed, price, loss, capping, measures, values, banded)

    @cached_property
    def capped(self) -> Array:
        """The loss with large claims capped and loaded back."""
        return self.capping(self.loss)

    @cached_property
    def whole_book(self) -> list[pd.Series]:
        """The experience of all policies as one band: capped, and then uncapped."""
        band, group = np.zeros(len(self.loss), int), self.observed.group
        return [
            band_experience(band, [""], loss, self.price, {}, group).iloc[0]
            for loss in (self.capped, self.loss)
        ]


def by_feature(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack one table for each feature."""
    return pd.concat(tables, names=["feature"]) if tables else pd.DataFrame()
