"""Bringing a fit to the portfolio's currency and totals."""

from dataclasses import replace

import numpy as np

from fs_keras._common import chunks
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
        self.logs = {name: data.log_mean(name, part) for name, part in components.items()}

    def balance(self, component: str) -> None:
        """Make the expected counts, or the expected costs, add up to the actual ones."""
        self.scale(component, 1 / self._expected_over_actual(component))

    def restore_currency(self, component: str) -> None:
        """Go from units of the mean claim to money, and load large losses back."""
        rows = self.data.rows[component]
        self.scale(component, np.sum(np.asarray(self.data.amount)) / (rows.target @ rows.count))

    def finish_severity(self, families: Families) -> None:
        """Settle γ, and restore the currency."""
        parts, claims = self.pricing.components, self.data.rows["severity"]
        if families.dependent and (before := parts["severity"]).gamma_standard_error is None:
            rate = np.exp(self.logs["frequency"][claims.policy]) * claims.exposure
            parts["severity"] = families.with_controlled_gamma(claims, before, rate)
            self.logs["severity"] += parts["severity"].shift - before.shift
        self.restore_currency("severity")
        ratio = self._expected_over_actual("severity") if (gamma := parts["severity"].gamma) else 1
        if not 1 / _LARGEST_MISS < ratio < _LARGEST_MISS:
            raise ValueError(
                f"The dependent model cannot price this portfolio. With γ = {gamma:.3g} and up to "
                f"{claims.count.max():.0f} claims a policy, exp(γN) makes the expected cost "
                f"{ratio:.3g} times the actual. Use dependent=False."
            )

    def _expected_over_actual(self, component: str) -> float:
        policies, is_count = self.data.policies, component == "frequency"
        measure = "count" if is_count else self.pricing.measures[-1]
        factor = np.broadcast_to(self.data.count_factor, len(policies))

        def expected(some: slice) -> float:
            logs = {name: log[some] for name, log in self.logs.items()}
            price = self.pricing.price(measure, logs, policies.exposure[some])
            return factor[some] @ (price * policies.count[some] if measure == "severity" else price)

        total = sum(map(expected, chunks(len(policies), 2**17)))
        return total / np.sum(factor * (policies.count if is_count else self.data.amount))

    def scale(self, component: str, scale: float) -> None:
        part = self.pricing.components[component]
        if component != "frequency":
            # The scale multiplies every claim, so the coefficient of variation stays as fitted.
            dispersion = float(part.sizes.dispersion * scale ** (2 - part.sizes.power))
            part = replace(part, family=replace(part.sizes, dispersion=dispersion))
        self.pricing.components[component] = replace(part, shift=part.shift + float(np.log(scale)))
        self.logs[component] += np.log(scale)
