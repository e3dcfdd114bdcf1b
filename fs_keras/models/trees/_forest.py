"""Growing trees with XGBoost."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from joblib import cpu_count

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows

if TYPE_CHECKING:
    from xgboost import Booster, DMatrix

_FOLDS = 5
# Folds are added until they hold this many claims, below which the best round is mostly noise.
_VALIDATION_CLAIMS = 4000
# More rows would bear more trees, but for little gain, and time would outgrow the data.
_MOST_SEARCH_ROWS = 1_000_000
_MOST_ROWS_FOR_ONE_THREAD = 50_000
_WINDOW_SECONDS, _RETRY_SECONDS = 0.2, 5.0


@dataclass(frozen=True, eq=False)
class Forest:
    """One part's data and settings, as XGBoost wants them."""

    rows: Rows
    label: Array
    weight: Array | None
    start: Array
    settings: dict[str, object]

    def grow(self, rounds: int) -> Array:
        """Return the bytes of a model of all rows."""
        matrix = self._matrix(slice(None))
        booster = self._booster(matrix)
        for grown in range(rounds):
            self._pace.adjust(booster)
            booster.update(matrix, grown, self._objective)
        booster.set_param({"nthread": self._pace.most})
        return np.frombuffer(booster.save_raw("ubj"), np.uint8)

    def splits(self, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Return the training and validation positions of as many folds as are needed."""
        needed = math.ceil(_FOLDS * _VALIDATION_CLAIMS / np.count_nonzero(self.rows.target))
        stride = math.ceil(len(self.rows) / _MOST_SEARCH_ROWS)
        return [(a[::stride], b[::stride]) for a, b in self.rows.folds(_FOLDS, rng)[:needed]]

    def best_rounds(
        self, most: int, patience: int, splits: list[tuple[Array, Array]]
    ) -> tuple[int, list[Array]]:
        """Grow the folds side by side, and find where their summed validation loss is lowest.

        Each fold's log relativities at that point are returned too.
        """
        folds = []
        for training, validation in splits:
            seen = self._matrix(training)
            unseen = self._matrix(validation, seen)
            folds.append((self._booster(seen, unseen), seen, unseen))

        def loss() -> float:
            return sum(float(model.eval(unseen).rsplit(":")[-1]) for model, _, unseen in folds)

        def margins() -> list[Array]:
            return [model.predict(unseen, output_margin=True) for model, _, unseen in folds]

        best, lowest, found = 0, loss(), margins()
        for grown in range(1, most + 1):
            self._pace.adjust(*(model for model, *_ in folds))
            for model, seen, _ in folds:
                model.update(seen, grown, self._objective)
            if (current := loss()) < lowest:
                best, lowest, found = grown, current, margins()
            elif grown - best >= patience:
                break
        return best, [log - self.start[held] for log, (_, held) in zip(found, splits, strict=True)]

    @cached_property
    def _objective(self) -> Callable[..., tuple[Array, Array]] | None:
        """XGBoost's Gamma loss has no curvature at nil, so it could not split nil claims off."""

        def gamma(margin: Array, matrix: "DMatrix") -> tuple[Array, Array]:
            ratio, weight = matrix.get_label() * np.exp(-margin), matrix.get_weight()
            return weight * (1 - ratio), weight * np.maximum(ratio, 0.5)

        return gamma if self.rows.is_severity and not self.rows.target.all() else None

    @cached_property
    def _pace(self) -> "_Pace":
        return _Pace(cpu_count() if len(self.rows) > _MOST_ROWS_FOR_ONE_THREAD else 1)

    def _booster(self, *matrices: "DMatrix") -> "Booster":
        import xgboost

        return xgboost.Booster(self.settings | {"nthread": self._pace.threads}, matrices)

    def _matrix(self, chosen: Array | slice, reference: "DMatrix | None" = None) -> "DMatrix":
        import xgboost

        return xgboost.QuantileDMatrix(
            self.rows.codes[chosen],
            self.label[chosen],
            weight=None if self.weight is None else self.weight[chosen],
            base_margin=self.start[chosen],
            feature_types=["c" if levels else "q" for levels in self.rows.levels],
            enable_categorical=True,
            ref=reference,
            nthread=self._pace.threads,
        )


class _Pace:
    """As many threads as there are free cores. The trees do not depend on it.

    XGBoost's threads spin while they wait for each other, so one that has lost its core to another
    process wastes the rest.
    """

    def __init__(self, most: int) -> None:
        self.most = self.threads = most
        self._wall = self._changed = time.perf_counter()
        self._cpu = time.process_time()

    def adjust(self, *boosters: "Booster") -> None:
        wall, cpu = time.perf_counter(), time.process_time()
        if wall - self._wall < _WINDOW_SECONDS:
            return
        cores, before = (cpu - self._cpu) / (wall - self._wall), self.threads
        if cores < 0.6 * self.threads:
            self.threads, self._changed = max(int(cores), 1), wall
        elif wall - self._changed > _RETRY_SECONDS:
            self.threads, self._changed = self.most, wall
        self._wall, self._cpu = wall, cpu
        for booster in boosters if self.threads != before else ():
            booster.set_param({"nthread": self.threads})
