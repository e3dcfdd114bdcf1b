"""From a command's options to a portfolio and a cluster."""

import re
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fs_keras._read_options import OUTCOMES, Reading
from fs_keras._warnings import deferred_warnings
from fs_keras.datasets import _BY_NAME
from fs_keras.files import read_portfolio
from fs_keras.files.policies._conditions import as_conditions
from fs_keras.files.tables._cells import name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.models import load_model
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.models.saving._model_file import is_model_file
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._premiums import ANNUAL
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._summary import describe_features
from fs_keras.report._text_table import perils_table, reconciliation_table

if TYPE_CHECKING:
    from distributed import Client

_ROLES = ("premium", "group", "period", "current")
_TARIFF_FILES = (".xlsx", ".xlsm", ".xls", ".ods", ".csv", ".fsk")


def load_portfolio(
    data: str,
    given: dict[str, Any],
    invalid_rows: Path,
    models: Sequence[PricingModel] = (),
    factors: Sequence[str] = (),
) -> Portfolio:
    """Load a built-in data set or read a file, as for these `models`, and say what was read."""
    drop_invalid = invalid_rows if given.pop("drop_invalid", False) else None
    if data.lower() in _BY_NAME and not Path(data).is_file():
        if others := [name.replace("_", "-") for name in given if name not in _ROLES]:
            raise ValueError(f"--{others[0]} is for files, but '{data}' is a built-in data set.")
        book = replace(_BY_NAME[data.lower()](), **given)
    elif not Path(data).exists():
        names = ", ".join(_BY_NAME)
        raise FileNotFoundError(f"'{data}' is neither a file nor a built-in data set ({names}).")
    else:
        given |= {"categorical": [*given.get("categorical", ()), *factors]} if factors else {}
        book = read_portfolio(data, drop_invalid=drop_invalid, **_as_at_fit(given, models, data))
    print(_summary(book), file=sys.stderr)
    return book


def share_target(reading: dict[str, Any], models: Collection[Any]) -> None:
    """Give --target to the models, and tell the reader of a file without counts what they fit."""
    if (target := reading.pop("target", None)) is not None:
        for model in models:
            if model.target not in (None, target):
                raise ValueError(f"--target {target} differs from --set target={model.target}.")
            model.set_params(target=target)
    has_counts = reading.keys() & {"count", "claims"} or any(
        re.search("=.+:", text) for text in reading.get("perils", ())
    )
    is_alone = reading.keys() & {"amount", "perils"} and not has_counts
    if is_alone and len(targets := {model.target for model in models} - {None}) == 1:
        reading["target"] = targets.pop()


def _as_at_fit(given: dict[str, Any], models: Sequence[PricingModel], path: str) -> dict[str, Any]:
    """Fill in what the flags leave out from how the first model's own file was read."""
    if not models:
        return given
    earlier, fit = models[0].reading_, priced(models[0])
    had_claims = bool(fit.source and fit.source.reading and fit.source.reading.has_claim_file)
    if had_claims and not given.keys() & {"claims", "count"}:
        raise ValueError("The model was fitted with a claim file. Name the new one with --claims.")
    is_new_exposure = given.get("exposure", earlier.get("exposure")) != earlier.get("exposure")
    dropped = {"exposure_unit"} if is_new_exposure else set()
    dropped |= {"exposure", "exposure_unit"} if "end" in given else set()
    dropped |= {"amount", "average"} if given.keys() & {"amount", "average"} else set()
    dropped |= set(OUTCOMES) - {"covered"} if had_claims != ("claims" in given) else set()
    dropped |= {"target", "perils"} if given.keys() & {"count", "claims"} else set()
    dropped |= {"count", "amount", "average"} if "perils" in given else set()
    earlier = {name: value for name, value in earlier.items() if name not in dropped}
    chosen = [test.column for test in as_conditions(given.get("where"))]
    lasting = [str(test) for test in as_conditions(earlier.get("where")) if not test.is_on(chosen)]
    with deferred_warnings():  # the real reading gives them
        file = TableFile(path, fit.names, **Reading(**given).form)
        has = has_column(file, next(file.chunks()), earlier.get("age", ()))
    prices = [name for model in models for name in priced(model).current_columns]
    features = [
        f for model in models for f in priced(model).file_features(has) if f.name not in prices
    ]
    trained = [feature for member in fit.members.values() for feature in member.trained_features]
    features += [f for f in trained if f.name in fit.roles.controls and has(f.name)]
    needed = {
        "features": [feature.name for feature in features],
        "categorical": [feature.name for feature in features if isinstance(feature, Factor)],
        "current": [name for name in prices if has(name) or not name.startswith(ANNUAL)],
    }
    if "end" not in earlier | given:
        needed["exposure"] = earlier.get("exposure") or fit.exposure_name  # type: ignore[assignment]
    return earlier | needed | given | {"where": lasting + given.get("where", [])}


