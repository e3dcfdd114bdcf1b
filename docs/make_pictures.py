"""Draws the pictures of the manual that no benchmark draws: `python docs/make_pictures.py`.

The data is simulated as in the example beside each picture, except for the tail, which is real.
"""

from pathlib import Path

import numpy as np
import shap
from matplotlib import pyplot as plt

import fs_keras as fsk

IMAGES = Path(__file__).parent / "images"


def save(name: str) -> None:
    """Write the current figure, and close it."""
    plt.savefig(IMAGES / f"{name}.png", dpi=110, bbox_inches="tight")
    plt.close()


def explanations() -> None:
    """Draw SHAP values, one policy's price and interactions."""
    book = fsk.datasets.simulate_motor(30_000)
    model = fsk.GBM(random_state=0).fit(book)
    values = fsk.explain(model, book.X[:200], target="cost", background=book.X)
    shap.plots.beeswarm(values, show=False)
    save("shap-beeswarm")
    fsk.plots.breakdown(fsk.price_breakdown(model, book.X[:1], background=book.X))
    save("shap-breakdown")
    joint = fsk.explain(model, book.X[:100], "count", book.X, interactions=True, background_size=20)
    fsk.plots.interactions(joint)
    save("shap-interactions")


def comparison() -> None:
    """Draw the actual and expected frequency by age."""
    book = fsk.datasets.simulate_motor(20_000)
    models = {"constant": fsk.Constant(), "glm": fsk.GLM(), "gbm": fsk.GBM(random_state=0)}
    result = fsk.compare(models, book, folds=3)
    fsk.plots.by_factor(result, "driver_age", "count", ["glm", "gbm"])
    save("comparison-by-age")


def tails() -> None:
    """Draw real held-out claims against the Gamma and against the Pareto tail."""
    train, test = fsk.datasets.load_bemtpl97().split(0.5)
    axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")[1]
    for ax, tail in zip(axes, (None, "pareto"), strict=True):
        fsk.plots.tail(fsk.GLM(tail=tail).fit(train), test, ax)
    axes[1].set_ylabel("")
    save("tails-claims")


if __name__ == "__main__":
    plt.switch_backend("agg")
    np.random.seed(0)  # noqa: NPY002, because shap jitters its dots with the global generator
    explanations()
    comparison()
    tails()
