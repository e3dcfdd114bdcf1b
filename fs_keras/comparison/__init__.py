"""Fitting several models on the same splits, and comparing them with their noise."""

from fs_keras.comparison._comparison import Comparison
from fs_keras.comparison._dependence import dependence_test
from fs_keras.comparison._harness import compare

__all__ = ["Comparison", "compare", "dependence_test"]
