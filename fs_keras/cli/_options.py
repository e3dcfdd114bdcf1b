"""The options that commands share, and reading their values."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from fs_keras._read_options import OPTIONS
from fs_keras.cli._flags import command_flags, with_flags

ModelFile = Annotated[
    Path, Argument(metavar="MODEL", help="A model file from `fs-keras fit`, or an exported tariff.")
]
DataFile = Annotated[
    Path, Argument(metavar="DATA", help="The policies, in a CSV, Excel, Parquet, R or SAS file.")
]
Data = Annotated[
    str,
    Argument(
        metavar="DATA",
        help="The policies, in a CSV, Excel, Parquet, R or SAS file, or the name of a built-in "
        "data set: simulated, fremtpl2, bemtpl97, ausprivauto, meps2004, lgpif.",
    ),
]
TableOut = Annotated[
    Path | None,
    Option(
        "--out",
        help="The .csv, .tsv, .csv.gz, .xlsx or .parquet file to write. The default is "
        "standard output.",
    ),
]
Seed = Annotated[int, Option(min=0, help="The random seed, which makes a run repeatable.")]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="[MODEL.]NAME=VALUE",
        help="Set a parameter of the model, such as frequency=zip. You may repeat this option.",
    ),
]


Strict = Annotated[
    bool,
    Option(
        "--strict",
        help="Stop with an error at an unseen level, at a missing value where the training "
        "data had none, or at a number far outside the training range.",
    ),
]


def with_reading(*panels: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each reading option of these panels.

    Its argument `reading` then receives the options that were set.
    """
    options = [option for option in OPTIONS if option.metadata["panel"] in panels]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**values: Any) -> None:
            command_flags.clear()
            command_flags.update(values)
            given = {option.name: values.pop(option.name) for option in options}
            given |= {o.name: split_names(given[o.name]) for o in options if _is(o, "NAMES")}
            command(**values, reading={name: value for name, value in given.items() if value})

        *declared, _ = inspect.signature(command).parameters.values()
        flat = [p.replace(kind=p.KEYWORD_ONLY) for p in (*declared, *map(_flag, options))]
        vars(run)["__signature__"] = inspect.Signature(flat)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return run

    return decorate


def _is(option: Field, *metavars: str) -> bool:
    return option.metadata["metavar"] in metavars


def _flag(option: Field) -> inspect.Parameter:
    text = with_flags(option.metadata["help"], [o.name for o in OPTIONS])
    text += " Join several with commas." * _is(option, "NAMES")
    text += " You may repeat this option." * _is(option, "TEST")
    is_switch = option.name == "drop_invalid"  # the command names that file
    kind = bool if is_switch else list[str] | None if _is(option, "NAMES", "TEST") else str | None
    flag = Option(
        f"--{option.name.replace('_', '-')}",
        help=text,
        rich_help_panel=option.metadata["panel"],
        metavar=None if is_switch else option.metadata["metavar"],
    )
    only, default = inspect.Parameter.KEYWORD_ONLY, False if is_switch else None
    return inspect.Parameter(option.name, only, default=default, annotation=Annotated[kind, flag])


class ListsModels(TyperCommand):
    """A command whose help names the models. They are imported only if that help is shown."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from fs_keras.models.core._catalogue import MODELS, NETWORKS

        for option in self.params:
            if "{models}" in (text := getattr(option, "help", None) or ""):
                vars(option)["help"] = text.format(models=", ".join(MODELS | NETWORKS))
        super().format_help(ctx, formatter)


def split_names(values: Sequence[str] | None) -> list[str]:
    """Read a repeatable option whose values may each hold several names."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]
