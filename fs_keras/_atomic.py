"""Writing files so that a failure never leaves half of one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a place where no file can be written, and return it with its links followed."""
    target = Path(path) if Path(path).is_fifo() else Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write '{path}': its folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write '{path}': it is a folder.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"Cannot write '{path}': permission is denied.")
    return target


def refuse_overwriting(output: PathLike, *inputs: PathLike | None) -> None:
    if any(path is not None and Path(path).resolve() == Path(output).resolve() for path in inputs):
        raise ValueError(f"Writing '{output}' would overwrite an input file. Choose another name.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has ended without error."""
    target = check_writable(path)
    if target.exists() and not target.is_file():
        yield target  # a device or a pipe cannot be replaced
        return
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike, marker: str) -> Iterator[Path]:
    """Do the same for a folder. One that is there must be empty, or hold the file `marker`."""
    target = Path(path).resolve()
    if target.is_file() or (
        target.exists() and any(target.iterdir()) and not (target / marker).exists()
    ):
        raise FileExistsError(f"Cannot write '{path}': it is there already, and is something else.")
    check_writable(temporary := target.with_name(f".{uuid.uuid4().hex}"))
    earlier = temporary.with_name(f"{temporary.name}-earlier")
    try:
        yield temporary
        if target.exists():
            target.rename(earlier)
        temporary.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
