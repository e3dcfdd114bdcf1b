"""The files of a comparison and of a review."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from fs_keras._atomic import PathLike, write_text
from fs_keras._warnings import warn
from fs_keras.comparison import Comparison, Review
from fs_keras.files.writing._table_writer import write_table
from fs_keras.report._review_workbook import write_review_workbook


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
    write_review_workbook(result, folder / "review.xlsx")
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
