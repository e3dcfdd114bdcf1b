"""Describing every parameter in an estimator's own help, while each is written once."""

import inspect
import re

_SECTION = re.compile(r"^Args:\n((?: {4}.*\n)+)\n?", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}(\w[\w, ]*):.*\n(?: {8}.*\n)*", re.MULTILINE)


def describe_parameters(cls: type) -> None:
    """Add to a class's `Args` the entries of the parameters that it inherits."""
    texts = [inspect.cleandoc(vars(base).get("__doc__") or "") + "\n" for base in cls.__mro__]
    missing, entries = set(inspect.signature(cls).parameters), ""
    for section in filter(None, map(_SECTION.search, texts)):
        for entry in _ENTRY.finditer(section[1]):
            if missing & (names := set(entry[1].split(", "))):
                missing, entries = missing - names, entries + entry[0]
    place = _SECTION.search(texts[0]) or re.search(r"^(?=Attributes:|>>>)|\Z", texts[0], re.M)
    if place and entries:
        before, after = texts[0][: place.start()].rstrip(), texts[0][place.end() :]
        cls.__doc__ = f"{before}\n\nArgs:\n{entries}\n{after}"
