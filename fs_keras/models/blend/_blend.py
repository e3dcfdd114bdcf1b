"""The blend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from fs_keras._common import Array, generator
from fs_keras._progress import progress
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._catalogue import estimator, make_model
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.core._settings import OUTER_SETTINGS
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions, keeping_order
from fs_keras.models.fitting._relative_claims import winsorised
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._fused_net import FusedNet
from fs_keras.models.linear._glm import GLM
from fs_keras.models.pricing._borrowed import WeightedSum
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.trees._gbm import GBM

Members = Mapping[str, FrequencySeverityModel | str] | Sequence[Any]
# In the likelihood of the weights, each member's log weight counts this many times.
_PRIOR = 1.0
# The other members find the smooth effects, so the trees can be finer and stop sooner.
_TREES: dict[str, Any] = {"max_depth": "auto", "min_child_weight": 10, "colsample": 0.6}
_TREES |= {"learning_rate": 0.12, "patience": 20}


@record
@dataclass(frozen=True, eq=False)
class Blended(WeightedSum):
    """The members' predictors, and a table with each one's weight and validation deviance."""

    predictors: list[Any]
    table: pd.DataFrame

    @property
    def weights(self) -> list[float]:  # type: ignore[override]
        return self.table.weight.tolist()


@estimator("blend")
@dataclass(kw_only=True, eq=False, repr=False)
class Blend(CurrentAndMap):
    """A weighted geometric mean of several estimators: log μ = c + Σₖ wₖ·log μₖ(x).

    Frequency and severity each get their own weights, which are positive and add up to 1. They
    maximise the log-likelihood of the members' out-of-fold predictions plus Σₖ log wₖ, which
    shrinks them towards equal where the claims cannot tell the members apart.

    Args:
        estimators: The members: a list of estimators or of their names on the command line, or a
            dict of them by name. The default is a FusedNet, a GBM, and a GLM with splines and
            interactions. Each is fitted afresh, with the blend's families and its roles of columns.
            Tariff, SparseTwoPart, SharedTrunk and CredibilityANN cannot be members.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise. It is passed to every member.

    >>> from fs_keras.datasets import simulate_motor
    >>> model = Blend(random_state=0).fit(simulate_motor(5000))
    >>> list(model.weights_.index), list(model.weights_.columns)
    (['fused', 'gbm', 'glm'], ['frequency', 'severity'])
    """

    estimators: Members | None = None
    monotone: Monotone = None

    _fits_amounts_alone: ClassVar[bool] = True

    @property
    def weights_(self) -> pd.DataFrame:
        """Each member's weight, with a column for each part."""
        return pd.DataFrame({name: table.weight for name, table in self.cross_validation_.items()})

    @property
    def cross_validation_(self) -> dict[str, pd.DataFrame]:
        """For each part, each member's weight and its mean deviance on the validation folds.

        On a large book those folds are a sample, so only the differences are of use.
        """
        return {name: predictor.table.copy() for name, predictor in self._predictors.items()}

    def _named_members(self) -> dict[str, FrequencySeverityModel]:
        given = self.estimators
        if given is None:
            smooth = GLM(splines="auto", interactions="auto")
            given = {"fused": FusedNet(), "gbm": GBM(**_TREES), "glm": smooth}
        given = [given] if isinstance(given, str) else given
        if not isinstance(given, Mapping | Sequence) or not len(given):
            raise ValueError(
                f"`estimators` must be a list such as [FusedNet(), GBM()], but is {given!r}."
            )
        members: dict[str, FrequencySeverityModel] = {}
        for item in given.items() if isinstance(given, Mapping) else given:
            name, member = item if isinstance(item, tuple) and len(item) == 2 else (item, item)
            member = make_model(member) if isinstance(member, str) else member
            if not getattr(member, "_can_be_base", False):
                raise ValueError(
                    "A member of a Blend must be an fs_keras model that fits its two parts "
                    f"separately, such as GLM(), GBM() or FusedNet(), but one is {member!r}."
                )
            name = name if isinstance(name, str) else type(member).__name__.lower()
            members[f"{name}-{len(members) + 1}" if name in members else name] = member
        return members

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        for member in self._named_members().values():
            member._check_parameters()
            if any((self.monotone or {}).values()) and not hasattr(member, "monotone"):
                raise ValueError(
                    f"A {type(member).__name__} cannot be monotone, so neither can a blend with "
                    "it. Take it out of `estimators`, or drop `monotone`."
                )

    def _check_target(self, target: str | None) -> None:
        super()._check_target(target)
        for member in self._named_members().values():
            member._check_target(target)

    def _categorical(self, columns: list[str]) -> list[str]:
        theirs = (
            name for model in self._named_members().values() for name in model._categorical(columns)
        )
        return [*super()._categorical(columns), *theirs]

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        members, some = self._named_members(), winsorised(rows, families.power)
        folds = Folds.of(some, families, rng)
        predictors, logs = [], list[Array]()
        with progress(f"Fitting the members of the {rows.part} blend", len(members)) as advance:
            for member in members.values():
                self._warn_of_inner_settings(member, "member", [*OUTER_SETTINGS, "unknown"])
                if any((self.monotone or {}).values()):
                    member = clone(member).set_params(monotone=self.monotone)
                theirs = rng if member.random_state is None else generator(member.random_state)
                predictor, log = member._cross_fit(some, families, folds, theirs)
                predictors.append(predictor)
                logs.append(log)
                advance()
        table = pd.DataFrame(index=pd.Index(list(members), name="member"))
        table["weight"], table["deviance"] = 1 / len(members), np.nan
        if folds.splits:
            prior = np.full(len(members), _PRIOR)
            table["weight"] = folds.stacking_weights(np.column_stack(logs), prior)
            table["deviance"] = [folds.deviance(log).mean() for log in logs]
        part = folds.complete(rows, families, Blended(predictors, table), self.balance)
        return keeping_order(part, directions(self.monotone, rows))
