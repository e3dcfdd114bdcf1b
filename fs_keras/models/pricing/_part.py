"""A fitted frequency, severity or cost part."""

from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar, cast

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras.distributions._counts import CountFamily
from fs_keras.distributions._severities import SeverityFamily
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models.pricing._registry import record

_MOST_LEVELS_AVERAGED = 64
_ROWS_PER_CHUNK = 2**18


class Predictor(Protocol):
    """All that a model has to supply."""

    def log_mean(self, codes: Array) -> Array:
        """Return the log rate, or the log severity without γN, up to a constant.

        A severity that depends on the count in another way has a column for each count from 1.
        """


Kind = TypeVar("Kind", bound=Predictor)


@record
@dataclass(frozen=True, eq=False)
class Part(Generic[Kind]):
    """A predictor with its level and its distribution.

    Attributes:
        shift: Added to the predictor's output.
        shares: For each feature, its levels' shares of the exposure or of the claims. None for a
            numeric feature, and for a factor whose unseen levels the predictor handles itself.
    """

    predictor: Kind
    family: CountFamily | SeverityFamily | Tweedie
    shift: float
    shares: list[Array | None] = field(default_factory=list)
    gamma: float = 0.0
    gamma_standard_error: float | None = None

    @property
    def counts(self) -> CountFamily:
        """The family of a frequency part."""
        return cast(CountFamily, self.family)

    @property
    def sizes(self) -> SeverityFamily:
        """The family of a severity or cost part."""
        return cast(SeverityFamily, self.family)

    def log_mean(self, codes: Array) -> Array:
        """Return log λ at exposure 1, or log μ at a count of 0."""
        parts = chunks(max(len(codes), 1), _ROWS_PER_CHUNK)
        return np.concatenate([self._average_unseen(codes[part]) for part in parts]) + self.shift

    def unseen(self, codes: Array) -> dict[int, Array]:
        """Mark, in each factor that has any, the rows whose level this part never saw."""
        masks = {
            column: np.append(shares == 0, True)[codes[:, column].astype(np.intp)]
            for column, shares in enumerate(self.shares)
            if shares is not None
        }
        return {column: mask for column, mask in masks.items() if mask.any()}

    def _average_unseen(self, codes: Array) -> Array:
        """Predict an unseen level as the average over the training levels, on the log scale."""
        unseen = self.unseen(codes)
        if not unseen:
            return self.predictor.log_mean(codes)
        typical = {
            column: typical_levels(s) for column in unseen if (s := self.shares[column]) is not None
        }
        filled = codes.copy()
        for column, mask in unseen.items():
            levels, weights = typical[column]
            filled[mask, column] = levels[weights.argmax()]
        reference = self.predictor.log_mean(filled)
        result = reference.copy()
        for column, mask in unseen.items():
            (levels, weights), masked = typical[column], np.flatnonzero(mask)
            for part in chunks(len(masked), _ROWS_PER_CHUNK // len(levels)):
                rows = masked[part]
                varied = np.tile(filled[rows], (len(levels), 1))
                varied[:, column] = np.repeat(levels, len(rows))
                each = self.predictor.log_mean(varied).reshape(len(levels), *result[rows].shape)
                result[rows] += np.tensordot(weights, each - reference[rows], axes=1)
        return result


def typical_levels(shares: Array) -> tuple[Array, Array]:
    """Return every level with its share, or a systematic sample where there are many."""
    levels = np.flatnonzero(shares)
    if len(levels) <= _MOST_LEVELS_AVERAGED:
        return levels, shares[levels]
    points = (np.arange(_MOST_LEVELS_AVERAGED) + 0.5) / _MOST_LEVELS_AVERAGED
    levels, draws = np.unique(np.searchsorted(np.cumsum(shares), points), return_counts=True)
    return levels, draws / _MOST_LEVELS_AVERAGED
