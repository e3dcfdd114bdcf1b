"""Generates the reference: a page for each name in a public module's `__all__`.

The pages are written to docs/reference/, which git ignores. Docstrings are plain text with Google's
sections, Markdown's backticks and doctests, and are translated here to reStructuredText.
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

import fs_keras

_PAGE = "docs/reference"
_SECTIONS = {"Args": "Parameters", "Attributes": "Attributes"}
_SECTION = re.compile(r"(Args|Attributes|Returns|Yields|Raises):$")
_ENTRY = re.compile(r" {4}(\*{0,2}\w[\w, *]*):(?: |$)(.*)")
_PRIVATE_DEFAULT = re.compile(r"(\w+)=_[A-Z_]+")


def public_modules() -> dict[str, dict[str, Any]]:
    """Return each module's public names. The top module has those of `models` already."""
    names = ["fs_keras", *(f"fs_keras.{n}" for n in fs_keras._SUBMODULES if n != "models")]
    return {
        module.__name__: {
            name: getattr(module, name)
            for name in sorted(module.__all__, key=str.lower)
            if not name.startswith("_")
        }
        for module in map(import_module, names)
    }


def inline(text: str) -> str:
    """Keep what is in backticks as code, and let no other character act as markup."""
    pieces = re.split(r"`([^`]+)`", text)
    pieces[::2] = [re.sub(r"([\\*|_`])", r"\\\1", piece) for piece in pieces[::2]]
    # An escaped space prints nothing, and lets the code touch a letter.
    pieces[1::2] = [rf"\ ``{piece.strip()}``\ " for piece in pieces[1::2]]
    return "".join(pieces).removeprefix("\\ ").removesuffix("\\ ")


def translate(docstring: str) -> Iterator[str]:
    """Yield a docstring's lines as reStructuredText."""
    has_example = False
    for paragraph in filter(None, re.split(r"\n\s*\n", docstring.strip("\n"))):
        lines = paragraph.splitlines()
        if lines[0].startswith(">>>"):
            yield from [] if has_example else [".. rubric:: Example", ""]
            yield from lines
            has_example = True
        elif section := _SECTION.match(lines[0]):
            yield from [f".. rubric:: {_SECTIONS.get(section[1], section[1])}", ""]
            yield from _entries(lines[1:])
        elif lines[0].startswith("    "):
            yield from [".. code-block:: text", "", *lines]
        else:
            for item in re.split(r"\n(?=- |\d+\. )", paragraph):
                yield from [inline(" ".join(item.split())), ""]
        yield ""


def _entries(lines: list[str]) -> Iterator[str]:
    for text in re.split(r"\n(?= {4}\S)", "\n".join(lines)):
        if entry := _ENTRY.match(re.sub(r"\n\s+", " ", text)):
            yield ", ".join(f"``{name}``" for name in entry[1].split(", "))
            yield from [f"    {inline(entry[2])}", ""]
        else:
            yield inline(" ".join(text.split()))


def _members(cls: type, documented: list[type]) -> Iterator[tuple[str, str]]:
    """Yield the directive and name of each member that no documented or foreign base has."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("fs_keras")]
    shown_elsewhere = {ancestor for base in documented for ancestor in base.__mro__}
    keras_bases = [base for base in cls.__mro__ if base.__module__.startswith("keras")]
    members = {
        name: member
        for base in reversed(ours)
        if base not in shown_elsewhere
        for name, member in vars(base).items()
        if not name.startswith("_") and not any(hasattr(b, name) for b in keras_bases)
    }
    for name, member in sorted(members.items(), key=lambda item: (item[0][-1] == "_", item[0])):
        if isinstance(member, property | cached_property):
            yield "autoproperty", name
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield "automethod", name


def _name_page(module: str, name: str, thing: Any, homes: dict[Any, str]) -> list[str]:
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(thing):
        return [*lines, f".. autofunction:: {name}"]
    bases = [base for base in thing.__mro__[1:] if base in homes]
    lines += [f".. autoclass:: {name}", ""]
    if bases:
        lines += [f"   This class inherits from :class:`~{homes[bases[0]]}`.", ""]
    return lines + [f"   .. {kind}:: {member}" for kind, member in _members(thing, bases)]


def _file_name(module: str, name: str, thing: Any) -> str:
    # `Review` and `review` need two files where the file system ignores case.
    return f"{module}.{name}{'-class' if inspect.isclass(thing) else ''}"


def _module_page(module: str, names: dict[str, Any]) -> list[str]:
    lines = [module, "=" * len(module), "", f".. automodule:: {module}", ""]
    lines += [".. list-table::", "   :header-rows: 1", "", "   * - Name", "     - What it is"]
    for name, thing in names.items():
        summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
        lines += [f"   * - :obj:`{name}`", f"     - {inline(summary)}"]
    lines += ["", ".. toctree::", "   :hidden:", ""]
    return lines + [f"   {_file_name(module, name, thing)}" for name, thing in names.items()]


def write_pages(app: Sphinx) -> None:
    """Write the pages, and remove those of names that have gone."""
    modules, folder = public_modules(), Path(app.srcdir, _PAGE)
    homes = {
        thing: f"{module}.{name}"
        for module, names in modules.items()
        for name, thing in names.items()
    }
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for module, names in modules.items():
        pages = {module: _module_page(module, names)}
        for name, thing in names.items():
            pages[_file_name(module, name, thing)] = _name_page(module, name, thing, homes)
        for page, lines in pages.items():
            (folder / f"{page}.rst").write_text("\n".join([*lines, ""]), encoding="utf-8")


def list_modules(app: Sphinx, page: str, source: list[str]) -> None:
    """Link the table in reference.md to the modules' pages."""
    if page == _PAGE:
        entries = [f"reference/{module}" for module in public_modules()]
        source[0] = re.sub(r"(?m)^\| `(fs_keras[.\w]*)`", r"| {doc}`reference/\1`", source[0])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", "", *entries, "```", ""])


def translate_docstring(
    app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """Replace a docstring's lines by their translation."""
    lines[:] = translate("\n".join(lines))


def tidy_signature(
    app: Sphinx, kind: str, name: str, thing: Any, options: Any, signature: str, returns: str
) -> tuple[str, None] | None:
    """Replace a signature that would tell the reader nothing."""
    if "<factory>" in (signature or ""):  # a result, which only the package constructs
        return "", None
    if kind == "function" and _PRIVATE_DEFAULT.search(signature):
        values = thing.__kwdefaults__
        return _PRIVATE_DEFAULT.sub(lambda m: f"{m[1]}={values[m[1]]!r}", signature), None
    if kind != "class" or signature != "(*args, **kwargs)":
        return None
    # Keras's `__new__` hides the arguments of a layer's `__init__`.
    arguments = inspect.signature(thing.__init__)
    arguments = arguments.replace(parameters=list(arguments.parameters.values())[1:])
    return stringify_signature(arguments, show_annotation=False, show_return_annotation=False), None


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_modules)
    app.connect("autodoc-process-docstring", translate_docstring)
    app.connect("autodoc-process-signature", tidy_signature)
    return {"parallel_read_safe": True}
