"""Builds the site's navigation from ordinary Markdown tables, which also read well as text.

On the front page, and on the README of a folder of pages, a link that opens a table row enters the
table of contents. On the front page, the heading above the table becomes its caption.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

_FOLDER_PAGES = ("docs/papers/README", "notebooks/README")
_ROW = re.compile(r"^\| \[([^]]+)\]\(([^)#]+)\.(?:md|ipynb)\)", re.MULTILINE)
_HEADING = re.compile(r"^#+ (.*)$", re.MULTILINE)


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Add a hidden toctree for each table of pages."""
    is_front = page == app.config.root_doc
    if not is_front and page not in _FOLDER_PAGES:
        return
    parts, lines = _HEADING.split(source[0]), []
    for heading, text in zip(parts[1::2], parts[2::2], strict=True):
        if entries := [f"{title} <{path}>" for title, path in _ROW.findall(text)]:
            caption = [f":caption: {heading}"] if is_front else []
            lines += ["", "```{toctree}", ":hidden:", *caption, "", *entries, "```", ""]
    # At the end of the page, the line numbers in a warning stay those of the file.
    source[0] += "\n".join(lines)


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """Write an index.html at the top of the site, which leads to the front page."""
    if error is None:
        front = f"{app.config.root_doc}.html"
        Path(app.outdir, "index.html").write_text(
            f'<!doctype html><meta http-equiv="refresh" content="0; url={front}">'
            f'<title>fs_keras</title><a href="{front}">The manual</a>\n',
            encoding="utf-8",
        )


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the extension."""
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_entrance)
    return {"parallel_read_safe": True}
