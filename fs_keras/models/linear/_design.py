"""A GLM's design matrix, with whatever its data cannot identify dropped or bounded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fs_keras._common import Array, counted, listed
from fs_keras._warnings import FitWarning, warn
from fs_keras.models.fitting._borrowing import shrunk_design
from fs_keras.models.fitting._likelihoods import Likelihood
from fs_keras.models.fitting._monotone import missing_code
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._identification import _NEGLIGIBLE, Defects, _dependent, _separated_rows
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._values import MISSING_LEVEL

# A normal prior with standard deviation 0.5, for coefficients that the data cannot bound.
_WEAK_PRECISION = 4.0
_FEWEST_CLAIMS_PER_COEFFICIENT = 2


@dataclass(frozen=True, eq=False)
class Slope:
    """A standardised column of the design, with the feature it belongs to (None for γ)."""

    name: str
    feature: int | None
    centre: float
    scale: float

    @classmethod
    def of(cls, name: str, feature: int | None, values: Array, weight: Array) -> "Slope":
        # Weights make policies, and the cells that they add up to, give the same scale.
        centre = float(np.average(values, weights=weight))
        spread = np.sqrt(np.average((values - centre) ** 2, weights=weight))
        return cls(name, feature, centre, float(spread) if values.min() < values.max() else 1.0)


@dataclass(frozen=True, eq=False)
class Layout:
    """The intercept, the numeric columns, the count, and then each factor's levels.

    Attributes:
        terms: The name of every column.
        owners: The name of the feature that each comes from.
        spans: Each column's range.
        support: About how many rows with a claim each column's coefficient rests on.
        entries: The matrix again, as `SparseRows` takes it.
    """

    rows: Rows
    design: Design
    columns: list[Slope]
    terms: list[str]
    owners: list[str]
    spans: Array
    support: Array
    entries: list[tuple[Array | int, Array]]

    @classmethod
    def of(
        cls, rows: Rows, factors: list[int], has_gamma: bool, splines: Sequence[int] = ()
    ) -> "Layout":
        """Lay out these factors, and the numbers that are not among the `splines`."""
        import tabmat  # slow to import

        raw = [column for column in _numeric_columns(rows) if column[1] not in splines]
        raw += [("gamma", None, rows.count)] * has_gamma
        columns = [Slope.of(name, j, values, rows.weight) for name, j, values in raw]
        dense, claimed = np.ones((len(rows), 1 + len(raw)), order="F"), rows.target > 0
        for position, (column, (*_, values)) in enumerate(zip(columns, raw, strict=True), start=1):
            dense[:, position] = (values - column.centre) / column.scale
        spans, squares = np.ptp(dense, axis=0), dense[claimed] ** 2
        blocks, free = [tabmat.DenseMatrix(dense)], [[True], spans[1:] > 0]
        support = [squares.sum(axis=0) ** 2 / np.maximum((squares**2).sum(axis=0), 1e-300)]
        terms = ["intercept", *(column.name for column in columns)]
        owners, entries = ["intercept"], list[tuple[Array | int, Array]](enumerate(dense.T))
        owners += ["claim count" if j is None else rows.features[j].name for _, j, _ in raw]
        for j, feature in enumerate(rows.features):
            if j not in factors or not isinstance(feature, Factor):
                continue
            codes, levels = rows.codes[:, j].astype(np.int32), np.arange(rows.levels[j])
            blocks.append(tabmat.CategoricalMatrix(codes, categories=levels))
            weight, claims = rows.level_totals(j, rows.weight), rows.level_totals(j, claimed)
            free.append((weight > 0) & (levels != np.argmax(weight * (claims > 0))))
            support.append(claims)
            entries.append((len(terms) + codes, dense[:, 0]))
            terms += [f"{feature.name}[{level}]" for level in feature.levels]
            owners += [feature.name] * len(levels)
        design = Design(tabmat.SplitMatrix(blocks), np.concatenate(free), np.zeros(len(terms)))
        spans = np.append(np.where(spans > 0, spans, 1), np.ones(len(terms) - len(spans)))
        return cls(rows, design, columns, terms, owners, spans, np.concatenate(support), entries)

    def identified(self, penalty: float) -> Design:
        """Return a design whose estimate exists. It is the plain one wherever that is so."""
        rows, design = self.rows, replace(self.design, precision=self.design.precision + penalty)
        defects = _find_defects(design, rows.target > 0)
        claims, size = rows.count.sum(), design.free.sum()
        if size > 1 and claims < _FEWEST_CLAIMS_PER_COEFFICIENT * size:
            few = f"The {rows.part} GLM has {size} coefficients for {counted(int(claims), 'claim')}"
            if defects:
                message = f"{few}, which cannot identify them, so they are shrunk towards zero."
                warn(message, FitWarning)
                return replace(design, precision=design.precision + _WEAK_PRECISION * self.spans**2)
            if not penalty:
                message = f"{few}, so they are mostly noise. Use fewer features, or set `penalty`."
                warn(message, FitWarning)
        if defects.aliased and not penalty:
            self._warn_of_aliasing(defects)
            is_aliased = np.isin(range(len(self.terms)), list(defects.aliased))
            design = replace(design, free=design.free & ~is_aliased)
        if defects.separated.any():
            if not penalty:
                self._warn_of_separation(defects)
            # Over its range, a column counts as one level does. The intercept is left free.
            spans = np.append(0, self.spans[1:])[:, None]
            basis = linalg.orth(defects.directions * spans)
            design = replace(design, directions=np.sqrt(_WEAK_PRECISION) * basis * spans)
        return design

    def shrunk(self, likelihood: Likelihood, penalty: float) -> Design:
        """Return a design for the changes from a prior, with only those that the claims support."""
        only_level = replace(self.design, free=np.arange(len(self.terms)) == 0)
        design = shrunk_design(
            maximise(likelihood, only_level, self.rows.known), self.rows, self.owners
        )
        is_gamma = np.isin(
            range(len(self.terms)), [n for n, c in enumerate(self.columns, 1) if c.feature is None]
        )
        return replace(
            design, free=design.free | is_gamma, precision=design.precision * ~is_gamma + penalty
        )

    def ranked_levels(self, feature: int) -> Array:
        """Return a factor's levels in their order, without the missing one."""
        levels = np.arange(self.rows.levels[feature])
        return levels[levels != missing_code(self.rows.features[feature])]

    def constraints(self, signs: Mapping[int, int]) -> Array | None:
        """Return the combinations of coefficients that monotone features keep from falling."""
        unit, found = np.eye(len(self.terms)), []
        for j, sign in signs.items():
            first = self.owners.index(self.rows.features[j].name, 1)
            if not self.rows.levels[j]:
                found.append(sign * unit[[first]])
                continue
            ranked = self.ranked_levels(j)
            seen = ranked[self.rows.level_totals(j, self.rows.weight)[ranked] > 0]
            found.append(sign * np.diff(unit[first + seen], axis=0))
        stacked = np.vstack([unit[:0], *found])
        return stacked if len(stacked) else None

    def _warn_of_aliasing(self, defects: "Defects") -> None:
        dropped = [self.terms[j] for j in defects.aliased]
        related = {j for alias, sources in defects.aliased.items() for j in (alias, *sources)} - {0}
        names = list(dict.fromkeys(self.owners[j] for j in sorted(related)))
        where = " among the policies with claims" * self.rows.is_severity
        warn(
            f"Columns {listed(names, 12)} are aliased{where}: one repeats what the others say, so "
            f"their effects cannot be told apart. The GLM leaves out {listed(dropped)}. Drop or "
            "merge columns to choose for yourself.",
            FitWarning,
            key="aliasing",
        )

    def _warn_of_separation(self, defects: "Defects") -> None:
        related = {j for direction in defects.directions.T for j in _involved(direction)} - {0}
        terms = [self.terms[j] for j in sorted(related)]
        names = list(dict.fromkeys(self.owners[j] for j in sorted(related)))
        warn(
            f"Through {listed(terms)}, the {'column' if len(names) == 1 else 'columns'} "
            f"{listed(names, 12)} can single out {counted(defects.separated.sum(), 'row')} without "
            f"any claim{' that cost money' * (not self.rows.is_frequency)}, so no finite estimate "
            "exists (separation). A weak prior keeps their price above zero. Merge those levels "
            "with others, or set `penalty`.",
            FitWarning,
        )


