"""Choosing FusedNet's penalty, and the weights of its networks and its bypass."""

import math
from collections import deque
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras._common import Array, draw_seed
from fs_keras._progress import progress
from fs_keras._threads import in_threads
from fs_keras.models.fused._bypass import Bypass
from fs_keras.models.fused._trainer import Trainer

_PENALTIES = (0.025, 0.08, 0.25)
# The priors of the weights of the networks, the bypass and the constant. Where the features explain
# little, smooth one-way effects are all that the claims can show.
_WEAK_PRIOR, _STRONG_PRIOR, _STRONG_GAIN = (2, 7, 0.4), (8, 1, 0.4), 2000
# The effects count in full once they beat the constant by this many standard errors.
_EVIDENCE = 0.7
_COLUMNS = ["deviance", "standard_error", "network_weight", "linear_weight"]


class Choice(NamedTuple):
    """The networks' typical penalty, their weight, and the bypass's.

    Attributes:
        table: The validation deviance of each penalty with its best weights.
        validated: The log predictions for the validation rows with this choice.
    """

    penalty: float
    network_weight: float
    linear_weight: float
    table: pd.DataFrame
    validated: Array


def search(trainer: Trainer, bypass: Bypass, rng: np.random.Generator) -> Choice:
    """Stack networks of several penalties, the bypass and the constant on the validation folds.

    To pick the one best of them would let the folds' noise, and so the seed, move every price.
    """
    folds = bypass.folds
    if not folds.splits:
        return Choice(math.inf, 0, 0, pd.DataFrame(), np.zeros(0))

    def validate(job: tuple[float | None, tuple[Array, Array]], seed: int) -> Array:
        penalty, (seen, held) = job
        if penalty is None:
            return bypass.log_mean(folds.rows.codes[held], seen)
        weights = trainer.architecture.start(draws := np.random.default_rng(seed))
        deque(trainer.epochs(weights, penalty, seen, draws), 0)
        return trainer.outputs(weights, held)

    jobs, count = list(product([*_PENALTIES, None], folds.splits)), len(folds.splits)
    with progress(f"Choosing the {folds.rows.part} penalty"):
        outputs = in_threads(validate, jobs, [draw_seed(rng) for _ in jobs])
    columns = [folds.joined(outputs[k : k + count]) for k in range(0, len(jobs), count)]
    logs = np.column_stack([*columns, np.zeros(len(folds.held_out))])

    constant = folds.deviance(logs[:, -1]).mean()
    share = bypass.gain / (bypass.gain + _STRONG_GAIN)
    network_prior, *other_priors = (
        np.array(_WEAK_PRIOR) * (1 - share) + np.array(_STRONG_PRIOR) * share
    )

    def stack(networks: list[int]) -> tuple[Array, Array, list[float]]:
        used = logs[:, [*networks, -2, -1]]
        prior = np.append([network_prior / len(networks)] * len(networks), other_priors)
        weights = folds.stacking_weights(used, prior)
        change, error, *_ = folds.against_constant(log := used @ weights)
        # Effects fade out as their evidence does, and vanish where they do worse than a constant.
        trust = float(np.clip(-change / max(_EVIDENCE * error, 1e-300), 0, 1))
        a, b = trust * weights[:-2].sum(), trust * weights[-2]
        return weights[:-2], trust * log, [constant + change, error, a, b]

    places = list(range(len(_PENALTIES)))
    *alone, (weights, log, best) = in_threads(stack, [*([k] for k in places), places])
    penalty = float(np.exp(np.average(np.log(_PENALTIES), weights=weights)))
    scores = {c: score for c, (*_, score) in zip(_PENALTIES, alone, strict=True)}
    scores |= {penalty: best, math.inf: [constant, 0, 0, 0]}
    table = pd.DataFrame(scores.values(), pd.Index(scores, name="penalty"), _COLUMNS).sort_index()
    return Choice(penalty if best[2] else math.inf, best[2], best[3], table, log)
