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
from fs_keras.models.fused._knots import K
from fs_keras.models.fused._trainer import Trainer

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
    folds, penalties = bypass.folds, np.array(K["grid"])
    if not folds.splits:
        return Choice(math.inf, 0, 0, pd.DataFrame(), np.zeros(0))

    def validate(job: tuple[float | None, tuple[Array, Array]], seed: int) -> Array:
        penalty, (seen, held) = job
        if penalty is None:
            return bypass.log_mean(folds.rows.codes[held], seen)
        own = np.random.default_rng(seed)
        weights = trainer.architecture.start(own)
        deque(trainer.epochs(weights, penalty, seen, own), 0)
        return trainer.outputs(weights, held)

    jobs, count = list(product([*penalties, None], folds.splits)), len(folds.splits)
    with progress(f"Choosing the {folds.rows.part} penalty"):
        outputs = in_threads(validate, jobs, [draw_seed(rng) for _ in jobs])
    columns = [folds.joined(outputs[k : k + count]) for k in range(0, len(jobs), count)]
    logs = np.column_stack([*columns, np.zeros(len(folds.held_out))])

    strength = bypass.signal / (bypass.signal + 2000)

    def stack(networks: list[int]) -> tuple[Array, Array, list[float]]:
        used = logs[:, [*networks, -2, -1]]
        prior = np.r_[np.full(len(networks), (2 + 6 * strength) / len(networks)), 7 - 6 * strength, 0.4]
        weights = folds.stacking_weights(used, prior)
        change = folds.against_constant(log := used @ weights)
        return weights, log, [constant + change[0], change[1], weights[:-2].sum(), weights[-2]]

    constant = folds.deviance(logs[:, -1]).mean()
    *alone, (weights, log, best) = in_threads(
        stack, [*([k] for k in range(len(penalties))), list(range(len(penalties)))]
    )
    scores = {c: score for c, (*_, score) in zip(penalties, alone, strict=True)}
    penalty = float(np.exp(np.average(np.log(penalties), weights=weights[:-2])))
    scores |= {penalty: best, math.inf: [constant, 0, 0, 0]}
    table = pd.DataFrame(scores.values(), pd.Index(scores, name="penalty"), _COLUMNS).sort_index()
    evidence = (constant - best[0]) / max(best[1], 1e-300)
    trust = float(np.clip((evidence - K["ev"][0]) / K["ev"][1], 0, 1))
    K["log"] = dict(
        w=weights.round(2),
        z=round(evidence, 1),
        signal=round(bypass.signal),
        phi=round(bypass.fit.dispersion, 3),
        s=trainer.schedule[:3],
    )
    return Choice(penalty, trust * best[2], trust * best[3], table, trust * log)
