"""Finding, checking and caching the public data files."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pooch

from fs_keras._atomic import atomic_path
from fs_keras._progress import progress
from fs_keras._warnings import warn


@dataclass(frozen=True)
class Source:
    """One file at one commit of a GitHub repository."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return self.path.rsplit("/")[-1]

    @property
    def url(self) -> str:
        path = f"{self.repository}/{self.commit}/{quote(self.path)}"
        return f"https://raw.githubusercontent.com/{path}"


def cache_folder() -> Path:
    """Return where downloads and parsed copies go: FS_KERAS_CACHE, or the user's cache folder."""
    return Path(os.environ.get("FS_KERAS_CACHE") or pooch.os_cache("fs_keras")).expanduser()


def fetch(source: Source) -> Path:
    """Return the file from FS_KERAS_DATA, from the cache, or else by downloading it."""
    folder = os.environ.get("FS_KERAS_DATA")
    if folder and (local := Path(folder).expanduser() / source.name).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != source.sha256:
            raise ValueError(
                f"'{local}' is damaged or another release: its checksum is not that of {source.url}"
            )
        return local
    pooch.get_logger().setLevel("WARNING")
    try:
        with progress(f"Downloading {source.name}"):
            return Path(pooch.retrieve(source.url, source.sha256, source.name, cache_folder()))
    except OSError as error:
        raise FileNotFoundError(
            f"Could not download {source.name} ({type(error).__name__}). Get it from {source.url} "
            f"and put it in '{folder or cache_folder()}', or in a folder that the environment "
            "variable FS_KERAS_DATA names."
        ) from error


def load_table(source: Source, read: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """Return the file's table, which is parsed once and then read from a Parquet copy."""
    path = fetch(source)
    copy = cache_folder() / f"{path.stem}-{source.sha256[:12]}.parquet"
    try:
        return pd.read_parquet(copy)
    except (OSError, ValueError):
        pass  # not there yet, or damaged
    with progress(f"Parsing {source.name}, once only. A large file takes a minute"):
        table = read(path)
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(copy) as temporary:
            table.to_parquet(temporary)
    except OSError as error:
        warn(f"Could not cache {source.name}: {error}")
    return table
