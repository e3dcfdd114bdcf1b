"""The words in which reports name measures, prices and models."""

from collections.abc import Iterable

MEASURES = {"count": "claim count", "severity": "claim severity", "cost": "claim cost"}
DRIFT_MEASURES = {
    "count": "claim count",
    "severity": "capped claim severity",
    "cost": "capped claim cost",
    "mix": "share of exposure",
}
SCORES = {"frequency": "claim frequency", "severity": "claim severity", "cost": "pure premium"}
PRICES = {
    "model": "model",
    "premium": "current premium",
    "current price": "current price",
    "other model": "other model",
}
# The docstrings of these classes open with a formula, which a committee cannot be asked to read.
_MODELS = {
    "ANN": "a feed-forward neural network",
    "CANN": "a combined actuarial neural network, which corrects the prediction of a base model",
    "Constant": "a flat price, with no rating factors",
    "CredibilityANN": "a neural network that uses each risk's claim history and its credibility",
    "CurrentPremium": "the premium charged today, times the loss ratio of the training policies",
    "FusedNet": "an ensemble of small neural networks, with a penalty that removes weak effects",
    "GBM": "a set of gradient-boosted trees (XGBoost)",
    "GLM": "a generalised linear model with a log link",
    "Hybrid": "a neural network that takes the prediction of a base model as a further input",
    "KerasModel": "a neural network that was written in Keras",
    "NeurFS": "the neural frequency-severity model of Lim (2024)",
    "SharedTrunk": "a neural network whose hidden layers are shared by frequency and severity",
    "SparseTwoPart": "the neural network of Shi and Shi (2024), which selects its variables",
    "Tariff": "a tariff, in which a price is a base rate times one relativity from each table",
}


def joined(items: Iterable[object]) -> str:
    """Write "a, b and c"."""
    *others, last = [*map(str, items)] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def model_phrase(model: object) -> str:
    """Say what kind of model this is, in words that can follow "It is"."""
    name = type(model).__name__
    if name == "ByPeril":
        phrases = dict.fromkeys(map(model_phrase, getattr(model, "estimators_", {}).values()))
        return f"the sum of one model for each peril. Each is {', or '.join(phrases)}"
    return _MODELS.get(name, f"a model of the class {name}")
