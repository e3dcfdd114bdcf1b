"""Generalised linear models."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from fs_keras._common import check_number
from fs_keras._progress import progress
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.linear._linear import MOST_UNSHRUNK_LEVELS, fit_linear
from fs_keras.models.pricing._part import Part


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

    >>> X, y = {"town": [False] * 20 + [True] * 20}, [0, 0, 0, 1] * 5 + [0, 1] * 10
    >>> table = GLM().fit(X, y).coefficients_
    >>> float(table.loc[("frequency", "town[True]"), "relativity"].round(6))
    2.0
    """

    penalty: float = 0.0
    max_levels: int = MOST_UNSHRUNK_LEVELS
    monotone: Monotone = None

    _fits_amounts_alone: ClassVar[bool] = True
    _is_flat_outside: ClassVar[bool] = False

    @property
    def coefficients_(self) -> pd.DataFrame:
        """Coefficients, standard errors, p-values and relativities, by part and term.

        The intercept includes the balancing. A factor's base level is its largest, and has no
        standard error. Where the data varies more than its family allows, the errors are sandwich
        estimates, and with groups they are clustered. `model_standard_error` takes the family as
        true, with Pearson's dispersion for severity, as R and statsmodels do.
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

    def _with_prior(self, part: Part, prior: Prior) -> Part:
        whole = part.predictor.plus(prior.part.predictor, prior.weight)
        return replace(part, predictor=whole, shares=prior.part.shares)

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        check_number("penalty", self.penalty, "[0, inf)")
        check_number("max_levels", self.max_levels, "[1, 5000]", whole=True)
        is_long = len(rows) >= 1_000_000  # a smaller fit is over in a second or two
        with progress(f"Fitting the {rows.part} GLM") if is_long else nullcontext():
            signs = directions(self.monotone, rows)
            return fit_linear(rows, families, self.penalty, self.max_levels, signs, True)
