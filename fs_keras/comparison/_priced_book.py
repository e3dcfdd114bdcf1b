"""One model's prices beside one book's claims."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.comparison._actual_expected import band_experience
from fs_keras.comparison._large_losses import Capping
from fs_keras.models.core._fitted import Priced
from fs_keras.models.fitting._baseline import ActualAndExpected
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._bands import FeatureBands
from fs_keras.portfolio._schema import Feature


@dataclass(frozen=True, eq=False)
class PricedBook:
    """Policies with exposure, and what a model expects of them.

    Attributes:
        price: What the model charges: the cost, or else the count or the claims at their severity.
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
    values: dict[Feature, Array]
    banded: list[tuple[FeatureBands, Array]]

    @classmethod
    def of(cls, fit: Priced, book: Portfolio) -> "PricedBook":
        pricing, held = fit.pricing, fit.logs(book)
        logs = fit.expected_logs(book) if fit.roles.controls else held
        observed = ActualAndExpected.of_book(pricing, logs, book)
        exposure, count = observed.exposure, observed.count
        price = pricing.price(fit.measures[-1], held, exposure)
        price = price * count if fit.target == "severity" else price
        known = [name for name in fit.measures if name in book._measures]
        amount = None if known == ["count"] else book.y.amount.to_numpy()
        capping = Capping(np.inf, 1.0) if amount is None else Capping.of(amount)
        measures = {"count": (count, observed.expected)} if "count" in known else {}
        for name in (name for name in known if name != "count"):
            expected = pricing.price(name, logs, exposure, np.maximum(count, 1))
            measures[name] = (
                capping(np.asarray(amount)),
                expected * (count if name == "severity" else 1),
            )
        banding = {bands.name: bands for bands in (fit.baseline.bands if fit.baseline else [])}
        values = {
            feature: column
            for feature, column in fit.reviewed(fit.frame(book)).items()
            if feature.name in banding or feature.name not in fit.roles.offset_columns
        }
        banded = []
        for feature, column in values.items():
            bands = banding.get(feature.name) or FeatureBands.of(feature, column, exposure)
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
