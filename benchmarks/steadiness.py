"""How far prices move when the seed changes and 2% of the rows are removed."""

import warnings

import numpy as np
import pandas as pd
from sklearn import clone
from study import Study

import fs_keras as fsk

study = Study("steadiness")
BOOKS = study.size(["fremtpl2", "bemtpl97", "ausprivauto", "meps2004", "lgpif"], ["simulated"])
MODELS = {
    "FusedNet": fsk.FusedNet(),
    "Tariff": fsk.Tariff(),
    "Tariff, no interactions": fsk.Tariff(pairs=0),
    "GLM": fsk.GLM(),
}
REFITS = study.size(3, 1)


@study.step
def prices(name: str, model: str, seed: int, removed: float) -> np.ndarray:
    """Fit both parts, and return every policy's pure premium as a share of their total."""
    book = (
        fsk.datasets.simulate_motor(2000)
        if study.quick
        else getattr(fsk.datasets, f"load_{name}")()
    )
    kept = np.flatnonzero(np.random.default_rng(seed).random(len(book)) >= removed)
    price = (
        clone(MODELS[model]).set_params(random_state=seed).fit(book.take(kept)).predict(book.X, 1.0)
    )
    return price / price.sum()


def moved(name: str, model: str, removed: float, refits: int) -> str:
    """Give the mean and the range of the share of prices that a refit moves by over 5%."""
    first = prices(name, model, 0, 0)
    changes = (prices(name, model, seed + 1, removed) / first - 1 for seed in range(refits))
    shares = [100 * np.mean(np.abs(change) > 0.05) for change in changes]
    return f"{np.mean(shares):.1f}%" + f" ({min(shares):.1f} to {max(shares):.1f})" * (refits > 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsk.PricingWarning)
    table = {model: [moved(name, model, 0.02, REFITS) for name in BOOKS] for model in MODELS}
    table["FusedNet, seed alone"] = [moved(name, "FusedNet", 0, 1) for name in BOOKS]
    study.table("moved", pd.DataFrame(table, BOOKS), "Portfolio")
    study.finish()
