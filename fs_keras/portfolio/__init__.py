"""Policies with their features, outcomes and exposure."""

from typing import TYPE_CHECKING

from fs_keras.portfolio._portfolio import Portfolio

__all__ = ["Portfolio"]

if not TYPE_CHECKING:
    __all__ += ["read_portfolio"]

    def __getattr__(name: str) -> object:
        if name == "read_portfolio":
            from fs_keras.files import read_portfolio

            return read_portfolio
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
