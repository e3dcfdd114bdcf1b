"""The `fs-keras` command."""

from fs_keras.cli._main import main

__all__ = ["main"]
