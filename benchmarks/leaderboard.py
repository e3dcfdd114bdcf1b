"""Accuracy with default settings: every model on freMTPL2, and FusedNet on other portfolios."""

import numpy as np
import pandas as pd
import sklearn
from peers import LightGBM
from scipy import special
from study import Study, spread

import fs_keras as fsk

study = Study("leaderboard")
SEEDS = study.size(3, 1)
MODELS = {
    "Constant": fsk.Constant(),
    "GLM": fsk.GLM(),
    "GBM": fsk.GBM(),
    "LightGBM": LightGBM(),
    "FusedNet": fsk.FusedNet(),
    "NeurFS": fsk.NeurFS(),
    "SparseTwoPart": fsk.SparseTwoPart(),
    "ANN": fsk.ANN(),
    "Hybrid": fsk.Hybrid(),
    "CANN": fsk.CANN(),
    "SharedTrunk": fsk.SharedTrunk(),
    "CredibilityANN": fsk.CredibilityANN(),
}
QUOTED = {
    "Tab-TRM, ensemble": (23.589, "arXiv 2601.07675"),
    "Tree-like PIN, ensemble": (23.667, "arXiv 2601.07675"),
    "Credibility Transformer, ensemble": (23.711, "arXiv 2601.07675"),
    "CANN, ensemble": (23.770, "Brauer's notebooks"),
    "Feed-forward network, ensemble": (23.783, "arXiv 2601.07675"),
}


def french(features: str = "raw", share: float = 1.0) -> fsk.Portfolio:
    """Return freMTPL2, or a sample of it that keeps the standard split."""
    book = fsk.datasets.load_fremtpl2(features)
    kept = np.random.default_rng(0).random(len(book)) < share
    return fsk.Portfolio(
        book.X[kept], book.y[kept], book.exposure[kept], test_rows=book.test_rows[kept]
    )


@study.step
def french_fit(name: str, seed: int) -> np.ndarray:
    """Return each test policy's Poisson deviance times 100."""
    book = french("glm1" if name == "GLM on GLM1 features" else "raw", study.size(1, 0.05))
    train, test = book.split()
    model = sklearn.clone(MODELS.get(name, fsk.GLM())).set_params(random_state=seed)
    model.fit(train.X, train.y[["count"]], train.exposure)
    expected = model.predict_count(test.X, test.exposure)
    return 200 * special.kl_div(test.y["count"].to_numpy(), expected)


def french_table() -> pd.DataFrame:
    """Rank our models, LightGBM and the published figures."""
    names = [*list(MODELS)[: study.size(None, 5)], "GLM on GLM1 features"]
    losses = {name: np.array([french_fit(name, seed) for seed in range(SEEDS)]) for name in names}
    best, rows = min(losses, key=lambda name: losses[name].mean()), {}
    for name, own in losses.items():
        gap = fsk.metrics.paired_difference(own.mean(axis=0), losses[best].mean(axis=0))
        rows[own.mean(), name] = (
            spread(own.mean(axis=1)),
            "" if name == best else f"{gap.mean:.3f} ({gap.low:.3f}, {gap.high:.3f})",
            "best" if name == best else "worse" if gap.low > 0 else "tie",
        )
    for name, (deviance, source) in QUOTED.items():
        rows[deviance, f"*{name}*"] = (f"*{deviance:.3f}*", f"*quoted from {source}*", "")
    columns = ["Test deviance × 100", "Gap to the best (95% interval)", "Verdict"]
    return pd.DataFrame.from_dict(
        {key[1]: rows[key] for key in sorted(rows)}, "index", columns=columns
    )


@study.step
def other_portfolio(name: str) -> pd.DataFrame:
    """Compare FusedNet with the GLM and the GBM."""
    book = (
        french(share=0.1) if name == "10% of fremtpl2" else getattr(fsk.datasets, f"load_{name}")()
    )
    return fsk.compare({n: MODELS[n] for n in ("GLM", "GBM", "FusedNet")}, book, seeds=SEEDS).table


def other_table() -> pd.DataFrame:
    """Give FusedNet's gap to the better of the two, in paired standard errors."""
    rows = {}
    for name in ["ausprivauto", "bemtpl97", "meps2004", "10% of fremtpl2"][: study.size(4, 1)]:
        for score in ("frequency", "severity"):
            table = (
                other_portfolio(name)
                .filter(like=score)
                .rename(columns=lambda c: c.split("_", 1)[1])
            )
            fused, deviances = table.loc["FusedNet"], table.deviance[["GLM", "GBM", "FusedNet"]]
            behind = 1.96 * fused.gap / (fused.gap_high - fused.gap) if fused.gap > 1e-9 else None
            rows[f"{name}, {score}"] = {
                **deviances.map("{:.4f}".format),
                "FusedNet is": "not behind" if behind is None else f"{behind:.1f} s.e. behind",
            }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    if study.has_data:
        study.table("fremtpl2", french_table(), "Model")
        study.table("others", other_table(), "Portfolio")
    study.finish()
