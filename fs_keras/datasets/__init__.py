"""Public data sets, and simulators whose truth is known.

A loader reads its files from the folder that FS_KERAS_DATA names, or else downloads them. Either
way it verifies their checksums, and keeps a parsed copy in the user's cache folder.
"""

from collections.abc import Callable

from fs_keras.datasets._health import load_meps2004, load_meps_official
from fs_keras.datasets._motor import (
    load_ausprivauto,
    load_bemtpl97,
    load_fremtpl2,
    load_fremtpl2_tables,
)
from fs_keras.datasets._panels import load_annual_claims, load_lgpif
from fs_keras.datasets._simulated import simulate_motor, true_motor_cost
from fs_keras.portfolio import Portfolio

_BY_NAME: dict[str, Callable[[], Portfolio]] = {
    "simulated": simulate_motor,
    "fremtpl2": load_fremtpl2,
    "bemtpl97": load_bemtpl97,
    "ausprivauto": load_ausprivauto,
    "meps2004": load_meps2004,
    "lgpif": load_lgpif,
}

__all__ = [
    "load_annual_claims",
    "load_ausprivauto",
    "load_bemtpl97",
    "load_fremtpl2",
    "load_fremtpl2_tables",
    "load_lgpif",
    "load_meps2004",
    "load_meps_official",
    "simulate_motor",
    "true_motor_cost",
]
