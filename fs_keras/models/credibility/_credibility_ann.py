"""A network that is fed each risk's credibility estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.credibility._claims_history import Experience, out_of_fold
from fs_keras.models.fitting._families import Families, Flat
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.neural._network import Network
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import (
    ValueFunction,
    black_box,
    combine,
    feature_terms,
)
from fs_keras.portfolio._frames import column_names
from fs_keras.portfolio._schema import Feature, Numeric

# Counts say nothing of a level's claim sizes, so severity keeps a risk factor this small.
_MOST_SEVERITY_LEVELS = 40


@record
@dataclass(frozen=True, eq=False)
class Experienced:
    """A network on some feature `columns`, and on the experience of the risk before the period."""

    network: Network
    columns: list[int]
    experience: Experience
    risk: int | None
    period: int | None

    @property
    def history(self) -> pd.DataFrame:
        return self.network.history

    def log_mean(self, codes: Array) -> Array:
        period = np.inf if self.period is None else codes[:, self.period]
        inputs = self.experience.before(_column(codes, self.risk), period)
        return self.network.log_mean(codes[:, self.columns], inputs)

    def verify(self, features: list[Feature]) -> None:
        self.network.verify([features[j] for j in self.columns])

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        past, zeros = self.experience, g.zeros(codes)[:, 0]
        # The last risk has no experience, and serves the code -1 of an unseen one too.
        risks = int(past.cells.max()) // len(past.periods) + 2
        periods = np.append(past.periods, np.inf)
        table = past.before(np.repeat(np.arange(risks), len(periods)), np.tile(periods, risks))
        risk = zeros if self.risk is None else g.ops.minimum(codes[:, self.risk], risks - 1.0)
        period = zeros + len(past.periods)
        if self.period is not None:
            period = g.count(codes[:, self.period : self.period + 1] > g.floats(past.periods))
        features = g.join([codes[:, j : j + 1] for j in self.columns] or [codes[:, :0]])
        return self.network.graph(g, features, g.take(table, risk * len(periods) + period, False))

    def value_function(self, example: Array) -> ValueFunction:
        if self.period is not None or (risk := self.risk) is None:
            return black_box(self.log_mean)  # experience then depends on two features at once

        def past(codes: Array) -> Array:
            inputs = self.experience.before(codes[:, risk], np.inf).astype("float32")
            return feature_terms(inputs, [risk] * 3, codes.shape[1])

        features = self.network.input_function(self.columns, example)
        experience = ValueFunction(past, lambda sums: sums)
        return combine([features, experience], self.network.output_for, example)


@estimator("credibility")
@dataclass(kw_only=True, eq=False, repr=False)
class CredibilityANN(EarlyStoppingModel):
    """A network that sees a risk's past frequency, credibility factor Z and Bayesian estimate.

    These are `PoissonGammaCredibility`'s, and come beside the other features. Training starts from
    the Bayesian estimate. A risk that was never seen gets the prior.

    Args:
        risk: The column that identifies a risk. The default is the factor with most levels.
        period: A numeric column such as the year. Each row, in training and later, then gets the
            experience of strictly earlier periods. Without it, a training row gets that of the
            rows in other folds, and a new row that of all training rows.
        hidden: The widths of the hidden layers.
        activation: The hidden layers' activation.

    >>> panel = pd.DataFrame({"policy": list("abcd") * 10, "year": np.repeat(range(10), 4)})
    >>> model = CredibilityANN(risk="policy", period="year", random_state=0)
    >>> forecast = model.fit(panel, [0, 1, 4, 9] * 10).predict(panel[:4].assign(year=10))
    >>> forecast.argsort()
    array([0, 1, 2, 3])
    """

    risk: str | int | None = None
    period: str | int | None = None
    hidden: Sequence[int] = (15,)
    activation: str = "tanh"

    _can_be_base: ClassVar[bool] = False

    def _categorical(self, columns: list[str]) -> list[str]:
        return [*super()._categorical(columns), *column_names(self.risk, columns)]

    def _unbounded(self) -> list[str]:
        period = self._parts["frequency"].predictor.period
        return [] if period is None else [self._features[period].name]

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        risk, period = self._find_columns(policies := rows["frequency"])
        risks = _column(policies.codes, risk)
        is_seen = 1 if policies.held is None else ~policies.held
        outcomes = policies.count * is_seen, policies.network_data[0] * is_seen
        if period is None:
            experience = Experience.pooled(risks, *outcomes)
            inputs = out_of_fold(risks, *outcomes, rng)
        else:
            experience = Experience.fit(risks, policies.codes[:, period], *outcomes)
            inputs = experience.before(risks, policies.codes[:, period])

        def fit(rows: Rows) -> Part:
            keeps_risk = not rows.is_frequency and rows.levels[risk or 0] <= _MOST_SEVERITY_LEVELS
            left_out = (period,) if keeps_risk else (period, risk)
            columns = [j for j in range(len(rows.features)) if j not in left_out]
            used, past, start = rows.with_columns(columns), inputs[rows.policy], None
            if rows.is_frequency:
                start = families.complete(rows, Flat(), output=past[:, 2])
            layers: dict = {"hidden": self.hidden, "activation": self.activation}
            network = self._fit_network(
                "build_credibility_ann", used, families, rng, extra=[past], start=start, **layers
            )
            predictor = Experienced(network, columns, experience, risk, period)
            part = families.complete(rows, predictor, output=network.log_mean(used.codes, past))
            shares = [share if j in columns else None for j, share in enumerate(part.shares)]
            return replace(part, shares=shares)

        return {name: fit(part) for name, part in rows.items()}

    def _find_columns(self, rows: Rows) -> tuple[int | None, int | None]:
        risk = None if self.risk is None else rows.position(self.risk)
        period = None if self.period is None else rows.position(self.period)
        if period is not None:
            feature = rows.features[period]
            if not isinstance(feature, Numeric) or feature.has_missing:
                raise ValueError(f"The period '{feature.name}' must be a number in every row.")
        if risk is None and any(rows.levels):
            risk = int(np.argmax(rows.levels))
        elif risk is None:
            warn("There is no factor to serve as the risk, so set `risk`.", SettingWarning)
        return risk, period


def _column(codes: Array, position: int | None) -> Array:
    return np.zeros(len(codes)) if position is None else codes[:, position]
