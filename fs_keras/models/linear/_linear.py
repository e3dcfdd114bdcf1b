"""A fitted log-linear predictor."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.linear._surface import Surface
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._schema import Feature, level_counts


@record
@dataclass(frozen=True, eq=False)
class Linear:
    """A sum of one effect for each feature, and of any interactions.

    Attributes:
        effects: A factor's coefficient for each level. For a numeric feature, its slope and the
            effect of a missing value.
        terms: The coefficient table, in which the intercept still lacks the part's shift.
        origins: Where each slope starts, so that a number far from zero cannot overflow.
        surfaces: The splines and the interactions, which add to the effects.
    """

    is_factor: list[bool]
    effects: list[Array]
    terms: pd.DataFrame
    origins: Array | None = None
    surfaces: list[Surface] | None = None

    @property
    def interactions(self) -> list[Surface]:
        return [surface for surface in self.surfaces or () if len(surface.axes) == 2]

    def origin(self, column: int) -> float:
        return 0.0 if self.origins is None else float(self.origins[column])

    def contributions(self, codes: Array) -> Array:
        """Return each feature's effect, without the interactions."""
        terms = np.empty(codes.shape, order="F")
        for j, (values, effect) in enumerate(zip(codes.T, self.effects, strict=True)):
            if self.is_factor[j]:
                terms[:, j] = effect[values.astype(np.intp)]
            else:
                line = effect[0] * (values - self.origin(j))
                terms[:, j] = np.where(np.isnan(values), effect[1], line)
        for spline in self.surfaces or ():
            if len(spline.axes) == 1:
                terms[:, spline.axes[0].column] += spline.at(spline.positions(codes))
        return terms

    def log_mean(self, codes: Array) -> Array:
        joint = (surface.at(surface.positions(codes)) for surface in self.interactions)
        return sum(joint, self.contributions(codes).sum(axis=1))

    def plus(self, other: "Linear", weight: float) -> "Linear":
        """Add a multiple of another fit. They share claims, so the sum has no standard errors."""
        effects = [a + weight * b for a, b in zip(self.effects, other.effects, strict=True)]
        both = pd.concat([weight * other.terms, self.terms])
        terms = both.groupby(level=0, sort=False).sum() * [1, np.nan, np.nan]
        theirs = [replace(s, table=weight * s.table) for s in other.surfaces or ()]
        surfaces = [*theirs, *(self.surfaces or ())] or None
        return replace(self, effects=effects, terms=terms, surfaces=surfaces)

    def verify(self, features: list[Feature]) -> None:
        sizes = level_counts(features)
        require(
            [effect.shape for effect in self.effects] == [(size or 2,) for size in sizes]
            and self.is_factor == [size > 0 for size in sizes]
            and all(surface.fits(features) for surface in self.surfaces or ()),
            "its coefficients do not match its features",
        )

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        total = g.zeros(codes)
        for j, effect in enumerate(self.effects):
            if self.is_factor[j]:
                total += g.take(effect, codes[:, j])
            else:
                x = codes[:, j : j + 1] - self.origin(j)
                total += g.dense(g.join([g.filled(x, 0), g.is_missing(x)]), effect[:, None])
        return sum((surface.graph(g, codes) for surface in self.surfaces or ()), total)

    def value_function(self, example: Array) -> ValueFunction:
        """The sums hold the features' effects, and then each interaction's two positions."""
        joint = self.interactions
        owners = [axis.column for surface in joint for axis in surface.axes]

        def terms(codes: Array) -> Array:
            found = np.zeros((*codes.shape, 1 + len(owners)))
            found[:, :, 0] = self.contributions(codes)
            for k, position in enumerate(p for surface in joint for p in surface.positions(codes)):
                found[:, owners[k], 1 + k] = position
            return found

        def head(sums: Array) -> Array:
            each = (s.at(list(sums.T[2 * k + 1 : 2 * k + 3])) for k, s in enumerate(joint))
            return sum(each, sums[:, 0])

        return ValueFunction(terms, head)

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array:
        values = self.contributions(codes) - self.contributions(background).mean(axis=0)
        for surface in self.interactions:
            values[:, [a.column for a in surface.axes]] += surface.shapley_values(codes, background)
        return values
