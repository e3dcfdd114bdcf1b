"""The tariff."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from fs_keras._common import Array, check_number
from fs_keras._progress import progress
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.core._catalogue import estimator, make_model
from fs_keras.models.fitting._aftermath import baseline_of, mean_claims
from fs_keras.models.fitting._balancing import balance_counts, rebalance_costs
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._rows import Rows, frequency_rows, severity_rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import ESTIMATORS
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
from fs_keras.models.tariff._search import PairRules, search
from fs_keras.models.tariff._teaching import TeacherTargets, teacher_targets
from fs_keras.portfolio._frames import Column, Table, check_same_order
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._portfolio import check_same_length
from fs_keras.portfolio._schema import encode

Pairs = Sequence[Sequence[Column]]
_CLASSICAL_EDGES = 9
_FEWEST_CLAIMS_IN_A_CELL = 3
# These say what the data means, so they belong to the tariff and not to its teacher.
_OWN_SETTINGS = ("exposure_column", "fixed", "controls", "large_loss")


@estimator("tariff")
@dataclass(kw_only=True, eq=False, repr=False)
class Tariff(FrequencySeverityModel):
    """Rating tables: a base rate times one-way and two-way relativities, for each part.

    The tables are fitted to a teacher's expected claims and not to the claims themselves, whose
    noise the teacher has removed. They grow by the split that gains most deviance for each cell.

    Args:
        teacher: Any estimator, or its name on the command line. It is fitted afresh, unless it is a
            `sklearn.frozen.FrozenEstimator`. With None, the tables are a banded GLM: a number
            without `bands` gets about ten, and every level its own cell.
        cells: The most cells in a part. "auto" takes the smallest tariff that keeps 99% of the
            teacher's gain over a constant, with at most 600. It stops sooner where further cells
            would each gain under 0.02 in deviance.
        bands: Fixes features' tables: a number's edges, or lists of levels that share a cell.
        pairs: The most two-way tables in a part, or a list of the only pairs allowed. Without a
            teacher, the listed pairs are all fitted.
        require_pairs, forbid_pairs: Pairs that must, and must not, have a table.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.
        min_share: The least share of the exposure, or in severity of the claims, in a cell that the
            search makes. A cell also needs the exposure of three claims.
        decimals: Relativities are rounded to this many places. None leaves them as fitted.

    The other arguments are those of `fs_keras.models.FrequencySeverityModel`.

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

    @property
    def tables_(self) -> dict[str, dict[str, pd.DataFrame]]:
        """For each part, its tables by name, with a line for each cell.

        `low` and `high` are relativity·exp(∓1.96 s), where s is the standard error that the cell's
        volume of claims gives, allowing for overdispersion. That holds the other tables fixed. It
        leaves out their noise, the choice of the bands, and what the teacher's smoothing changes.
        """
        return {
            name: {table_name(t, self._features): as_frame(t, self._features) for t in own.tables}
            for name, own in self._predictors.items()
        }

    @property
    def base_rates_(self) -> dict[str, float]:
        """The yearly claims, and the cost per claim, where every relativity is 1."""
        rates = {name: math.exp(part.shift) for name, part in self._parts.items()}
        return rates | {"frequency": rates["frequency"] * (1 - self.zero_inflation_)}

    @property
    def n_cells_(self) -> dict[str, int]:
        """The number of fitted cells in each part. Lines that only state a rule are not counted."""
        return {name: sum(t.cells for t in own.tables) for name, own in self._predictors.items()}

    @property
    def curve_(self) -> dict[str, pd.DataFrame]:
        """For each part, the share of the teacher's gain that is kept, by the number of cells."""
        return {name: own.curve for name, own in self._predictors.items()}

    def rebalance(self, X: Table, y: Table, exposure: ArrayLike | None = None) -> Self:
        """Set the base rates so that these policies' predicted counts and costs equal their claims.

        The relativities stay, and each cell's experience becomes that of these policies.
        """
        fit = fitted(self)
        check_same_order(X, y=y)
        frame, outcomes = fit.frame(X), check_outcomes(y, fit.exposure(X, exposure))
        check_same_length(len(frame), len(outcomes.count))
        if fit.severity is not None and outcomes.amount is None:
            raise ValueError("To rebalance a tariff with severity, `y` needs the amounts too.")
        codes = encode(frame, self._features, self.unknown)
        policies, amount = frequency_rows(
            self._features, codes, fit.roles.with_fixed(outcomes, frame), frame
        )
        log_rate = self._frequency.log_mean(policies.codes) + np.log(policies.volume)
        frequency, log_rate = balance_counts(self._frequency, log_rate, policies)
        severity = self._severity
        if severity is not None and amount is not None:
            claims = severity_rows(policies, amount, self.large_loss)
            severity = rebalance_costs(severity, frequency, log_rate, policies, amount.sum())
            severity = with_experience(severity, policies, claims)
        self._frequency, self._severity = with_experience(frequency, policies, policies), severity
        self._baseline = baseline_of(
            policies,
            outcomes.exposure[outcomes.exposure > 0],
            frequency.counts.mean(np.exp(log_rate)),
            amount,
            mean_claims(frequency, severity, policies),
        )
        return self

    @property
    def _predictors(self) -> dict[str, Tables]:
        return {name: part.predictor for name, part in self._parts.items()}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        check_number("min_share", self.min_share, "[0, 0.25]")
        if self.cells != "auto":
            check_number("cells", self.cells, "[0, inf)", whole=True)
        if self.decimals is not None:
            check_number("decimals", self.decimals, "[1, 15]", whole=True)
        if not isinstance(self.bands, Mapping | None):
            raise ValueError(
                f"`bands` must be a dict such as {{'age': [25, 60]}}, but is {self.bands!r}."
            )
        teacher = self.teacher if self.__sklearn_is_fitted__() else self._teacher()
        if isinstance(teacher, FrequencySeverityModel):
            teacher._check_parameters()
            for name in _OWN_SETTINGS:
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
        teacher = self._teacher()
        theirs = (
            teacher._categorical(columns) if isinstance(teacher, FrequencySeverityModel) else []
        )
        return [*super()._categorical(columns), *theirs]

    def _fit_parts(
        self, policies: Rows, claims: Rows | None, families: Families, rng: np.random.Generator
    ) -> tuple[Part, Part | None]:
        teacher, rules = self._teacher(), self._pair_rules(policies)
        candidates = self._candidates(policies, _CLASSICAL_EDGES if teacher is None else MOST_EDGES)
        targets = None if teacher is None else teacher_targets(teacher, policies, claims, rng)

        def fit(rows: Rows) -> Part:
            if targets is None:
                pairs = list(dict.fromkeys([*rules.required, *(rules.allowed or ())]))
                grids, curve = fit_banded_glm(rows, families, candidates, pairs), pd.DataFrame()
            else:
                with progress(f"Growing the {rows.part} tables"):
                    grids, curve = self._learn(targets, rows, candidates, rules)
            tables = finish(
                grids, _exposures(grids, candidates, policies), candidates, self.decimals
            )
            part = families.complete(rows, Tables(tables, curve))
            return with_experience(replace(part, shares=[None] * len(candidates)), policies, rows)

        return fit(policies), None if claims is None else fit(claims)

    def _candidates(self, policies: Rows, most_edges: int) -> list[CandidateBands]:
        given = {policies.position(column): own for column, own in (self.bands or {}).items()}
        signs, some = (
            directions(self.monotone, policies),
            policies.codes[:: len(policies) // 200_000 + 1],
        )
        return [
            candidate_bands(feature, j, some[:, j], given.get(j), signs.get(j, 0), most_edges)
            for j, feature in enumerate(policies.features)
        ]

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
            allowed = [pair for pair in positions("pairs", self.pairs) if pair not in forbidden]
            rules = PairRules(allowed, required, forbidden, len(allowed) + len(required))
        else:
            check_number("pairs", self.pairs, "[0, inf)", whole=True)
            rules = PairRules(None, required, forbidden, self.pairs)
        if set(required) & set(forbidden):
            raise ValueError("A required pair cannot be forbidden too, or hold a control.")
        return rules

    def _learn(
        self,
        targets: TeacherTargets,
        rows: Rows,
        candidates: list[CandidateBands],
        rules: PairRules,
    ) -> tuple[dict[Columns, Grid], pd.DataFrame]:
        volume, target = targets.exposure, targets.exposure * targets.rate
        claims, noise = rows.target.sum(), 1.0
        if not rows.is_frequency and targets.severity is not None:
            volume, target = target, target * targets.severity
            claims, noise = rows.volume.sum(), float(np.var(rows.target)) + 1e-6
        sample = Sample(
            candidates,
            [own.of_rows(targets.codes) for own in candidates],
            volume,
            target * (claims / target.sum()),
        )
        share = max(self.min_share, min(_FEWEST_CLAIMS_IN_A_CELL / claims, 0.1))
        cells = None if isinstance(self.cells, str) else self.cells
        grids, curve = search(sample, rules, cells, share * volume.sum(), noise)
        working = WorkingTables(sample, grids)
        working.sweep(10)
        return working.grids, curve


def _exposures(
    grids: dict[Columns, Grid], candidates: list[CandidateBands], policies: Rows
) -> dict[Columns, Array]:
    codes = [own.of_rows(policies.codes).astype(np.int32) for own in candidates]
    everyone = Sample(candidates, codes, policies.volume, policies.target)
    return {
        columns: grid.cells(everyone).total(policies.volume).reshape(grid.log.shape)
        for columns, grid in grids.items()
    }
