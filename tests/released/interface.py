"""Describes the public names, arguments and flags, so that a release can be recorded."""

import dataclasses
import inspect
from importlib import import_module

import typer

from fs_keras.cli._commands import app

MODULES = (
    "",
    ".cli",
    ".comparison",
    ".datasets",
    ".distributions",
    ".explanation",
    ".metrics",
    ".models",
    ".nn",
    ".plots",
    ".portfolio",
)


def arguments(function):
    """Return [name, kind, default] for each argument. A required one has no default."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Return the public attributes that the class has from this package."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("fs_keras")]
    names = {name for base in ours for name in vars(base)}
    names |= (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def describe_python():
    """Map each public name to its arguments, or to None if it is not called."""
    found, described = {}, set()
    for module in (import_module(f"fs_keras{suffix}") for suffix in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if callable(value) else None
            if inspect.isclass(value) and value not in described:
                described.add(value)
                for member in members(value):
                    attribute = getattr(value, member, None)
                    is_method = inspect.isfunction(attribute)
                    found[f"{path}.{member}"] = arguments(attribute) if is_method else None
    return found


def describe_commands():
    """Map each command's flags and positional arguments to their defaults."""
    root, found = typer.main.get_command(app), {}
    for name, command in {"fs-keras": root, **root.commands}.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            flags = [positional.index(p)] if p in positional else [*p.opts, *p.secondary_opts]
            for flag in flags:
                found[f"{name} {flag}"] = "required" if p.required else str(p.default)
    return found
