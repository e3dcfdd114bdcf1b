"""The only classes that a model file can name. Each enters itself where it is defined."""

from typing import TypeVar

from fs_keras._read_options import Reading
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._pareto_tail import ParetoTail
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.portfolio._bands import FeatureBands
from fs_keras.portfolio._schema import Coordinate, Factor, Numeric

Class = TypeVar("Class", bound=type)

ESTIMATORS: dict[str, type] = {}
RECORDS: dict[str, type] = {}


def record(cls: Class) -> Class:
    """Let a model file hold this dataclass. Its name and its fields become part of the format."""
    return enter(cls, RECORDS)


def enter(cls: Class, table: dict[str, type]) -> Class:
    """Put a class in one of the two tables, under a name that no other has."""
    if (ESTIMATORS | RECORDS).get(cls.__name__, cls) is not cls:
        raise ValueError(f"Another class is already registered as '{cls.__name__}'.")
    table[cls.__name__] = cls
    return cls


# These come from folders that know nothing of model files.
for _kind in (*COUNT_FAMILIES.values(), *SEVERITY_FAMILIES.values(), Factor, Numeric):
    record(_kind)
for _kind in (ParetoTail, Tweedie, FeatureBands, Reading, Coordinate):
    record(_kind)
