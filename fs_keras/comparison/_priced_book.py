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
        price: The expected cost, or the expected count where the model knows no costs.
        loss: The amount, or the count where the book or the model has none.
        mean_claim: The expected cost of a claim, given the policy's count. None without amounts.
        banded: Each feature's bands, with each policy's place in them.
    """

    book: Portfolio
    observed: ActualAndExpected
    price: Array
    loss: Array
    capping: Capping
    mean_claim: Array | None
    banded: list[tuple[FeatureBands, Array]]

    @classmethod
    def of(cls, fit: Fitted, book: Portfolio) -> "PricedBook":
        """Price the book."""
        codes, exposure = fit.encode(book.X), book.exposure.to_numpy()
        count, price = book.y["count"].to_numpy(float), fit.count(codes, exposure)
        expected, loss, capping, mean = price, count, Capping(np.inf, 1.0), None
        paid, ratio = np.zeros(0, np.intp), np.zeros(0)
        if fit.severity is not None:
            price = (cost := fit.total_cost(codes, exposure)).mean()
            if "amount" in book.y:
                loss, mean = book.y.amount.to_numpy(), cost.severity(np.maximum(count, 1))
                paid, capping = np.flatnonzero(loss > 0), Capping.of(loss)
                ratio = loss[paid] / count[paid] / mean[paid]
        observed = ActualAndExpected(
            exposure, count, expected, paid, ratio, group_codes(book.group, len(book))
        )
        known = {own.name: own for own in (fit.baseline.bands if fit.baseline else [])}
        banded = []
        for feature, column in zip(fit.features, codes.T, strict=True):
            if feature.name != fit.roles.fixed:
                bands = known.get(feature.name) or FeatureBands.of(feature, column, exposure)
                banded.append((bands, bands.place(column)))
        return cls(book, observed, price, loss, capping, mean, banded)

    @cached_property
    def capped(self) -> Array:
        """The loss with large claims capped and loaded back."""
        return self.capping(self.loss)

    @cached_property
    def whole_book(self) -> list[pd.Series]:
        """The experience of all policies as one band: capped, and then uncapped."""
        band, group = np.zeros(len(self.loss), int), self.observed.group
        return [
            band_experience(band, [""], own, self.price, {}, group).iloc[0]
            for own in (self.capped, self.loss)
        ]


def by_feature(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack one table for each feature."""
    return pd.concat(tables, names=["feature"]) if tables else pd.DataFrame()
