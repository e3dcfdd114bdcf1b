"""A review's frames as a workbook."""

from textwrap import wrap

import pandas as pd
from xlsxwriter import Workbook

from fs_keras._atomic import PathLike
from fs_keras.comparison import Review
from fs_keras.files.writing._workbooks import (
    HEADING,
    LINE_HEIGHT,
    new_workbook,
    sheet_name,
    write_cells,
)
from fs_keras.models import Tariff
from fs_keras.report._answers import answers
from fs_keras.report._filing import steps


def write_review_workbook(result: Review, path: PathLike) -> None:
    """Write the answers, and then a sheet for each frame. The prices have a file of their own."""
    frames = {name: value for name, value in vars(result).items() if name != "prices"}
    frames["reconciliation"] = result.portfolio.reconciliation
    if isinstance(result.model, Tariff):
        frames["jumps"] = steps(result.model)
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
                table = frame.reset_index(drop=name in ("alerts", "jumps"), allow_duplicates=True)
                _write_frame(book, name.replace("_", " ").capitalize(), table)


def _write_frame(book: Workbook, title: str, table: pd.DataFrame) -> None:
    sheet = book.add_worksheet(sheet_name(title, book))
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
