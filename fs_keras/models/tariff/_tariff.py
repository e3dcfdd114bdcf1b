"""The tariff."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from fs_keras._common import Array, check_dict, check_number
from fs_keras._progress import progress
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.core._catalogue import estimator, make_model
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._pipeline import experience_of
from fs_keras.models.core._settings import DATA_SETTINGS, PRICE_SETTINGS
from fs_keras.models.fitting._balancing import Balancer
from fs_keras.models.fitting._baseline import Baseline
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import ESTIMATORS
from fs_keras.models.pricing._roles import Roles, by_component
from fs_keras.models.tariff._banded_glm import fit_banded_glm
from fs_keras.models.tariff._candidate_bands import (
    MOST_EDGES,
    Bands,
    CandidateBands,
    candidate_bands,
)
from fs_keras.models.tariff._cell_statistics import as_frame, table_name, with_experience
from fs_keras.models.tariff._marginal_totals import Columns, Grid, Sample, WorkingTables
from fs_keras.models.tariff._normalisation import finish
from fs_keras.models.tariff._rating_tables import Tables
from fs_keras.models.tariff._search import PairRules, search, too_many_cells
from fs_keras.models.tariff._teaching import TeacherTargets, teacher_targets
from fs_keras.portfolio._frames import Column, Table, column_names

Pairs = Sequence[Sequence[Column]]
_CLASSICAL_EDGES = 9
_FEWEST_CLAIMS_IN_A_CELL = 3


@estimator("tariff")
@dataclass(kw_only=True, eq=False, repr=False)
class Tariff(FrequencySeverityModel):
    """Rating tables: a base rate times one-way and two-way relativities, for each part.

    The tables are fitted to a teacher's expected claims and not to the claims themselves, whose
    noise the teacher has removed. They grow by the split that gains most deviance for each cell.

    Args:
        teacher: Any estimator, or its name on the command line. It is fitted afresh, unless it is a
            `sklearn.frozen.FrozenEstimator`. With None, the tables are a banded GLM: a number
            without `bands` gets about ten, or as many as `cells` allows, and every level a cell.
        cells: The most cells in a part. "auto" takes the smallest tariff that keeps 99% of the
            teacher's gain over a constant, with at most 600. It stops sooner where further cells
            would each gain under 0.02 in deviance.
        bands: Fixes features' tables: a number's edges, or lists of levels that share a cell. A
            band without a policy keeps its line, and takes its neighbour's relativity.
        pairs: The most two-way tables in a part, or a list of the only pairs allowed. Without a
            teacher, the listed pairs are all fitted.
        require_pairs, forbid_pairs: Pairs that must, and must not, have a table.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.
        min_share: The least share of the exposure, or in severity of the claims, in a cell that the
            search makes. A cell also needs the exposure of three claims.
        decimals: Relativities are rounded to this many places. None leaves them as fitted.

    >>> X, count = {"age": [20, 30, 40, 50] * 100}, [1, 1, 1, 1, 1, 0, 0, 0] * 50
    >>> tariff = Tariff(teacher=None, bands={"age": [25]}).fit(X, count)
    >>> tariff.tables_["frequency"]["age"].relativity
    age
    [-inf, 25)    2.0
    [25, inf)     1.0
    (missing)     1.0
    Name: relativity, dtype: float64
    """

    teacher: BaseEstimator | str | None = "fused"
    cells: int | str = "auto"
    bands: Mapping[Column, Bands] | None = None
    pairs: int | Pairs = 16
    require_pairs: Pairs = ()
    forbid_pairs: Pairs = ()
    monotone: Monotone = None
    min_share: float = 0.001
    decimals: int | None = 4

    _can_be_base: ClassVar[bool] = False
    _fits_amounts_alone: ClassVar[bool] = True

    @property
    def tables_(self) -> dict[str, dict[str, pd.DataFrame]]:
        """For each part, its tables by name, with a line for each cell.

        `low` and `high` are relativity·exp(∓1.96 s), where s is the standard error that the cell's
        volume of claims gives, allowing for overdispersion and clustered by any groups. That holds
        the other tables fixed. It leaves out their noise, the choice of the bands, and what the
        teacher's smoothing changes.
        """
        return {
            name: {
                table_name(t, self._features): as_frame(t, self._features) for t in predictor.tables
            }
            for name, predictor in self._predictors.items()
        }

    @property
    def base_rates_(self) -> dict[str, float]:
        """The yearly claims and the cost per claim, or the pure premium, at relativities of 1."""
        return {
            name: math.exp(part.shift) * (1 - getattr(part.family, "zero_inflation", 0))
            for name, part in self._parts.items()
        }

    @property
    def n_cells_(self) -> dict[str, int]:
        """The number of fitted cells in each part. Lines that only state a rule are not counted."""
        return {
            name: sum(t.cells for t in predictor.tables)
            for name, predictor in self._predictors.items()
        }

    @property
    def curve_(self) -> dict[str, pd.DataFrame]:
        """For each part, the share of the teacher's gain that is kept, by the number of cells."""
        return {name: predictor.curve for name, predictor in self._predictors.items()}

    def rebalance(
        self, X: Policies, y: Table | None = None, exposure: ArrayLike | None = None
    ) -> Self:
        """Set the base rates so that these policies' predicted counts and costs equal their claims.

        The relativities stay, and each cell's experience becomes that of these policies. Each
        policy counts at its own value of a control, so prices at the held value have another total.
        """
        fit = fitted(self)
        inputs = FitInputs.of(X, y, exposure, None, fit.target)
        if inputs.target != fit.target:
            raise ValueError("To rebalance a tariff with frequency, the portfolio needs counts.")
        frame, features = fit.frame(X), self._features
        inputs = replace(inputs, exposure=fit.exposure(inputs.X, inputs.exposure))
        outcomes = inputs.outcomes(frame, replace(fit.roles, exposure=None))
        if "severity" in self._parts and outcomes.amount is None:
            raise ValueError("To rebalance a tariff with severity, `y` needs the amounts too.")
        data = TrainingData.of(
            inputs, outcomes, frame, features, fit.roles, self.large_loss, self.unknown
        )
        balancer = Balancer(self._parts, data)
        for name in self._parts:
            balancer.balance(name)
        self._components = {
            name: with_experience(part, data.policies, data.rows[name])
            for name, part in balancer.pricing.components.items()
        }
        self._baseline = Baseline.of(experience_of(balancer), *data.inputs())
        return self

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        check_number("min_share", self.min_share, "[0, 0.25]")
        if self.cells != "auto":
            check_number("cells", self.cells, "[0, inf)", whole=True)
        if self.decimals is not None:
            check_number("decimals", self.decimals, "[1, 15]", whole=True)
        check_dict("bands", self.bands, "{'age': [25, 60]}")
        teacher = self.teacher if self.__sklearn_is_fitted__() else self._teacher()
        if isinstance(teacher, FrequencySeverityModel):
            teacher._check_parameters()
            for name in DATA_SETTINGS:
                if getattr(teacher, name) not in (None, getattr(self, name)):
                    raise ValueError(f"Set `{name}` on the Tariff, which passes it to its teacher.")
        elif not isinstance(teacher, str | None) and not hasattr(teacher, "predict_count"):
            raise ValueError(f"`teacher` must have `fit` and `predict_count`, but is {teacher!r}.")

    def _saved_parameters(self) -> dict[str, object]:
        """The tables need no teacher, so one that a model file cannot hold leaves only its name."""
        is_plain = self.teacher is None or isinstance(self.teacher, str)
        is_ours = type(self.teacher) in ESTIMATORS.values()
        name = {} if is_plain or is_ours else {"teacher": type(self.teacher).__name__}
        return super()._saved_parameters() | name

    def _teacher(self) -> BaseEstimator | None:
        return make_model(self.teacher) if isinstance(self.teacher, str) else self.teacher

    def _categorical(self, columns: list[str]) -> list[str]:
        teacher = self._inner_teacher()
        theirs = [] if teacher is None else teacher._categorical(columns)
        return [*super()._categorical(columns), *theirs]

    def _inner_teacher(self) -> FrequencySeverityModel | None:
        """Return the teacher, thawed if it is frozen, if it is one of our models."""
        teacher = self._teacher()
        teacher = teacher.estimator if isinstance(teacher, FrozenEstimator) else teacher
        return teacher if isinstance(teacher, FrequencySeverityModel) else None

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        teacher, first = self._teacher(), next(iter(rows.values()))
        policies = first.without_prior()
        rules, columns = self._pair_rules(policies), list(policies.source)
        pairs = list(dict.fromkeys([*rules.required, *(rules.allowed or ())]))
        self._warn_of_inner_settings(
            self._inner_teacher(), "teacher", [*PRICE_SETTINGS, *DATA_SETTINGS[:-1]]
        )
        if teacher is None:
            candidates = self._bands_without_teacher(policies, pairs)
        else:
            candidates = self._candidates(policies, MOST_EDGES)
            held = dict.fromkeys(column_names(list(self.controls or ()), columns), 0.0)
            roles = replace(
                Roles.find(columns, None, by_component(self.fixed, first.part)), controls=held
            )
            targets = teacher_targets(teacher, rows, families, roles, rng)

        def fit(rows: Rows) -> Part:
            if teacher is None:
                grids, curve = fit_banded_glm(rows, families, candidates, pairs), pd.DataFrame()
                grids = grids if rows.prior is None else _plus_prior(grids, rows, candidates)
            else:
                with progress(f"Growing the {rows.part} tables"):
                    grids, curve = self._learn(targets, rows, candidates, rules)
            rows = policies if rows is first else rows.without_prior()
            exposures = _exposures(grids, candidates, policies)
            tables = Tables(finish(grids, exposures, candidates, self.decimals), curve)
            part = replace(families.complete(rows, tables), shares=[None] * len(candidates))
            return with_experience(part, policies, rows)

        return {name: fit(part) for name, part in rows.items()}

    def _with_prior(self, part: Part, prior: Prior) -> Part:
        return part  # its tables hold the prior already

    def _candidates(self, policies: Rows, most_edges: int) -> list[CandidateBands]:
        given = {policies.position(column): bands for column, bands in (self.bands or {}).items()}
        signs, values = directions(self.monotone, policies), policies.codes.T
        return [
            candidate_bands(feature, j, values[j], given.get(j), signs.get(j, 0), most_edges)
            for j, feature in enumerate(policies.features)
        ]

    def _bands_without_teacher(self, policies: Rows, pairs: list[Columns]) -> list[CandidateBands]:
        """Give each number as many bands as `cells` leaves room for."""
        if self.min_share != Tariff.min_share:
            warn("`min_share` has no effect without a teacher. Use `bands`.", SettingWarning)
        for most_edges in range(_CLASSICAL_EDGES, 1, -1):
            found = self._candidates(policies, most_edges)
            sizes = [bands.size for bands in found]
            needed = sum(n for n in sizes if n > 1) + sum(sizes[a] * sizes[b] for a, b in pairs)
            if isinstance(self.cells, str) or needed <= self.cells:
                return found
        raise too_many_cells(needed, self.cells)

    def _pair_rules(self, rows: Rows) -> PairRules:
        def positions(name: str, pairs: Pairs) -> list[Columns]:
            for pair in pairs:
                if isinstance(pair, str | int) or len(set(pair)) != 2:
                    raise ValueError(
                        f"`{name}` must be a list of pairs of features, but holds {pair!r}."
                    )
            return [tuple(sorted(map(rows.position, pair))) for pair in pairs]

        required, forbidden = (
            positions(n, getattr(self, n)) for n in ("require_pairs", "forbid_pairs")
        )
        # A control is folded into the base rate, which a pair would prevent.
        for control in map(rows.position, self.controls or ()):
            forbidden += [tuple(sorted((control, j))) for j in range(len(rows.features))]
        if isinstance(self.pairs, Sequence):
            allowed = positions("pairs", self.pairs)
            required_too = allowed if self.teacher is None else []
            rules = PairRules(allowed, required, forbidden, len(allowed) + len(required))
        else:
            check_number("pairs", self.pairs, f"[{len(set(required))}, inf)", whole=True)
            rules, required_too = PairRules(None, required, forbidden, self.pairs), []
        if {*required, *required_too} & set(forbidden):
            raise ValueError("A required pair cannot be forbidden too, or hold a control.")
        return rules

    def _learn(
        self,
        targets: TeacherTargets,
        rows: Rows,
        candidates: list[CandidateBands],
        rules: PairRules,
    ) -> tuple[dict[Columns, Grid], pd.DataFrame]:
        weight = targets.exposure * (targets.means.get("frequency", 1) if rows.is_severity else 1)
        target, noise = weight * targets.means[rows.part], 1.0
        support, claims = rows.pattern, rows.count.sum()  # a peril's cells rest on all claims
        if rows.is_severity:
            noise = float(np.var(support.target / np.exp(support.offset))) + 1e-6
        elif not rows.is_frequency:
            noise = float(support.target @ support.target / support.target.sum())
        codes = [bands.of_rows(targets.codes) for bands in candidates]
        start = weight * np.exp(targets.offsets[rows.part])
        sample = Sample(candidates, codes, weight, start, target * (claims / target.sum()))
        share = max(self.min_share, min(_FEWEST_CLAIMS_IN_A_CELL / support.count.sum(), 0.1))
        cells = None if isinstance(self.cells, str) else self.cells
        grids, curve = search(sample, rules, cells, share * weight.sum(), noise)
        working = WorkingTables(sample, grids)
        working.sweep(10)
        return working.grids, curve


def _plus_prior(
    changes: dict[Columns, Grid], rows: Rows, candidates: list[CandidateBands]
) -> dict[Columns, Grid]:
    """Refit tables of changes so that they hold the prior too."""
    codes, start = [bands.of_rows(rows.codes) for bands in candidates], rows.without_prior().offset
    logs = [g.log[tuple(codes[j] for j in columns)] for columns, g in changes.items()]
    means = rows.weight * np.exp(rows.offset + sum(logs))
    sample = Sample(candidates, codes, rows.weight, rows.weight * np.exp(start), means)
    (working := WorkingTables(sample, changes)).sweep(30)
    return working.grids


def _exposures(
    grids: dict[Columns, Grid], candidates: list[CandidateBands], policies: Rows
) -> dict[Columns, Array]:
    codes = [bands.of_rows(policies.codes).astype(np.int32) for bands in candidates]
    everyone = Sample(candidates, codes, policies.exposure, policies.exposure, policies.count)
    return {
        columns: grid.cells(everyone).total(policies.exposure).reshape(grid.log.shape)
        for columns, grid in grids.items()
    }
