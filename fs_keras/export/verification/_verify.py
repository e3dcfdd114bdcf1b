"""Comparing an exported file's prices with the model's."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import Array, counted
from fs_keras._progress import progress
from fs_keras._read_options import Reading
from fs_keras._warnings import PricingWarning, deferred_warnings, warn
from fs_keras.export._read_tariff import WORKBOOK_SUFFIXES, read_tariff
from fs_keras.export._settings import TAIL_PARAMETERS, qualified
from fs_keras.export.verification._databases import NotInstalled
from fs_keras.export.verification._engines import NETWORK_YEARS, Engine, Exported
from fs_keras.export.verification._probes import as_stored, probes, unreadable
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.portfolio._schema import refused_rows

# Networks compute in single precision. A spreadsheet may save a CSV file with ten digits.
_NETWORK_TOLERANCE, _TABLE_TOLERANCE = 1e-4, 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class ExportCheck:
    """What `verify_export` found. Print it for a report. It is true if the export passed.

    Attributes:
        path: The file that was run.
        tolerance: The largest relative difference that counts as the same price.
        engines: For each engine, the `rows` that it priced, its `largest_difference`, the number of
            `mismatches`, and a `note` if it failed or is not installed.
        mismatches: The policies whose prices differ, with both prices. Their index has the engine,
            and the label of your row or the word "probe".
        faults: Any other way in which the file differs, such as the unit of its exposure.

    >>> import tempfile, fs_keras as fsk
    >>> X, count = {"age": [20, 30, 40, 50] * 100}, [1, 1, 1, 1, 1, 0, 0, 0] * 50
    >>> old, new = (fsk.Tariff(teacher=None, bands={"age": [n]}).fit(X, count) for n in (25, 26))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     old.export(path := f"{folder}/tariff.csv")
    ...     check = fsk.verify_export(path, new, X)
    >>> bool(check), check.mismatches.age.min().item()
    (False, 25.0)
    """

    path: str
    tolerance: float
    engines: pd.DataFrame
    mismatches: pd.DataFrame
    faults: list[str]

    @property
    def largest_difference(self) -> float:
        """The largest |exported / model − 1|. It is infinite where only one gave a price."""
        return float(self.engines.largest_difference.max())

    def __bool__(self) -> bool:
        return self.largest_difference <= self.tolerance and not self.faults

    def __repr__(self) -> str:
        file = Path(self.path).name
        if np.isnan(largest := self.largest_difference):
            lines = [f"'{file}' was NOT verified, because no engine for it is installed."]
        else:
            verb = "gives" if self else "DOES NOT give"
            size = f"The largest relative difference is {largest:.2g}"
            size += f", and the tolerance is {self.tolerance:g}."
            lines = [" ".join([f"'{file}' {verb} the model's prices.", *self.faults, size])]
        for name, rows, difference, mismatches, note in self.engines.itertuples():
            policies = counted(rows, "policy", "policies")
            found = f"Of {policies}, {mismatches:,} had a different price."
            lines.append(
                f"  {name}: {note or f'{found} The largest difference is {difference:.2g}.'}"
            )
        if len(self.mismatches):
            worst = self.mismatches.head(5).astype(object).T.map(_shown).to_string()
            lines += ["", "The largest differences:", worst]
        return "\n".join(lines)


def verify_export(path: PathLike, model: PricingModel, X: Policies) -> ExportCheck:
    """Run an exported file, and compare its count, severity and cost with the model's.

    The file prices your rows and a set of probes. These are made-up policies that reach every cell
    of a tariff, both sides of every band edge, every level, a missing value and an unseen level.
    A query runs in each of SQLite, DuckDB and PostgreSQL that is installed, in a temporary
    database. A mismatch gives a warning, and so does a file that no installed engine can run.

    Args:
        path: A file or folder that `export` wrote.
        model: The fitted model that the file should agree with.
        X: Policies, in any form that `predict` takes.

    >>> import tempfile, fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(3000)
    >>> tariff = fsk.Tariff(teacher=None).fit(book)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tariff.export(path := f"{folder}/tariff.sql", dialect="sqlite")
    ...     verify_export(path, tariff, book).largest_difference < 1e-12
    True
    """
    fit, file = priced(model), Path(path)
    if not file.exists():
        raise FileNotFoundError(f"There is no file '{path}'. Write it with `export` first.")
    tables = read_tariff(file) if file.suffix.lower() in (".csv", *WORKBOOK_SUFFIXES) else None
    exported = Exported(file, fit, priced(tables) if tables else None)
    tolerance = _NETWORK_TOLERANCE if exported.is_network else _TABLE_TOLERANCE
    rows, made_up = fit.frame(X), probes(fit, [exported.tables] if exported.tables else [])
    with deferred_warnings():  # the probes are meant to be unusual
        years, lenient = NETWORK_YEARS if exported.is_network else 1.0, fit.lenient()
        cases, probe = [], pd.Index(["probe"] * len(made_up))
        for frame, labels in ((rows, rows.index), (made_up, probe)):
            prices, policies = lenient.prices(frame, years), as_stored(frame, fit.features)
            may, must = np.zeros((2, len(frame)), bool)
            for member, holds in zip(
                fit.members.values(), fit.holders(frame).values(), strict=True
            ):
                for rows_of, features in ((may, member.features), (must, exported.guarded(member))):
                    rows_of[holds] |= refused_rows(
                        frame[holds], features, member.unknown, member.unbounded
                    )
            cases.append(_Case(prices, policies, may, must, labels))
        if file.suffix.lower() == ".sql" and len(
            bad := unreadable(made_up, fit, exported.guarded(fit))
        ):
            blank, every = cases[1].prices.iloc[[0] * len(bad)] * np.nan, np.ones(len(bad), bool)
            cases.append(_Case(blank, bad, every, every, pd.Index(["probe"] * len(bad))))
        results = {}
        for name, engine in exported.engines().items():
            with progress(f"Running the export in {name}"):
                results[name] = _run(engine, cases, tolerance)
    columns = ["rows", "largest_difference", "mismatches", "note"]
    engines = pd.DataFrame([summary for summary, _ in results.values()], [*results], columns)
    found = {name: differing for name, (_, differing) in results.items() if len(differing)}
    mismatches = pd.concat(found or {"": pd.DataFrame(columns=["(difference)"])})
    mismatches = mismatches.sort_values("(difference)", ascending=False, kind="stable")
    check = ExportCheck(str(path), tolerance, engines, mismatches, _faults(model, tables))
    if not check:
        warn(repr(check).partition("\n\n")[0], PricingWarning)
    return check


@dataclass(frozen=True, eq=False)
class _Case:
    """Policies with the model's prices, those that may and that must get none, and their names."""

    prices: pd.DataFrame
    policies: pd.DataFrame
    is_refused: Array
    needs_no_price: Array
    labels: pd.Index

    def compared(self, exported: pd.DataFrame) -> pd.DataFrame:
        at, measures = exported.index.to_numpy(), list(self.prices)
        ours, theirs = self.prices.to_numpy()[at], exported[measures].to_numpy(float)
        with np.errstate(all="ignore"):
            difference = np.where(ours == theirs, 0, np.abs(theirs / ours - 1))
        no_price = np.where(self.is_refused[at], 0, np.inf)[:, None]
        difference = np.where(np.isnan(difference), no_price, difference)
        is_unguarded = self.needs_no_price[at] & ~np.isnan(theirs[:, -1])
        difference[is_unguarded], ours = np.inf, np.where(is_unguarded[:, None], np.nan, ours)
        figures = {
            f"(model's {measures[-1]})": ours[:, -1],
            f"(exported {measures[-1]})": theirs[:, -1],
            "(difference)": difference.max(axis=1),
        }
        return self.policies.iloc[at].assign(**figures).set_axis(self.labels[at].to_flat_index())


