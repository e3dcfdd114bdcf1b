"""The merged cells of a sheet, whose value a workbook stores only in their first row."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import clean_text
from fs_keras.files.tables._header import Header
from fs_keras.files.tables._layout import filled_width

# The row and column of the first cell and of the last, counted from 0.
Range = tuple[tuple[int, int], tuple[int, int]]
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def fill_merged(
    rows: list[list], ranges: list[Range], header: Header, source: str
) -> dict[str, str]:
    """Give each merged cell's value to the rows that it spans.

    Returns:
        The first range of each column in which a value other than 0 was repeated.
    """
    filled: dict[str, str] = {}
    repeated: dict[str, str] = {}
    wide = []
    for merged in sorted(ranges):
        (top, left), (bottom, right) = merged
        if not header.body <= top + 1 <= len(rows) or left >= len(header.names):
            continue
        if (value := rows[top][left]) == "":
            continue
        if any(header.names[left + 1 : right + 1]):
            wide.append(merged)
        # A row with nothing of its own only makes the row above it taller.
        spanned = [
            row for row in rows[top + 1 : bottom + 1] if row[left] == "" and filled_width(row)
        ]
        for row in spanned:
            row[left] = value
        if spanned and (name := clean_text(header.names[left])):
            filled.setdefault(name, _address(merged))
            if value != 0:
                repeated.setdefault(name, _address(merged))
    if filled:
        listed = ", ".join(f"'{name}' (first: {address})" for name, address in filled.items())
        warn(
            f"'{source}' has merged cells in {listed}. Each gives its whole value to every row "
            "that it spans."
        )
    if wide:
        warn(
            f"'{source}' has cells that are merged across columns (first: {_address(wide[0])}). "
            "The value is read in the first column, and the others are blank."
        )
    return repeated


def _address(merged: Range) -> str:
    from xlsxwriter.utility import xl_range

    return xl_range(*merged[0], *merged[1])


def ods_ranges(path: Path, sheet: str) -> list[Range]:
    """Return the merged cells of an OpenDocument sheet, which its reader does not report."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"-spanned=" not in content:
        return []
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    return [r for table in tables if table.get(f"{_TABLE}name") == sheet for r in _spans(table)]


def _spans(table: ElementTree.Element) -> Iterator[Range]:
    def number(element: ElementTree.Element, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        left = 0
        for cell in row:
            height, width = number(cell, "rows-spanned"), number(cell, "columns-spanned")
            if height * width > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += number(cell, "columns-repeated")
        top += number(row, "rows-repeated")
