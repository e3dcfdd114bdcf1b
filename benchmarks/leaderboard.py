"""Accuracy with default settings: every model on freMTPL2, and the leaders on other portfolios."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from peers import LightGBM
from scipy import special
from study import Study, spread

import fs_keras as fsk

study = Study("leaderboard", peers="the Python of an environment with t-boost and interpret-core")
SEEDS = study.size(3, 1)
SMOOTH = "GLM with splines and interactions"
MODELS = {
    "Constant": fsk.Constant(),
    "GLM": fsk.GLM(),
    SMOOTH: fsk.GLM(splines="auto", interactions="auto"),
    "GBM": fsk.GBM(),
    "LightGBM": LightGBM(),
    "Blend": fsk.Blend(),
    "FusedNet": fsk.FusedNet(),
    "Tariff": fsk.Tariff(),
    "Tariff, 120 cells": fsk.Tariff(cells=120),
    "NeurFS": fsk.NeurFS(),
    "SparseTwoPart": fsk.SparseTwoPart(),
    "ANN": fsk.ANN(),
    "Hybrid": fsk.Hybrid(),
    "CANN": fsk.CANN(),
    "SharedTrunk": fsk.SharedTrunk(),
    "SharedTrunk, with amounts": fsk.SharedTrunk(),
    "CredibilityANN": fsk.CredibilityANN(),
    "LocalGLMnet": fsk.KerasModel("local_glm_net"),
    "Credibility Transformer": fsk.KerasModel("credibility_transformer"),
    "Tree-like PIN": fsk.KerasModel("pairwise_interaction_net"),
}
RISING = {"BonusMalus": 1}
MONOTONE = {
    "GBM": fsk.GBM(monotone=RISING),
    "LightGBM": LightGBM(rising="BonusMalus"),
    "FusedNet": fsk.FusedNet(monotone=RISING),
    "Tariff": fsk.Tariff(monotone=RISING),
}
LEADERS = ["Constant", "GLM", SMOOTH, "GBM", "FusedNet", "Blend", "Tariff"]
OTHERS = ["ausprivauto", "bemtpl97", "meps2004", "10% of fremtpl2"][: study.size(4, 1)]
QUOTED = {
    "Tab-TRM, ensemble": (23.589, "arXiv 2601.07675"),
    "Tree-like PIN, ensemble": (23.667, "arXiv 2601.07675"),
    "Credibility Transformer, ensemble": (23.711, "arXiv 2601.07675"),
    "CANN, ensemble": (23.770, "Brauer's notebooks"),
    "Feed-forward network, ensemble": (23.783, "arXiv 2601.07675"),
}


# The mean and the standard deviation of single fits.
PUBLISHED_NETWORKS = {
    "LocalGLMnet": (23.921, 0.022, "Brauer's notebooks"),
    "Credibility Transformer": (23.788, 0.040, "arXiv 2601.07675"),
    "Tree-like PIN": (23.740, 0.025, "arXiv 2601.07675"),
}


def french(features: str = "raw", share: float = 1.0) -> fsk.Portfolio:
    """Return freMTPL2, or a sample of it that keeps the standard split."""
    book = fsk.datasets.load_fremtpl2(features)
    kept = np.random.default_rng(0).random(len(book)) < share
    return fsk.Portfolio(
        book.X[kept], book.y[kept], book.exposure[kept], test_rows=book.test_rows[kept]
    )


@study.step
def french_fit(name: str, seed: int, monotone: bool = False) -> tuple[np.ndarray, int | None]:
    """Return each test policy's Poisson deviance times 100, and a tariff's number of cells."""
    book = french("glm1" if name == "GLM on GLM1 features" else "raw", study.size(1, 0.05))
    train, test = book.split()
    model = sklearn.clone((MONOTONE if monotone else MODELS).get(name, fsk.GLM()))
    y = train.y if name.endswith("with amounts") else train.y[["count"]]
    model.set_params(random_state=seed).fit(train.X, y, train.exposure)
    expected = model.predict_count(test.X, test.exposure)
    cells = model.n_cells_["frequency"] if isinstance(model, fsk.Tariff) else None
    return 200 * special.kl_div(test.y["count"].to_numpy(), expected), cells


def french_table() -> pd.DataFrame:
    """Rank our models, LightGBM and the published figures."""
    names = [*list(MODELS)[: study.size(None, 6)], "GLM on GLM1 features"]
    losses = {
        name: np.array([french_fit(name, seed)[0] for seed in range(SEEDS)]) for name in names
    }
    best, rows = min(losses, key=lambda name: losses[name].mean()), {}
    for name, row_losses in losses.items():
        gap = fsk.metrics.paired_difference(row_losses.mean(axis=0), losses[best].mean(axis=0))
        held = [french_fit(name, seed, True) for seed in range(SEEDS) if name in MONOTONE]
        cells = [french_fit(name, seed)[1] for seed in range(SEEDS)]
        size = "" if cells[0] is None else f" ({np.mean(cells):.0f} cells)"
        rows[row_losses.mean(), name] = (
            spread(row_losses.mean(axis=1)) + size,
            "" if name == best else f"{gap.mean:.3f} ({gap.low:.3f}, {gap.high:.3f})",
            "best" if name == best else "worse" if gap.low > 0 else "tie",
            spread(loss.mean() for loss, _ in held),
        )
    for name, (mean, sd, source) in PUBLISHED_NETWORKS.items():
        rows[mean, f"*{name}, one fit*"] = (
            f"*{mean:.3f} ± {sd:.3f}*",
            f"*quoted from {source}*",
            "",
            "",
        )
    for name, (deviance, source) in QUOTED.items():
        rows[deviance, f"*{name}*"] = (f"*{deviance:.3f}*", f"*quoted from {source}*", "", "")
    columns = [
        "Test deviance × 100",
        "Difference from the best (95% interval)",
        "Verdict",
        "Bonus-malus monotone",
    ]
    return pd.DataFrame.from_dict(
        {key[1]: rows[key] for key in sorted(rows)}, "index", columns=columns
    )


def networks_table() -> pd.DataFrame:
    """Set our fits of three published networks beside their published scores."""
    rows = {
        name: {
            "Published": f"{mean:.3f} ± {sd:.3f}",
            "Ours": spread(french_fit(name, seed)[0].mean() for seed in range(SEEDS)),
            "Longest fit, seconds": round(
                max(study.seconds(french_fit, name, s) for s in range(SEEDS))
            ),
        }
        for name, (mean, sd, _) in PUBLISHED_NETWORKS.items()
    }
    return pd.DataFrame(rows).T


@study.step
def other_portfolio(name: str) -> pd.DataFrame:
    """Compare the leading models."""
    book = (
        french(share=0.1) if name == "10% of fremtpl2" else getattr(fsk.datasets, f"load_{name}")()
    )
    return fsk.compare({n: MODELS[n] for n in LEADERS}, book, seeds=SEEDS).table


def other_table() -> pd.DataFrame:
    """Give each deviance, with its gap to the best in paired standard errors."""
    rows = {}
    for name in OTHERS:
        for score in ("frequency", "severity"):
            table = (
                other_portfolio(name)
                .filter(like=score)
                .rename(columns=lambda c: c.split("_", 1)[1])
            )
            deviance = table.get("capped_deviance", table.deviance)
            errors = (1.96 * table.gap / (table.gap_high - table.gap)).fillna(0)
            rows[f"{name}, {score}"] = {
                model: f"{deviance[model]:.4f} ({errors[model]:.1f})" for model in LEADERS
            }
    return pd.DataFrame(rows).T


@study.step
def table_maker(name: str) -> dict[str, str]:
    """Fit the Tariff, or a peer in its own environment, once."""
    train, test = french().split()
    if name == "Tariff":
        start = time.process_time()
        model = fsk.Tariff(random_state=0).fit(train.X, train.y["count"], train.exposure)
        measured = {"seconds": time.process_time() - start, "cells": model.n_cells_["frequency"]}
        measured["rate"] = model.predict(test.X)
    else:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, part) for part in ("train.csv", "test.csv")]
            train.X.assign(count=train.y["count"], exposure=train.exposure).to_csv(
                files[0], index=False
            )
            test.X.to_csv(files[1], index=False)
            command = [
                study.options.peers,
                Path(__file__).with_name("peer_tables.py"),
                name,
                *files,
            ]
            done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        measured = json.loads(done.stdout.splitlines()[-1])
    deviance = fsk.metrics.poisson_deviance(test.y["count"], test.exposure * measured["rate"])
    return {
        "Test deviance × 100": f"{100 * deviance:.3f}",
        "Cells": f"{measured['cells']:,}",
        "CPU seconds": f"{measured['seconds']:.0f}",
    }


if __name__ == "__main__":
    if study.has_data and study.wants("fremtpl2"):
        study.table("fremtpl2", table := french_table(), "Model")
        shown = [
            "Blend",
            SMOOTH,
            "FusedNet",
            "Tariff",
            "Tariff, 120 cells",
            "LightGBM",
            "*Tab-TRM, ensemble*",
            "NeurFS",
            "GLM",
        ]
        headline = table[table.index.isin(shown)].iloc[:, [0, -1]]
        study.table("headline", headline.replace(r" ± [0-9.]+", "", regex=True), "Model")
    if study.has_data and study.wants("networks"):
        study.table("networks", networks_table(), "Network")
    if study.has_data and study.wants("others"):
        study.table("others", other_table(), "Portfolio")
    if study.options.peers:
        names = ("Tariff", "t-boost", "interpret's EBM")
        study.table("peers", pd.DataFrame({n: table_maker(n) for n in names}).T, "Model")
    study.finish("peers")
