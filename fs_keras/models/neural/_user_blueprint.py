"""A user's network as a fitted model holds it: as plain layers, or else as its function."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle
import numpy as np

from fs_keras._common import Array, listed
from fs_keras.models.neural._network import Blueprint
from fs_keras.models.neural._plain_layers import nameless, unlisted, widths
from fs_keras.models.pricing._graphs import Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras
    from fs_keras.nn.training._compiled import CompiledModel

NetworkFunction: TypeAlias = Callable[..., Any]


@record
@dataclass(frozen=True, eq=False)
class Layers:
    """A network as a configuration of plain layers. Calling it applies new ones.

    Two that differ only in the layers' names are equal, so their fits share a compilation.
    """

    configuration: str = field(repr=False)

    def __post_init__(self) -> None:
        names = unlisted(self.configuration)
        require(not names, f"it names the layers {listed(names)}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layers):
            return NotImplemented
        return nameless(self.configuration) == nameless(other.configuration)

    def __hash__(self) -> int:
        return hash(nameless(self.configuration))

    def __call__(self, encoded: Tensor) -> Tensor:
        from fs_keras.nn.builders._user_network import apply_layers

        return apply_layers(self.configuration, encoded)


@dataclass(frozen=True, eq=False)
class _Pickled:
    """A function that may be a lambda, which pickle alone would refuse.

    Two are never equal, because one function may build another network after an edit.

    Attributes:
        fingerprint: That of the network that was fitted.
        content: The function, pickled with the variables that it read at that time.
    """

    function: NetworkFunction
    obstacle: str = ""
    fingerprint: Array | None = None
    content: bytes | None = None

    @property
    def why_not_saved(self) -> str:
        return (
            f"This network uses {self.obstacle}, whose code a model file can't hold. Use Keras's "
            "plain layers, or keep the model with `export('model.keras')` or with pickle."
        )

    @cached_property
    def compiled(self) -> list["CompiledModel"]:
        """A place for the network that was fitted, which outlasts an edit of the function."""
        return []

    def __reduce__(self) -> tuple[Callable[..., "_Pickled"], tuple]:
        content = self.content or cloudpickle.dumps(self.function)
        return _unpickled, (content, self.obstacle, self.fingerprint)


def _unpickled(content: bytes, obstacle: str, fingerprint: Array | None = None) -> _Pickled:
    return _Pickled(cloudpickle.loads(content), obstacle, fingerprint, content)


@record
@dataclass(frozen=True)
class OwnBlueprint(Blueprint):
    """The user's network: as plain layers where it has no others, and else as the function."""

    network: Layers | _Pickled

    def build(self, **start: float) -> "keras.Model":
        from fs_keras.nn.builders._user_network import build_user_network, fingerprint

        stored = self.network
        network = stored.configuration if isinstance(stored, Layers) else stored.function
        part = ("frequency", "severity")[self.position]
        options = json.loads(self.arguments) | start
        model = build_user_network(network=network, part=part, **options)
        recorded = getattr(stored, "fingerprint", None)
        if recorded is not None and not agree(recorded, fingerprint(model)):
            raise ValueError(
                "`network` now builds another network than the one that was fitted. Restore the "
                "function and the variables that it reads, or fit again."
            )
        return model

    @property
    def compiled(self) -> "CompiledModel":
        from fs_keras.nn.training._compiled import CompiledModel

        if isinstance(self.network, Layers):
            return super().compiled
        if not self.network.compiled:
            self.network.compiled.append(CompiledModel(self.build(seed=0)))
        return self.network.compiled[0]

    def verify(self, levels: list[int], shapes: list[tuple[int, ...]]) -> None:
        super().verify(levels, shapes)
        asked = widths(self.network.configuration) if isinstance(self.network, Layers) else set()
        present = {size for shape in shapes for size in shape}
        require(asked <= present, "its layers do not match its weights")


def agree(ours: Array, theirs: Array) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-4, 1e-5, equal_nan=True)
