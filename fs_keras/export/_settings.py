"""The facts beside a tariff's tables that give them their meaning."""

from collections.abc import Iterator
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from fs_keras._read_options import OPTIONS, Reading
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models import Tariff
from fs_keras.models.core._base import fitted
from fs_keras.models.core._fitted import Fitted, Priced
from fs_keras.portfolio._schema import Factor, Feature, Numeric

# The files of release 0.2.0 have no number, and are format 1.
FILE_FORMAT = 2
BASE_SHEET, DATA_SHEET, TAIL_SHEET = "Base rates", "Data", "Tail"
FAMILY_NAMES: dict[type, str] = {Tweedie: "tweedie"}
FAMILY_NAMES |= {kind: name for name, kind in {**COUNT_FAMILIES, **SEVERITY_FAMILIES}.items()}
FIXED_SETTINGS = {"frequency": "fixed column"} | {
    p: f"{p} fixed column" for p in ("severity", "cost")
}
TAIL_PARAMETERS = ("share", "shape", "scale", "top")
READING_DEFAULTS = Reading()
# A spreadsheet keeps 15 digits in a workbook, and as few as 10 in a CSV file.
_SAFE_DIGITS, _SMALL_NIL_EFFECT = 9, 0.1


class Setting(NamedTuple):
    """One fact. Its kind says which of the fields it uses."""

    name: str
    text: str = ""
    value: float | str | None = None
    low: float | None = None
    high: float | None = None


class Kind(NamedTuple):
    """The fields that a setting uses, its sheet, its explanation, and whether there may be many."""

    fields: str
    sheet: str
    meaning: str
    repeats: bool = False


def option_setting(option: str) -> str:
    """Name the setting that holds an option of `read_portfolio`."""
    return f"reading {option}"


_RANGE = "The median, the lowest and the highest value in the training data."
_HELP = {option.name: option.metadata["help"].replace("`", "") for option in OPTIONS} | {
    "covers_end": "The end date is the last day at risk.",
    "cover_values": "A value that the training data had in a column that defines a cover.",
    "has_claim_file": "The claims came from a second file.",
}
KINDS = {
    "frequency family": Kind("text value", BASE_SHEET, "The distribution of the number of claims."),
    "severity family": Kind("text value", BASE_SHEET, "The distribution of the size of a claim."),
    "cost family": Kind("text value", BASE_SHEET, "The distribution of a policy's total cost."),
    "power": Kind("value", BASE_SHEET, "The power of that Tweedie distribution."),
    "target": Kind("text", BASE_SHEET, "The tariff predicts only this quantity."),
    "peril": Kind("text", BASE_SHEET, "The price is the sum over these perils.", True),
    "cover column": Kind("text", BASE_SHEET, "This column says who holds the peril's cover."),
    "nil share": Kind("value", BASE_SHEET, "The share of claims that close at no cost."),
    "fixed column": Kind("text", BASE_SHEET, "This column multiplies the frequency."),
    "severity fixed column": Kind("text", BASE_SHEET, "This column multiplies the severity."),
    "cost fixed column": Kind("text", BASE_SHEET, "This column multiplies the pure premium."),
    "current column": Kind("text", BASE_SHEET, "This column holds today's annual price."),
    **{
        f"current {part} rate": Kind(
            "value", BASE_SHEET, "Today's base rate. It does not affect prices."
        )
        for part in FIXED_SETTINGS
    },
    "loss ratio": Kind(
        "value", BASE_SHEET, "Divide the prices by this to collect today's total premium."
    ),
    "exposure column": Kind("text", BASE_SHEET, "This column holds the exposure."),
    "exposure unit": Kind("text", BASE_SHEET, "The base rate is for one unit of this exposure."),
    "exposure name": Kind("text", BASE_SHEET, "The exposure's column in the training data."),
    "control": Kind(
        "text value", BASE_SHEET, "Every price holds this control variable at this value.", True
    ),
    "large loss": Kind(
        "value", BASE_SHEET, "Claims were capped here. The base rate already includes the excess."
    ),
    "unknown": Kind(
        "text", BASE_SHEET, "What happens to a value that was not in the training data."
    ),
    "range": Kind("text value low high", BASE_SHEET, _RANGE, True),
    "range with gaps": Kind(
        "text value low high", BASE_SHEET, f"{_RANGE} It had missing values.", True
    ),
    **{
        option_setting(option.name): Kind(
            "text",
            DATA_SHEET,
            _HELP[option.name],
            isinstance(getattr(READING_DEFAULTS, option.name), list | dict),
        )
        for option in fields(Reading)
        if option.name not in ("claims", "drop_invalid", "valuation_date")
    },
    "column": Kind("text value", DATA_SHEET, "The column's place in an array, from 1.", True),
    "text levels": Kind("text", DATA_SHEET, "The levels look like numbers, but are text.", True),
    "exact numbers": Kind(
        "text",
        DATA_SHEET,
        "Single-precision numbers are taken exactly, and not rounded to decimals.",
        True,
    ),
    "exact edge": Kind("text value low", DATA_SHEET, "All digits of this band edge.", True),
    "tail share": Kind("value", TAIL_SHEET, "The chance that a claim is in the Pareto tail."),
    "tail shape": Kind("value", TAIL_SHEET, "The shape of the generalised Pareto distribution."),
    "tail scale": Kind("value", TAIL_SHEET, "Its scale, as a multiple of the typical claim."),
    "tail top": Kind("value", TAIL_SHEET, "The largest such multiple."),
    "limit": Kind("value", TAIL_SHEET, "The most that one claim can cost."),
    "level error": Kind("value", TAIL_SHEET, "The relative standard error of the total cost."),
    "tail diagnostic": Kind("text", TAIL_SHEET, "The warning that goes with high quantiles."),
    "tail quantile": Kind(
        "value low",
        TAIL_SHEET,
        "One quantile of the claim sizes below the tail, with its position.",
        True,
    ),
    "sheet": Kind("text", BASE_SHEET, "This sheet has settings that prices need.", True),
    "file format": Kind("value", BASE_SHEET, "The version of this file's layout."),
}


