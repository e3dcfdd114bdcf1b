"""What a cell means: a number in any local spelling, or a level."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Number

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fs_keras._common import Array
from fs_keras._warnings import warn
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._values import is_numeric, level_label

_MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_MISSING_SIGNS = {".", "-", "–", "—", "?", r"\n"}
TEXT = pd.StringDtype("pyarrow")
UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+|_level_\d+)?|\.\.\.\d+|__index_level_\d+__)?")
_BOOLEANS = {"true": "True", "false": "False"}
_QUOTED = re.compile(r"""'(.*)'|=?"(.*)"|'([=+\-@].*)""", re.DOTALL)
_CURRENCY = r"US\$|[ARC]\$|[$€£¥₹₩₽₺]|zł|Kč|\b(?:EUR|USD|GBP|CHF|CAD|AUD|JPY|SEK|NOK|DKK|PLN|kr)\b"
_DOLLARS_OR_POUNDS = r"^[(−-]?(?:US)?[$£]"
_GROUPING = " '’\xa0\u202f\u2009"


def _number_pattern(decimal: str, thousands: str) -> str:
    space = f"[{thousands}{_GROUPING}]"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{space}[0-9]{{2,3}})*{space}[0-9]{{3}}"
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|[iI]nf)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def clean_text(value: object) -> str:
    """Return a cell as text, without stray spaces or quotes and in one Unicode form."""
    if not isinstance(value, str):
        return "" if pd.isna(value) is True else level_label(value)
    text = value.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.strip("\u200b\ufeff").strip())
    if text[:1] in "'\"=" and (quoted := _QUOTED.fullmatch(text)):
        text = quoted[quoted.lastindex or 0].strip()
    return _BOOLEANS.get(text.lower(), text)


def name_key(name: object) -> str:
    """Return what two spellings of a column's name have in common."""
    return re.sub(r"[\s_]+", "", clean_text(name)).casefold()


