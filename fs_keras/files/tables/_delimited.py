"""The cells of a CSV or TSV file, whatever its encoding and separator."""

import codecs
import csv
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from statistics import median
from typing import TextIO

import pandas as pd

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import TEXT
from fs_keras.files.tables._layout import (
    SAMPLE_LINES,
    Line,
    find_header,
    frames,
    read_header,
    without_blanks,
)
from fs_keras.files.tables._limits import LONGEST_CELL, LONGEST_LINE, check_limit
from fs_keras.files.tables._plain_lines import plain_frames

_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^",;\t| ])" +(?=[,;\t|\r\n]|$)')
STRAY_BYTES = "fs_keras.cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]
_BLOCK = 2**20


@dataclass(frozen=True)
class Delimited:
    """A text file and its form. `name` is what messages call it."""

    path: Path
    name: str
    encoding: str
    errors: str
    separator: str = ","
    keeps_spaces: bool = False

    def with_separator(self, given: str | None, expected: Sequence[str]) -> "Delimited":
        """Take the given separator, or that which shows most expected names, then most columns."""
        given = {"tab": "\t", r"\t": "\t"}.get(given or "", given)
        if given and len(given) != 1:
            raise ValueError(f"The separator must be one character, but is '{given}'.")
        forms = [replace(self, separator=mark) for mark in given or ",;\t|"]
        return max(forms, key=lambda form: form._merit(expected))

    def chunks(self, expected: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield the table as text: through Arrow while its lines are plain, and then one by one."""
        with closing(self._lines()) as lines:
            first, header = read_header(lines, expected, self.name)
        line = first
        is_wide = codecs.lookup(self.encoding).name.startswith(("utf-16", "utf-32"))
        if self.errors == "strict" and not is_wide:
            for chunk in plain_frames(self.path, self.encoding, self.separator, header, first):
                line = chunk.index[-1] + 1
                yield chunk
        for chunk in frames(self._lines(line), header, self.name):
            if len(chunk) or line == first:
                yield chunk.astype(TEXT)

    def _merit(self, expected: Sequence[str]) -> tuple[float, ...]:
        sample: list[Line] = []
        # A wrong separator can break the quoting. The real read reports any fault of the file.
        with closing(self._lines()) as lines, suppress(ValueError):
            sample.extend(islice(without_blanks(lines), SAMPLE_LINES))
        if not sample:
            return (0,)
        position, matches = find_header(sample, expected)
        widths = [len(cells) for _, cells in sample[position:]]
        return matches, widths[0] > 1, widths.count(widths[0]) / len(widths), median(widths)

    def _lines(self, first: int = 1) -> Generator[Line, None, None]:
        """Yield each record from line `first`, with the number of the line that it starts on."""
        start = first
        dialect: dict = {"delimiter": self.separator, "skipinitialspace": not self.keeps_spaces}
        try:
            with self.path.open(encoding=self.encoding, errors=self.errors, newline="") as file:
                next(islice(file, first - 1, first - 1), None)
                reader = csv.reader(self._bounded(file), strict=True, **dialect)
                for cells in reader:
                    if sum(map(len, cells)) > LONGEST_CELL:
                        subject = f"A cell on line {start} of '{self.name}'"
                        check_limit(max(map(len, cells)), LONGEST_CELL, subject, "characters")
                    yield start, cells
                    start = reader.line_num + first
        except csv.Error as error:
            raise ValueError(
                f"Line {start} of '{self.name}' has an unmatched quote, or a cell of more than "
                f"{LONGEST_CELL:,} characters, which is the limit ({error})."
            ) from error
        except (UnicodeError, LookupError) as error:
            message = f"'{self.name}' cannot be read as {self.encoding}. Set --encoding."
            raise ValueError(message) from error

    def _bounded(self, file: TextIO) -> Iterator[str]:
        while line := file.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                check_limit(len(line), LONGEST_LINE, f"A line of '{self.name}'", "characters")
            # Strict quoting would refuse stray spaces after a closing quote, and DOS's end mark.
            yield _SPACE_AFTER_QUOTE.sub('"', line) if '" ' in line else line.removesuffix("\x1a")


def detect_encoding(path: Path, name: str, usual: str | None) -> tuple[str, str]:
    """Return the encoding that the file marks or proves, and its handler of errors.

    A code page can only be guessed, unless it is the `usual` one.
    """
    with path.open("rb") as file:
        block = file.read(_BLOCK)
        for mark, encoding in _MARKS.items():
            if block.startswith(mark):
                return encoding, "strict"
        even, odd = block[0:400:2].count(0), block[1:400:2].count(0)
        if abs(even - odd) > len(block[:400]) / 5:
            return "utf-16-be" if even > odd else "utf-16-le", "strict"
        if b"\0" in block:
            raise ValueError(
                f"'{name}' is not a text file. Use CSV, TSV, Excel, Parquet, R or SAS data."
            )
        is_marked = block.startswith(codecs.BOM_UTF8)
        file.seek(0)
        while (block := file.read(_BLOCK) + file.readline(_BLOCK)) and _is_utf8(block):
            pass
    if not block:
        return "utf-8-sig", "strict"
    sound, stray = _accented_lines(path)
    if is_marked or sound > len(stray):
        warn(
            f"'{name}' is UTF-8 but for stray bytes on {len(stray):,} of its lines (first: "
            f"{stray[0]}), which are read as cp1252. Check the accents there."
        )
        return "utf-8-sig", STRAY_BYTES
    is_usual = usual is not None and not codecs.lookup(usual).name.startswith("utf")
    return str(usual) if is_usual else _guess_code_page(block, name), "strict"


def _is_utf8(text: bytes) -> bool:
    try:
        codecs.utf_8_decode(text, "strict", len(text) < 2 * _BLOCK)
    except UnicodeDecodeError:
        return False
    return True


def _accented_lines(path: Path) -> tuple[int, list[int]]:
    """Count the lines beyond ASCII that are sound UTF-8, and list those that are not."""
    sound, stray = 0, []
    with path.open(encoding="latin-1") as file:
        for number, line in enumerate(iter(lambda: file.readline(2 * _BLOCK), ""), start=1):
            if not line.isascii():
                if _is_utf8(line.encode("latin-1")):
                    sound += 1
                else:
                    stray.append(number)
    return sound, stray or [1]


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_cp1252)


def _guess_code_page(block: bytes, source: str) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in block.splitlines() if not line.isascii()][:2000])
    found = from_bytes(telling, cp_isolation=_CODE_PAGES, threshold=1.0)
    chaos = {name: match.chaos for match in found for name in match.could_be_from_charset}
    # A table has too few words to tell Latin code pages apart, so the commonest plausible one wins.
    plausible = min(chaos.values(), default=0) + 0.1
    encoding = next((name for name in _CODE_PAGES if chaos.get(name, 9) <= plausible), "latin-1")
    warn(
        f"'{source}' is not UTF-8, and is read as {encoding}. "
        "If accents look wrong, set --encoding."
    )
    return encoding
