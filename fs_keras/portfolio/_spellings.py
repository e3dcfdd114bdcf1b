"""The other ways in which a CSV import or a database writes a factor's levels.

Such a program turns "yes" into true, "01" into 1, and 250 into 250.00. The rules for undoing that
are two plain lookups, so that `predict`, a query and a Keras model can all apply them.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from fs_keras.portfolio._values import MISSING_LEVEL, as_decimals, level_label

UNSEEN, AMBIGUOUS = -1, -2
_MISSING_TEXTS = ("", "nan", "NaN", "NA", "None", "NULL", "<NA>")
_TRUTH_WORDS = (("false", "f", "no", "n", "off", "0"), ("true", "t", "yes", "y", "on", "1"))
_NUMBER = re.compile(r" *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?0?[0-9]{1,2})? *")
_DATE = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})( 00:00:00)?")


def numeral_key(text: str) -> str:
    """Drop the zeros that do not change a number, so that "0250.00" becomes "250"."""
    is_padded = "." in text and text.endswith("0")
    return (text.rstrip("0").rstrip(".") if is_padded else text).lstrip("0")


def number_in(text: str) -> Decimal | None:
    """Return the exact number that a text spells, if it spells one."""
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def spellings_of(levels: Sequence[str]) -> tuple[dict[str, int], dict[str, int]]:
    """Return the position of the level that each text means, and that each `numeral_key` means.

    A text is looked up first. A spelling that two levels share is AMBIGUOUS.
    """
    texts: dict[str, int] = {}
    numerals: dict[str, int] = {}
    plainest: dict[str, int] = {}

    def claim(lookup: dict[str, int], key: str, position: int) -> None:
        lookup[key] = position if lookup.get(key, position) == position else AMBIGUOUS

    truths = [_truth_words(level) for level in levels if level != MISSING_LEVEL]
    is_flag = all(truths) and len(set(truths)) == len(truths)
    for position, level in enumerate(levels):
        # Among other levels, "F" may still have become false, but it has not become "no".
        words = _truth_words(level)[: None if is_flag else 1]
        for text in (*_letter_cases(words), *_other_forms(level)):
            claim(texts, text, position)
        number = {"True": Decimal(1), "False": Decimal(0)}.get(level, number_in(level))
        if number is None and is_flag and words:
            number = Decimal(words[-1])
        if number is not None:
            claim(numerals, key := numeral_key(f"{number:f}"), position)
            if level in (level_label(number), "True", "False"):
                plainest[key] = position
            for text in _float_forms(number):
                claim(texts, text, position)
    missing = levels.index(MISSING_LEVEL) if MISSING_LEVEL in levels else UNSEEN
    exact = {level: position for position, level in enumerate(levels)}
    return dict.fromkeys(_MISSING_TEXTS, missing) | texts | exact, numerals | plainest


def _truth_words(level: str) -> tuple[str, ...]:
    return next((words for words in _TRUTH_WORDS if level.lower() in words), ())


def _letter_cases(words: Sequence[str]) -> list[str]:
    return [case for word in words for case in (word, word.title(), word.upper())]


def _other_forms(level: str) -> Iterator[str]:
    if not level.isascii():
        yield from (unicodedata.normalize("NFC", level), unicodedata.normalize("NFD", level))
    elif date := _DATE.fullmatch(level):
        yield from (date[1], f"{date[1]} 00:00:00")


def _float_forms(number: Decimal) -> Iterator[str]:
    """Yield how a float of this value is printed: with an exponent, in 15 digits, or widened."""
    value = float(number)
    if value and not 1e-4 <= abs(value) < 1e15 and Decimal(repr(value)) == number:
        yield from (np.format_float_scientific(value, trim=trim) for trim in ("-", "0"))
    if not value.is_integer():
        single = np.array([value]).astype("float32").astype(float)
        for form in (value, *single[as_decimals(single) == value].tolist()):
            if Decimal(f"{form:.15g}") != number:
                short = f"{form:.15g}"
                yield from (repr(form), short, repr(float(short)))
