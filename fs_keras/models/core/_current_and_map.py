"""The settings that start a model from today's prices, and that give it a map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from fs_keras._progress import progress
from fs_keras._warnings import deferred_warnings
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.models.fitting._validation import (
    CAPPED_SHARES,
    Trial,
    Validation,
    chosen,
)
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio._frames import Column, as_frame, column_names
from fs_keras.portfolio._outcomes import outcome_frame
from fs_keras.portfolio._premiums import annual_name, with_annual_premium

_FOLDS, _WEIGHTS = 3, (0.25, 0.5, 0.75, 1.0, 1.25)
_FILES = (".xlsx", ".csv", ".fsk")


@dataclass(kw_only=True, eq=False, repr=False)
class CurrentAndMap(FrequencySeverityModel):
    """A model that can start from today's prices, and can have a map.

    Args:
        current: The column of today's annual prices, or the name of a Portfolio's premium. The
            model is then c·current·exp(w·D(x)), where D is fitted as usual, validation folds choose
            w, and the claims set c. A price does not say how it splits into frequency and severity,
            so this is one model of the cost, or without amounts of the count. Inside a `ByPeril`,
            a dict gives each peril its own.
        coordinates: Two columns, such as ("long", "lat"), that become one smooth map and no other
            feature. They are degrees or projected units, with the east-west one first.
    """

    current: Any = None
    coordinates: Sequence[Column] | None = None

    _takes_current_tables: ClassVar[bool] = False

    def __sklearn_clone__(self) -> Self:
        """Current rates that are a tariff must stay fitted."""
        others = self.get_params(deep=False) | {"current": None}
        copy = type(self)(**{name: clone(value, safe=False) for name, value in others.items()})
        if hasattr(self, "_metadata_request"):
            copy._metadata_request = clone(self._metadata_request, safe=False)
        return copy.set_params(current=self.current)

    @property
    def _current_column(self) -> Column | None:
        return self.current if isinstance(self.current, str | int) else None

    def _check_parameters(self) -> None:
        super()._check_parameters()
        given = self.coordinates
        if given is not None and (np.shape(given) != (2,) or given[0] == given[1]):
            raise ValueError(
                f"`coordinates` must be two columns, such as ('long', 'lat'), but is {given!r}."
            )
        for rates in self.current.values() if isinstance(self.current, Mapping) else [self.current]:
            is_model = isinstance(rates, BaseEstimator)
            if not (isinstance(rates, str | int | None) or is_model * self._takes_current_tables):
                raise ValueError(
                    f"`current` must name a column of prices, but is a {type(rates).__name__}. Put "
                    "the prices in a column of `X`. Only a Tariff can start from another tariff."
                )
            if isinstance(rates, str) and rates.lower().endswith(_FILES):
                raise ValueError(
                    f"To start from '{rates}', open it with read_tariff or load_model."
                )
        if self._current_column is not None and self.fixed is not None:
            raise ValueError("A `current` column is the whole price, so leave `fixed` out.")

    def _check_target(self, target: str | None) -> None:
        try:
            super()._check_target(target)
        except ValueError as error:
            cause = " With `current` prices, the model is one of the cost." * (self.target is None)
            raise ValueError(f"{error}{cause * (self.current is not None)}") from None

    def _roles_in(self, inputs: FitInputs) -> tuple[FitInputs, Roles]:
        if isinstance(self.current, Mapping):
            raise ValueError("`current` is by peril, so put this estimator in a ByPeril.")
        name, frame = self._current_column, as_frame(inputs.X)
        if name is not None:
            if name not in frame and name == getattr(inputs.premium, "name", None):
                name = annual_name(inputs.premium, inputs.exposure)
                frame = with_annual_premium(frame, [name], inputs.premium, inputs.exposure)
            (name,) = column_names([name], list(frame))
            others = tuple(column for column in inputs.prices if column != name)
            inputs = replace(as_cost(inputs), X=frame, prices=others)
        inputs, roles = super()._roles_in(inputs)
        if name is not None:
            part = inputs.target or "frequency"
            roles = replace(Roles.find(roles.columns, roles.exposure, {part: name}), current=name)
        if self.coordinates is not None:
            names = column_names(list(self.coordinates), roles.columns)
            if taken := [n for n in names if n not in roles.feature_names]:
                raise ValueError(f"Column '{taken[0]}' has another role, and is no coordinate.")
            if names[0].lower().startswith("lat") and names[1].lower().startswith(("lon", "lng")):
                names.reverse()
            roles = replace(roles, coordinates=names)
        return inputs, roles

    def _starting_rows(self, rows: Rows, families: Families, rng: np.random.Generator) -> Rows:
        """Fit the changes, and make the share of them that validation backs the rows' prior."""
        if self.current is None:
            return rows
        claims = RelativeClaims.of(capped(rows), families.power)
        validation = Validation.of(rows, claims, _FOLDS, rng)

        def search(share: float | None) -> list[Trial]:
            some = _shrunk(capped(rows, share), families)
            folds = (some.take(validation.fold != k).without_held() for k in validation.folds)
            parts = [self._fit_part(fold, families, rng) for fold in folds]
            logs = np.column_stack([part.log_mean(rows.codes) - part.shift for part in parts])
            return [Trial((some, w), validation.gains(w * logs)) for w in _WEIGHTS]

        shares = CAPPED_SHARES[: 1 if rows.is_frequency else None]
        with progress("Validating the changes"), deferred_warnings():
            best = chosen([*map(search, shares)]) if validation.folds and rows.features else None
        some, weight = best.changes if best else (_shrunk(rows, families, is_final=True), 0.0)
        prior = Prior(self._fit_part(some, families, rng), rows, weight, is_final=True)
        return replace(rows, offset=rows.offset + prior.log_mean(rows.codes), prior=prior)


def _shrunk(rows: Rows, families: Families, is_final: bool = False) -> Rows:
    """Give the rows the prior of no change."""
    return replace(rows, prior=Prior(families.constant(rows), rows, is_final=is_final))


def as_cost(inputs: FitInputs) -> FitInputs:
    """Return inputs whose target is the cost, if they have amounts and no other target."""
    has_both = inputs.target is None and outcome_frame(inputs.y).shape[1] == 2
    return replace(inputs, target="cost") if has_both else inputs
