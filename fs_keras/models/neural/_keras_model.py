"""An estimator around the user's own Keras network."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pickle import PicklingError
from typing import TYPE_CHECKING, Any, ClassVar

import cloudpickle
import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice, listed
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import NETWORKS, estimator
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._settings import check_component_keys
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.neural._network import USER_BUILDER, Blueprint
from fs_keras.models.neural._neural import for_part
from fs_keras.models.neural._plain_layers import unlisted
from fs_keras.models.neural._scaling import Scaling
from fs_keras.models.neural._user_blueprint import (
    Layers,
    NetworkFunction,
    OwnBlueprint,
    _Pickled,
    agree,
)
from fs_keras.models.neural._user_blueprint import _unpickled as _unpickled  # in older pickles
from fs_keras.models.pricing._graphs import Tensor
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL

if TYPE_CHECKING:
    from fs_keras.nn.training._compiled import Weights
    from fs_keras.nn.training._fast_loop import Trainer

_PUBLISHED = ("local_glm_net", "credibility_transformer", "pairwise_interaction_net")


@estimator()
@dataclass(kw_only=True, eq=False, repr=False)
class KerasModel(EarlyStoppingModel):
    """Your own network for F and S in λ = exposure·exp F(x) and μ = exp(S(x) + γN).

    The estimator supplies the encoding, exposure, families, π, γ and φ, early stopping and
    balancing. Frozen layers, stated initializers and loaded weights are kept. A last linear `Dense`
    layer that has none of these starts at zero, so that training starts from the constant model.

    Args:
        network: A function from the encoded features, as one tensor of standardised numbers,
            one-hot levels and embeddings, to one log-scale number for each row. It must make new
            layers at each call. If it needs a second argument, that is an `nn.FeatureLayout`.
            "local_glm_net", "credibility_transformer" and "pairwise_interaction_net" stand for the
            functions in `nn`. A dict gives "frequency" and "severity" a function each.

    >>> from keras.layers import Dense
    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> model = KerasModel(lambda x: Dense(1)(Dense(12, "tanh")(x)), epochs=3)
    >>> model.fit(book.X, book.y["count"], book.exposure).predict(book.X).shape
    (2000,)
    """

    network: NetworkFunction | str | Mapping[str, NetworkFunction | str] | None = field(
        default=None, kw_only=False
    )

    _fits_amounts_alone: ClassVar[bool] = True

    def layer_output(
        self, X: Policies, name: str, part: str | None = None, member: int | None = None
    ) -> pd.DataFrame:
        """Return the output of one of your layers, with a row for each policy.

        An output that is as wide as the encoded features has their names as its columns.

        Args:
            X: The policies.
            name: The layer's name, such as "coefficients" in `nn.local_glm_net`.
            part: "frequency" or "severity". The default is the first, or the only one.
            member: Which member, from 0. The default is the average of all.
        """
        check_choice("part", part := part or next(iter(self._parts)), self._parts)
        fit, network = fitted(self), self._predictors[part]
        check_choice("member", member, (None, *(members := range(len(network.members)))))
        codes = fit.roles.widened(fit.encode(X), self._features)
        chosen = members if member is None else [member]
        output = np.mean([network.layer_output(codes, name, m) for m in chosen], axis=0)
        frame = pd.DataFrame(output.reshape(len(codes), -1), fit.frame(X).index)
        labels = _column_labels(self._features, network.scaling)
        return frame.set_axis(labels, axis=1) if output.shape[1:] == (len(labels),) else frame

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"network": _Pickled(self.network)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"network": state["network"].function})

    def _saved_parameters(self) -> dict[str, object]:
        imported = sys.modules.get("fs_keras.nn")
        for name in _PUBLISHED:
            if self.network == name or self.network is getattr(imported, name, name):
                return super()._saved_parameters() | {"network": name}
        if not self.__sklearn_is_fitted__():
            return super()._saved_parameters() | {"network": None}  # a teacher, or a base
        networks = {name: network.blueprint.network for name, network in self._predictors.items()}
        return super()._saved_parameters() | {"network": networks}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        by_part = self.network if isinstance(self.network, Mapping) else {"frequency": self.network}
        check_component_keys("network", by_part)
        for function in by_part.values():
            if isinstance(function, str):
                check_choice("network", function, _PUBLISHED)
            elif function is not None and (not callable(function) or hasattr(function, "weights")):
                raise ValueError(
                    "`network` must be a function that makes new layers, such as "
                    f"lambda x: Dense(1)(x), but is {function!r}."
                )

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        return families.complete(rows, self._fit_network(USER_BUILDER, rows, families, rng))

    def _as_written(
        self, builder: str, rows: Rows, families: Families, scaling: Scaling, **arguments: Any
    ) -> Blueprint:
        from fs_keras import nn

        if (function := for_part(self.network, rows.part)) is None:
            raise ValueError(f"`network` has no function for {rows.part}.")
        function = getattr(nn, function) if isinstance(function, str) else function
        if _needs_layout(function):
            names = [rows.features[owner].name for owner in scaling.owners]
            function = partial(_with_layout, function, nn.FeatureLayout.of(scaling.levels, names))
        plain = super()._as_written(builder, rows, families, scaling)
        return OwnBlueprint(plain.builder, plain.arguments, plain.position, _Pickled(function))

    def _as_kept(self, blueprint: Any) -> Blueprint:
        """Keep the layers' configuration if it rebuilds the same network, and else the function."""
        from fs_keras.nn.builders._user_network import fingerprint, layers_of

        first, second = blueprint.build(seed=0), blueprint.build(seed=0)
        if set(map(id, first.trainable_weights)) & set(map(id, second.trainable_weights)):
            raise ValueError(
                "`network` must make its trainable layers inside the function, anew at each call. "
                "To start from a trained model, copy it there with keras.models.clone_model and "
                "set_weights."
            )
        numbers, function, content = fingerprint(first), blueprint.network.function, None
        try:
            if not (names := unlisted(layers := layers_of(first))):
                plain = replace(blueprint, network=Layers(layers))
                if agree(numbers, fingerprint(plain.compiled.model)):
                    return plain
        except (TypeError, ValueError, NotImplementedError):
            names = []
        with suppress(TypeError, PicklingError):  # which pickling the model will then report
            content = cloudpickle.dumps(function)
        obstacle = listed(names) if names else "a layer that its configuration does not rebuild"
        is_repeatable = agree(numbers, fingerprint(second))
        kept = _Pickled(function, obstacle, numbers if is_repeatable else None, content)
        return replace(blueprint, network=kept)

    def _trainer(
        self, blueprint: Blueprint, rows: Rows, inputs: list[Array], target: Array
    ) -> "Trainer":
        from fs_keras.nn.training._keras_loop import KerasTrainer, as_matrices
        from fs_keras.nn.training._obstacles import EXAMPLE_ROWS, fast_loop_obstacle

        trainer = super()._trainer(blueprint, rows, inputs, target)
        *x, y = as_matrices([v[np.arange(EXAMPLE_ROWS) % len(v)] for v in (*inputs, target)])
        if fast_loop_obstacle(blueprint.compiled.model, x, y) is None:
            return trainer
        return KerasTrainer(trainer, partial(blueprint.build, seed=0))

    def _finished(self, blueprint: Blueprint, weights: "Weights") -> "Weights":
        from fs_keras.nn.training._compiled import constrained

        # The starting weights, or an average over steps, may lie outside a constraint.
        return constrained(blueprint.compiled.model, weights)


NETWORKS.update({name.replace("_", "-"): partial(KerasModel, name) for name in _PUBLISHED})


def _needs_layout(function: NetworkFunction) -> bool:
    try:
        (signature := inspect.signature(function)).bind(None)
    except TypeError:
        return True
    return [*signature.parameters][1:2] == ["layout"]


def _with_layout(function: NetworkFunction, layout: object, encoded: Tensor) -> Tensor:
    return function(encoded, layout)


def _column_labels(features: list[Feature], scaling: Scaling) -> list[str]:
    from fs_keras.nn._feature_encoding import FeatureEncoding

    groups, labels = FeatureEncoding(scaling.levels).groups, []
    for column, group in enumerate(groups):
        feature, position = features[scaling.owners[group]], column - groups.index(group)
        if isinstance(feature, Factor):
            is_one_hot = groups.count(group) == len(feature.levels)
            labels.append(f"{feature.name}[{feature.levels[position] if is_one_hot else position}]")
        else:
            labels.append(feature.name + f"[{MISSING_LEVEL}]" * (group >= len(features)))
    return labels
