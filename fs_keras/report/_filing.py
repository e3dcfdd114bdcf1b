"""What a filing asks of a tariff."""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._warnings import deferred_warnings
from fs_keras.export import read_tariff
from fs_keras.export._plan import tariffs_in
from fs_keras.models import Tariff
from fs_keras.models.core._base import fitted
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import column_names
from fs_keras.portfolio._schema import Factor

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
        f"The {part} has a base rate of {rate:.6g}, and {tariff.n_cells_[part]:,} cells."
        for part, rate in tariff.base_rates_.items()
    ]
    columns = (roles := fitted(tariff).roles).columns
    if tariff.loss_ratio_ is not None:
        start = f"the prices in '{roles.current}'" if roles.current else "the current tariff"
        lines.append(
            f"It starts from {start}, and changes {len(tariff.changes_):,} relativities. "
            f"Its prices are expected claims. Divide them by {tariff.loss_ratio_:.4g} to charge "
            "today's total."
        )
    lines += [
        f"Prices never {'fall' if sign > 0 else 'rise'} as {name} rises."
        for column, sign in (tariff.monotone or {}).items()
        for name in column_names([column], columns)
        if sign
    ] or ["No feature is constrained to be monotone."]
    settings = {
        "The largest change of any price, at the same total": tariff.max_change,
        "These bands were fixed": tariff.bands,
        "These pairs were required": tariff.require_pairs,
        "These pairs were forbidden": tariff.forbid_pairs,
        "These controls are held": tariff.controls,
        "This column gives fixed relativities": tariff.fixed,
        "Claims were capped, and the excess loaded back, at": tariff.large_loss,
        "The decimal places of a relativity": tariff.decimals,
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
        f"The tables of the {suffix} export, read back, {verb} "
        f"the model's prices for all {len(book):,} policies. "
        f"The largest relative difference is {difference:.0e}."
    )
