"""Policies with their features, outcomes and exposure."""

from fs_keras.portfolio._portfolio import Portfolio
from fs_keras.portfolio.files._reading import read_portfolio

__all__ = ["Portfolio", "read_portfolio"]
