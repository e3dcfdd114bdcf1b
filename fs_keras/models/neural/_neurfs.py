"""The neural frequency-severity model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fs_keras.models.core._catalogue import estimator
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.pricing._part import Part


@estimator("neurfs")
@dataclass(kw_only=True, eq=False, repr=False)
class NeurFS(EarlyStoppingModel):
    """Lim's (2024) model: N ~ ZIP(t·exp F(x), π), and average claim ~ Gamma(exp(S(x) + γN), φ/N).

    F and S are separate networks. `dependent=False` is the independent model of his Remark 1.

    Args:
        hidden: The width of each hidden layer.
        activation: The hidden layers' activation.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> model = NeurFS(random_state=0).fit(book.X, book.y, book.exposure)
    >>> sorted(model.history_["severity"].columns)
    ['dispersion', 'gamma', 'loss', 'validation_loss']
    """

    frequency: str = "zip"
    dependent: bool = True
    hidden: Sequence[int] = (50, 50)
    activation: str = "elu"

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        network = self._fit_network(
            "build_neurfs", rows, families, rng, hidden=self.hidden, activation=self.activation
        )
        return families.complete(rows, network)
