"""The model without features."""

from typing import ClassVar

import numpy as np

from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part


@estimator("constant")
class Constant(FrequencySeverityModel):
    """One rate, Σ count / Σ exposure, and one severity, Σ amount / Σ count, for everybody.

    >>> model = Constant().fit([[0]] * 20, [[0, 0], [1, 300]] * 10)
    >>> model.predict([[0]], exposure=2).round(6)
    array([300.])
    """

    _fits_amounts_alone: ClassVar[bool] = True

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        return families.constant(rows)
