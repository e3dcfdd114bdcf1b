"""The commands. They import the library only when they run, so that `--help` is instant."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

import fs_keras as fsk
from fs_keras._atomic import check_writable, refuse_overwriting
from fs_keras._read_options import CLAIMS, COLUMNS, FORM
from fs_keras.cli import _options as o
from fs_keras.cli._flags import for_the_command

app = Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_ALERT_STATUS = 3  # 1 is an error, and 2 a wrong flag
_DEMO_MODELS = "constant,glm,dglm,gbm,neurfs,fused,tariff"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fs-keras {fsk.__version__}")
        raise Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Price insurance from claim frequency and severity, with GLMs, trees and neural networks.

    For a demonstration on simulated policies, run: fs-keras compare
    """


@app.command(cls=o.ListsModels)
@o.with_reading(COLUMNS, CLAIMS, FORM)
def compare(
    data: o.Data = "simulated",
    models: Annotated[
        str | None,
        Option(
            help="The models to compare, joined by commas: {models}. By default, all but the "
            "published networks are compared, or seven models on the simulated data."
        ),
    ] = None,
    out: Annotated[Path, Option(help="The folder to write the results to.")] = Path(
        "fs-keras-results"
    ),
    folds: Annotated[int | None, Option(help="Cross-validate in this many folds.")] = None,
    test_size: Annotated[
        float | None,
        Option(help="The share of policies to hold out for testing, if there are no folds."),
    ] = None,
    test: Annotated[
        str | None,
        Option(
            help="With --period, 'latest' tests on the last period, and 'rolling' tests each "
            "period after a fit to the earlier ones."
        ),
    ] = None,
    seeds: Annotated[
        int, Option(help="Fit each model this many times, with different random seeds.")
    ] = 1,
    seed: o.Seed = 0,
    settings: o.Settings = None,
    by_peril: Annotated[
        bool,
        Option(
            "--by-peril/--all-claims",
            help="If the data has perils, also fit each model to each peril.",
        ),
    ] = True,
    report: Annotated[bool, Option(help="Write the page report.html, with its charts.")] = True,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run the fits on the Dask cluster at this address."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit several models, and rank them by their accuracy on held-out policies."""
    from fs_keras.cli._inputs import connect, load_portfolio, share_current, share_target
    from fs_keras.cli._set_flag import make_models
    from fs_keras.models.core._catalogue import check_settings

    names = models or (_DEMO_MODELS if data == "simulated" else "all")
    chosen: dict[str, Any] = make_models(names, settings)
    share_target(reading, chosen.values())
    factors = share_current(reading, chosen.values())
    for model in chosen.values():
        check_settings(model)
    with _output_folder(out):
        book = load_portfolio(data, reading, out / "invalid_rows.csv", factors=factors)
        if models in (None, "all"):
            chosen = {n: m for n, m in chosen.items() if _can_fit(m, m.target or book.target)}
        if book.perils and by_peril:
            chosen |= {f"{name} by peril": fsk.ByPeril(model) for name, model in chosen.items()}
            chosen = {
                n: m for n, m in chosen.items() if not isinstance(getattr(m, "current", 0), dict)
            }
        with connect(scheduler) if scheduler else nullcontext() as client:
            split: dict[str, Any] = {"folds": folds, "test_size": test_size, "test": test}
            result = fsk.compare(
                chosen, book, seeds=seeds, random_state=seed, client=client, **split
            )
        result.errors.update({name: for_the_command(text) for name, text in result.errors.items()})
        for messages in result.warnings.values():
            messages[:] = map(for_the_command, messages)
        try:
            print(result, flush=True)
        finally:  # a closed pipe must not cost the results
            result.save(out, report=report)
    print(
        f"\nThe results were written to {out / 'report.html' if report else out}", file=sys.stderr
    )
    if not result.models:
        raise ValueError("Every model failed.")


@app.command(cls=o.ListsModels)
@o.with_reading(COLUMNS, CLAIMS, FORM)
def fit(
    data: o.Data,
    out: Annotated[Path, Option(help="The model file to write, such as motor.fsk.")],
    model: Annotated[str, Option(help="The kind of model to fit: {models}.")] = "fused",
    seed: o.Seed = 0,
    settings: o.Settings = None,
    by_peril: Annotated[
        bool,
        Option(
            "--by-peril/--all-claims",
            help="If the data has perils, fit one model to each peril, or one to all claims.",
        ),
    ] = True,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit one model to all policies, and save it as a model file."""
    from fs_keras._progress import progress
    from fs_keras.cli._inputs import load_portfolio, share_current, share_target
    from fs_keras.cli._set_flag import apply_settings
    from fs_keras.models.core._catalogue import check_settings, make_model

    estimator = make_model(model).set_params(random_state=seed)
    apply_settings({model: estimator}, settings)
    share_target(reading, [estimator])
    refuse_overwriting(
        check_writable(out), data, reading.get("claims"), *reading.get("current", ())
    )
    factors = share_current(reading, [estimator])
    check_settings(estimator)
    book = load_portfolio(
        data, reading, out.with_name(f"{out.stem}.invalid_rows.csv"), factors=factors
    )
    with progress(f"Fitting {model}"):
        (fsk.ByPeril(estimator) if book.perils and by_peril else estimator).fit(book).save(out)
    print(f"The fitted {model} model was saved as {out}", file=sys.stderr)


@app.command()
@o.with_reading(FORM)
def predict(
    model: o.ModelFile,
    data: o.DataFile,
    out: o.TableOut = None,
    exposure: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The column that holds the exposure, or one number for every row. The default is "
            "the column that the model was fitted with, or else 1.",
        ),
    ] = None,
    exposure_unit: Annotated[
        str | None,
        Option(
            metavar="UNIT",
            help="The unit of the exposure: years, months or days. The default is the unit that "
            "the model was fitted with.",
        ),
    ] = None,
    keep_format: Annotated[
        bool, Option("--keep-format", help="Write with the input's separator and decimal mark.")
    ] = False,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Price each policy in a file.

    The output repeats the input, and adds expected_count, expected_severity and expected_cost, or
    those of them that the model predicts. For an exposure of one year, the expected cost is the
    pure premium.
    """
    from fs_keras.cli._inputs import open_model
    from fs_keras.cli._outputs import write_prices

    if out is not None:
        refuse_overwriting(out, model, data)
    estimator = open_model(model, strict)
    write_prices(estimator, data, out, exposure, exposure_unit, reading, keep_format)


@app.command()
@o.with_reading(COLUMNS, CLAIMS, FORM)
def review(
    model: o.ModelFile,
    data: o.Data,
    out: Annotated[Path, Option(help="The folder to write the results to.")] = Path(
        "fs-keras-review"
    ),
    against: Annotated[
        Path | None,
        Option(
            metavar="OTHER_MODEL",
            help="A model or tariff that gives the current prices, in place of --premium.",
        ),
    ] = None,
    cap: Annotated[
        float, Option(help="The cap on each policy's price change. 0.15 allows 15% up or down.")
    ] = 0.15,
    fail_on_alert: Annotated[
        bool,
        Option(
            "--fail-on-alert",
            help="Exit with status 3 if the claims or the mix of business have drifted.",
        ),
    ] = False,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Review a model on later policies: its accuracy, dislocation and drift.

    The file is read in the same way as the one that the model was fitted to, unless an option says
    otherwise. The review is written as report.html, review.xlsx and prices.csv.
    """
    from fs_keras.cli._inputs import load_portfolio, open_model

    models = [open_model(path, strict) for path in (model, against) if path is not None]
    for name in ("prices.csv", "review.xlsx"):
        refuse_overwriting(out / name, model, data, against, reading.get("claims"))
    with _output_folder(out):
        book = load_portfolio(data, reading, out / "invalid_rows.csv", models)
        result = fsk.review(models[0], book, against=models[1] if against else None, cap=cap)
        result.warnings[:] = map(for_the_command, result.warnings)
        result.save(out)
    print(result, flush=True)
    print(f"\nThe review was written to {out / 'report.html'}", file=sys.stderr)
    if fail_on_alert and not result.alerts.empty:
        raise Exit(_ALERT_STATUS)


@app.command()
@o.with_reading(FORM)
def explain(
    model: o.ModelFile,
    data: o.DataFile,
    out: o.TableOut = None,
    target: Annotated[
        str | None, Option(help="What to explain: count, severity or cost. The default is cost.")
    ] = None,
    peril: Annotated[
        str | None, Option(help="The peril to explain. The default is the total of all perils.")
    ] = None,
    background: Annotated[
        Path | None,
        Option(help="A file of policies that define the typical price. The default is DATA."),
    ] = None,
    seed: o.Seed = 0,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Explain each policy's price, with one relativity for each rating factor.

    The typical price times all the relativities is the policy's price for one year. The
    relativities come from Shapley values (SHAP).
    """
    from fs_keras.cli._inputs import open_model
    from fs_keras.cli._outputs import explained_rows
    from fs_keras.files.writing._table_writer import write_table

    if out is not None:
        refuse_overwriting(check_writable(out), model, data, background)
    rows = explained_rows(open_model(model, strict), data, background, target, peril, seed, reading)
    write_table([rows], out)


@app.command()
def show(model: o.ModelFile) -> None:
    """Print a model's rating tables, coefficients or relativities."""
    from fs_keras.cli._inputs import open_model
    from fs_keras.report._model_text import model_text

    print(model_text(open_model(model)))


@app.command()
@o.with_reading(FORM)
def export(
    model: o.ModelFile,
    out: Annotated[
        Path,
        Option(
            help="The file to write. Its ending chooses the format: .xlsx, .csv or .sql for a "
            "tariff, .keras or .onnx for a network, or no ending for a SavedModel folder."
        ),
    ],
    verify: Annotated[
        str | None,
        Option(
            metavar="DATA",
            help="Price these policies with the exported file, and exit with status 3 if any "
            "price differs from the model's.",
        ),
    ] = None,
    dialect: Annotated[
        str | None,
        Option(
            help="The SQL dialect: sqlite, duckdb or postgresql. By default, the query runs in "
            "all three."
        ),
    ] = None,
    table: Annotated[
        str | None,
        Option(help="The database table that the SQL query prices. The default is 'policies'."),
    ] = None,
    postcodes: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of further postcodes and their coordinates, to assign to the zones.",
        ),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Export a model as a workbook, a CSV file, an SQL query or a network."""
    from fs_keras._warnings import deferred_warnings
    from fs_keras.cli._inputs import open_model
    from fs_keras.cli._outputs import add_postcodes, policies_in

    if reading and verify is None and postcodes is None:
        raise ValueError(f"`{next(iter(reading))}` describes the file after --verify. Give one.")
    refuse_overwriting(out, model, verify, postcodes)
    estimator = open_model(model)
    if postcodes is not None:
        add_postcodes(estimator, postcodes, reading)
    policies = None if verify is None else policies_in(estimator, verify, reading)
    estimator.export(out, dialect=dialect, table=table)
    print(f"The model was exported to {out}", file=sys.stderr)
    if policies is not None:
        with deferred_warnings():  # the report says the same
            print(check := fsk.verify_export(out, estimator, policies))
        if not check:
            raise Exit(_ALERT_STATUS)


@app.command()
def template(out: Annotated[Path, Argument(help="The .xlsx or .csv file to write.")]) -> None:
    """Write a template in which to type your current rates, for use with --current."""
    from fs_keras.export._typed_tariff import write_template

    if out.exists() or out.suffix.lower() not in (".xlsx", ".csv"):
        raise ValueError(f"'{out}' must be a new file whose name ends in .xlsx or .csv.")
    write_template(out)
    print(f"The template was written to {out}", file=sys.stderr)


def _can_fit(model: Any, target: str | None) -> bool:
    return target is None or (model._fits_amounts_alone and not model.dependent)


@contextmanager
def _output_folder(folder: Path) -> Iterator[None]:
    """Find out before the work that the folder can be made, and leave no empty one behind."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        check_writable(folder / "results.json")
        yield
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def main() -> None:
    """Run `fs-keras`. Set FS_KERAS_DEBUG=1 to see the traceback of an error."""
    warnings.showwarning = _show_warning
    # Leaving by an exception lets a half-written temporary file be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="fs-keras")
    except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
        if os.environ.get("FS_KERAS_DEBUG"):
            raise
        sys.exit(f"Error: {for_the_command(_describe(error))}")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: '{error.filename}'" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {for_the_command(str(message))}", file=sys.stderr)
