"""Naming input files without their folders, since a report is passed on to other people."""

import re
from collections.abc import Sequence

_QUOTED_PATH = re.compile(r"(?<!\S)'(?:(?!\s').)*[/\\]([^/\\]+?)'(?=[\s.,:;]|$)")


def without_folders(notes: Sequence[str]) -> list[str]:
    """Return a portfolio's notes, with each of its files named by its last part alone.

    The first note lists the files that were read. Other quoted text with a slash, such as the
    level 'n/a', is the user's and stays as it is.
    """

    def shortened(found: re.Match[str]) -> str:
        was_read = re.match(rf"Read from (.+ and )?{re.escape(found[1])}(\.$|\. | and )", notes[0])
        was_written = found.string[: found.start()].endswith("written to ")
        return f"'{found[1]}'" if was_read or was_written else found[0]

    return [_QUOTED_PATH.sub(shortened, note) for note in notes]
