"""A review as a workbook: its answers, a guide, and a sheet for each frame."""

import pandas as pd
from xlsxwriter import Workbook

from fs_keras._atomic import PathLike
from fs_keras.comparison import Review
from fs_keras.export._plan import tariffs_in
from fs_keras.export._text_sheet import write_text_sheet
from fs_keras.files.writing._workbooks import (
    HEADING,
    LINE_HEIGHT,
    new_workbook,
    sheet_name,
    write_cells,
)
from fs_keras.report._answers import QUESTIONS, answers
from fs_keras.report._filing import changes, steps
from fs_keras.report._review_guide import GUIDE


def write_review_workbook(result: Review, path: PathLike) -> None:
    """Write every frame but the prices, which have a file of their own."""
    found = vars(result) | {"reconciliation": result.portfolio.reconciliation}
    if tariffs_in(result.model):
        found["jumps"] = steps(result.model)
        found |= {"revision": revision} if len(revision := changes(result.model)) else {}
    frames = {
        name: frame
        for name, frame in found.items()
        if isinstance(frame, pd.DataFrame) and not frame.columns.empty and name != "prices"
    }
    lines = [
        (QUESTIONS[key], answer.conclusion, answer.reason, " ".join(answer.statistics))
        for key, answer in answers(result).items()
    ]
    lines += [("Warning", "", text, "") for text in result.warnings]
    with new_workbook(path) as book:
        widths = {"Question": 26, "Conclusion": 34, "Key figures": 44, "Statistics": 70}
        write_text_sheet(book, "Answers", widths, lines)
        widths = {"Sheet": 20, "What it shows": 50, "How to read its columns": 100}
        write_text_sheet(book, "Guide", widths, [(_title(name), *GUIDE[name]) for name in frames])
        for name, frame in frames.items():
            is_numbered = name in ("alerts", "jumps", "revision")
            _write_frame(book, name, frame.reset_index(drop=is_numbered, allow_duplicates=True))


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _write_frame(book: Workbook, frame_name: str, table: pd.DataFrame) -> None:
    sheet = book.add_worksheet(sheet_name(_title(frame_name), book))
    sheet.freeze_panes(1, 0)
    sheet.set_row(0, 2 * LINE_HEIGHT)
    for position, (name, column) in enumerate(table.items()):
        is_number = column.dtype.kind in "fiu"
        heading = book.add_format(HEADING | {"align": "right" if is_number else "left"})
        write_cells(sheet, 0, position, [str(name).replace("_", " ")], heading)
        style = {}
        if column.dtype == float:
            style = {"num_format": "#,##0" if column.abs().median() >= 100 else "0.0000"}
        sheet.set_column(position, position, 15 if is_number else 26, book.add_format(style))
    for row, values in enumerate(table.itertuples(index=False, name=None), start=1):
        write_cells(sheet, row, 0, values)
