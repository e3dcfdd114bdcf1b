"""Running a command, and turning a user's error into one message."""

import os
import signal
import sys
import warnings
from typing import Any

from fs_keras.cli._commands import app
from fs_keras.cli._flags import for_the_command


def main() -> None:
    """Run `fs-keras`. Set FS_KERAS_DEBUG=1 to see the traceback of an error."""
    warnings.showwarning = _show_warning
    # Leaving by an exception lets a half-written temporary file be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="fs-keras")
    except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
        if os.environ.get("FS_KERAS_DEBUG"):
            raise
        sys.exit(f"Error: {for_the_command(_describe(error))}")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: '{error.filename}'" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {for_the_command(str(message))}", file=sys.stderr)
