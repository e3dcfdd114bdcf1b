"""The group lasso's path, and the choice of its penalty by cross-validation."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from fs_keras._common import Array
from fs_keras._progress import progress
from fs_keras._threads import in_threads
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._neural import row_deviance
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record

if TYPE_CHECKING:
    from fs_keras.nn.training._compiled import Weights
    from fs_keras.nn.training._fast_loop import Schedule, Trainer

_PROHIBITIVE_PENALTY = 1e12
_FIRST_STEPS = 1000
_STEPS_PER_PENALTY = 300
# The path goes this many steps past the estimated top, in case a curved effect outlasts it.
_SPARE_STEPS = 4


@record
@dataclass(frozen=True, eq=False)
class Selection:
    """What the path found.

    Attributes:
        norms: The norm of each variable's first-layer weights, by penalty.
        curve: The cross-validated deviance and its standard error, by penalty.
        kernels: The first layer's weights at each penalty. A model of release 0.2.0 has none.
        variables: The variable that each row of a kernel belongs to.
    """

    penalty: float
    selected: list[str]
    norms: pd.DataFrame
    curve: pd.DataFrame
    kernels: Array | None = None
    variables: list[str] | None = None

    @property
    def weights(self) -> pd.DataFrame:
        if self.kernels is None or self.variables is None:
            return pd.DataFrame()
        names = np.repeat(self.variables, self.kernels.shape[2]).tolist()
        return pd.DataFrame(self.kernels.reshape(len(self.norms), -1), self.norms.index, names)


def penalty_grid(
    rows: Rows,
    inputs: list[tuple[Array, int]],
    constant: Part,
    families: Families,
    length: int,
    lowest: float | None = None,
) -> Array:
    """Return rising penalties, from under the noise to where no variable is left.

    At the constant model a group stays at zero while its gradient's norm is below the penalty.
    `inputs` pairs each column with its number of levels, which is 0 for a number.
    """
    score, information = families.scores(rows, constant)
    gradients = [
        np.linalg.norm(np.bincount(column.astype(np.intp), score) if count else column @ score)
        for column, count in inputs
    ]
    noise = math.sqrt(information.sum()) / len(rows)
    top = max(float(np.max(gradients)) / len(rows), 3 * noise)
    # Under a high first penalty, the random start collapses before it has learned anything.
    bottom = min(min(noise, top / 10) / 3, lowest or np.inf)
    return bottom * (top / bottom) ** (np.arange(length + _SPARE_STEPS) / (length - 1))


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """Fits of one network under rising penalties, each starting from the last.

    The path runs from dense to sparse. In the other direction every hidden unit would start from
    the same zeros, and the network would be slow to become more than a linear model.

    Attributes:
        variables: The name of the variable that each row of the penalised kernel belongs to.
    """

    trainer: "Trainer"
    schedule: "Schedule"
    start: "Weights"
    variables: list[str]

    def select(self, penalty: float, rows: Array, rng: np.random.Generator) -> Selection:
        penalties = penalty * np.array([0.1, 0.3, 1.0])
        norms, kernels = self._norms(penalties, self._run(penalties, rows, rng, lambda: None))
        return Selection(
            penalty, _kept(norms.iloc[-1]), norms, pd.DataFrame(), kernels, self.variables
        )

    def cross_validate(
        self,
        penalties: Array,
        rows: Rows,
        families: Families,
        folds: int,
        relax: bool,
        paired: bool,
        rng: np.random.Generator,
    ) -> Selection:
        """Select with the largest penalty that is within one standard error of the best.

        That is the error of each one's difference from the best if `paired`, and else of the best.
        """
        splits = rows.folds(folds, rng)
        if not splits:
            return self.select(float(penalties[-1]), rows.training, rng)
        samples = [rows.training, *(training for training, _ in splits)]

        def run(sample: Array, sample_rng: np.random.Generator) -> list["Weights"]:
            path = self._run(penalties, sample, sample_rng, advance)
            if relax and sample is not samples[0]:
                return self._relax(path, penalties[0], sample, sample_rng)
            return path

        with progress(f"Selecting {rows.part} variables", len(samples) * len(penalties)) as advance:
            whole, *paths = in_threads(run, samples, rng.spawn(len(samples)))
        scored = np.sort(np.concatenate([held_out for _, held_out in splits]))

        def deviance(fits: tuple["Weights", ...]) -> Array:
            mean = np.empty(len(rows))
            for weights, (_, held_out) in zip(fits, splits, strict=True):
                inputs = [values[held_out] for values in self.trainer.inputs]
                outputs = self.trainer.model.predict(weights, inputs).astype(float)
                offset = 0 if rows.is_frequency else rows.offset[held_out]
                mean[held_out] = np.exp(outputs[:, 0] + offset)
                if rows.is_frequency and families.frequency == "zip":
                    mean[held_out] *= special.expit(-outputs[:, 1])
            return row_deviance(mean[scored], scored, rows, families).astype("float32")

        deviances, claimed = list(map(deviance, zip(*paths, strict=True))), rows.target[scored] > 0
        best = min(deviances, key=lambda losses: losses.mean(dtype=float))
        errors = [_standard_error(d - best if paired else d, claimed) for d in deviances]
        means = [losses.mean(dtype=float) for losses in deviances]
        norms, kernels = self._norms(penalties, whole)
        curve = pd.DataFrame({"deviance": means, "standard_error": errors}, norms.index)
        lowest = curve.loc[curve.deviance.idxmin()]
        limit = lowest.deviance + (curve.standard_error if paired else lowest.standard_error)
        penalty = float(curve.index[curve.deviance <= limit].max())
        return Selection(penalty, _kept(norms.loc[penalty]), norms, curve, kernels, self.variables)

    def keeping_only(
        self, kept: list[str], starts: list["Weights"]
    ) -> tuple[list["Weights"], Array]:
        """Return the starts with the other variables at zero, and a penalty that holds them so."""
        dropped, starts = ~np.isin(self.variables, kept), deepcopy(starts)
        for start in starts:
            self._kernel(start)[dropped] = 0
        return starts, _PROHIBITIVE_PENALTY * dropped

    def _run(
        self, penalties: Array, rows: Array, rng: np.random.Generator, advance: Callable[[], None]
    ) -> list["Weights"]:
        path = [self._train(self.start, penalties[0], rows, rng, _FIRST_STEPS)]
        for penalty in penalties[1:]:
            advance()
            is_empty = not self._kernel(path[-1]).any()
            path.append(path[-1] if is_empty else self._train(path[-1], penalty, rows, rng))
        return path

    def _relax(
        self, path: list["Weights"], least: float, rows: Array, rng: np.random.Generator
    ) -> list["Weights"]:
        """Refit each new set of variables on the path, under the least penalty."""
        relaxed, variables = [path[0]], np.array(self.variables)
        kept = [np.isin(variables, variables[self._kernel(w).any(axis=1)]) for w in path]
        for before, now in pairwise(kept):
            penalty, weights = np.where(now, least, _PROHIBITIVE_PENALTY), relaxed[-1]
            is_same = all(now == before)
            relaxed.append(weights if is_same else self._train(weights, penalty, rows, rng))
        return relaxed

    def _train(
        self,
        start: "Weights",
        penalty: Array | float,
        rows: Array,
        rng: np.random.Generator,
        steps: int = _STEPS_PER_PENALTY,
    ) -> "Weights":
        schedule, rows = self.trainer.paced(replace(self.schedule, penalty=penalty), rows, steps)
        return self.trainer.fit(start, schedule, rng, rows)[0]

    def _kernel(self, weights: "Weights") -> Array:
        return weights.trainable[self.trainer.model.penalised]

    def _norms(self, penalties: Array, path: list["Weights"]) -> tuple[pd.DataFrame, Array]:
        """Return each variable's norm by penalty, and the kernels."""
        kernels, index = np.array([*map(self._kernel, path)]), pd.Index(penalties, name="penalty")
        squares = pd.DataFrame(np.sum(kernels.astype(float) ** 2, axis=2), index, self.variables)
        return np.sqrt(squares.T.groupby(level=0, sort=False).sum().T), kernels


def _kept(norms: pd.Series) -> list[str]:
    return list(norms.index[norms > 0])


def _standard_error(deviance: Array, claimed: Array) -> float:
    """Return what the spread of the folds' means estimates, without the noise of so few folds.

    Every fold has its share of the claims, so only the spread within each kind of row counts.
    """
    kinds = deviance[claimed], deviance[~claimed]
    squares = sum(len(losses) * losses.var(dtype=float) for losses in kinds if len(losses))
    return math.sqrt(squares) / len(deviance)
