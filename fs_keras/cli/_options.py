"""The options that commands share, and reading their values."""

import ast
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_COLUMNS, _FORM = "Columns", "Only where the file is ambiguous"

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A file from `fs-keras fit`.")]
DataFile = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, Excel, Parquet or R file.")]
Data = Annotated[
    str,
    Argument(
        metavar="DATA",
        help="A CSV, TSV, Excel, Parquet or R file, or a built-in data set: simulated, fremtpl2, "
        "bemtpl97, ausprivauto, meps2004, lgpif.",
    ),
]
TableOut = Annotated[
    Path | None,
    Option("--out", help="A .csv, .tsv or .parquet file. The default is standard output."),
]
Seed = Annotated[int, Option(min=0, help="Seeds everything random.")]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="[MODEL.]NAME=VALUE",
        help="Set a parameter, such as frequency=zip. Repeatable.",
    ),
]


def _text(help: str, panel: str, metavar: str) -> Any:
    return Option(help=help, rich_help_panel=panel, metavar=metavar)


def _names(help: str) -> Any:
    return Option(help=f"{help}, joined by commas.", rich_help_panel=_COLUMNS, metavar="NAMES")


Count = Annotated[str | None, _text("The number of claims.", _COLUMNS, "NAME")]
Amount = Annotated[str | None, _text("Their total cost.", _COLUMNS, "NAME")]
Exposure = Annotated[str | None, _text("The years at risk.", _COLUMNS, "NAME")]
Claims = Annotated[
    Path | None, _text("A second file, with a row for each claim.", _COLUMNS, "FILE")
]
Key = Annotated[str | None, _text("The policy key, which joins the files.", _COLUMNS, "NAME")]
Features = Annotated[list[str] | None, _names("The only features to use")]
Exclude = Annotated[list[str] | None, _names("Columns to leave out")]
Categorical = Annotated[list[str] | None, _names("Columns of numbers that are codes")]
DropInvalid = Annotated[
    bool,
    Option(
        "--drop-invalid",
        help="Write impossible rows to a file and go on.",
        rich_help_panel=_COLUMNS,
    ),
]
Separator = Annotated[str | None, _text("Such as ';' or tab.", _FORM, "MARK")]
Decimal = Annotated[str | None, _text("'.' or ','.", _FORM, "MARK")]
Encoding = Annotated[str | None, _text("Such as cp1250.", _FORM, "NAME")]
Sheet = Annotated[str | None, _text("The workbook's sheet.", _FORM, "NAME")]

FILE_FORM = ("separator", "decimal", "encoding", "sheet")


def split_names(values: list[str] | tuple[str, ...] | None) -> list[str]:
    """Read a repeatable option whose values may each hold several names."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def apply_settings(models: dict[str, Any], settings: list[str] | None) -> None:
    """Set each parameter on the model that it names, or on every model that has it."""
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        owner, _, name = key.strip().rpartition(".")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, but got '{setting}'.")
        if owner and owner not in models:
            raise ValueError(f"--set {setting}: '{owner}' is not among the models {list(models)}.")
        meant = [models[owner]] if owner else list(models.values())
        known = sorted({parameter for model in meant for parameter in model.get_params()})
        if name not in known:
            raise ValueError(f"There is no parameter '{name}'. There are: {', '.join(known)}.")
        for model in meant:
            if name in model.get_params():
                model.set_params(**{name: _value(text.strip(), model.get_params()[name])})
    for model in models.values():
        model._check_parameters()


def _value(text: str, current: Any) -> Any:
    """Read a Python literal, or else text. A list is written "a,b", or as its one item."""
    try:
        value = ast.literal_eval({"true": "True", "false": "False", "none": "None"}.get(text, text))
    except (ValueError, SyntaxError):
        value = tuple(split_names([text])) if "," in text else text
    needs_list = isinstance(current, tuple) and not isinstance(value, tuple | list | str)
    return (value,) if needs_list else value