def name_words(name: str) -> set[str]:
    """Return the words of a name such as "PolicyID" or "birth_date"."""
    return {word.lower() for word in re.findall(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+", name)}


def find_column(name: str, columns: Iterable[str], source: str) -> str:
    """Return the column of that name, in whatever letter case."""
    columns = list(columns)
    matches = [name] if name in columns else [c for c in columns if name_key(c) == name_key(name)]
    if len(matches) > 1:
        raise ValueError(
            f"'{name}' could be any of the columns {matches} of '{source}'. Spell it as the one "
            "that you mean."
        )
    require_columns(matches or [name], columns, f"'{source}'")
    return matches[0]


def as_levels(column: pd.Series) -> pd.Series:
    """Return the cells as a category of clean text. Only a blank is missing; "NA" is a level."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered:
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, values = pd.factorize(column)
    texts = [clean_text(value) or None for value in values]
    merged, labels = pd.factorize(np.array([*texts, None], object))
    levels = pd.Categorical.from_codes(merged[codes], pd.Index(labels, dtype="str"), is_ordered)
    return pd.Series(levels, column.index, name=column.name)


def code_key(label: str) -> str:
    """Return what "007", "7.0" and R's "7e+00" have in common."""
    if re.fullmatch(r"[0-9]+([.,]0+)?", label):
        return re.split("[.,]", label)[0].lstrip("0")
    return f"{float(label):.0f}" if re.fullmatch(r"[0-9](\.[0-9]+)?e\+[0-9]{2}", label) else label


@dataclass
class Spelling:
    """The distinct cells of a column, and which decimal marks make a number of each."""

    column: pd.Series
    codes: Array = field(init=False)

    def __post_init__(self) -> None:
        self.codes, cells = pd.factorize(self.column)
        cells = np.asarray(cells, dtype=object)
        self.rows = np.bincount(self.codes[self.codes >= 0], minlength=len(cells))
        # A workbook's numbers are numbers already, whatever mark its text cells use.
        is_typed = [type(cell) not in (str, bool) and isinstance(cell, Number) for cell in cells]
        self.is_typed = np.array(is_typed, bool)
        self.typed = cells[self.is_typed].astype(float)
        text = pd.Series(np.where(self.is_typed, "", cells), dtype="str")
        text = text.str.strip(_GROUPING + "\t\r\n\u200b")
        is_missing = text.str.lower().isin(_MISSING_WORDS | _MISSING_SIGNS)
        self.is_missing = is_missing.to_numpy() & ~self.is_typed
        self.is_percent = text.str.endswith("%").to_numpy()
        self._written = text
        text = text.str.replace(rf"[{_GROUPING}]*(?:{_CURRENCY}|%$)[{_GROUPING}]*", "", regex=True)
        text = text.str.replace("−", "-")
        self.text = text = text.str.replace(r"^\((.*)\)$|^(.*[0-9])-$", r"-\1\2", regex=True)
        self.fits = {mark: text.str.fullmatch(_PATTERNS[mark]).to_numpy() for mark in _PATTERNS}
        self.is_number = self.fits["."] | self.fits[","] | self.is_typed

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark that most of the telling cells need."""
        point, comma = (self.rows[self.fits[a] & ~self.fits[b]].sum() for a, b in (".,", ",."))
        return "." if point > comma else "," if comma > point else None

    def has_money(self, currency: str, mark: str) -> bool:
        """Whether a number has both a sign that matches `currency` and this mark."""
        is_money = self._written.str.contains(currency) & self.text.str.contains(mark, regex=False)
        return bool((is_money.to_numpy(bool) & self.is_number).any())

    @property
    def looks_numeric(self) -> bool:
        """Whether this is a column of numbers, perhaps with a stray word, and not one of codes."""
        if self.text.str.fullmatch("0[0-9]+").any():
            return False
        words = self.rows[~self.is_number & ~self.is_missing].sum()
        numbers = self.rows[self.is_number].sum()
        is_stray = words <= max(1, 0.02 * numbers) or self.is_number.sum() > 20
        return bool(words == 0 or (is_stray and words < numbers))

    def numbers(self, decimal: str) -> tuple[Array, Array]:
        """Return each row's value, and a mask of the rows that hold something else."""
        digits = self.text[self.fits[decimal]]
        digits = digits.str.replace(f"[^0-9a-zA-Z+{decimal}-]", "", regex=True)
        values = np.full(len(self.text) + 1, np.nan)  # the last is for a blank's code, -1
        values[:-1][self.fits[decimal]] = digits.str.replace(",", ".").astype(float)
        values[:-1][self.is_percent] /= 100
        values[:-1][self.is_typed] = self.typed
        is_stray = np.append(~np.isfinite(values[:-1]) & ~self.is_missing, False)
        return np.where(is_stray, np.nan, values)[self.codes], is_stray[self.codes]


@dataclass
class NumberReader:
    """Reads a file's numbers, with the decimal mark that it was given or that the file proves.

    Attributes:
        usual: The mark of an earlier file like this one, which settles what this one leaves open.
        refusals: Why some columns must not be read as numbers.
    """

    decimal: str | None
    separator: str | None
    usual: str | None = None
    refusals: dict[str, str] = field(default_factory=dict)
    _proven: set[str] = field(default_factory=set)

    @property
    def mark(self) -> str | None:
        """The decimal mark, if it is known."""
        return self.decimal or (next(iter(self._proven)) if len(self._proven) == 1 else None)

    def spell(self, column: pd.Series | Spelling) -> pd.Series | Spelling:
        """Return a column as numbers if it plainly holds them, and else analyse its spelling."""
        if isinstance(column, Spelling) or is_numeric(column):
            return column
        if (values := _plain_numbers(column)) is not None:
            # 1.204 is plain too, but its point may be a thousands separator.
            if not column.str.contains(".", regex=False).any() or self.decimal == ".":
                return values
            if self.decimal is None and Spelling(column[:200]).proven_mark == ".":
                self._proven.add(".")
                return values
        return Spelling(column)

    def read(self, columns: dict[str, pd.Series | Spelling]) -> dict[str, tuple[Array, Array]]:
        """Return each column's values, and a mask of its cells that are not finite numbers."""
        for name in filter(self.refusals.__contains__, columns):
            raise ValueError(self.refusals[name])
        spelled = {name: self.spell(column) for name, column in columns.items()}
        texts = [column for column in spelled.values() if isinstance(column, Spelling)]
        self._proven.update(filter(None, (column.proven_mark for column in texts)))
        if not (self._proven or self.usual) and any(map(self._groups_money, texts)):
            self._proven.add(".")
        results = {}
        for name, spelling in spelled.items():
            if isinstance(spelling, Spelling):
                mark = self.decimal or spelling.proven_mark or self._file_mark(spelling)
                results[name] = spelling.numbers(mark)
            else:
                values = spelling.to_numpy(float, na_value=np.nan)
                results[name] = np.where(np.isinf(values), np.nan, values), np.isinf(values)
        return results

    def _groups_money(self, spelling: Spelling) -> bool:
        """Whether the column has money such as $52,881, which is not written to three decimals."""
        currency = _CURRENCY if self.separator == "," else _DOLLARS_OR_POUNDS
        return self.separator != ";" and spelling.has_money(currency, ",")

    def _file_mark(self, spelling: Spelling) -> str:
        if mark := self.mark or (None if self._proven else self.usual):
            return mark
        if self._groups_money(spelling):
            return "."
        advice = "Settle it with --decimal . or --decimal ,"
        if self._proven:  # either mark would spoil another column
            advice = "The other columns use both marks. Save all the numbers with the same one."
        # Between commas, a point is a decimal point by every convention.
        marks = "," if self.separator == "," else "[.,]"
        unclear = spelling.text.str.contains(marks).to_numpy(bool) & spelling.is_number
        if unclear.any():
            column = spelling.column[np.append(unclear, False)[spelling.codes]]
            raise ValueError(
                f"In column '{column.name}', '{column.iloc[0]}' ({column.index.name} "
                f"{column.index[0]}) could have a decimal mark or a thousands separator. {advice}"
            )
        if spelling.has_money(_CURRENCY, "."):
            warn(
                f"In column '{spelling.column.name}', the point in amounts such as €1.200 is read "
                f"as a decimal mark, but could be a thousands separator. {advice}"
            )
        return "."


def _plain_numbers(column: pd.Series) -> pd.Series | None:
    """Return text that is all blanks and numbers as a program writes them, or None."""
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    text = pa.array(column)
    try:
        values = pc.cast(pc.if_else(pc.equal(text, ""), None, text), pa.float64())
    except pa.ArrowInvalid:
        return None
    padded = text.filter(pc.starts_with(text, "0"))
    is_padded = pc.any(pc.match_substring_regex(padded, "^0[0-9]")).as_py()
    if is_padded or not pc.all(pc.is_finite(values)).as_py():
        return None
    return pd.Series(values.to_numpy(zero_copy_only=False), column.index, name=column.name)
