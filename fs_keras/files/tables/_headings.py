"""From a user's name for a column to the one column that it means, if that can be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import UNNAMED, as_levels, clean_text, find_column, name_key


@dataclass
class Headings:
    """What is known of a file's headings. A column's fault matters only once it is asked for.

    Attributes:
        needed: The columns that cannot be left out.
        parts: The upper and the lower heading of each column that has both.
        refusals: Why some columns cannot be used.
    """

    source: str
    needed: Sequence[str]
    parts: dict[str, tuple[str, str]] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    # For each repeated heading, the positions that could be the one to read, in every chunk so far.
    _copies: dict[str, list[int]] = field(default_factory=dict)

    def named(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that have a name, under its clean form, and each name once."""
        cells = cells.rename(columns=clean_text)
        is_named = np.array([not UNNAMED.fullmatch(name) for name in cells.columns], bool)
        is_kept = is_named & ~cells.columns.duplicated()
        for name in cells.columns[is_named & ~is_kept].unique():
            places = np.flatnonzero(cells.columns == name).tolist()
            texts = {j: as_levels(cells.iloc[:, j]).astype(object) for j in places}
            filled = [column for column in texts.values() if column.notna().any()]
            copies = self._copies.get(name, places)
            self._copies[name] = copies = [j for j in copies if all(map(texts[j].equals, filled))]
            is_kept[places] = False
            is_kept[(copies or places)[0]] = True
        return cells.loc[:, is_kept]

    def find(self, name: str, columns: pd.Index) -> str:
        """Return the heading that a user's name for a column means."""
        if self.parts and name_key(name) not in map(name_key, columns):
            meant = [n for n, parts in self.parts.items() if name_key(name) in map(name_key, parts)]
            if meant:
                raise ValueError(
                    f"The header of '{self.source}' has two rows, and '{name}' is only in one of "
                    f"them. Use the column's name: {' or '.join(map(repr, meant))}."
                )
        heading = find_column(name, columns, self.source)
        if heading in self.refusals:
            raise ValueError(self.refusals[heading])
        if heading in self._copies:
            self._check_copies(heading)
        return heading

    def _check_copies(self, heading: str) -> None:
        fact = f"Column '{heading}' appears more than once in '{self.source}'"
        if copies := self._copies[heading]:
            warn(f"{fact}. The others are empty or the same, so column {copies[0] + 1} is read.")
            return
        advice = "Give each a heading of its own."
        if name_key(heading) not in map(name_key, self.needed):
            advice += " If they are features that you do not need, name the heading in --exclude."
        raise ValueError(f"{fact}, with different values. {advice}")
