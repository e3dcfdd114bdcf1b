"""From the names and --set options of a command to models."""

import ast

from fs_keras._warnings import SettingWarning, warn
from fs_keras.cli._options import split_names
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._catalogue import MODELS, make_model

# These take pairs of features, written as "age:power,age:region".
_PAIR_SETTINGS = ("interactions", "pairs", "require_pairs", "forbid_pairs")


def make_models(names: str, settings: list[str] | None) -> dict[str, FrequencySeverityModel]:
    chosen = MODELS if names == "all" else split_names([names.lower()])
    models = {name: make_model(name) for name in chosen}
    apply_settings(models, settings)
    return models


def apply_settings(models: dict[str, FrequencySeverityModel], settings: list[str] | None) -> None:
    """Set each parameter on the model that it names, or on every model that has it."""
    earlier: dict[str, object] = {}
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        owner, _, name = key.strip().rpartition(".")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, but got '{setting}'.")
        if owner and owner not in models:
            raise ValueError(f"--set {setting}: '{owner}' is not among the models {list(models)}.")
        meant = [models[owner]] if owner else list(models.values())
        known = sorted({parameter for model in meant for parameter in model.get_params()})
        if name not in known:
            raise ValueError(f"There is no parameter '{name}'. There are: {', '.join(known)}.")
        for model in (model for model in meant if name in model.get_params()):
            value = _value(text.strip(), current := model.get_params()[name])
            if name in _PAIR_SETTINGS and isinstance(value, dict):
                value = [tuple(map(str.strip, pair.split(":"))) for pair in split_names([text])]
            if isinstance(value, dict) and isinstance(current, dict):
                value = current | value
            elif earlier.get(key, text) != text:
                warn(
                    f"--set {key} is given twice, and {text} replaces {earlier[key]}.",
                    SettingWarning,
                )
            model.set_params(**{name: value})
        earlier[key] = text


def _value(text: str, current: object) -> object:
    """Read a Python literal, or text. A list is "a,b" or its one item, and a dict "a:1,b:2"."""
    try:
        value = ast.literal_eval({"true": "True", "false": "False", "none": "None"}.get(text, text))
    except (ValueError, SyntaxError):
        value = tuple(split_names([text])) if "," in text else text
        if all(":" in item for item in split_names([text])) and text and not text.startswith("{"):
            entries = (item.rsplit(":", 1) for item in split_names([text]))
            value = {key.strip(): _value(item.strip(), None) for key, item in entries}
    needs_list = isinstance(current, tuple) and not isinstance(value, tuple | list | str | dict)
    return (value,) if needs_list else value