def _shown(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _run(engine: Engine, cases: list[_Case], tolerance: float) -> tuple[tuple, pd.DataFrame]:
    try:
        exported = list(engine([case.policies for case in cases]))
        compared = [case.compared(prices) for case, prices in zip(cases, exported, strict=True)]
    except NotInstalled as remedy:
        return (0, np.nan, 0, f"It is not installed, and was not run. {remedy}"), pd.DataFrame()
    except Exception as error:  # each engine has errors of its own
        reason = " ".join(str(error).split())[:400]
        return (0, np.inf, 0, f"It failed with {type(error).__name__}: {reason}"), pd.DataFrame()
    difference = np.concatenate([table["(difference)"] for table in compared])
    differing = [table[table["(difference)"] > tolerance] for table in compared]
    summary = len(difference), difference.max(initial=0), int(np.sum(difference > tolerance)), ""
    return summary, pd.concat([table for table in differing if len(table)] or differing[:1])


def _faults(model: PricingModel, tables: PricingModel | None) -> list[str]:
    """Compare what the prices of a frame do not show, such as how a policy file is read."""

    def facts(model: PricingModel) -> dict[str, object]:
        fit = priced(model)
        reading = (fit.source and fit.source.reading) or Reading()
        numbers: dict[str, float | None] = {}
        for peril, member in model._members.items():
            found = {
                f"tail {n}": getattr(member.tail_, n, None) for n in (*TAIL_PARAMETERS, "limit")
            }
            found["large_loss"] = None if member.large_loss == np.inf else member.large_loss
            numbers |= {qualified(peril, name): x for name, x in found.items()}
        rounded = {name: x and float(f"{x:.7g}") for name, x in numbers.items()}
        options = ("exposure_unit", "start", "end", "covers_end", "age")
        return {n: getattr(reading, n) for n in options} | rounded | {"unknown": fit.unknown}

    ours, theirs = facts(model), facts(tables or model)
    return [
        f"The file's {name} is {theirs.get(name)!r}, but the model's is {ours[name]!r}."
        for name in ours
        if ours[name] != theirs.get(name)
    ]
