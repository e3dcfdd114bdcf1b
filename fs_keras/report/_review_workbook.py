"""A review's frames as a workbook."""

import pandas as pd
from xlsxwriter import Workbook

from fs_keras.files.writing._workbooks import (
    HEADING,
    LINE_HEIGHT,
    sheet_name,
    write_cells,
)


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
