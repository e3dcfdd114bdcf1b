"""From a command's options to models, a portfolio and a cluster."""

import sys
from pathlib import Path
from typing import Any

from fs_keras import datasets
from fs_keras.cli._options import FILE_FORM, apply_settings, split_names
from fs_keras.models._catalogue import MODELS, make_model
from fs_keras.portfolio import Portfolio, read_portfolio
from fs_keras.portfolio._summary import describe_features

_ROLES = ("count", "amount", "exposure", "claims", "id")
_SELECTIONS = ("features", "exclude", "categorical")


def make_models(names: str, settings: list[str] | None) -> dict[str, Any]:
    """Return the named models with their settings."""
    chosen = MODELS if names == "all" else split_names([names.lower()])
    models = {name: make_model(name) for name in chosen}
    apply_settings(models, settings)
    return models


def load_portfolio(data: str, options: dict[str, Any], invalid_rows: Path) -> Portfolio:
    """Load a built-in data set or read a file, and say what was understood."""
    reading: dict[str, Any] = {name: options[name] for name in (*_ROLES, *FILE_FORM)}
    reading |= {name: split_names(options[name]) for name in _SELECTIONS}
    if data.lower() in datasets._BY_NAME and not Path(data).is_file():
        if given := [name for name, value in reading.items() if value]:
            raise ValueError(f"--{given[0]} is for files, but '{data}' is a built-in data set.")
        book = datasets._BY_NAME[data.lower()]()
    elif not Path(data).exists():
        names = ", ".join(datasets._BY_NAME)
        raise FileNotFoundError(f"'{data}' is neither a file nor a built-in data set ({names}).")
    else:
        drop_invalid = invalid_rows if options["drop_invalid"] else None
        book = read_portfolio(data, drop_invalid=drop_invalid, **reading)
    print(_summary(book), file=sys.stderr)
    return book


def connect(address: str) -> Any:
    """Return a Dask client."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '--scheduler needs Dask. Install it with: pip install ".[dask]"'
        ) from error
    return Client(address)


def _summary(book: Portfolio) -> str:
    cost = f" costing {book.y['amount'].sum():,.0f}" if "amount" in book.y else ""
    totals = (
        f"{book.name}: {len(book):,} rows, {book.y['count'].sum():,} claims{cost}, "
        f"{book.exposure.sum():,.1f} years of exposure"
    )
    features = describe_features(book.X)
    width = max((len(name) for name, *_ in features), default=0)
    return "\n".join(
        [totals, *(f"  {n:<{width}}  {kind}  {values}" for n, kind, values in features), ""]
    )
