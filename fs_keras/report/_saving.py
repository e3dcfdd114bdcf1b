"""The files of a comparison and of a review."""

import json
from pathlib import Path
from textwrap import wrap
from typing import Any

import pandas as pd

from fs_keras._atomic import PathLike, write_text
from fs_keras._warnings import warn
from fs_keras.comparison import Comparison, Review
from fs_keras.export._plan import tariffs_in
from fs_keras.files.writing._table_writer import write_table
from fs_keras.files.writing._workbooks import (
    LINE_HEIGHT,
    new_workbook,
    write_cells,
)
from fs_keras.report._answers import answers
from fs_keras.report._filing import changes, steps
from fs_keras.report._review_workbook import _write_frame


def save_comparison(result: Comparison, folder: PathLike, report: bool) -> None:
    """Write leaderboard.csv, results.json and, if asked, report.html."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    results = result.settings | {"leaderboard": _records(result.table), "warnings": result.warnings}
    if result.gini is not None:
        results["gini"] = {
            "index": _records(result.gini.index),
            "standard_error": _records(result.gini.standard_error),
            "minimax": result.gini.minimax,
        }
    write_table([result.table.reset_index()], folder / "leaderboard.csv")
    text = json.dumps(results, indent=2, ensure_ascii=False, default=repr)
    write_text(folder / "results.json", text + "\n")
    if report:
        from fs_keras.report._comparison_page import render_report  # matplotlib is slow to import

        write_text(folder / "report.html", render_report(result))


def save_review(result: Review, folder: PathLike) -> None:
    """Write report.html, review.xlsx and, if there is a current price, prices.csv."""
    from fs_keras.report._review_page import render_review  # matplotlib is slow to import

    page, folder = render_review(result), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _write_workbook(result, folder / "review.xlsx")
    if result.current:
        names = [name or "row" for name in result.prices.index.names]
        prices = result.prices.reset_index(names=names, allow_duplicates=True)
        write_table([prices], folder / "prices.csv")
    elif (folder / "prices.csv").exists():
        warn(f"'{folder / 'prices.csv'}' is not from this review, which has no current price.")
    write_text(folder / "report.html", page)


def _records(table: pd.DataFrame) -> dict[str, Any]:
    """Return plain JSON, in which a value that is missing or infinite is null."""
    return json.loads(table.to_json(orient="index", double_precision=12))


def _write_workbook(result: Review, path: PathLike) -> None:
    """Write the answers, and then a sheet for each frame. The prices have a file of their own."""
    frames = {name: value for name, value in vars(result).items() if name != "prices"}
    frames["reconciliation"] = result.portfolio.reconciliation
    if tariffs_in(result.model):
        frames["jumps"] = steps(result.model)
        frames |= {"revision": found} if len(found := changes(result.model)) else {}
    with new_workbook(path) as book:
        sheet = book.add_worksheet("Answers")
        sheet.set_column(0, 1, 32)
        sheet.set_column(2, 2, 100)
        wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        lines = [*answers(result), *(("Warning", "", text) for text in result.warnings)]
        for row, line in enumerate(lines):
            write_cells(sheet, row, 0, line, wrapped)
            sheet.set_row(row, LINE_HEIGHT * (len(wrap(line[2], 95)) + 1))
        for name, frame in frames.items():
            if isinstance(frame, pd.DataFrame) and not frame.columns.empty:
                table = frame.reset_index(
                    drop=name in ("alerts", "jumps", "revision"), allow_duplicates=True
                )
                _write_frame(book, name.replace("_", " ").capitalize(), table)
