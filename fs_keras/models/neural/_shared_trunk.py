"""The shared-trunk model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, Seed, chunks, generator
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.neural._network import Network
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._frames import Table


@estimator("shared-trunk")
@dataclass(kw_only=True, eq=False, repr=False)
class SharedTrunk(EarlyStoppingModel):
    """One encoder h(x) under two linear heads, F = a'h and S = b'h, trained on one likelihood.

    `predict` is the analytic premium, λ·exp(S + γ + λ(e^γ - 1)) for a Poisson count.

    Args:
        hidden: The widths of the trunk's hidden layers.
        latent: The width of h.
        activation: The hidden layers' activation.
        dropout: The share of hidden units dropped in training.
        batch_norm: Normalise before each activation.
        balance_losses: Give the two losses a like magnitude, as `nn.JointLoss` describes. Early
            stopping watches the plain likelihood either way.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> SharedTrunk(epochs=3).fit(book.X, book.y, book.exposure).latent_features(book.X).shape
    (2000, 32)
    """

    dependent: bool = True
    hidden: Sequence[int] = (128, 64)
    latent: int = 32
    activation: str = "elu"
    dropout: float = 0.1
    batch_norm: bool = True
    balance_losses: bool = False

    _can_be_base: ClassVar[bool] = False

    def predict_monte_carlo(
        self, X: Table, exposure: ArrayLike | None = None, n: int = 5000, random_state: Seed = None
    ) -> Array:
        """Return the mean of `n` simulated costs, with each severity drawn given its count."""
        cost, rng = self.predict_distribution(X, exposure), generator(random_state)
        premiums = np.empty(len(cost.rate))
        for part in chunks(len(premiums), 1_000_000 // max(n, 1)):
            premiums[part] = cost.take(part).sample(n, rng).mean(axis=1)
        return premiums

    def latent_features(self, X: Table) -> pd.DataFrame:
        """Return h(x), with one column for each latent unit of the first member."""
        fit, network = fitted(self), self._parts["frequency"].predictor
        codes = fit.roles.widened(fit.encode(X), self._features)
        return pd.DataFrame(network.layer_output(codes, "latent", 0)).add_prefix("h")

    def latent_correlation(self, X: Table) -> pd.DataFrame:
        """Return the correlations among the latent units, log frequency and log severity."""
        logs = fitted(self).pricing.log_means(fitted(self).encode(X))
        outputs = {f"log_{name}": log for name, log in logs.items()}
        return self.latent_features(X).assign(**outputs).corr()

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        policies = rows["frequency"]
        names = ("hidden", "latent", "activation", "dropout", "batch_norm", "balance_losses")
        scaling = self._scaling(policies)
        layers = {name: getattr(self, name) for name in names}
        blueprint_for: Callable = partial(
            self._as_written, "build_shared_trunk", policies, families, **layers
        )
        blueprint, features = blueprint_for(scaling), scaling.apply(policies.codes)
        parts = [self._capped_outliers(part, families) for part in rows.values()]
        starts = [(part, families.constant(part)) for part in parts]
        weights = self._starting_weights(blueprint_for, scaling, starts, features, rng)
        target = np.zeros((len(policies), 2))
        for column, part in enumerate(parts):
            target[part.policy, column] = part.network_data[1]
        inputs = [features, *policies.network_data]
        trainer = self._trainer(blueprint, policies, inputs, target)
        split = self._split(policies, rng)
        members, history = self._train_members(blueprint, trainer, policies, weights, split, rng)

        components, heads = {}, {"frequency": 0, "severity": -2}
        for name, part in rows.items():
            network = Network.of(blueprint, scaling, members, history, heads[name])
            components[name] = families.complete(part, network)
        return components
