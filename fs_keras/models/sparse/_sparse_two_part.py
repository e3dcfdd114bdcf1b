"""The sparse deep two-part model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.preprocessing import scale

from fs_keras._common import Array, check_choice, check_number
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._fit import fit_linear
from fs_keras.models.linear._linear import Linear
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.neural._network import Network
from fs_keras.models.neural._neural import initial_weights, part_penalty
from fs_keras.models.neural._scaling import Scaling
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction, black_box
from fs_keras.models.saving._verification import require
from fs_keras.models.sparse._penalty_path import PenaltyPath, Selection, penalty_grid
from fs_keras.portfolio._frames import column_names
from fs_keras.portfolio._schema import Feature

COUNT_INPUT = "claim count"
# A long memory of the gradient steadies the zeros. A short one of its size suits large counts,
# whose gradients shrink a hundredfold in the first steps.
_ADAM: dict[str, Any] = {"beta_1": 0.95, "beta_2": 0.98}


@record
@dataclass(frozen=True, eq=False)
class Selected:
    """A predictor refitted on the selected variables.

    Attributes:
        kept: The positions of the selected features. A linear predictor reads only these.
        highest_count: Above 0, the count is a network input, and the output has a column for each
            count up to this one.
    """

    predictor: Network | Linear
    selection: Selection
    kept: list[int]
    highest_count: int = 0

    @property
    def history(self) -> pd.DataFrame:
        return getattr(self.predictor, "history", pd.DataFrame())

    def log_mean(self, codes: Array) -> Array:
        if not isinstance(self.predictor, Network):
            return self.predictor.log_mean(codes[:, self.kept])
        if not self.highest_count:
            return self.predictor.log_mean(codes)
        counts = range(1, self.highest_count + 1)
        return np.column_stack([self.predictor.log_mean(codes, count=n) for n in counts])

    def verify(self, features: list[Feature]) -> None:
        is_network = isinstance(self.predictor, Network)
        self.predictor.verify(features if is_network else [features[j] for j in self.kept])
        require(0 <= self.highest_count < 10**6, "its highest count is impossible")

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        if not isinstance(self.predictor, Network):
            kept = [codes[:, j : j + 1] for j in self.kept]
            return self.predictor.graph(g, g.join(kept or [codes]))
        if not (highest := self.highest_count):
            return self.predictor.graph(g, codes)
        counts = g.ops.reshape(g.zeros(codes) + g.floats(range(1, highest + 1)), (-1, 1))
        outputs = self.predictor.graph(g, g.ops.repeat(codes, highest, axis=0), count=counts)
        return g.ops.reshape(outputs, (-1, highest))

    def value_function(self, example: Array) -> ValueFunction:
        if self.highest_count or not isinstance(self.predictor, Network):
            return black_box(self.log_mean)
        inner = self.predictor.value_function(example)
        is_kept = np.isin(range(example.shape[1]), self.kept)
        return ValueFunction(lambda codes: inner.terms(np.where(is_kept, codes, 0)), inner.head)


@estimator("sparse")
@dataclass(kw_only=True, eq=False, repr=False)
class SparseTwoPart(EarlyStoppingModel):
    """Shi and Shi's (2024) deep GLMs, which select variables by a group lasso on the first layer.

    Each part minimises its mean loss + λ Σⱼ ((1 - α)‖Wⱼ‖₂ + α‖Wⱼ‖₁), where Wⱼ is the weights that
    leave variable j. It is then refitted without a penalty on the variables that are left.

    Args:
        epochs: The most epochs of each part's refit.
        hidden: The widths of the hidden layers. With none, the refit is the GLM.
        activation: The hidden layers' activation.
        penalty: λ: a number, or a dict with one for "frequency" and "severity". "auto" chooses by
            cross-validation and the one-standard-error rule. 0 is the deep model, unselected.
        l1_ratio: α.
        folds: The number of cross-validation folds.
        relax: Cross-validate each penalty's variables after a refit, as the final model has them.
            False scores the penalised fits, as the paper does; their bias lets more noise in.
        rule: Whose standard error that rule uses: "paired", that of the difference from the best
            penalty, or the paper's "level", that of the deviance, which drops more.
        lowest_penalty: Extends the path down to this penalty. The path always reaches a little
            under the penalty that noise survives.
        path_length: The number of penalties between the smallest and the one that drops all.
        linear: Features that enter linearly beside the network, and are never dropped.
        count_effect: With `dependent=True`, "linear" adds γN to the log severity, and "network"
            makes the count an input that can be dropped. Moments are then sums over counts.
        dispersion: Estimate φ by "likelihood", or from "pearson" residuals.
        embed_above: Factors with more levels get an embedding, and the others are one-hot.
        embedding_size: The width of each embedding.

    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(2000, 4))
    >>> model = SparseTwoPart(hidden=(3,), random_state=0).fit(X, rng.poisson(np.exp(3 * X[:, 1])))
    >>> model.selected_features_
    {'frequency': ['x1']}
    """

    dependent: bool = True
    learning_rate: float = 0.02
    weight_decay: float = 0.0
    outlier_cap: float | None = None
    hidden: Sequence[int] = (32,)
    activation: str = "elu"
    penalty: float | str | Mapping[str, float | str] = "auto"
    l1_ratio: float = 0.0
    folds: int = 5
    relax: bool = True
    rule: str = "paired"
    path_length: int = 16
    lowest_penalty: float | None = None
    linear: Sequence[str | int] = ()
    count_effect: str = "linear"
    dispersion: str = "likelihood"
    embed_above: int = 40
    embedding_size: int = 2

    _can_be_base: ClassVar[bool] = False

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The variables that each part kept. The count as an input is called "claim count"."""
        return self._selections("selected")

    @property
    def penalty_(self) -> dict[str, float]:
        """Each part's λ."""
        return self._selections("penalty")

    @property
    def path_(self) -> dict[str, pd.DataFrame]:
        """For each part, ‖Wⱼ‖₂ of every variable at every penalty."""
        return self._selections("norms")

    @property
    def weight_path_(self) -> dict[str, pd.DataFrame]:
        """For each part, every first-layer weight at every penalty, with its variable's name.

        A variable's columns run through the hidden units for its first input or level, and so on.
        """
        return self._selections("weights")

    @property
    def cross_validation_(self) -> dict[str, pd.DataFrame]:
        """For each part, the held-out deviance and its standard error at every penalty."""
        return self._selections("curve")

    def _selections(self, field: str) -> dict[str, Any]:
        return {name: getattr(p.selection, field) for name, p in self._predictors.items()}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("count_effect", self.count_effect, ("linear", "network"))
        check_choice("dispersion", self.dispersion, ("likelihood", "pearson"))
        if self.warm_start:
            raise ValueError("A SparseTwoPart selects its variables afresh. Set warm_start=False.")
        check_choice("rule", self.rule, ("paired", "level"))
        check_number("folds", self.folds, "[2, inf)", whole=True)
        check_number("path_length", self.path_length, "[2, inf)", whole=True)
        if self.lowest_penalty is not None:
            check_number("lowest_penalty", self.lowest_penalty, "(0, inf)")
        check_number("embedding_size", self.embedding_size, "[1, inf)", whole=True)

    def _warn_of_idle_settings(self, has_amounts: bool, target: str | None) -> None:
        super()._warn_of_idle_settings(has_amounts, target)
        parts = ("frequency", "severity")[: 1 + has_amounts]
        if self.lowest_penalty and all(part_penalty(self.penalty, p) is not None for p in parts):
            warn('`lowest_penalty` has no effect without penalty="auto".', SettingWarning)

    def _families(self, count: Array) -> Families:
        has_gamma = self.dependent and self.count_effect == "linear"
        return replace(super()._families(count), dependent=has_gamma)

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        names = [feature.name for feature in rows.features]
        linear = column_names(self.linear, list(rows.source))
        method = self.scaling if self.hidden else "standard"
        scaling = Scaling.fit(rows.features, rows.without_held().codes, method, linear)
        owners = [names[owner] for owner in scaling.owners]
        shared = "hidden activation l1_ratio count_effect embed_above embedding_size"
        blueprint = self._blueprint(
            "build_sparse_two_part",
            rows,
            replace(families, dependent=self.dependent),
            features=scaling.levels,
            penalty=1.0,
            linear=[column for column, name in enumerate(owners) if name in linear],
            **{name: getattr(self, name) for name in shared.split()},
        )
        groups = blueprint.compiled.model.get_layer("selection").kernel_regularizer.groups
        inputs, constant = scaling.apply(rows.codes), families.constant(rows)
        size, target = self._capped_outliers(rows, families).network_data
        trainer = self._trainer(blueprint, rows, [inputs, size], target)
        path = PenaltyPath(
            trainer,
            self._schedule(rows, smallest=512, largest=2048, anneal=True, **_ADAM),
            initial_weights(blueprint, [(rows, constant)], rng),
            [[*owners, COUNT_INPUT][group] for group in groups],
        )

        penalty = part_penalty(self.penalty, rows.part)
        if penalty is None:
            candidates = list(zip(inputs.T, scaling.levels, strict=True))
            if COUNT_INPUT in path.variables:
                candidates.append((scale(np.log(rows.count)), 0))
            grid = penalty_grid(
                rows, candidates, constant, families, self.path_length, self.lowest_penalty
            )
            selection = path.cross_validate(
                grid, rows, families, self.folds, self.relax, self.rule == "paired", rng
            )
        elif penalty > 0:
            selection = path.select(penalty, rows.training, rng)
        else:
            selection = Selection(0.0, path.variables, pd.DataFrame(), pd.DataFrame())
        kept = [name for name in (*names, COUNT_INPUT) if name in (*selection.selected, *linear)]
        selection = replace(selection, selected=kept)

        columns = [j for j, name in enumerate(names) if name in kept]
        if not self.hidden and COUNT_INPUT not in kept:
            return self._refit_linear(rows, families, selection, columns)
        starts = [path.start]
        for _ in range(self.members - 1):
            starts.append(initial_weights(blueprint, [(rows, constant)], rng))
        # Train afresh in the same compiled loop, with the dropped variables held at zero.
        starts, prohibitive = path.keeping_only(kept, starts)
        refit = {"batch_size": path.schedule.batch_size, "penalty": prohibitive, **_ADAM}
        training, validation = self._split(rows, rng)
        split = trainer.repeated(training), validation
        members, history = self._train_members(
            blueprint, trainer, rows, starts, split, rng, constrained=False, **refit
        )
        network = Network.of(blueprint, scaling, members, history)
        # The dispersion is no parameter of the mean.
        parameters = int(sum(map(np.count_nonzero, members[0].trainable))) - 1
        highest = int(rows.count.max()) if COUNT_INPUT in kept else 0
        predictor = Selected(network, selection, columns, highest)
        return self._complete(rows, families, predictor, parameters)

    def _refit_linear(
        self, rows: Rows, families: Families, selection: Selection, columns: list[int]
    ) -> Part:
        glm = fit_linear(rows.without_held().with_columns(columns), families, is_reported=True)
        parameters = int(glm.predictor.terms.standard_error.count())
        predictor = Selected(glm.predictor, selection, columns)
        part = self._complete(rows, families, predictor, parameters)
        return replace(part, gamma_standard_error=glm.gamma_standard_error)

    def _complete(
        self, rows: Rows, families: Families, predictor: Selected, parameters: int
    ) -> Part:
        if self.dispersion == "likelihood" or rows.is_frequency:
            return families.complete(rows, predictor)
        if parameters >= len(rows):
            raise ValueError(
                f"Pearson's dispersion needs more policies with claims ({len(rows)}) than weights "
                f"({parameters}). Use a smaller network, or dispersion='likelihood'."
            )
        return families.complete(rows, predictor, pearson_parameters=parameters)
