"""Training and scoring networks on several folds at once."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from scipy import special

from fs_keras._common import Array
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models._families import Families
from fs_keras.models._rows import Rows

Result = TypeVar("Result")


def in_threads(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """Map over the cores. One small network cannot use several, but several networks can."""
    pool = ThreadPoolExecutor(cpu_count())
    try:
        return list(pool.map(function, *arguments))
    finally:
        pool.shutdown(cancel_futures=True)


def held_out_deviance(
    trainer: Any, weights: Any, rows: Rows, held_out: Array, families: Families
) -> Array:
    """Return each held-out row's Poisson deviance, or its severity deviance times its count."""
    outputs = trainer.model.predict(weights, [x[held_out] for x in trainer.inputs]).astype(float)
    mean, target = np.exp(outputs[:, 0]), rows.target[held_out]
    if not rows.is_frequency:
        power = SEVERITY_FAMILIES[families.severity].power
        return rows.volume[held_out] * unit_deviance(target, mean, power)
    if families.frequency == "zip":
        mean *= special.expit(-outputs[:, 1])
    return unit_deviance(target, mean, 1)
