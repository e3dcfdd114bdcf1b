"""A file's rows with a model's prices or explanations beside them."""

import sys
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._read_options import Reading
from fs_keras._warnings import deferred_warnings
from fs_keras.cli._inputs import has_column
from fs_keras.datasets import _BY_NAME
from fs_keras.export._sql import price_column
from fs_keras.files.policies._columns import model_columns
from fs_keras.files.policies._renewals import Renewals
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing._table_writer import write_table
from fs_keras.models import ByPeril
from fs_keras.models.core._pricing_model import PricingModel, priced


def write_prices(
    model: PricingModel,
    path: Path,
    out: Path | None,
    exposure: str | None,
    unit: str | None,
    form: dict[str, Any],
    keeps_form: bool,
) -> None:
    """Price the file a chunk at a time, so that memory does not grow with it."""
    fit, file = priced(model), _open(model, path, form)
    chunks = file.chunks()
    first = next(chunks)
    renewals = Renewals.of(
        file,
        first,
        fit.file_features(has_column(file, first)),
        _reading(model),
        exposure,
        unit,
        fit.unknown,
    )

    def with_prices(cells: pd.DataFrame) -> pd.DataFrame:
        X, years = renewals.read(cells)
        policies = fit.frame(X), years
        zones = policies[0].drop(columns=X.columns).reset_index(drop=True)
        prices = zones.join(fit.prices(*policies).rename(columns=price_column))
        if isinstance(model, ByPeril):
            with deferred_warnings():  # the total has given them
                for peril, column in model.predict_perils(*policies).items():
                    prices[price_column(fit.measures[-1], peril)] = column.to_numpy()
        return _beside(cells, prices.set_axis(cells.index))

    tables = chain([with_prices(first)], map(with_prices, chunks))
    # A file of whole numbers shows no mark, and semicolons usually go with a comma.
    mark = file.numbers.mark or file.numbers.usual or ("," if file.separator == ";" else ".")
    write_table(tables, out, *((file.separator, mark) if keeps_form else ()))


def explained_rows(
    model: Any,
    path: Path,
    background: Path | None,
    target: str | None,
    peril: str | None,
    seed: int,
    form: dict[str, Any],
) -> pd.DataFrame:
    """Return the rows with columns for which typical × all relativities = predicted."""
    from fs_keras.explanation import explain

    cells, X = _read(model, path, form)
    others = None if background is None else _read(model, background, form)[1]
    explanation = explain(model, X, target, others, peril=peril, random_state=seed)
    values = pd.DataFrame(explanation.values, cells.index, explanation.feature_names)
    print(
        "The average size of each rating factor's effect on the prediction, up or down:",
        file=sys.stderr,
    )
    for name, size in values.abs().mean().sort_values(ascending=False).items():
        print(f"  {np.expm1(size):6.1%}  {name}", file=sys.stderr)
    added = np.exp(values).add_prefix("relativity_")
    added.insert(0, "typical", np.exp(explanation.base_values))
    return _beside(cells, added.assign(predicted=added.prod(axis=1)))


def add_postcodes(model: Any, path: Path, form: dict[str, Any]) -> None:
    """Enter a file's postcodes in the zones of each tariff."""
    cells = (file := _open(model, path, form)).named(file.read())
    zonings = priced(model).zonings
    if not zonings or not zonings[0].has_postcodes:
        raise ValueError("--postcodes needs a tariff with `coordinates` and `postcode`.")
    places, _ = model_columns(file, cells, [zonings[0].factor, *zonings[0].coordinates], None)
    model.add_postcodes(places)


def policies_in(model: PricingModel, data: str, form: dict[str, Any]) -> pd.DataFrame:
    """Return the features in a file, or in a built-in data set."""
    if data.lower() in _BY_NAME and not Path(data).is_file():
        return _BY_NAME[data.lower()]().X
    return _read(model, Path(data), form)[1]


def _read(
    model: PricingModel, path: Path, form: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a file's cells, and the features in them."""
    fit = priced(model)
    cells = (file := _open(model, path, form)).read()
    renewals = Renewals.of(
        file,
        cells,
        fit.file_features(has_column(file, cells)),
        _reading(model),
        "1",
        None,
        fit.unknown,
    )
    return cells, renewals.read(cells)[0]


def _reading(model: PricingModel) -> Reading:
    fit = priced(model)
    return (fit.source and fit.source.reading) or Reading(exposure=fit.exposure_name)


def _open(model: PricingModel, path: Path, form: dict[str, Any]) -> TableFile:
    earlier = _reading(model)
    expected = [
        *(f.name for f in priced(model).file_features(lambda name: False)),
        *earlier.age.values(),
    ]
    return TableFile(path, expected, earlier=earlier, **form)


def _beside(cells: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    if taken := [name for name in added if name in cells.columns]:
        raise ValueError(f"The file already has a column '{taken[0]}'. Rename or remove it.")
    return pd.concat([cells, added], axis=1)
