"""The commands. They import the library only when they run, so that `--help` is instant."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _root() -> None:
    """Frequency-severity insurance pricing with networks, GLMs and boosted trees."""


@app.command()
def compare(
    data: Annotated[str, typer.Argument(help="A built-in data set.")] = "simulated",
    models: Annotated[str, typer.Option(help="Names joined by commas, or 'all'.")] = "all",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path(
        "fs-keras-results"
    ),
    folds: Annotated[int | None, typer.Option(help="Cross-validate in this many folds.")] = None,
    seed: Annotated[int, typer.Option(help="Seeds the split and the models.")] = 0,
) -> None:
    """Fit several models, and rank them on policies that they have not seen."""
    import fs_keras as fsk
    from fs_keras._common import check_choice
    from fs_keras.models._catalogue import MODELS

    check_choice("DATA", data, fsk.datasets._BY_NAME)
    names = list(MODELS) if models == "all" else models.split(",")
    result = fsk.compare(names, fsk.datasets._BY_NAME[data](), folds=folds, random_state=seed)
    print(result)
    result.save(out)
