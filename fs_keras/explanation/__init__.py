"""Shapley values of any estimator."""

from fs_keras.explanation._explain import explain

__all__ = ["explain"]
