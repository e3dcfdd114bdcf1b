"""What the benchmark scripts share: options, resuming, tables, figures and the docs' blocks."""

import argparse
import json
import os
import pickle
import platform
import re
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import cpu_count
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REPRODUCED, IN_DIRECTION, INCONCLUSIVE = "reproduced", "reproduced in direction", "inconclusive"
NOT_REPRODUCED, NOT_TESTABLE = "not reproduced", "not testable"
# A claim, the source's figure, ours, and the verdict.
Finding = tuple[str, str, str, str]


class Study:
    """One script's run. A full run rewrites its results, its pictures and its part of the docs."""

    def __init__(self, name: str, **options: str) -> None:
        parser = argparse.ArgumentParser()
        parser.add_argument("--quick", action="store_true", help="a small run that changes no docs")
        parser.add_argument("--fresh", action="store_true", help="forget the steps already done")
        parser.add_argument("--only", nargs="+", help="the blocks to redo, where a script can")
        for option, meaning in options.items():
            parser.add_argument(f"--{option}", help=meaning)
        self.name, self.options = name, parser.parse_args()
        self.quick: bool = self.options.quick
        self.folder = ROOT / "benchmarks" / "runs" / (f"{name}-quick" if self.quick else name)
        if self.options.fresh or self.quick:
            shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._blocks: dict[str, str] = {}
        self._seconds: dict[Path, float] = {}
        warnings.filterwarnings("ignore", ".*not seen in training")

    @property
    def has_data(self) -> bool:
        """Whether to use the public data. A quick run never downloads it."""
        return not self.quick or "FS_KERAS_DATA" in os.environ

    def wants(self, key: str) -> bool:
        """Whether this run is to make a block."""
        return not self.options.only or key in self.options.only

    def size(self, full: Any, quick: Any) -> Any:
        """Pick a setting by the kind of run."""
        return quick if self.quick else full

    def step(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Keep each call's result on disk, so that an interrupted run goes on where it stopped."""

        @wraps(function)
        def resumable(*arguments: Any) -> Any:
            path = self._path(function, arguments)
            if not path.exists():
                start, result = time.perf_counter(), function(*arguments)
                partial = path.with_suffix(".partial")
                partial.write_bytes(pickle.dumps((result, time.perf_counter() - start)))
                partial.replace(path)
            result, self._seconds[path] = pickle.loads(path.read_bytes())
            return result

        return resumable

    def seconds(self, step: Callable[..., Any], *arguments: Any) -> float:
        """Return the time that a call of a step took."""
        step(*arguments)
        return self._seconds[self._path(step, arguments)]

    def _path(self, step: Callable[..., Any], arguments: tuple) -> Path:
        return self.folder / re.sub(r"\W+", "-", f"{step.__name__} {arguments}")

    def table(self, key: str, table: pd.DataFrame, index: str = "") -> None:
        """Print a table, and keep it as Markdown."""
        header = [table.index.name or index, *table.columns]
        rows = [header, ["---"] * len(header), *table.fillna("").itertuples()]
        self.text(key, "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows))

    def verdicts(self, rows: Iterable[Finding]) -> None:
        """Keep the table of the source's claims."""
        table = pd.DataFrame(rows, columns=["Claim", "Source", "Ours", "Verdict"])
        self.table("verdicts", table.set_index("Claim"))

    def our_tests(self, results: dict[str, str]) -> None:
        """Keep the table of questions that the source does not ask."""
        self.table("ours", pd.DataFrame({"Result": results}), "Our test")

    def text(self, key: str, text: str) -> None:
        """Print a block, and keep it."""
        print(f"\n{key}\n{text}", flush=True)
        self._blocks[key] = text

    @contextmanager
    def figure(self, key: str, rows: int = 1, columns: int = 1, **subplot: Any) -> Iterator[Any]:
        """Yield a flat array of axes, and save the picture."""
        size = (7, 4.4) if rows == columns == 1 else (4.2 * columns, 3.3 * rows)
        figure = Figure(figsize=size, layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, subplot_kw=subplot).ravel()
        folder = self.folder if self.quick else ROOT / "docs" / "images"
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{self.name}-{key}.png", dpi=75)

    def finish(self, *kept: str) -> None:
        """Save the results and update the docs. The `kept` blocks stay unless they were rerun."""
        minutes = sum(self._seconds.values()) / 60
        cores = "one core" if cpu_count() == 1 else f"{cpu_count()} cores"
        machine = f"{cores} ({platform.machine()}), Python {platform.python_version()}"
        if self.wants("run"):
            command = f"python benchmarks/{self.name}.py"
            self.text("run", f"`{command}` took {minutes:.1f} minutes on {machine}.")
        if self.quick:
            return
        RESULTS.mkdir(exist_ok=True)
        path = RESULTS / f"{self.name}.json"
        earlier = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        lines = {key: earlier[key] for key in earlier if key in kept or self.options.only}
        lines |= {key: block.splitlines() for key, block in self._blocks.items()}
        text = json.dumps(lines, indent=1, ensure_ascii=False)
        path.write_text(text + "\n", encoding="utf-8")
        for page in PAGES:
            page.write_text(with_results(page.read_text(encoding="utf-8")), encoding="utf-8")


def with_results(page: str) -> str:
    """Fill each <!-- script:key --> ... <!-- end --> block of a page from the saved results."""

    def fill(block: re.Match[str]) -> str:
        path = RESULTS / f"{block[1]}.json"
        saved = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        return "\n".join(
            [f"<!-- {block[1]}:{block[2]} -->", *saved.get(block[2], []), "<!-- end -->"]
        )

    return re.sub(r"<!-- (\w+):([\w-]+) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


def spread(values: Iterable[float], digits: int = 3) -> str:
    """Write a mean ± standard deviation."""
    array = np.array(list(values), dtype=float)
    if np.isnan(array).all():
        return ""
    return f"{array.mean():,.{digits}f}" + (
        f" ± {array.std(ddof=1):,.{digits}f}" if len(array) > 1 else ""
    )


def summarise(runs: Iterable[pd.DataFrame], digits: int = 3) -> pd.DataFrame:
    """Reduce like tables from several runs to mean ± standard deviation."""
    return pd.concat(runs).groupby(level=0, sort=False).agg(spread, digits=digits)


def verdict(
    ours: float,
    noise: float,
    published: float,
    no_effect: float | None = None,
    error: float | None = None,
) -> str:
    """Apply the one rule that docs/papers/README.md states.

    Args:
        ours: Our estimate.
        noise: The standard deviation that luck gives to its difference from the published figure.
        published: The source's figure.
        no_effect: What the figure would be if the claimed effect were not there.
        error: The standard error of our estimate alone. The default is `noise`.
    """
    agrees = abs(ours - published) <= 2 * noise
    if no_effect is None:
        return REPRODUCED if agrees else NOT_REPRODUCED
    if (ours - no_effect) * np.sign(published - no_effect) > 2 * (
        noise if error is None else error
    ):
        is_as_large = abs(ours - no_effect) >= abs(published - no_effect)
        return REPRODUCED if agrees or is_as_large else IN_DIRECTION
    return INCONCLUSIVE if agrees else NOT_REPRODUCED


def finding(
    claim: str,
    published: float,
    runs: Iterable[float],
    no_effect: float | None = None,
    digits: int = 3,
) -> Finding:
    """Judge a figure that the source has from one run, by several of ours."""
    values = np.array(list(runs), dtype=float)
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.inf
    noise = error * np.sqrt(1 + len(values))  # the published run has a run's noise too
    outcome = verdict(values.mean(), noise, published, no_effect, error)
    return claim, f"{published:,.{digits}f}", spread(values, digits), outcome