def settings_of(
    model: Tariff, edges: dict[str, set[float]], whole: Priced, peril: str
) -> list[Setting]:
    """List the settings. `edges` has those of each feature in a table, and none for a factor.

    The tariff is that `peril` of the `whole` model, or with "" all of it.
    """
    fit = fitted(model)
    settings = [Setting("peril", name) for name in whole.members if name]
    for part, component in fit.components.items():
        shape = next(iter(vars(component.family).values()), None)
        settings.append(Setting(f"{part} family", FAMILY_NAMES[type(component.family)], shape))
    if model.power_ is not None:
        settings.append(Setting("power", "", model.power_))
    if fit.nil_share is not None:
        settings.append(Setting("nil share", "", fit.nil_share.overall))
    if model.loss_ratio_ is not None:
        parts = fit.trained.components.items()
        settings += [Setting(f"current {n} rate", "", p.predictor.current_rate) for n, p in parts]
        settings.append(Setting("loss ratio", "", model.loss_ratio_))
    texts = {setting: fit.roles.offsets.get(part) for part, setting in FIXED_SETTINGS.items()}
    texts |= {"exposure column": fit.roles.exposure, "exposure name": fit.exposure_name}
    texts |= {"current column": fit.roles.current}
    texts |= {"target": fit.target, "cover column": whole.covers.get(peril)}
    texts["exposure unit"] = None if fit.exposure_unit == "years" else fit.exposure_unit
    texts["unknown"] = None if fit.unknown == "warn" else fit.unknown
    settings += [Setting(name, text) for name, text in texts.items() if text is not None]
    settings += [Setting("control", *held) for held in held_values(fit).items()]
    if model.large_loss is not None and np.isfinite(model.large_loss):
        settings.append(Setting("large loss", "", float(model.large_loss)))
    for feature in fit.trained_features:
        settings += _of_feature(feature, edges[feature.name]) if feature.name in edges else ()
    settings += _of_reading(whole)
    settings += [Setting("column", name, n) for n, name in enumerate(whole.roles.columns, 1)]
    # The format comes last, so that a file which was cut short lacks it.
    return [*settings, *_of_tail(fit), Setting("file format", "", FILE_FORMAT)]


def qualified(peril: str, name: str) -> str:
    """Name a part or a setting of one peril."""
    return f"{peril}: {name}" if peril else name


def unqualified(text: str) -> tuple[str, str]:
    """Return the peril, or "" for none, and the name."""
    peril, _, name = text.rpartition(": ")
    return peril, name


def held_values(fit: Fitted) -> dict[str, float | str]:
    """Return the number or the level at which each control is held."""
    return {
        f.name: f.levels[int(held)] if isinstance(f, Factor) else held
        for f in fit.trained_features
        if (held := fit.roles.controls.get(f.name)) is not None
    }


def _of_feature(feature: Feature, edges: set[float]) -> Iterator[Setting]:
    if not isinstance(feature, Numeric):
        if feature.is_text and Factor(feature.name, feature.levels).numbers:
            yield Setting("text levels", feature.name)
        return
    name = "range with gaps" if feature.has_missing else "range"
    yield Setting(name, feature.name, feature.median, feature.low, feature.high)
    if not feature.reads_decimals:
        yield Setting("exact numbers", feature.name)
    for edge in sorted(edges):
        if float(f"{edge:.{_SAFE_DIGITS}g}") != edge:
            # A spreadsheet rounds the number here as it rounds the table's, and leaves the text.
            yield Setting("exact edge", feature.name, f"exactly {edge!r}", edge)


def _of_reading(fit: Priced) -> Iterator[Setting]:
    if fit.source is None or (reading := fit.source.reading) is None:
        return
    for option, value in vars(reading).items():
        # The exposure's name is a setting already.
        usual = fit.exposure_name if option == "exposure" else getattr(READING_DEFAULTS, option)
        if value and value != usual and (name := option_setting(option)) in KINDS:
            if isinstance(value, dict):
                value = [f"{feature}={column}" for feature, column in value.items()]
            for text in value if isinstance(value, list) else [value]:
                yield Setting(name, "yes" if text is True else str(text))


def _of_tail(fit: Fitted) -> Iterator[Setting]:
    tails = fit.trained.tails
    diagnostic, effects = tails.doubt, fit.nil_share.effects if fit.nil_share else []
    if any(np.ptp(effect) > _SMALL_NIL_EFFECT for effect in effects):
        diagnostic += (
            " The share of nil claims varies between policies, but an exported tariff holds only "
            "its average. Take quantiles from the model file."
        )
    if diagnostic:
        yield Setting("tail diagnostic", diagnostic.strip())
    if (tail := tails.sizes) is not None:
        numbers = {f"tail {name}": getattr(tail, name) for name in TAIL_PARAMETERS}
        numbers |= {"limit": tail.limit, "level error": tails.level_error}
        yield from (Setting(name, "", x) for name, x in numbers.items() if x is not None)
        yield from (Setting("tail quantile", "", x, n) for n, x in enumerate(tail.body.tolist(), 1))
