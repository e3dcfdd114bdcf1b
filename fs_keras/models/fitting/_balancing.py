"""Bringing a fit to the portfolio's currency and totals."""

from dataclasses import replace

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._training_data import TrainingData
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import Pricing

# A dependent model that misses the total by more than this factor is not describing the data.
_LARGEST_MISS = 10.0


class Balancer:
    """Scales components, and keeps their log means on the training policies in step."""

    def __init__(self, components: dict[str, Part], data: TrainingData) -> None:
        self.pricing, self.data = Pricing(dict(components)), data
        self.totals = {
            "frequency": data.policies.count.sum(),
            "severity": np.sum(np.asarray(data.amount)),
        }
        self.logs = {name: data.log_mean(name, part) for name, part in components.items()}

    def balance(self, component: str) -> None:
        """Make the expected counts, or the expected costs, add up to the actual ones."""
        self._scale(component, 1 / self._expected_over_actual(component))

    def finish_severity(self, families: Families) -> None:
        """Settle γ, restore the currency, and load large losses back."""
        parts, claims = self.pricing.components, self.data.rows["severity"]
        if families.dependent and (before := parts["severity"]).gamma_standard_error is None:
            rate = np.exp(self.logs["frequency"][claims.policy]) * claims.exposure
            parts["severity"] = families.with_controlled_gamma(claims, before, rate)
            self.logs["severity"] += parts["severity"].shift - before.shift
        self._scale("severity", self.totals["severity"] / (claims.target @ claims.count))
        ratio = self._expected_over_actual("severity") if (gamma := parts["severity"].gamma) else 1
        if not 1 / _LARGEST_MISS < ratio < _LARGEST_MISS:
            raise ValueError(
                f"The dependent model cannot price this portfolio. With γ = {gamma:.3g} and up to "
                f"{claims.count.max():.0f} claims a policy, exp(γN) makes the expected cost "
                f"{ratio:.3g} times the actual. Use dependent=False."
            )

    def _expected_over_actual(self, component: str) -> float:
        policies, is_count = self.data.policies, component == "frequency"

        def expected(some: slice) -> Array:
            logs = {name: log[some] for name, log in self.logs.items()}
            return self.pricing.price(
                "count" if is_count else "cost", logs, policies.exposure[some]
            )

        total = sum(expected(some).sum() for some in chunks(len(policies), 2**17))
        return total / self.totals[component]

    def _scale(self, component: str, scale: float) -> None:
        part = self.pricing.components[component]
        if component == "severity":
            # The scale multiplies every claim, so the coefficient of variation stays as fitted.
            dispersion = float(part.sizes.dispersion * scale ** (2 - part.sizes.power))
            part = replace(part, family=replace(part.sizes, dispersion=dispersion))
        self.pricing.components[component] = replace(part, shift=part.shift + float(np.log(scale)))
        self.logs[component] += np.log(scale)
