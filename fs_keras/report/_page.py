"""What both reports are made of. Each is one HTML file that needs nothing else."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fs_keras._progress import progress
from fs_keras.comparison._comparison import library_versions
from fs_keras.comparison._file_names import without_folders
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._summary import describe_features
from fs_keras.report._text_table import TextTable, perils_table, reconciliation_table

MOST_FACTOR_PLOTS = 12
_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "fs_keras", "font.size": 10}


class Picture(NamedTuple):
    """A plot as a data address, and what it shows."""

    source: str
    caption: str


def render(template: str, title: str, book: Portfolio, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fs_keras", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["headings"] = re.compile(r'<h2 id="(\w+)">(.*?)</h2>').findall
    features = pd.DataFrame(describe_features(book.X), columns=["Rating factor", "Type", "Values"])
    data = {
        "notes": without_folders(book.notes),
        "reconciliation": reconciliation_table(book.reconciliation),
        "perils": perils_table(book),
        "features": TextTable.of(features, {name: ("{}", name) for name in features}),
        "large_losses": _large_losses(book),
    }
    return environment.get_template(template).render(
        title=title, today=date.today(), book=book, data=data, versions=library_versions(), **values
    )


@contextmanager
def drawing() -> Iterator[None]:
    with progress("Writing the report"), matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Unseen levels have been reported already, and the browser supplies missing glyphs.
        warnings.simplefilter("ignore", UserWarning)
        yield


def draw(
    caption: str, plot: Callable[..., object], *arguments: object, height: float = 3.6
) -> Picture:
    """Call a plot on new axes."""
    figure, image = Figure(figsize=(5.8, height), layout="constrained"), io.BytesIO()
    plot(*arguments, ax=figure.subplots())
    no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    figure.savefig(image, format="svg", metadata=no_metadata)
    encoded = base64.b64encode(image.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)


def _large_losses(book: Portfolio) -> TextTable:
    if "amount" not in book.y:
        return TextTable()
    amounts = (book.y if book.claims is None else book.claims).amount.to_numpy()
    amounts = np.sort(amounts[amounts > 0])[::-1]
    sizes = np.unique([1, 5, len(amounts) // 100, len(amounts) // 10])
    sizes = sizes[(sizes > 0) & (sizes <= len(amounts))]
    is_total = book.claims is None and book.target != "severity"
    totals = np.cumsum(amounts)[sizes - 1]
    table = pd.DataFrame({"n": sizes, "from": amounts[sizes - 1], "together": totals})
    columns = {
        f"Largest {'policy totals' if is_total else 'claims'}": ("{:,}", "n"),
        "The smallest of them": ("{:,.0f}", "from"),
        "Their total": ("{:,.0f}", "together"),
        "Share of the total cost": ("{:.1%}", "share"),
    }
    return TextTable.of(table.assign(share=totals / amounts.sum()), columns)
