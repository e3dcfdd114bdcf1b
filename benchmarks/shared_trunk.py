"""Tests the claims of the insurance-dependent-fs README, on simulated policies with γ = -0.15."""

import numpy as np
import pandas as pd
from study import Study, finding, spread, verdict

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
    "outlier_cap": None,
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
    cost = dependent.predict_distribution(test.X, test.exposure)
    # The library's own baseline is the same network's frequency times its severity without γN.
    baselines = {
        "product": cost.rate * cost.severity(0),
        "refit": independent.predict(test.X, test.exposure),
    }
    targets = {
        "observed": test.y.amount,
        "true": fsk.datasets.true_motor_cost(test.X, test.exposure, **TRUTH).mean(),
    }

    def saving(target: np.ndarray, baseline: np.ndarray) -> float:
        with_gamma, without = (fsk.metrics.rmse(target, p) ** 2 for p in (cost.mean(), baseline))
        return 100 * (1 - with_gamma / without)

    return {
        "layer": dependent.learned_parameters_["gamma"],
        "gamma": dependent.gamma_,
        "default": default.fit(train.X, train.y, train.exposure).gamma_,
        "given_truth": gamma_given_truth(train),
        "error": dependent.gamma_standard_error_,
        **{f"{t}, {b}": saving(targets[t], baselines[b]) for t in targets for b in baselines},
    }


if __name__ == "__main__":
    runs = pd.DataFrame([draw(seed) for seed in range(study.size(60, 2))])
    estimators = {
        "layer": "The layer's, with the README's settings",
        "gamma": "Refitted, with the README's settings",
        "default": "Refitted, with our defaults",
        "given_truth": "The true severity function",
    }
    gammas, miss = runs[list(estimators)].rename(columns=estimators), runs.layer - TRUTH["gamma"]
    means = {
        "Mean γ": gammas.mean(),
        "Standard error": gammas.sem(),
        "Spread of one fit": gammas.std(),
    }
    study.table("means", pd.DataFrame(means).map("{:.4f}".format), "Estimate")
    covered = int(((runs.gamma - TRUTH["gamma"]).abs() < 1.96 * runs.error).sum())
    with study.figure("gamma") as (ax,):
        ax.errorbar(runs.index, runs.gamma, 1.96 * runs.error, fmt="o")
        ax.axhline(TRUTH["gamma"], color="black", linestyle=":")
        ax.set(xlabel="Seed", ylabel="γ, with its 95% interval", xticks=runs.index[::10])
    bias, error = abs(miss.mean()), miss.abs()
    study.verdicts(
        [
            (
                "γ is within ±0.01, read as the error of the mean over fits",
                "at most 0.01",
                f"{bias:.3f}, standard error {miss.sem():.3f}",
                verdict(max(bias, 0.01), miss.sem(), 0.01),
            ),
            (
                "γ is within ±0.01, read as the mean error of one fit",
                "at most 0.01",
                f"{error.mean():.3f}, standard error {error.sem():.3f}",
                verdict(max(error.mean(), 0.01), error.sem(), 0.01),
            ),
            finding(
                "Squared error saved against the same network's product (%, its least)",
                2,
                runs["observed, product"],
                0,
                2,
            ),
        ]
    )
    study.our_tests(
        {
            "The same on the true premium (%)": spread(runs["true, product"], 1),
            "Saved on observed costs, against a refit without γ (%)": spread(
                runs["observed, refit"], 2
            ),
            "The same on the true premium, against that refit (%)": spread(runs["true, refit"], 1),
            "Our 95% intervals that cover γ": f"{covered} of {len(runs)}",
        }
    )
    study.finish()
