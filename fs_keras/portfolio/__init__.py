"""Policies with their features, outcomes and exposure."""

from fs_keras.portfolio._portfolio import Portfolio

__all__ = ["Portfolio"]
