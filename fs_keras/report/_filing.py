"""What a filing asks of a tariff."""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._common import counted
from fs_keras._warnings import deferred_warnings
from fs_keras.export import read_tariff
from fs_keras.export._plan import tariffs_in
from fs_keras.models import Tariff
from fs_keras.models.core._base import fitted
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import column_names
from fs_keras.portfolio._schema import Factor
from fs_keras.report._terms import SCORES

_LARGE_JUMP, _SMALL_TURN, _SAME_PRICE = 1.25, 1.01, 1e-9


def steps(model: PricingModel) -> pd.DataFrame:
    """List the large jumps and the reversals between neighbours in the ordered one-way tables."""
    return _stacked({peril: _steps(tariff) for peril, tariff in tariffs_in(model).items()})


def changes(model: PricingModel) -> pd.DataFrame:
    """List the relativities that a revision has changed."""
    return _stacked({peril: t.changes_.reset_index() for peril, t in tariffs_in(model).items()})


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return tables[""] if "" in tables else pd.concat(tables, names=["peril"]).reset_index("peril")


def _steps(tariff: Tariff) -> pd.DataFrame:
    features = fitted(tariff).trained_features
    ordered = [f.name for f in features if not isinstance(f, Factor) or f.ordered]
    rows = []
    for part, tables in tariff.tables_.items():
        for name in (name for name in ordered if name in tables):
            # The last line is that of a missing value or an unseen level.
            relativity = tables[name].relativity.iloc[:-1]
            relativity, direction = relativity[relativity.index != "(missing)"], 0.0
            for (low, before), (high, after) in pairwise(relativity.items()):
                if (size := max(after / before, before / after)) < _SMALL_TURN:
                    continue
                found = ["jump"] * bool(size > _LARGE_JUMP)
                found += ["reversal"] * bool(direction * (after - before) < 0)
                direction = after - before
                if found:
                    rows.append((part, name, low, high, after / before - 1, ", ".join(found)))
    return pd.DataFrame(rows, columns=["part", "feature", "from", "to", "change", "finding"])


def statements(model: PricingModel, book: Portfolio) -> list[str]:
    """State the base rates and the constraints, and check the exports."""
    each = {peril: _statements(tariff) for peril, tariff in tariffs_in(model).items()}
    common = [line for line in next(iter(each.values())) if all(line in e for e in each.values())]
    lines = [f"{peril}: {line}" for peril in each for line in each[peril] if line not in common]
    return [*lines, *common, *(_export_check(model, book, suffix) for suffix in (".xlsx", ".csv"))]


def _statements(tariff: Tariff) -> list[str]:
    lines = [
        f"The base rate for the {SCORES[part]} is {rate:.6g}, and its tables have "
        f"{counted(tariff.n_cells_[part], 'cell')}."
        for part, rate in tariff.base_rates_.items()
    ]
    columns = (roles := fitted(tariff).roles).columns
    if tariff.loss_ratio_ is not None:
        start = f"the prices in '{roles.current}'" if roles.current else "the current tariff"
        lines.append(
            f"The tariff starts from {start}, and changes "
            f"{counted(len(tariff.changes_), 'relativity', 'relativities')}. Its prices are "
            f"expected claims. Divide them by the loss ratio, {tariff.loss_ratio_:.4g}, to collect "
            "the same total premium as today."
        )
    lines += [
        f"Prices never {'fall' if sign > 0 else 'rise'} as {name} rises."
        for column, sign in (tariff.monotone or {}).items()
        for name in column_names([column], columns)
        if sign
    ] or ["No rating factor is constrained to move prices in one direction only (monotone)."]
    settings = {
        "No price may change by more than this fraction, at the same total": tariff.max_change,
        "These bands were set in advance": tariff.bands,
        "These interactions were required": tariff.require_pairs,
        "These interactions were forbidden": tariff.forbid_pairs,
        "These control variables are held at one value in every price": tariff.controls,
        "This column holds fixed relativities, which were not fitted": tariff.fixed,
        "Claims were capped at this amount, and the excess was loaded back": tariff.large_loss,
        "Relativities are rounded to this many decimal places": tariff.decimals,
    }
    return lines + [f"{what}: {value}." for what, value in settings.items() if value]


def _export_check(tariff: PricingModel, book: Portfolio, suffix: str) -> str:
    with tempfile.TemporaryDirectory() as folder, deferred_warnings():
        try:
            tariff.export(path := Path(folder, f"tariff{suffix}"))
        except ValueError as error:
            return f"There is no {suffix} export. {error}"
        ours, theirs = (
            model.predict(X, 1.0)
            for X in [priced(tariff).frame(book)]
            for model in (tariff, read_tariff(path))
        )
    difference = np.max(np.abs(theirs - ours) / np.where(ours, ours, 1))
    verb = "give" if difference < _SAME_PRICE else "DO NOT give"
    return (
        f"The tariff was exported as a {suffix} file and read back. Those tables {verb} "
        f"the model's prices for all {len(book):,} policies. "
        f"The largest relative difference is {difference:.0e}."
    )
