"""The `fs-keras` command."""

from fs_keras.cli._commands import main

__all__ = ["main"]
