"""FusedNet: ramp-encoded factors under a fused penalty."""

from collections.abc import Sequence
from itertools import pairwise

from fs_keras.nn._assembly import ModelPair, Options, build_pair, builder, hidden_layers
from fs_keras.nn._backend import Tensor, keras
from fs_keras.nn._group_lasso import GroupLasso
from fs_keras.nn._ramp_encoding import Knots, RampEncoding
from fs_keras.nn._signs import KeepsDirection


@builder
def build_fused_net(
    knots: Knots,
    *,
    hidden: Sequence[int] = (32,),
    penalty: float = 2e-5,
    monotone: Sequence[int] | None = None,
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = False,
    trials: int | None = None,
    power: float | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build ReLU networks whose first layer is a `RampEncoding` under the penalty λ Σᵢ ‖Wᵢ‖₂.

    Call `model.get_layer("ramps").adapt(features)` before training.

    Args:
        knots: For each column, a factor's number of levels or a number's knots, as in
            `Encoder.knots_`.
        penalty: λ, on the scale of the mean loss.
        monotone: 1, -1 or 0 for each column. It holds for the whole network.

    >>> frequency, _ = build_fused_net([[18, 25, 40, 90], 4])
    >>> tuple(frequency.get_layer("ramps").kernel.shape)
    (12, 32)
    """
    if not len(hidden) or min(hidden) < 1:
        raise ValueError(f"`hidden` must have at least one layer of units, but is {hidden}.")
    settings = Options.among(locals())

    def network(part: str, inputs: Tensor, _: Tensor) -> Tensor:
        is_monotone = any(monotone or ())
        mirrored = [width // 2 * is_monotone for width in (*hidden, 1)]
        kept = [
            {"kernel_constraint": KeepsDirection(*ends)} if is_monotone else {}
            for ends in pairwise(mirrored)
        ]
        restraints: dict = {"kernel_regularizer": GroupLasso(penalty), "monotone": monotone}
        ramps = RampEncoding(knots, hidden[0], mirrored=mirrored[0], name="ramps", **restraints)
        tensor = keras.layers.ReLU()(ramps(inputs))
        for width, constraint in zip(hidden[1:], kept, strict=False):
            tensor = hidden_layers(tensor, [width], "relu", **constraint)
        return settings.level(part, "output", **kept[-1])(tensor)

    return build_pair("fused_net", len(knots), network, settings)
