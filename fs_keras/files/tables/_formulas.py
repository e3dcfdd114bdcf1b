"""The cells of an .xlsx workbook that its reader would give as blanks: errors and new formulas."""

import io
import re
import zipfile
from pathlib import Path

UNCALCULATED = "#UNCALCULATED!"
RECALCULATE = (
    "Open the workbook in Excel or LibreOffice, recalculate it (Ctrl+Alt+F9 in Excel, "
    "Ctrl+Shift+F9 in LibreOffice) and only then save it, or write values in place of the formulas."
)
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\b[^<>]*?\st=)["']e["']""")
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c\b(?P<attributes>[^<>]*)>\s*"
    rb"<\1f\b[^<>]*?(?:/>|>(?P<formula>[^<]*)</\1f>)\s*"
    rb"(?P<stored><\1v\b[^<>]*?(?:/>|>(?P<value>[^<]*)</\1v>))?\s*</\1c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_CALCULATES_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_COLUMN_TOTAL = re.compile(r"=?(SUBTOTAL\(|SUM\(\$?([A-Z]+)\$?\d+:\$?\2\$?\d+\))", re.IGNORECASE)


def with_faults_as_text(path: Path, marks_formulas: bool) -> io.BytesIO:
    """Return a workbook in which a cell such as #DIV/0! is text.

    With `marks_formulas`, a formula without a value is UNCALCULATED followed by the formula.
    """
    if not zipfile.is_zipfile(path):
        return io.BytesIO(path.read_bytes())
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        settings = old.read("xl/workbook.xml") if "xl/workbook.xml" in old.namelist() else b""
        for name in old.namelist():
            content = old.read(name)
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                if b't="e"' in content or b"t='e'" in content:
                    content = _ERROR_CELL.sub(rb'\1"str"', content)
                if marks_formulas and _FORMULA_TAG.search(content):
                    content = _marked(content, bool(_CALCULATES_ON_LOAD.search(settings)))
            new.writestr(name, content)
    copy.seek(0)
    return copy


def _marked(sheet: bytes, calculates_on_load: bool) -> bytes:
    # XlsxWriter, and so pandas, stores 0 for every formula and asks for a calculation on loading.
    values = (cell["value"] for cell in _FORMULA_CELL.finditer(sheet))
    are_placeholders = calculates_on_load and all(value in (b"0", b"", None) for value in values)

    def mark(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["stored"] and _TYPE.findall(cell["attributes"]) == [b"str"]
        if is_empty_text or (cell["value"] and not are_placeholders):
            return cell[0]
        prefix, attributes = cell["prefix"], _TYPE.sub(b"", cell["attributes"])
        text = UNCALCULATED.encode() + (cell["formula"] or b"")
        value = b"<%bv>%b</%bv>" % (prefix, text, prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, attributes, value, prefix)

    return _FORMULA_CELL.sub(mark, sheet)


def take_formulas(rows: list[list]) -> dict[int, dict[int, str]]:
    """Blank the marked cells, and return their formulas by line number and column."""
    formulas: dict[int, dict[int, str]] = {}
    for line, row in enumerate(rows, start=1):
        for column, cell in enumerate(row):
            if type(cell) is str and cell.startswith(UNCALCULATED):
                formulas.setdefault(line, {})[column] = cell.removeprefix(UNCALCULATED)
                row[column] = ""
    return formulas


def is_column_total(formula: str) -> bool:
    """Whether a formula is such as SUM(D2:D900)."""
    return bool(_COLUMN_TOTAL.match(formula))
