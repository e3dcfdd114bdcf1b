"""Generalised linear models."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from fs_keras._common import Array, check_number
from fs_keras._progress import progress
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._resampling import is_small_table
from fs_keras.models.fitting._rows import Pairs, Prior, Rows
from fs_keras.models.linear._fit import (
    MOST_UNSHRUNK_LEVELS,
    credibility_factors,
    fit_with_splines,
    validation_logs,
)
from fs_keras.models.linear._smoothness import Smoothed
from fs_keras.models.linear._splines import Splines
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.portfolio._frames import Column, column_names


@estimator("dglm", dependent=True)
@estimator("glm")
@dataclass(kw_only=True, eq=False, repr=False)
class GLM(CurrentAndMap):
    """log λ = log exposure + x'α and log μ = x'β + γN, by maximum likelihood.

    `dependent=True` is the model of Garrido, Genest and Schulz (2016). Where no estimate exists,
    a warning names the columns. An aliased column is then left out, and a group without claims,
    which would be priced at zero, gets a normal prior with standard deviation 0.5.

    Args:
        penalty: A ridge penalty: the precision of a normal prior on each level's coefficient and
            on each standardised slope.
        max_levels: A factor with more levels, such as a postcode, gets credibility estimates: each
            level is shrunk to the average by as much as its data is thin.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.
        splines: The features whose effects are smoothed, or "auto" for all. A number gets a linear
            spline with up to 30 knots at its quantiles, which is flat beyond the outer ones. A
            factor's levels are shrunk to their average, or if ordered to a smooth curve. The
            smoothness of each is estimated by restricted maximum likelihood.
        interactions: Pairs of features, such as [("age", "power")], that get a smoothed two-way
            effect. "auto" takes up to 12 that the residuals give evidence of.

    >>> X, y = {"town": [False] * 20 + [True] * 20}, [0, 0, 0, 1] * 5 + [0, 1] * 10
    >>> table = GLM().fit(X, y).coefficients_
    >>> float(table.loc[("frequency", "town[True]"), "relativity"].round(6))
    2.0
    """

    penalty: float = 0.0
    max_levels: int = MOST_UNSHRUNK_LEVELS
    monotone: Monotone = None
    splines: Sequence[Column] | str | None = None
    interactions: Pairs | str | None = None

    _fits_amounts_alone: ClassVar[bool] = True
    _is_flat_outside: ClassVar[bool] = False

    @property
    def coefficients_(self) -> pd.DataFrame:
        """Coefficients, standard errors, p-values and relativities, by part and term.

        The intercept includes the balancing. A factor's base level is its largest, and has no
        standard error. Where the data varies more than its family allows, the errors are sandwich
        estimates, and with groups they are clustered. `model_standard_error` takes the family as
        true, with Pearson's dispersion for severity, as R and statsmodels do.

        A spline has a line for each knot or level, such as "age[25]", and an interaction one for
        each combination. These effects are shrunk, and have no standard errors or p-values.
        """
        tables = {name: predictor.terms.copy() for name, predictor in self._predictors.items()}
        for name, table in tables.items():
            table.iloc[0, 0] += self._parts[name].shift
        table = pd.concat(tables, names=["part"])
        z = table.coefficient / table.standard_error
        with np.errstate(over="ignore"):
            relativity = np.exp(table.coefficient)
        stated = table.get("model_standard_error", table.standard_error)
        p_value = 2 * special.ndtr(-z.abs())
        return table[["coefficient", "standard_error"]].assign(
            z=z, p_value=p_value, relativity=relativity, model_standard_error=stated
        )

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        if isinstance(self.splines, int | float | Mapping):
            raise ValueError(
                f'`splines` must be a list of columns or "auto", but is {self.splines!r}.'
            )

    def _flat_columns(self, columns: list[str]) -> list[str]:
        return columns if _is_auto(self.splines) else column_names(self.splines, columns)

    def _splines(self, rows: Rows, signs: Mapping[int, int]) -> Splines:
        columns = list(range(len(rows.features)))
        if not _is_auto(self.splines):
            columns = list(map(rows.position, column_names(self.splines, list(rows.source))))
        # An interaction could undo a monotone effect, and would keep a control from being a level.
        barred = [*signs, *map(rows.position, self.controls or ())]
        if _is_auto(self.interactions):
            return Splines(columns, None, barred)
        pairs = rows.pair_positions("interactions", self.interactions or ())
        for j in (j for pair in pairs for j in pair if j in signs):
            raise ValueError(
                f"Column '{rows.features[j].name}' is monotone, which an interaction could undo. "
                "Take it out of `interactions` or out of `monotone`."
            )
        return Splines(columns, list(dict.fromkeys(pairs)))

    def _with_prior(self, part: Part, prior: Prior) -> Part:
        whole = part.predictor.plus(prior.part.predictor, prior.weight)
        return replace(part, predictor=whole, shares=prior.part.shares)

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        return self._fit(rows, families)[0]

    def _cross_fit(
        self, rows: Rows, families: Families, folds: Folds, rng: np.random.Generator
    ) -> tuple[Predictor, Array]:
        """Keep the smoothness of all rows for each fold, which saves most of the work."""
        if (self.splines or self.interactions) and rows.held is None:
            part, fit = self._fit(folds.rows, folds.families)
            if fit is not None:
                large = credibility_factors(rows, self.max_levels, directions(self.monotone, rows))
                return part.predictor, folds.joined(validation_logs(fit, folds, large))
        return super()._cross_fit(rows, families, folds, rng)

    def _fit(self, rows: Rows, families: Families) -> tuple[Part, Smoothed | None]:
        check_number("penalty", self.penalty, "[0, inf)")
        check_number("max_levels", self.max_levels, "[1, 5000]", whole=True)
        splines = self._splines(rows, signs := directions(self.monotone, rows))
        if splines and rows.part == "cost":
            is_small_table(rows)
        if self.penalty and splines.columns:
            warn(
                "`penalty` does not apply to the features in `splines`, whose smoothing is "
                "estimated. Take a feature out of `splines` to penalise it.",
                SettingWarning,
            )
        is_long = len(rows) >= (50_000 if splines else 1_000_000)  # or it takes about a second
        with progress(f"Fitting the {rows.part} GLM") if is_long else nullcontext():
            return fit_with_splines(rows, families, self.penalty, self.max_levels, signs, splines)


def _is_auto(setting: object) -> bool:
    return isinstance(setting, str) and setting == "auto"
