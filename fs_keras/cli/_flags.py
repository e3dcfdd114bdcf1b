"""Rewriting a message so that it names flags, where the library names Python's arguments."""

import re
import sys
from collections.abc import Collection

# The arguments that the running command has flags for.
command_flags: set[str] = set()
# Quoted text is the user's, and is matched only so that it is left alone.
_ARGUMENT = re.compile(
    r"(?<!\w)'[^'\n]*'(?!\w)|`(\w+)`"
    r"""|(?<![\w.-])(?<!--set )`?(\w+)=("[^"]*"|'[^']*'|True|False|None|\d+)`?"""
)
_OTHER_NAMES = {"`X`": "the data", "`y`": "the outcomes", "`random_state`": "--seed"}


def for_the_command(message: str) -> str:
    """Turn `large_loss` into --set large_loss, and `test_size` into --test-size."""
    from fs_keras.models.core._catalogue import MODELS

    parameters = {name for make in MODELS.values() for name in make().get_params()}
    typed = re.findall(r"--set[ =](?:[\w-]+\.)?(\w+)=", " ".join(sys.argv))
    if "strict" in command_flags:
        message = message.replace('set unknown="strict"', "add --strict")
    return with_flags(message, command_flags - set(typed), parameters)


def with_flags(message: str, flags: Collection[str], parameters: Collection[str] = ()) -> str:
    """Name these arguments by their flags, and these parameters by --set."""

    def rewritten(found: re.Match) -> str:
        name, value = found[1] or found[2], (found[3] or "").strip("\"'")
        if name in flags:
            return f"--{name.replace('_', '-')} {value}".strip()
        setting = f"--set {name}{'=' * bool(value)}{value}" if name in parameters else found[0]
        return _OTHER_NAMES.get(found[0], setting)

    return re.sub(
        r"\b([Ss]et) (?=--set)",
        lambda verb: "Use " if verb[1] == "Set" else "use ",
        _ARGUMENT.sub(rewritten, message),
    )
