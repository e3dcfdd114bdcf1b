"""A tariff's arguments, and what they mean for the columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from fs_keras._common import check_dict, check_number
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.core._catalogue import make_model
from fs_keras.models.core._current_and_map import CurrentAndMap, as_cost
from fs_keras.models.core._settings import DATA_SETTINGS
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._rows import Pairs, Rows
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.models.pricing._registry import ESTIMATORS
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.tariff._candidate_bands import (
    Bands,
    CandidateBands,
    candidate_bands,
)
from fs_keras.models.tariff._search import PairRules
from fs_keras.models.tariff.revision._current_tables import CurrentTables
from fs_keras.portfolio._frames import Column, column_names
from fs_keras.portfolio._outcomes import outcome_frame
from fs_keras.portfolio._schema import Factor, Feature

_FEWEST_CLAIMS_IN_A_CELL = 3


@dataclass(kw_only=True, eq=False, repr=False)
class TariffSettings(CurrentAndMap):
    """A tariff before it is fitted."""

    teacher: BaseEstimator | str | None = "fused"
    cells: int | str = "auto"
    bands: Mapping[Column, Bands] | None = None
    pairs: int | Pairs = 16
    require_pairs: Pairs = ()
    forbid_pairs: Pairs = ()
    monotone: Monotone = None
    min_share: float = 0.001
    decimals: int | None = 4
    max_change: float | None = None
    zones: int = 12
    postcode: Column | None = None

    _can_be_base: ClassVar[bool] = False
    _fits_amounts_alone: ClassVar[bool] = True
    _takes_current_tables: ClassVar[bool] = True

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        check_number("min_share", self.min_share, "[0, 0.25]")
        if self.cells != "auto":
            check_number("cells", self.cells, "[0, inf)", whole=True)
        if self.decimals is not None:
            check_number("decimals", self.decimals, "[1, 15]", whole=True)
        check_dict("bands", self.bands, "{'age': [25, 60]}")
        check_number("zones", self.zones, "[1, 200]", whole=True)
        if self.max_change is not None:
            check_number("max_change", self.max_change, "(0, 1)")
            if self.current is None or self.dependent:
                raise ValueError("`max_change` needs the `current` rates, and dependent=False.")
        if self.coordinates is None and (self.postcode, self.zones) != (None, TariffSettings.zones):
            raise ValueError("`zones` and `postcode` need the map's `coordinates`.")
        if (self._most_cells or 0) < 0:
            raise ValueError(f"`cells` must leave room for the {self.zones} `zones`.")
        if self.current is not None and len(self.require_pairs):
            raise ValueError(
                "With `current`, a new pair appears only where the claims call for it. Drop "
                "`require_pairs`, or add the pair to the current tariff as a table of ones."
            )
        if self.coordinates is not None and isinstance(self.teacher, FrozenEstimator):
            raise ValueError("A frozen `teacher` cannot be fitted around a map. Pass it unfrozen.")
        teacher = self.teacher if self.__sklearn_is_fitted__() else self._teacher()
        if isinstance(teacher, FrequencySeverityModel):
            teacher._check_parameters()
            for name in DATA_SETTINGS:
                if getattr(teacher, name, None) not in (None, getattr(self, name)):
                    raise ValueError(f"Set `{name}` on the Tariff, which passes it to its teacher.")
        elif not isinstance(teacher, str | None) and not hasattr(teacher, "predict_count"):
            raise ValueError(f"`teacher` must have `fit` and `predict_count`, but is {teacher!r}.")

    def _saved_parameters(self) -> dict[str, object]:
        """The tables need no teacher, so one that a model file cannot hold leaves only its name."""
        is_plain = self.teacher is None or isinstance(self.teacher, str)
        is_ours = type(self.teacher) in ESTIMATORS.values()
        name = {} if is_plain or is_ours else {"teacher": type(self.teacher).__name__}
        current = (
            self.current.estimator if isinstance(self.current, FrozenEstimator) else self.current
        )
        return super()._saved_parameters() | name | {"current": current}

    def _teacher(self) -> BaseEstimator | None:
        return make_model(self.teacher) if isinstance(self.teacher, str) else self.teacher

    def _categorical(self, columns: list[str]) -> list[str]:
        teacher = self._inner_teacher()
        theirs = [] if teacher is None else teacher._categorical(columns)
        current = self._current_tables
        known = current.features.items() if current else ()
        factors = [name for name, feature in known if isinstance(feature, Factor)]
        return [
            *super()._categorical(columns),
            *theirs,
            *factors,
            *column_names(self.postcode, columns),
        ]

    def _inner_teacher(self) -> FrequencySeverityModel | None:
        """Return the teacher, thawed if it is frozen, if it is one of our models."""
        teacher = self._teacher()
        teacher = teacher.estimator if isinstance(teacher, FrozenEstimator) else teacher
        return teacher if isinstance(teacher, FrequencySeverityModel) else None

    @property
    def _current_tables(self) -> CurrentTables | None:
        if not isinstance(tariff := self.current, BaseEstimator):
            return None
        tariff = tariff.estimator if isinstance(tariff, FrozenEstimator) else tariff
        if not isinstance(tariff, TariffSettings) or not tariff.__sklearn_is_fitted__():
            raise ValueError(
                "`current` must be a column or a fitted Tariff. For a tariff by peril, put this "
                "estimator in a ByPeril. For any other model, put its prices in a column."
            )
        return CurrentTables(fitted(tariff), cast(Any, tariff).base_rates_)

    def _roles_in(self, inputs: FitInputs) -> tuple[FitInputs, Roles]:
        current = None if isinstance(self.current, Mapping) else self._current_tables
        is_cost = current is not None and "cost" in current.base_rates
        inputs, roles = super()._roles_in(as_cost(inputs) if is_cost else inputs)
        if self.postcode is not None:
            (name,) = column_names([self.postcode], roles.columns)
            if name not in roles.feature_names[:-2] or name in (self.controls or ()):
                raise ValueError(
                    f"Column '{name}' has another role, so it cannot be the `postcode`."
                )
            roles = replace(roles, postcode=name)
        if current is None:
            return inputs, roles
        has_amounts = inputs.target is not None or outcome_frame(inputs.y).shape[1] == 2
        controls = column_names(list(self.controls or ()), roles.columns)
        return inputs, current.checked(roles, controls, has_amounts)

    def _final_features(self, features: list[Feature]) -> list[Feature]:
        current = self._current_tables
        return features if current is None else list(map(current.covering, features))

    @property
    def _most_cells(self) -> int | None:
        """The cells that are left beside any zones, or None for "auto"."""
        zones = 0 if self.coordinates is None else self.zones
        return None if isinstance(self.cells, str) else self.cells - zones

    def _least_share(self, claims: float) -> float:
        """Return the smallest cell's share of the weight, in a book with this many claims."""
        return max(self.min_share, min(_FEWEST_CLAIMS_IN_A_CELL / claims, 0.1))

    def _candidates(self, policies: Rows, most_edges: int) -> list[CandidateBands]:
        given = {policies.position(column): bands for column, bands in (self.bands or {}).items()}
        signs, values = directions(self.monotone, policies), policies.codes.T
        return [
            candidate_bands(feature, j, values[j], given.get(j), signs.get(j, 0), most_edges)
            for j, feature in enumerate(policies.features)
        ]

    def _pair_rules(self, rows: Rows) -> PairRules:
        required, forbidden = (
            rows.pair_positions(n, getattr(self, n)) for n in ("require_pairs", "forbid_pairs")
        )
        # A control is folded into the base rate, which a pair would prevent.
        for control in map(rows.position, self.controls or ()):
            forbidden += [tuple(sorted((control, j))) for j in range(len(rows.features))]
        if isinstance(self.pairs, Sequence):
            allowed = rows.pair_positions("pairs", self.pairs)
            required_too = allowed if self.teacher is None and self.current is None else []
            rules = PairRules(allowed, required, forbidden, len(allowed) + len(required))
        else:
            check_number("pairs", self.pairs, f"[{len(set(required))}, inf)", whole=True)
            rules, required_too = PairRules(None, required, forbidden, self.pairs), []
        if {*required, *required_too} & set(forbidden):
            raise ValueError("A required pair cannot be forbidden too, or hold a control.")
        return rules
