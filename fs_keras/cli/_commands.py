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
    """Frequency-severity insurance pricing with networks, GLMs and boosted trees."""


@app.command(cls=o.ListsModels)
@o.with_reading(COLUMNS, CLAIMS, FORM)
def compare(
    data: o.Data = "simulated",
    models: Annotated[
        str | None,
        Option(help="Some of {models}; or all. The default is all, or seven for the demo data."),
    ] = None,
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("fs-keras-results"),
    folds: Annotated[int | None, Option(help="Cross-validate in this many folds.")] = None,
    test_size: Annotated[float | None, Option(help="The share to hold out otherwise.")] = None,
    test: Annotated[str | None, Option(help="With --period: latest, or rolling.")] = None,
    seeds: Annotated[int, Option(help="Fit each model this many times.")] = 1,
    seed: o.Seed = 0,
    settings: o.Settings = None,
    by_peril: Annotated[
        bool, Option("--by-peril/--all-claims", help="With perils, fit each model by peril too.")
    ] = True,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit several models, and rank them on policies that they have not seen."""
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
    print(f"\nThe results are in {out / 'report.html' if report else out}", file=sys.stderr)
    if not result.models:
        raise ValueError("Every model failed.")


@app.command(cls=o.ListsModels)
@o.with_reading(COLUMNS, CLAIMS, FORM)
def fit(
    data: o.Data,
    out: Annotated[Path, Option(help="The model file to write, such as motor.fsk.")],
    model: Annotated[str, Option(help="One of {models}.")] = "fused",
    seed: o.Seed = 0,
    settings: o.Settings = None,
    by_peril: Annotated[
        bool, Option("--by-peril/--all-claims", help="With perils, fit each or only their total.")
    ] = True,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit one model to all policies, and save it."""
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
    print(f"The {model} model is in {out}", file=sys.stderr)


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
            help="A column or a number. The default is the column used at fit, or 1.",
        ),
    ] = None,
    exposure_unit: Annotated[
        str | None, Option(metavar="UNIT", help="years, months or days. The default is as at fit.")
    ] = None,
    keep_format: Annotated[
        bool, Option("--keep-format", help="Write with the input's separator and decimal mark.")
    ] = False,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Add expected_count, expected_severity and expected_cost, or those the model has, to rows."""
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
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("fs-keras-review"),
    against: Annotated[
        Path | None,
        Option(metavar="OTHER_MODEL", help="A model whose prices are the current ones."),
    ] = None,
    cap: Annotated[float, Option(help="The largest change in the capped prices.")] = 0.15,
    fail_on_alert: Annotated[
        bool, Option("--fail-on-alert", help="Exit with status 3 if anything moved beyond noise.")
    ] = False,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Judge a model on a later book. Columns are read as at fit, unless a flag says otherwise."""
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
    print(f"\nThe review is in {out / 'report.html'}", file=sys.stderr)
    if fail_on_alert and not result.alerts.empty:
        raise Exit(_ALERT_STATUS)


@app.command()
@o.with_reading(FORM)
def explain(
    model: o.ModelFile,
    data: o.DataFile,
    out: o.TableOut = None,
    target: Annotated[str | None, Option(help="count, severity, or by default cost.")] = None,
    peril: Annotated[str | None, Option(help="One peril. The default is their total.")] = None,
    background: Annotated[
        Path | None, Option(help="The policies to compare with. The default is DATA.")
    ] = None,
    seed: o.Seed = 0,
    strict: o.Strict = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Split each row's yearly price into a typical price and one relativity for each feature."""
    from fs_keras.cli._inputs import open_model
    from fs_keras.cli._outputs import explained_rows
    from fs_keras.files.writing._table_writer import write_table

    if out is not None:
        refuse_overwriting(check_writable(out), model, data, background)
    rows = explained_rows(open_model(model, strict), data, background, target, peril, seed, reading)
    write_table([rows], out)


@app.command()
def show(model: o.ModelFile) -> None:
    """Print a model's tables, coefficients or relativities."""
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
            help="A tariff's .xlsx, .csv or .sql; a .keras or .onnx file; or a SavedModel folder."
        ),
    ],
    verify: Annotated[
        str | None,
        Option(
            metavar="DATA",
            help="Run the export on these policies, and exit with status 3 if a price differs.",
        ),
    ] = None,
    dialect: Annotated[
        str | None, Option(help="sqlite, duckdb or postgresql. By default a query suits all three.")
    ] = None,
    table: Annotated[
        str | None, Option(help="The table that a query prices. The default is policies.")
    ] = None,
    postcodes: Annotated[
        Path | None,
        Option(metavar="FILE", help="Further postcodes with their coordinates, to put in zones."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a model for another system."""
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
    print(f"The export is in {out}", file=sys.stderr)
    if policies is not None:
        with deferred_warnings():  # the report says the same
            print(check := fsk.verify_export(out, estimator, policies))
        if not check:
            raise Exit(_ALERT_STATUS)


@app.command()
def template(out: Annotated[Path, Argument(help="The .xlsx or .csv file to write.")]) -> None:
    """Write an example of a simple tariff, to type today's rates into for --current."""
    from fs_keras.export._typed_tariff import write_template

    if out.exists() or out.suffix.lower() not in (".xlsx", ".csv"):
        raise ValueError(f"'{out}' must be a new file whose name ends in .xlsx or .csv.")
    write_template(out)
    print(f"The template is in {out}", file=sys.stderr)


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
