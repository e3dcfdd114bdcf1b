"""The encoding of a text file, and of the text in a file of R or SAS."""

import codecs
from collections.abc import Collection
from pathlib import Path

from fs_keras._warnings import warn

STRAY_BYTES = "fs_keras.cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]
_BLOCK = 2**20


def is_encoding(name: str | None) -> bool:
    """Whether Python knows a text encoding of this name."""
    try:
        "a".encode(name or "?")
    except (LookupError, UnicodeError):
        return False
    return True


def check_encoding(name: str | None) -> None:
    """Refuse a name that is not that of an encoding."""
    if name and not is_encoding(name):
        raise ValueError(
            f"'{name}' is not a known encoding. Set --encoding to one such as utf-8 or cp1252."
        )


def wrong_encoding(encoding: str) -> str:
    """Return what to say of text that `encoding` cannot decode."""
    return (
        f"Its text is not {encoding}. Set --encoding to the one that it was saved in, such as "
        "cp1252 for Western Europe or cp1250 for Central Europe."
    )


def decode_texts(
    texts: Collection[bytes], source: str, stated: str | None, usual: str | None
) -> dict[bytes, str]:
    """Decode texts whose file does not say how: as stated, as UTF-8, or in a code page."""
    if stated:
        _warn_if_utf8(b"\n".join(texts), source, stated)
        encodings = dict.fromkeys(texts, stated)
    else:
        others = sorted(text for text in texts if not is_utf8(text))
        page = _code_page(b"\n".join(others), source, usual) if others else ""
        encodings = dict.fromkeys(texts, "utf-8") | dict.fromkeys(others, page)
    try:
        return {text: _decode(text, encoding, source) for text, encoding in encodings.items()}
    except UnicodeError as error:
        raise ValueError(wrong_encoding(stated or page)) from error


def _decode(text: bytes, encoding: str, source: str) -> str:
    # SAS cuts text to its column's width in bytes, which can leave half of a last letter.
    decoded = (decoder := codecs.getincrementaldecoder(encoding)()).decode(text)
    if decoder.getstate()[0]:
        warn(
            f"In '{source}', text such as '{decoded}' ends in a part of a letter, which is "
            f"dropped. If the file is not {encoding}, set --encoding to its own.",
            key=(source, "cut letter"),
        )
    return decoded


def text_encoding(path: Path, name: str, stated: str | None, usual: str | None) -> tuple[str, str]:
    """Return a text file's encoding and its handler of errors."""
    if not stated:
        return _detect_encoding(path, name, usual)
    with path.open("rb") as file:
        _warn_if_utf8(file.read(_BLOCK) + file.readline(_BLOCK), name, stated)
    return stated, "strict"


def _warn_if_utf8(text: bytes, source: str, stated: str) -> None:
    # One --encoding serves both the policies and the claims, and may suit only one of them.
    if _is_code_page(stated) and not text.isascii() and is_utf8(text):
        warn(
            f"'{source}' is read as {stated}, as stated, but looks like UTF-8. If its accents look "
            "wrong, save every file as UTF-8 and leave out --encoding."
        )


def _is_code_page(name: str | None) -> bool:
    return is_encoding(name) and not codecs.lookup(str(name)).name.startswith("utf")


def _code_page(text: bytes, source: str, usual: str | None) -> str:
    return str(usual) if _is_code_page(usual) else _guess_code_page(text, source)


def _detect_encoding(path: Path, name: str, usual: str | None) -> tuple[str, str]:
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
                f"'{name}' is not a text file, nor Excel, Parquet, R or SAS data. If it is an "
                "archive other than .gz or .zip, unpack it. Otherwise, save the table as CSV."
            )
        is_marked = block.startswith(codecs.BOM_UTF8)
        file.seek(0)
        while (block := file.read(_BLOCK) + file.readline(_BLOCK)) and is_utf8(block):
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
    return _code_page(block, name, usual), "strict"


def is_utf8(text: bytes) -> bool:
    """Whether the text is UTF-8. A full block may end within a character."""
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
                if is_utf8(line.encode("latin-1")):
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
        "If accents look wrong, set --encoding to the one that it was saved in, such as cp1250."
    )
    return encoding
