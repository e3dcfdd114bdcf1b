"""FusedNet."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import check_choice
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import directions, keeping_order
from fs_keras.models.fitting._relative_claims import winsorised
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._effects import axes_in, kept_knots, relativity_tables
from fs_keras.models.fused._fused_settings import FusedSettings
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._frames import require_columns


@estimator("fused")
@dataclass(kw_only=True, eq=False, repr=False)
class FusedNet(FusedSettings):
    """Small networks on ramp-encoded features, pruned by a fused penalty. Our recommended model.

    Each part is log μ = a·networks + b·GLM. The networks' first layer is a
    `fs_keras.nn.RampEncoding`, so they can follow sharp steps and interactions as trees do. The GLM
    has a spline for every feature, and serves weak, smooth effects. Each network minimises its
    loss + c·s·Σᵢ‖Wᵢ‖₂ over the first layer's rows, where s is the standard error of the gradient.

    Unless `large_loss` is given, the few claims that could move the relativities on their own are
    capped while those are fitted. The level of the prices comes from the whole claims.

    Args:
        hidden: The widths of the hidden layers.
        penalty: c: a number, or a dict with one for "frequency" and "severity". With a number, a is
            1 and b is 0. Below about 0.05 the networks overfit, and above 0.4 they lose weak
            effects. "auto" estimates c, a and b on validation folds. If the result is no better
            there than a constant, the part is a constant.
        members: The number of networks whose log predictions are averaged, which steadies prices.
        epochs: "auto" trains for longer the more that the features explain. The learning rate falls
            along a cosine, and the penalty does the work of early stopping.
        batch_size: Rows in a step. "auto" picks from 128 to 1,024 by the length of training.
        subsample: Draw rows in proportion to their claims and exposure, and weight them back. The
            expected gradient is the same, at a fraction of the work.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(20_000)
    >>> model = FusedNet(random_state=0).fit(book.X, book.y["count"], book.exposure)
    >>> by_age = model.relativities("driver_age").relativity
    >>> bool(by_age.iloc[0] > 1.5 > 1 > by_age[45])
    True
    """

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The features that each part uses. With none, the part is a constant."""
        return {
            name: [self._features[j].name for j in sorted({a.column for a in axes_in(p.predictor)})]
            for name, p in self._parts.items()
        }

    @property
    def knots_(self) -> dict[str, dict[str, list[float]]]:
        """For each part and numeric feature, the knots at which the effect bends or ends."""
        return {name: kept_knots(p, self._features) for name, p in self._predictors.items()}

    @property
    def penalty_(self) -> dict[str, float]:
        """Each part's c. Infinity means that the networks are not used."""
        return {name: predictor.penalty for name, predictor in self._predictors.items()}

    @property
    def cross_validation_(self) -> dict[str, pd.DataFrame]:
        """For each part, each c's weights a and b, deviance, and error against the constant.

        The line of `penalty_` combines the networks of all three other values of c.
        """
        return {name: predictor.search for name, predictor in self._predictors.items()}

    @property
    def history_(self) -> dict[str, pd.DataFrame]:
        """For each part, the first network's mean deviance by epoch, with the final π, γ or φ.

        Severities are in units of the mean claim.
        """
        return super().history_

    def relativities(self, feature: str, part: str | None = None) -> pd.DataFrame:
        """Return a feature's effect at each level or knot, with the share of the data there.

        The relativity is exp of the mean log prediction over a sample of training policies that
        are all given that value, scaled so that the portfolio's geometric mean is 1.

        The default `part` is the frequency, or the only one.

        These are averages over interactions, so their product is not the price. For tables that
        are the price, fit a `Tariff`.
        """
        check_choice("part", part := part or next(iter(self._parts)), self._parts)
        names = [feature.name for feature in self._features]
        require_columns([feature], names, "the model")
        if feature in (fitted(self).roles.coordinates or ()):
            raise ValueError(f"'{feature}' is a coordinate. Draw the map with plots.territory.")
        return self._predictors[part].relativities[names.index(feature)].copy()

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        some = winsorised(rows, families.power)
        predictor, _ = self._fit_tables(some, families, folds := Folds.of(some, families, rng), rng)
        part = folds.complete(rows, families, predictor, self.balance)
        part = keeping_order(part, directions(self.monotone, rows))
        whole = part if rows.prior is None else self._with_prior(part, rows.prior)
        tables = relativity_tables(whole.predictor, rows.without_held(), rng)
        held = vars(part.family) | ({"gamma": part.gamma} if families.has_gamma(rows) else {})
        history = predictor.history.assign(**held) if len(predictor.history) else pd.DataFrame()
        return replace(part, predictor=replace(predictor, relativities=tables, history=history))
