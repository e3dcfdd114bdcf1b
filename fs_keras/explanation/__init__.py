"""Shapley values of any estimator."""

from fs_keras.explanation._breakdown import price_breakdown
from fs_keras.explanation._explain import explain
from fs_keras.explanation._networks import explain_networks

__all__ = ["explain", "explain_networks", "price_breakdown"]
