"""The cells of a CSV or TSV file, whatever its separator."""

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

from fs_keras.files.tables._cells import TEXT
from fs_keras.files.tables._encodings import wrong_encoding
from fs_keras.files.tables._header import SAMPLE_LINES, Header, find_header, read_header
from fs_keras.files.tables._layout import Line, frames, without_blanks
from fs_keras.files.tables._limits import LONGEST_CELL, LONGEST_LINE, check_limit
from fs_keras.files.tables._plain_lines import plain_frames

_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^",;\t| ])" +(?=[,;\t|\r\n]|$)')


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
            raise ValueError(f"The separator must be one character or 'tab', but is '{given}'.")
        forms = [replace(self, separator=mark) for mark in given or ",;\t|"]
        return max(forms, key=lambda form: form._merit(expected))

    def header(self, expected: Sequence[str]) -> Header:
        with closing(self._lines()) as lines:
            return read_header(lines, expected, self.name)

    def chunks(self, header: list[str], first: int) -> Iterator[pd.DataFrame]:
        """Yield the table as text: through Arrow while its lines are plain, and then one by one."""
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
                f"{LONGEST_CELL:,} characters, which is the limit ({error}). Close the quote, and "
                "write a quote inside a quoted value twice."
            ) from error
        except UnicodeError as error:
            message = f"'{self.name}' cannot be read. {wrong_encoding(self.encoding)}"
            raise ValueError(message) from error

    def _bounded(self, file: TextIO) -> Iterator[str]:
        while line := file.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                check_limit(len(line), LONGEST_LINE, f"A line of '{self.name}'", "characters")
            # Strict quoting would refuse stray spaces after a closing quote, and DOS's end mark.
            yield _SPACE_AFTER_QUOTE.sub('"', line) if '" ' in line else line.removesuffix("\x1a")