def has_column(
    file: TableFile, cells: pd.DataFrame, made: Collection[str] = ()
) -> Callable[[str], bool]:
    """Return a test of whether a file has a column, or its reader makes it."""
    headings = {*map(name_key, [*file.named(cells), *made])}
    return lambda name: name_key(name) in headings


def share_current(reading: dict[str, Any], models: Collection[Any]) -> list[str]:
    """Give --current to the models that take it. Return the columns that they need as factors."""
    given, factors = reading.pop("current", []), list[str]()
    takers = [model for model in models if hasattr(model, "current")]
    if len(given) == 1 and Path(given[0]).suffix.lower() in _TARIFF_FILES:
        current: Any = open_model(Path(given[0]), decimal=reading.get("decimal"))
        takers, remedy = [m for m in takers if m._takes_current_tables], "--model tariff"
        features = priced(current).file_features(lambda name: False)
        factors = [
            f.name
            for f in features
            if isinstance(f, Factor) and f.name not in priced(current).covers.values()
        ]
    else:
        by_peril = [entry.partition("=") for entry in given]
        if len(given) > 1 and not all(is_pair for _, is_pair, _ in by_peril):
            raise ValueError("--current takes one column or file, or PERIL=COLUMN for each peril.")
        current = {peril: column or None for peril, is_pair, column in by_peril if is_pair}
        current, remedy = current or next(iter(given), None), "--model tariff, glm, gbm or fused"
    if given and not takers:
        raise ValueError(f"This model cannot start from that --current. Use {remedy}.")
    for model in takers if given else ():
        model.set_params(current=current)
    for model in takers:
        columns = model.current.values() if isinstance(model.current, dict) else [model.current]
        if found := [name for name in columns if isinstance(name, str)]:
            reading["current"] = [*reading.get("current", ()), *found]
    factors += [model.postcode for model in models if getattr(model, "postcode", None)]
    return factors


def open_model(path: Path, strict: bool = False, decimal: str | None = None) -> Any:
    """Read a model file, or a tariff's workbook or long table."""
    is_tariff = path.suffix.lower() in _TARIFF_FILES[:-1] and not is_model_file(path)
    model = _open_tariff(path, decimal) if is_tariff else load_model(path)
    for member in model._members.values() if strict else ():
        member.set_params(unknown="strict")
    return model


def _open_tariff(path: Path, decimal: str | None) -> PricingModel:
    from fs_keras.export import read_tariff

    try:
        return read_tariff(path, decimal=decimal)
    except ValueError as error:
        message = f"'{path}' is not an fs_keras model file or a valid tariff. {error}"
        raise ValueError(message) from error


def connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError as error:
        message = '--scheduler needs Dask. Install it with: pip install ".[dask]"'
        raise ImportError(message) from error
    return Client(address)


def _summary(book: Portfolio) -> str:
    totals = f"{book.name} has {book._totals('rows', 1, with_cost=True)}."
    features = describe_features(book.X.drop(columns=list(book.current)))
    width = max((len(name) for name, *_ in features), default=0)
    lines = [totals, *["These columns are the rating factors:"] * bool(features)]
    lines += [*(f"  {n:<{width}}  {kind}  {values}" for n, kind, values in features), ""]
    lines += [str(perils_table(book)), ""] if book.perils else []
    if book.reconciliation is not None:
        lines.append("These steps lead from the totals in the files to the totals that are used:")
        lines += [str(reconciliation_table(book.reconciliation)), book.notes[0], ""]
    return "\n".join(lines)
