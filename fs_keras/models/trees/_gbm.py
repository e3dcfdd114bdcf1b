"""Gradient-boosted trees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from fs_keras._common import Array, check_choice, check_number, draw_seed
from fs_keras._progress import Advance, progress
from fs_keras._warnings import deferred_warnings
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting import _monotone
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families, Flat
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions, keeping_order
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped, rough_bands
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._fit import fit_linear
from fs_keras.models.pricing._map import without_map
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.trees._forest import Forest
from fs_keras.models.trees._shapley import MOST_DEPTH, tree_values
from fs_keras.models.trees._tree_checks import verify_trees
from fs_keras.portfolio._schema import Feature, Numeric

if TYPE_CHECKING:
    from xgboost import Booster

_OBJECTIVES = {"frequency": "count:poisson", "severity": "reg:gamma", "cost": "reg:tweedie"}
_GAIN_PER_LEAF, _DEPTHS = 150, (2, 8)


@record
@dataclass(frozen=True, eq=False)
class Trees:
    """An XGBoost model, kept in XGBoost's own stable format.

    Attributes:
        limits: Each feature's lowest and highest value in this part's training rows, since XGBoost
            takes a very large value for a missing one. Then what stands in for a missing value if
            they had none, and the code of the missing level in a factor that is read as ranks.
        origins: What is taken off each feature, so that single precision can tell values apart.
    """

    model: Array
    rounds: int
    depth: int
    limits: Array | None = None
    origins: Array | float = 0.0

    @cached_property
    def booster(self) -> "Booster":
        import xgboost

        return xgboost.Booster(model_file=bytearray(self.model))

    def log_mean(self, codes: Array) -> Array:
        if not len(codes):
            return np.zeros(len(codes))
        held = np.ascontiguousarray(self._held(codes), dtype="float32")
        zeros = np.zeros(len(codes), "float32")
        margin = self.booster.inplace_predict(held, predict_type="margin", base_margin=zeros)
        return margin.astype(float)

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        if self.depth > MOST_DEPTH:
            return None
        return tree_values(self.booster, self._held(codes), self._held(background), advance)

    def verify(self, features: list[Feature]) -> None:
        verify_trees(self.model.tobytes(), len(features), self.rounds, self.depth)

    def _held(self, codes: Array) -> Array:
        if self.limits is None:
            return codes
        low, high, fill, missing = self.limits
        is_missing = np.isnan(codes) | (codes == missing)
        return np.where(is_missing, fill, np.clip(codes, low, high)) - self.origins


@estimator("gbm")
@dataclass(kw_only=True, eq=False, repr=False)
class GBM(CurrentAndMap):
    """XGBoost trees for F and S, with native categories and log exposure as an offset.

    The trees minimise the Poisson and the Gamma deviance, which estimate the mean under any family.
    Validation folds choose the number of trees, and that many are then grown on all rows.

    Args:
        n_estimators: The most trees in each part.
        learning_rate: The weight of each tree.
        max_depth: The depth of each tree. "auto" is from 2 to 8, and deeper the more that the
            features explain.
        min_child_weight: XGBoost's least curvature in a leaf: about twice its expected claims in
            frequency, and its claims in severity.
        subsample: The share of rows that each tree sees.
        colsample: The share of features that each tree sees.
        patience: Stop after this many trees without a better validation loss. None grows all.
        severity_loss: "absolute_error" fits the median claim, as Wilson et al. (2024) do. Only
            balancing then lifts the prices to the level of the claims.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(5000)
    >>> model = GBM(random_state=0).fit(book.X, book.y, book.exposure)
    >>> model.n_trees_["frequency"] > 0
    True
    """

    n_estimators: int = 2000
    learning_rate: float = 0.08
    max_depth: int | str = 5
    min_child_weight: float = 50.0
    subsample: float = 0.8
    colsample: float = 0.8
    patience: int | None = 50
    severity_loss: str = "likelihood"
    monotone: Monotone = None

    _fits_amounts_alone: ClassVar[bool] = True

    @property
    def n_trees_(self) -> dict[str, int]:
        """The number of trees in each part. With none, the part is a constant."""
        inner = {name: without_map(part.predictor) for name, part in self._parts.items()}
        return {
            name: sum(getattr(trees, "rounds", 0) for trees in getattr(p, "predictors", [p]))
            for name, p in inner.items()
        }

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        check_number("n_estimators", self.n_estimators, "[0, inf)", whole=True)
        if self.max_depth != "auto":
            check_number("max_depth", self.max_depth, "[1, inf)", whole=True)
        check_number("min_child_weight", self.min_child_weight, "[0, inf)")
        for name in ("learning_rate", "subsample", "colsample"):
            check_number(name, getattr(self, name), "(0, 1]")
        if self.patience is not None:
            check_number("patience", self.patience, "[1, inf)", whole=True)
        check_choice("severity_loss", self.severity_loss, ("likelihood", "absolute_error"))
        is_monotone = any((self.monotone or {}).values())
        if (self.dependent or is_monotone) and self.severity_loss != "likelihood":
            raise ValueError("`dependent=True` and `monotone` need severity_loss='likelihood'.")

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        if self._fits_median(rows):
            trees, forest, _ = self._grow(rows := rows.paid_only(), families, rng)
            return families.complete(rows, trees, level=float(forest.start[0]))
        trees, *_ = self._grow(rows, families, rng)
        return keeping_order(families.complete(rows, trees), directions(self.monotone, rows))

    def _cross_fit(
        self, rows: Rows, families: Families, folds: Folds, rng: np.random.Generator
    ) -> tuple[Predictor, Array]:
        if self._fits_median(rows) or self.patience is None or rows.held is not None:
            return super()._cross_fit(rows, families, folds, rng)
        trees, _, logs = self._grow(folds.rows, folds.families, rng, folds.splits)
        return trees, folds.joined(logs) if logs else np.zeros(folds.size)

    def _fits_median(self, rows: Rows) -> bool:
        return rows.is_severity and self.severity_loss == "absolute_error"

    def _grow(
        self,
        rows: Rows,
        families: Families,
        rng: np.random.Generator,
        splits: list[tuple[Array, Array]] | None = None,
    ) -> tuple[Predictor, Forest, list[Array]]:
        """Return the trees, their data, and their log relativities on the validation folds."""
        fits_median, logs = self._fits_median(rows), list[Array]()
        label = rows.positive_target if rows.is_severity else rows.target
        # The median of the log is the log of the median, and keeps every prediction positive.
        label = np.log(label) - rows.offset if fits_median else label
        start = np.full(len(rows), np.median(label)) if fits_median else _start(rows, families)
        depth = _depth(rows, families) if isinstance(self.max_depth, str) else self.max_depth
        objective = _OBJECTIVES[rows.part]
        settings = {
            "objective": "reg:absoluteerror" if fits_median else objective,
            "eta": self.learning_rate,
            "max_depth": depth,
            "min_child_weight": self.min_child_weight,
            "subsample": self.subsample,
            # XGBoost rounds down, and trees of one feature in two could never find an interaction.
            "colsample_bytree": 1
            if len(rows.features) == 2 and self.colsample > 0.5
            else self.colsample,
            "max_cat_threshold": 16,
            "seed": draw_seed(rng),
        }
        weight = rows.count if rows.is_severity else None
        if rows.part == "cost":
            settings["tweedie_variance_power"] = families.power
            weight = _cost_weights(rows, families, start)
        if signs := directions(self.monotone, rows):
            columns = range(len(rows.features))
            settings["monotone_constraints"] = tuple(signs.get(j, 0) for j in columns)
        ranked = _monotone.as_ranks(rows, signs)
        limits, origins = _limits_and_origins(ranked)
        limits[-1, list(signs)] = [_monotone.missing_code(rows.features[j]) for j in signs]
        ranked = replace(ranked, codes=ranked.codes - origins) if origins.any() else ranked
        forest = Forest(ranked, label, weight, start, settings)
        with progress(f"Growing {rows.part} trees"):
            rounds = self.n_estimators if rows.features and not rows.is_settled else 0
            if self.patience is not None and rounds:
                splits = forest.splits(rng) if splits is None else splits
                rounds, logs = forest.best_rounds(rounds, self.patience, splits)
            settled = rounds, depth, limits, origins
            return Trees(forest.grow(rounds), *settled) if rounds else Flat(), forest, logs


def _depth(rows: Rows, families: Families) -> int:
    """Return the depth that the rows, and the gain of rough one-way effects, can support."""
    claims = RelativeClaims.of(capped(rows), families.power)
    fitted = claims.times(claims.backfit(rough_bands(rows), 3))
    gain = 2 * claims.actual @ np.log(fitted.expected / claims.expected) / fitted.dispersion
    return int(np.clip(round(np.log2(np.clip(gain, 1, len(rows)) / _GAIN_PER_LEAF)), *_DEPTHS))


def _limits_and_origins(rows: Rows) -> tuple[Array, Array]:
    limits = np.tile([[-np.inf], [np.inf], [np.nan], [np.nan]], len(rows.features))
    origins = np.zeros(len(rows.features))
    for j, feature in enumerate(rows.features):
        if isinstance(feature, Numeric) and not (missing := np.isnan(rows.codes[:, j])).all():
            low, first, median, third, high = np.quantile(rows.codes[~missing, j], np.r_[0:5] / 4)
            limits[:3, j] = low, high, np.nan if missing.any() else median
            origins[j] = median if abs(median) > 1000 * max(third - first, 1) else 0
    return limits, origins


def _cost_weights(rows: Rows, families: Families, start: Array) -> Array:
    """Scale the Tweedie weights so that curvature is information, as `min_child_weight` expects."""
    score, curvature, *_ = families.likelihood(rows).information(start, 0)
    return rows.exposure ** (families.power - 1) * 2 * curvature.sum() / max(score @ score, 1e-9)


def _start(rows: Rows, families: Families) -> Array:
    """Return the constant model's log mean, with the GLM's γN if the model is dependent."""
    with deferred_warnings():
        gamma = fit_linear(rows, families).gamma if families.has_gamma(rows) else 0
    offset = rows.known + gamma * rows.count
    return offset + replace(families, frequency="poisson").likelihood(rows).level(offset)
