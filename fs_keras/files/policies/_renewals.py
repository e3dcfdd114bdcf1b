"""Reading the policies to be priced as the model's own file was read."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from fs_keras._common import check_choice
from fs_keras._read_options import Reading
from fs_keras.files.policies._columns import model_columns
from fs_keras.files.policies._mistakes import unit_doubts, warn
from fs_keras.files.policies._terms import PER_YEAR, read_terms
from fs_keras.files.tables._cells import name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._schema import Feature


@dataclass(frozen=True)
class Renewals:
    """What to take from each chunk of a file.

    Attributes:
        years: The exposure of every row, where `reading` names no column or dates for it.
    """

    file: TableFile
    features: Sequence[Feature]
    reading: Reading
    years: float = 1.0

    @classmethod
    def of(
        cls,
        file: TableFile,
        first: pd.DataFrame,
        features: Sequence[Feature],
        earlier: Reading,
        exposure: str | None,
        unit: str | None = None,
    ) -> "Renewals":
        """Decide from the headings. `exposure` is a column or a number, in place of the usual."""
        check_choice("exposure_unit", unit, (None, *PER_YEAR))
        headings = set(map(name_key, file.named(first).columns))
        needed = {feature.name for feature in features if name_key(feature.name) not in headings}
        own = replace(earlier, age={n: column for n, column in earlier.age.items() if n in needed})
        usual = [own.exposure] if own.exposure else [own.start, own.end] if own.end else []
        years, absent = 1.0, [name for name in usual if name_key(name) not in headings]
        if exposure is not None:
            is_usual = name_key(exposure) == name_key(own.exposure)
            own = replace(own, exposure=exposure, end=None)
            own = own if is_usual else replace(own, exposure_unit="years")
            with suppress(ValueError):
                years, own = (
                    float(exposure) / PER_YEAR[unit or "years"],
                    replace(own, exposure=None),
                )
        elif absent:
            message = f"There is no column '{absent[0]}', so prices are for one year."
            warnings.warn(message, stacklevel=2)
            own = replace(own, exposure=None, end=None)
        end = None if own.exposure else own.end
        own = replace(own, end=end, start=own.start if end or own.age else None)
        return cls(file, features, replace(own, exposure_unit=unit or own.exposure_unit), years)

    def read(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series | float]:
        """Return the features and the years at risk."""
        own, cells = self.reading, self.file.named(cells)
        terms = read_terms(self.file, cells, own.start, own.end, own.age, own.covers_end)
        cells = cells.assign(**terms.ages)
        X, stated = model_columns(self.file, cells, self.features, own.exposure, terms.faults)
        if stated is None:
            return X, self.years if own.end is None else pd.Series(terms.years, X.index)
        years = stated / PER_YEAR[own.exposure_unit]
        warn(unit_doubts(years, own.exposure_unit))
        return X, years
