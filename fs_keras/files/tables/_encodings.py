"""The encoding of a text file."""

import codecs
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
    plausible = (
        name for name in _CODE_PAGES if chaos.get(name, 9) <= min(chaos.values(), default=0) + 0.1
    )
    encoding = next(plausible, "latin-1")
    warn(
        f"'{source}' is not UTF-8, and is read as {encoding}. "
        "If accents look wrong, set --encoding."
    )
    return encoding
