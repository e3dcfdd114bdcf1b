"""A simulated motor portfolio whose truth is known."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Seed, check_number, generator
from fs_keras.distributions import Gamma, TotalCost, ZeroInflatedPoisson
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._outcomes import check_exposure

# Each level's share of the policies, and its effects on log frequency and log severity.
_REGIONS = {
    "Capital": (0.22, 0.20, 0.15),
    "Coast": (0.18, 0.05, 0.00),
    "East": (0.15, -0.05, -0.05),
    "Highlands": (0.07, -0.30, 0.10),
    "North": (0.20, 0.00, -0.10),
    "South": (0.18, 0.10, 0.00),
}


def simulate_motor(
    policies: int = 50_000,
    *,
    gamma: float = -0.15,
    zero_inflation: float = 0.2,
    dispersion: float = 1.0,
    frequency: float = 0.2,
    random_state: Seed = 0,
) -> Portfolio:
    """Simulate N ~ ZIP(t·exp F(x), π) and an average claim ~ Gamma(exp(S(x) + γN), φ/N).

    F has a U-shaped age curve, a step in bonus-malus and an interaction of youth with power. Of the
    nine features, `colour` has no effect at all. `true_motor_cost` gives the truth.

    Args:
        policies: The number of rows.
        gamma: γ.
        zero_inflation: π.
        dispersion: φ.
        frequency: About how many claims a policy has in a year.
        random_state: The seed.

    >>> simulate_motor(1000).X.shape
    (1000, 9)
    """
    check_number("policies", policies, "[1, inf)", whole=True)
    rng = generator(random_state)

    def factor(shares: dict[str, float]) -> pd.Categorical:
        codes = rng.choice(len(shares), policies, p=list(shares.values()))
        return pd.Categorical.from_codes(codes, list(shares))

    age = np.round(18 + 70 * rng.beta(2, 3, policies))
    malus = rng.exponential(8 + 40 * np.exp((18 - age) / 12)) * (rng.random(policies) < 0.6)
    X = pd.DataFrame(
        {
            "driver_age": age.astype(np.int16),
            "vehicle_age": np.minimum(rng.gamma(2, 3.5, policies), 30).astype(np.int16),
            "power": np.clip(rng.lognormal(4.3, 0.35, policies), 30, 250).astype(np.int16),
            "bonus_malus": np.minimum(50 + malus, 150).astype(np.int16),
            "density": np.clip(rng.lognormal(6, 1.6, policies), 2, 30_000).astype(np.int32),
            "region": factor({name: level[0] for name, level in _REGIONS.items()}),
            "fuel": factor({"diesel": 0.4, "electric": 0.1, "petrol": 0.5}),
            "garage": rng.random(policies) < 0.45,
            "colour": factor({"black": 0.3, "blue": 0.2, "red": 0.15, "white": 0.35}),
        }
    )
    exposure = np.minimum(rng.uniform(0.05, 1.6, policies), 1).round(2)
    parameters = {"gamma": gamma, "zero_inflation": zero_inflation, "dispersion": dispersion}
    truth = true_motor_cost(X, exposure, frequency=frequency, **parameters)
    count = truth.count_family.sample(truth.rate, rng)
    amount, claimed = np.zeros(policies), count > 0
    mean = truth.severity(count)[claimed]
    amount[claimed] = count[claimed] * truth.severity_family.sample(mean, count[claimed], rng)
    values = f"γ = {gamma:g}, π = {zero_inflation:g} and φ = {dispersion:g}"
    note = f"The data is simulated, with {values}."
    y = pd.DataFrame({"count": count, "amount": amount})
    return Portfolio(X, y, exposure, name="simulated motor", notes=(note,))


def true_motor_cost(
    X: pd.DataFrame,
    exposure: ArrayLike | None = None,
    *,
    gamma: float = -0.15,
    zero_inflation: float = 0.2,
    dispersion: float = 1.0,
    frequency: float = 0.2,
) -> TotalCost:
    """Return the distribution that `simulate_motor`, with the same arguments, draws from.

    >>> book = simulate_motor(100_000)
    >>> round(float(true_motor_cost(book.X, book.exposure).mean().sum() / book.y.amount.sum()), 1)
    1.0
    """
    check_number("frequency", frequency, "(0, inf)")
    counts = ZeroInflatedPoisson(zero_inflation)
    age, vehicle_age, malus = X[["driver_age", "vehicle_age", "bonus_malus"]].to_numpy(float).T
    power, density = np.log(X["power"].to_numpy(float) / 75), np.log(X["density"].to_numpy(float))
    youth = np.exp((18 - age) / 8)
    region = np.array(list(_REGIONS.values()))[pd.Index(list(_REGIONS)).get_indexer(X["region"])]
    log_rate = (
        youth * (1.1 + 1.5 * power)
        + 0.7 * (np.maximum(age - 60, 0) / 20) ** 2
        + 0.008 * (malus - 50)
        + 0.35 * (malus >= 65)
        + 0.3 * np.tanh((density - 6) / 1.5)
        - 0.025 * vehicle_age
        + region[:, 1]
        + 0.12 * (X["fuel"] == "diesel").to_numpy()
        - 0.15 * X["garage"].to_numpy(float)
        - 0.28
    )
    log_severity = (
        7.3
        + 0.5 * power
        + 0.6 * np.exp(-vehicle_age / 4)
        + 0.4 * youth
        + region[:, 2]
        + 0.25 * (X["fuel"] == "electric").to_numpy()
    )
    rate = check_exposure(exposure, len(age)) * frequency / (1 - zero_inflation) * np.exp(log_rate)
    return TotalCost(counts, Gamma(dispersion), rate, np.exp(log_severity), gamma)
