"""A sheet of sentences, such as the guide to a workbook."""

from collections.abc import Iterable, Mapping, Sequence
from textwrap import wrap

from xlsxwriter import Workbook

from fs_keras.files.writing._workbooks import HEADING, LINE_HEIGHT, write_cells


def write_text_sheet(
    book: Workbook, name: str, widths: Mapping[str, int], lines: Iterable[Sequence[str]]
) -> None:
    """Write a table of wrapped text. `widths` has each column's heading and width."""
    sheet, style = book.add_worksheet(name), {"text_wrap": True, "valign": "top"}
    sheet.hide_gridlines(2)
    write_cells(sheet, 0, 0, widths, book.add_format(HEADING))
    for column, width in enumerate(widths.values()):
        sheet.set_column(column, column, width)
    for row, line in enumerate(lines, 1):
        write_cells(sheet, row, 0, line[:1], book.add_format(style | {"bold": True}))
        write_cells(sheet, row, 1, line[1:], book.add_format(style))
        height = max(len(wrap(text, n - 2)) for text, n in zip(line, widths.values(), strict=True))
        sheet.set_row(row, LINE_HEIGHT * (height + 0.5))