def _numeric_columns(rows: Rows) -> list[tuple[str, int | None, Array]]:
    raw: list[tuple[str, int | None, Array]] = []
    for j, feature in enumerate(rows.features):
        if not isinstance(feature, Factor):
            missing = np.isnan(values := rows.codes[:, j])
            filled = np.where(missing, feature.median, values) if missing.any() else values
            raw.append((feature.name, j, filled))
            if missing.any():
                raw.append((f"{feature.name}[{MISSING_LEVEL}]", j, missing))
    return raw


def _find_defects(design: Design, claimed: Array) -> Defects:
    """Examine a design's free columns, given which rows have a claim."""
    nowhere, no_direction = np.zeros(len(claimed), bool), np.zeros((len(design.free), 0))
    if not _dependent(design, claimed, design.free):
        return Defects({}, nowhere, no_direction)
    aliased, kept = _dependent(design, ~nowhere, design.free), design.free.copy()
    kept[list(aliased)] = False
    sources = {j: [i for i in _involved(null) if i != j] for j, null in aliased.items()}
    if not (unseen := _dependent(design, claimed, kept)):
        return Defects(sources, nowhere, no_direction)
    separated = _separated_rows(design, list(unseen.values())) & ~claimed
    directions = list(_dependent(design, ~separated, kept).values())
    return Defects(sources, separated, np.column_stack([no_direction, *directions]))


def _involved(direction: Array) -> list[int]:
    """Return the columns that take part in a combination."""
    return np.flatnonzero(np.abs(direction) > _NEGLIGIBLE * np.abs(direction).max()).tolist()
