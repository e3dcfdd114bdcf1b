"""What a fitted model offers: its inputs, its named components, and their prices.

The harness, the review, Shapley values, the exports and the commands use only this.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, listed
from fs_keras._warnings import callers, deferred_warnings, warn
from fs_keras.distributions import TotalCost
from fs_keras.models.fitting._baseline import Baseline, Source
from fs_keras.models.fitting._nil_claims import NilShare
from fs_keras.models.fitting._tails import warn_beyond_limit
from fs_keras.models.pricing._map import territory
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import Prices, Pricing
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.pricing._zoning import Zoning
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table, check_same_order, named_as, require_columns
from fs_keras.portfolio._outcomes import check_exposure
from fs_keras.portfolio._perils import holds_cover
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric, encode, imputed
from fs_keras.portfolio._units import one_unit

Policies = Table | Portfolio
# These call `predict(X)` alone, even when metadata routing is on.
_BLIND_CALLERS = (
    "sklearn.metrics",
    "sklearn.model_selection._validation",
    "sklearn.inspection._permutation_importance",
)


class Priced(ABC):
    """What turns policies into prices: one model, or a sum over perils.

    Attributes:
        covers: For each peril that not every policy holds, the column that says who does.
    """

    roles: Roles
    exposure_name: str | None
    unknown: str
    baseline: Baseline | None
    source: Source | None
    covers: Mapping[str, str]

    @property
    @abstractmethod
    def features(self) -> list[Feature]:
        """The columns that a price depends on."""

    @property
    @abstractmethod
    def pricing(self) -> Prices:
        """How log means make prices."""

    @property
    @abstractmethod
    def members(self) -> dict[str, "Fitted"]:
        """Each peril's model, or under "" the only one."""

    @abstractmethod
    def lenient(self) -> "Priced":
        """Return the model that prices every unseen value."""

    def holders(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Mark the policies that hold each member's cover."""
        require_columns([*self.covers.values()], frame.columns, "X")
        everyone = np.ones(len(frame), bool)
        return {
            peril: holds_cover(frame[self.covers[peril]]) if peril in self.covers else everyone
            for peril in self.members
        }

    @abstractmethod
    def logs(self, X: Policies, measure: str | None = None) -> dict[str, Array]:
        """Return the log means that prices rest on, or those that one measure needs."""

    @abstractmethod
    def expected_logs(self, book: Portfolio) -> dict[str, Array]:
        """Return the log means that a book's claims should follow, at its own controls."""

    @property
    def measures(self) -> list[str]:
        """What the model prices, such as count, severity and cost. `predict` gives the last."""
        return self.pricing.measures

    @property
    def target(self) -> str | None:
        """The one measure of a model that was fitted to amounts alone."""
        return None if "count" in self.measures else self.measures[0]

    @property
    def exposure_unit(self) -> str:
        return self.source.exposure_unit if self.source else "years"

    @property
    def names(self) -> list[str]:
        """The names of the features."""
        return [feature.name for feature in self.features]

    def frame(self, X: Policies) -> pd.DataFrame:
        """Return a frame with the columns that the model makes: an annual premium, and zones.

        The columns of an array get the names that training gave.
        """
        frame = named_as(X.X if isinstance(X, Portfolio) else X, self.roles.columns, self.names)
        frame = X._with_premium(frame, self.current_columns) if isinstance(X, Portfolio) else frame
        for member in (member for member in self.members.values() if member.roles.zoning):
            frame = member.roles.zoning.with_zones(frame, member.unknown)  # type: ignore[union-attr]
        return frame

    @property
    def current_columns(self) -> list[str]:
        """The columns of today's prices that the members start from, each once."""
        return list(
            dict.fromkeys(m.roles.current for m in self.members.values() if m.roles.current)
        )

    @property
    def cover_flags(self) -> list[str]:
        """The columns that only say who holds a cover, and are no price."""
        return [name for name in self.covers.values() if name not in self.current_columns]

    @property
    def zonings(self) -> list[Zoning]:
        """The zones of those members that have any."""
        return [member.roles.zoning for member in self.members.values() if member.roles.zoning]

    def file_features(self, has_column: Callable[[str], bool]) -> list[Feature]:
        """Return what to read from a file: the features, and the positions that give zones."""
        found = {feature.name: feature for feature in self.features}
        for zoning in self.zonings:
            has_position = all(has_column(feature.name) for feature in zoning.coordinates)
            is_made = not zoning.has_postcodes and (
                has_position or not has_column(zoning.factor.name)
            )
            if is_made or has_position:
                found |= {feature.name: feature for feature in zoning.coordinates}
            if is_made:
                found.pop(zoning.factor.name, None)
        return [*found.values()]

    def reviewed(self, frame: pd.DataFrame) -> dict[Feature, Array]:
        """Return the encoded features by which claims are reviewed. Each map is one of them."""
        places, left_out = {}, {*self.current_columns}
        for peril, member in self.members.items():
            roles = member.roles
            if (place := roles.territory(member.trained.components.values(), frame)) is not None:
                places[territory(peril)] = place
                left_out |= {*(roles.coordinates or ()), *roles.feature_names[-1:]}
        features = [feature for feature in self.features if feature.name not in left_out]
        return {feature: feature.encode(frame[feature.name]) for feature in features} | places

    def check_unit(self, book: Portfolio) -> None:
        """Point out a portfolio whose exposure is in another unit than the training one."""
        if self.source and self.target != "severity" and book.exposure_unit != self.exposure_unit:
            warn(
                f"The portfolio's exposure is in {book.exposure_unit}, but the model's was in "
                f"{self.exposure_unit}. If they are the same, set `exposure_unit` alike."
            )

    def exposure(self, X: Policies, given: ArrayLike | None) -> ArrayLike | None:
        """Return the exposure that was given, or else a Portfolio's, or else that in its column."""
        if isinstance(X, Portfolio):
            if given is None:
                self.check_unit(X)
            X, given = X.X, X._stated_exposure if given is None else given
        if given is not None:
            check_same_order(X, exposure=given)
            return given
        if (name := self.roles.exposure) is not None and self.target != "severity":
            if name in (frame := self.frame(X)):
                return frame[name]
            warn(
                f"There is no column '{name}', so prices are for one "
                f"{one_unit(self.exposure_unit)}. If that is meant, pass exposure=1."
            )
        elif self.exposure_name and any(name.startswith(_BLIND_CALLERS) for name in callers()):
            warn(
                "The model was fitted with exposure, but scikit-learn is predicting without it, so "
                "every policy has an exposure of 1. Put the exposure in `X`, and name it with "
                "`exposure_column`."
            )
        return None

    def prices(
        self, X: Policies, exposure: ArrayLike | None = None, *measures: str
    ) -> pd.DataFrame:
        """Return each policy's expected value of these measures, or of all."""
        logs = self.logs(X, (measures := measures or tuple(self.measures))[-1])
        years = check_exposure(self.exposure(X, exposure), len(next(iter(logs.values()))))
        return pd.DataFrame({name: self.pricing.price(name, logs, years) for name in measures})


@dataclass(frozen=True, eq=False)
class Fitted(Priced):
    """One model's components.

    Attributes:
        trained_features, trained: As they were fitted: with the controls, and without the offsets.
        exposure_name: The name of the exposure in training, or None if there was none.
        unknown: What to do with a value that training never saw.
        is_flat: Whether numbers are held inside their training range.
        unbounded: The numeric features that have no such range.
        nil_share: None unless some training claims closed at nil.
        baseline: None for a model that was read from rating tables or from format 1.
        source: None unless the model was fitted to a Portfolio.
    """

    trained_features: list[Feature]
    trained: Pricing
    roles: Roles
    exposure_name: str | None
    unknown: str
    is_flat: bool
    unbounded: Collection[str]
    nil_share: NilShare | None
    baseline: Baseline | None
    source: Source | None
    covers: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def features(self) -> list[Feature]:
        """The columns that a price depends on, which the components read in this order."""
        return self.roles.inputs(self.trained_features)

    @cached_property
    def components(self) -> dict[str, Part]:
        """Each component as a function of those columns."""
        parts, features = self.trained.components, self.trained_features
        return {name: self.roles.on_inputs(parts[name], features, name) for name in parts}

    @property
    def pricing(self) -> Pricing:
        """How the components make prices."""
        return replace(self.trained, components=self.components)

    @property
    def members(self) -> dict[str, "Fitted"]:
        return {"": self}

    def lenient(self) -> "Fitted":
        return replace(self, unknown="warn")

    def releasing(self, controls: Collection[str]) -> "Fitted":
        """Return the model in which these controls take each policy's own values."""
        held = {name: value for name, value in self.roles.controls.items() if name not in controls}
        return replace(self, roles=replace(self.roles, controls=held))

    def encode(self, X: Policies) -> Array:
        """Return the matrix of numbers and level codes that the components read."""
        frame = self.frame(X)
        if self.roles.zoning is not None:
            frame = self.roles.zoning.with_known_postcodes(frame, self.unknown)
        self.roles.offsets_in(frame)
        codes = imputed(encode(frame, self.features, self.unknown, self.unbounded), self.features)
        for values, feature in zip(codes.T, self.features, strict=True):
            if self.is_flat and isinstance(feature, Numeric) and feature.name not in self.unbounded:
                np.clip(values, feature.low, feature.high, out=values)
        return codes

    def logs(self, X: Policies, measure: str | None = None) -> dict[str, Array]:
        self._check_limit(logs := self.pricing.log_means(self.encode(X), measure))
        return logs

    def distribution(self, X: Policies, exposure: ArrayLike | None) -> TotalCost:
        """Return the distribution of the cost."""
        codes, nil_share = self.encode(X), np.zeros(())
        years = check_exposure(self.exposure(X, exposure), len(codes))
        if self.nil_share is not None:
            fixed = codes[:, codes.shape[1] - len(self.roles.offset_columns) :]
            wide = self.roles.widened(codes, self.trained_features)
            nil_share = self.nil_share.predict(np.hstack([wide, fixed]))
        self._check_limit(logs := self.pricing.log_means(codes), nil_share)
        return self.pricing.distribution(logs, years, nil_share)

    def expected_logs(self, book: Portfolio) -> dict[str, Array]:
        """A level of a control that training never saw stays at the held one."""
        beside = {column.name: column for column in (book.period, book.group) if column is not None}
        frame, held = self.frame(book), self.roles.controls
        frame = frame.assign(**{name: beside[name] for name in beside if name not in frame})
        if absent := [name for name in held if name not in frame]:
            warn(
                f"The book lacks the control {listed(absent)}, so its claims are expected at the "
                "held value. An alert may then be the control's effect. To rule that out, add it."
            )
        free = replace(self.releasing(set(held) - set(absent)), unknown="warn")
        with deferred_warnings():  # no price rests on the controls' values
            codes = free.encode(frame)
        for values, feature in zip(codes.T, free.features, strict=True):
            if isinstance(feature, Factor) and feature.name in held:
                values[values == UNSEEN] = held[feature.name]
        return free.pricing.log_means(codes)

    def _check_limit(self, logs: dict[str, Array], nil_share: Array | float = 0) -> None:
        tail = self.trained.tails.sizes
        if tail is not None and tail.limit is not None and "severity" in logs:
            first = logs["severity"] if logs["severity"].ndim == 1 else logs["severity"][:, 0]
            mean = np.exp(first + self.components["severity"].gamma) / (1 - nil_share)
            warn_beyond_limit(mean, tail.limit)
