"""Tests the claims of the insurance-dependent-fs README, on simulated policies with γ = -0.15."""

import numpy as np
import pandas as pd
from scipy import stats
from study import Study, spread, verdict

import fs_keras as fsk

study = Study("shared_trunk")
TRUTH = {"gamma": -0.15, "zero_inflation": 0.0}
# The README's training settings. Its trunk is our default.
README = {
    "batch_size": 512,
    "learning_rate": 0.001,
    "patience": 15,
    "balance_losses": True,
    "subsample": False,
    "balance": False,
}


def simulate(seed: int) -> fsk.Portfolio:
    """Draw one portfolio."""
    return fsk.datasets.simulate_motor(study.size(50_000, 5000), random_state=seed, **TRUTH)


def gamma_given_truth(book: fsk.Portfolio) -> float:
    """Estimate γ with the true severity function known, so that only the draw's luck is left."""
    claimants = book.take(book.y["count"].to_numpy() > 0)
    scale = fsk.datasets.true_motor_cost(claimants.X, **TRUTH).severity(0)
    y = claimants.y.assign(amount=claimants.y.amount / scale)
    return fsk.Constant(dependent=True, balance=False).fit(claimants.X, y).gamma_


@study.step
def draw(seed: int) -> dict[str, float]:
    """Fit with γ and refit without, and measure the squared error that γ saves on new policies."""
    train, test = simulate(2 * seed), simulate(2 * seed + 1)
    default = fsk.SharedTrunk(epochs=study.size(100, 2), random_state=seed)
    dependent, independent = (
        fsk.SharedTrunk(dependent=on, epochs=study.size(100, 2), random_state=seed, **README).fit(
            train.X, train.y, train.exposure
        )
        for on in (True, False)
    )
    prices = [model.predict(test.X, test.exposure) for model in (dependent, independent)]

    def saving(target: np.ndarray) -> float:
        with_gamma, without = (fsk.metrics.rmse(target, price) ** 2 for price in prices)
        return 100 * (1 - with_gamma / without)

    return {
        "gamma": dependent.gamma_,
        "default": default.fit(train.X, train.y, train.exposure).gamma_,
        "given_truth": gamma_given_truth(train),
        "error": dependent.gamma_standard_error_,
        "observed": saving(test.y.amount),
        "true": saving(fsk.datasets.true_motor_cost(test.X, test.exposure, **TRUTH).mean()),
    }


if __name__ == "__main__":
    runs = pd.DataFrame([draw(seed) for seed in range(study.size(60, 2))])
    estimators = {
        "gamma": "SharedTrunk, the README's settings",
        "default": "SharedTrunk, our defaults",
        "given_truth": "The true severity function",
    }
    means = {
        f"First {len(draws)} draws": draws.apply(lambda g: f"{g.mean():.4f} ({g.sem():.4f})")
        for draws in (runs[list(estimators)].rename(columns=estimators)[:n] for n in (20, 60))
    }
    study.table("means", pd.DataFrame(means), "Mean γ (standard error)")
    miss = runs.gamma - TRUTH["gamma"]
    covered, near = int((miss.abs() < 1.96 * runs.error).sum()), int((miss.abs() < 0.01).sum())
    with study.figure("gamma") as (ax,):
        ax.errorbar(runs.index, runs.gamma, 1.96 * runs.error, fmt="o")
        ax.axhline(TRUTH["gamma"], color="black", linestyle=":")
        ax.set(xlabel="Seed", ylabel="γ, with its 95% interval", xticks=runs.index[::10])
    savings = [
        (
            f"Squared error saved against {label} (%)",
            "2 to 5",
            spread(runs[key], 2),
            verdict(
                runs[key].mean() - 2 * runs[key].sem() > 2, runs[key].mean() > 2 * runs[key].sem()
            ),
        )
        for key, label in (("observed", "observed costs"), ("true", "the true premium"))
    ]
    is_calibrated = stats.binomtest(covered, len(runs), 0.95).pvalue > 0.05
    study.verdicts(
        [
            (
                "γ is recovered on average",
                "-0.15",
                f"{runs.gamma.mean():.4f}, standard error {runs.gamma.sem():.4f}",
                verdict(abs(miss.mean()) < 2 * miss.sem(), runs.gamma.max() < 0),
            ),
            (
                "One fit is within ±0.01",
                "±0.01",
                f"{near} of {len(runs)}; the spread is {runs.gamma.std():.3f}",
                verdict(near >= 0.9 * len(runs)),
            ),
            (
                "Our 95% intervals cover γ",
                "none given",
                f"{covered} of {len(runs)}; mean standard error {runs.error.mean():.3f}",
                verdict(is_calibrated),
            ),
            *savings,
        ]
    )
    study.finish()
