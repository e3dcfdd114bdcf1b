"""An estimator around the user's own Keras network."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle
import numpy as np

from fs_keras._common import Array, listed
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._settings import check_component_keys
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._network import USER_BUILDER, Blueprint
from fs_keras.models.neural._neural import EarlyStoppingModel, for_part
from fs_keras.models.neural._plain_layers import _MARKS, _NAME, _NAMES, _WIDTHS, _objects
from fs_keras.models.pricing._graphs import Tensor
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras
    from fs_keras.nn._fast_loop import Trainer

NetworkFunction: TypeAlias = Callable[[Any], Any]


@record
@dataclass(frozen=True, eq=False)
class Layers:
    """A network as a configuration of plain layers. Calling it applies new ones.

    Two that differ only in the layers' names are equal, so their fits share a compilation.
    """

    configuration: str = field(repr=False)

    def __post_init__(self) -> None:
        names = _unlisted(self.configuration)
        require(not names, f"it names the layers {listed(names)}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layers):
            return NotImplemented
        return _nameless(self.configuration) == _nameless(other.configuration)

    def __hash__(self) -> int:
        return hash(_nameless(self.configuration))

    def __call__(self, encoded: Tensor) -> Tensor:
        from fs_keras.nn.builders._user_network import apply_layers

        return apply_layers(self.configuration, encoded)


@dataclass(frozen=True)
class _Pickled:
    """A function that may be a lambda, which pickle alone would refuse."""

    function: NetworkFunction
    obstacle: str = ""

    @property
    def why_not_saved(self) -> str:
        return (
            f"This network uses {self.obstacle}, whose code a model file can't hold. Use Keras's "
            "plain layers, or keep the model with `export('model.keras')` or with pickle."
        )

    def __reduce__(self) -> tuple[Callable[..., "_Pickled"], tuple[bytes, str]]:
        return _unpickled, (cloudpickle.dumps(self.function), self.obstacle)


def _unpickled(content: bytes, obstacle: str) -> _Pickled:
    return _Pickled(cloudpickle.loads(content), obstacle)


@record
@dataclass(frozen=True)
class OwnBlueprint(Blueprint):
    """The user's network: as plain layers where it has no others, and else as the function."""

    network: Layers | _Pickled

    def build(self, **start: float) -> "keras.Model":
        from fs_keras.nn.builders._user_network import build_user_network

        stored = self.network
        network = stored.configuration if isinstance(stored, Layers) else stored.function
        part = ("frequency", "severity")[self.position]
        options = json.loads(self.arguments) | start
        return build_user_network(network=network, part=part, **options)

    def verify(self, levels: list[int], shapes: list[tuple[int, ...]]) -> None:
        super().verify(levels, shapes)
        asked = _widths(self.network.configuration) if isinstance(self.network, Layers) else set()
        present = {size for shape in shapes for size in shape}
        require(asked <= present, "its layers do not match its weights")


@estimator()
@dataclass(kw_only=True, eq=False, repr=False)
class KerasModel(EarlyStoppingModel):
    """Your own network for F and S in λ = exposure·exp F(x) and μ = exp(S(x) + γN).

    The estimator supplies the encoding, exposure, families, π, γ and φ, early stopping and
    balancing. Training starts from the constant model if the network ends in linear `Dense` layers.

    Args:
        network: A function from the encoded features, as one tensor of standardised numbers,
            one-hot levels and embeddings, to one log-scale number for each row. It must make new
            layers at each call. A dict gives "frequency" and "severity" a function each.

    >>> from keras.layers import Dense
    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> model = KerasModel(lambda x: Dense(1)(Dense(12, "tanh")(x)), epochs=3)
    >>> model.fit(book.X, book.y["count"], book.exposure).predict(book.X).shape
    (2000,)
    """

    network: NetworkFunction | Mapping[str, NetworkFunction] | None = field(
        default=None, kw_only=False
    )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"network": _Pickled(self.network)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"network": state["network"].function})

    def _saved_parameters(self) -> dict[str, object]:
        if not self.__sklearn_is_fitted__():
            return super()._saved_parameters() | {"network": None}  # a teacher, or a base
        networks = {name: network.blueprint.network for name, network in self._predictors.items()}
        return super()._saved_parameters() | {"network": networks}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        by_part = self.network if isinstance(self.network, Mapping) else {"frequency": self.network}
        check_component_keys("network", by_part)
        for function in by_part.values():
            if function is not None and (not callable(function) or hasattr(function, "weights")):
                raise ValueError(
                    "`network` must be a function that makes new layers, such as "
                    f"lambda x: Dense(1)(x), but is {function!r}."
                )

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        return families.complete(rows, self._fit_network(USER_BUILDER, rows, families, rng))

    def _blueprint(
        self, builder: str, rows: Rows, families: Families, **arguments: Any
    ) -> Blueprint:
        from fs_keras.nn.builders._user_network import layers_of

        function = for_part(self.network, rows.part)
        if function is None:
            raise ValueError(f"`network` has no function for {rows.part}.")
        plain = super()._blueprint(builder, rows, families, **arguments)
        blueprint = OwnBlueprint(plain.builder, plain.arguments, plain.position, _Pickled(function))
        first, second = blueprint.build(seed=0), blueprint.build(seed=0)
        if set(map(id, first.weights)) & set(map(id, second.weights)):
            raise ValueError(
                "`network` must make its layers inside the function, anew at each call."
            )
        try:
            names = _unlisted(layers := layers_of(first))
        except (TypeError, ValueError, NotImplementedError):
            names = ["a layer without a configuration"]
        network = _Pickled(function, listed(names)) if names else Layers(layers)
        return replace(blueprint, network=network)

    def _trainer(
        self, blueprint: Blueprint, rows: Rows, inputs: list[Array], target: Array
    ) -> "Trainer":
        from fs_keras.nn._keras_loop import SeparateTrainer, fast_loop_obstacle

        example = [x[:2].reshape(len(x[:2]), -1).astype("float32") for x in inputs]
        if fast_loop_obstacle(blueprint.compiled.model, example) is None:
            return super()._trainer(blueprint, rows, inputs, target)
        return SeparateTrainer(blueprint.compiled, inputs, target, lambda: blueprint.build(seed=0))


def _unlisted(layers: str) -> list[str]:
    """Return the classes and functions in a configuration that are not on the lists."""
    found = []
    for node in _objects(json.loads(layers)):
        if "class_name" not in node and "module" not in node:
            continue
        name, module = str(node.get("class_name")), node.get("module")
        is_mark = name in _MARKS and module is None
        is_listed = is_mark or name in _NAMES.get(str(module), "").split()
        if not is_listed or node.get("registered_name") not in (None, name, f"fs_keras>{name}"):
            found.append(str(node["config"]) if name == "function" else name)
    return list(dict.fromkeys(found))


def _widths(layers: str) -> set[int]:
    """Return the sizes that the layers ask for."""
    return {node[key] for node in _objects(json.loads(layers)) for key in _WIDTHS if key in node}


def _nameless(layers: str) -> str:
    """Number the layers in place of their names, which Keras makes anew at each build."""
    numbers: dict[str, int] = {}
    return _NAME.sub(lambda name: str(numbers.setdefault(name[0], len(numbers))), layers)
