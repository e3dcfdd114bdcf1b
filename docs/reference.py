"""Writes reference.md from the docstrings of the public names."""

import inspect
from importlib import import_module
from pathlib import Path

MODULES = ("", ".datasets", ".distributions", ".metrics", ".plots", ".nn")
PAGE = Path(__file__).with_suffix(".md")


def summary(thing: object) -> str:
    """Return the first paragraph of a docstring, on one line."""
    return " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split()).replace("|", r"\|")


def reference() -> str:
    """Return the page."""
    lines = ["# Reference", "", "`help(name)` adds the arguments, the formula and an example."]
    for module in (import_module(f"fs_keras{suffix}") for suffix in MODULES):
        lines += ["", f"## {module.__name__}", "", "| Name | What it is |", "| --- | --- |"]
        names = sorted((n for n in module.__all__ if not n.startswith("_")), key=str.lower)
        lines += [f"| `{name}` | {summary(getattr(module, name))} |" for name in names]
    base = import_module("fs_keras.models").FrequencySeverityModel
    lines += ["", "## Every estimator", "", "| Name | What it is |", "| --- | --- |"]
    public = (name for name in vars(base) if not name.startswith(("_", "set_")))
    members = {name: getattr(base, name) for name in public}
    lines += [
        f"| `{name}` | {summary(member)} |"
        for name, member in members.items()
        if callable(member) or isinstance(member, property)
    ]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
