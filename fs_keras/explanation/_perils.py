"""Shapley values of a sum over perils."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from fs_keras._common import Array, describe_rows, listed
from fs_keras._progress import progress
from fs_keras._warnings import warning_once
from fs_keras.explanation._coalitions import shapley_values
from fs_keras.models.core._fitted import Priced
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._value_functions import (
    ValueFunction,
    black_box,
    combine,
    function_of_part,
)
from fs_keras.portfolio._perils import holds_cover
from fs_keras.portfolio._schema import Feature


def values_of_sum(
    fit: Priced,
    target: str,
    scale: str,
    shown: pd.DataFrame,
    pool: pd.DataFrame,
    draw: Callable[[int], Array],
    seed: int,
    interactions: bool,
) -> tuple[list[Feature], Array, Array]:
    """Return the features, their values and each row's base value. A row keeps its own covers.

    Its background is drawn from those of the `pool` that hold them too.

    Each peril encodes a feature in its own way, so the players are a matrix of row numbers.
    """
    for member in fit.members.values():
        member.trained.require(target)
    features = [feature for feature in fit.features if feature.name not in fit.cover_flags]
    names, holders = [feature.name for feature in features], pd.DataFrame(fit.holders(shown))
    if scale == "log" and (is_empty := ~holders.any(axis=1).to_numpy()).any():
        raise ValueError(
            f"No cover is held in {describe_rows(is_empty, shown.index)}, and a price of 0 has no "
            'log. Leave those rows out, or use scale="response".'
        )
    values = np.zeros((len(shown), *[len(names)] * (1 + interactions)))
    bases = np.zeros(len(shown))
    with warning_once(), progress(f"Explaining the {target}", len(shown)) as advance:
        for pattern, rows in holders.groupby(list(holders)).indices.items():
            if not (held := list(holders.columns[np.atleast_1d(pattern)])):
                continue
            background = (others := holding(fit, pool, held)).iloc[draw(len(others))]
            frame, functions = pd.concat([background, shown.iloc[rows]], join="inner"), {}
            for peril in held:
                member = fit.members[peril]
                codes, places = member.encode(frame), [*map(names.index, member.names)]
                for name, part in member.components.items():
                    functions[f"{peril}: {name}"] = _on_row_numbers(part, codes, places)
            numbers = np.tile(np.arange(len(frame), dtype=float)[:, None], len(names))
            reference, explained = np.split(numbers, [len(background)])
            output = partial(
                _total, fit, target, np.log if scale == "log" else np.asarray, held, [*functions]
            )
            function = combine([*functions.values()], output, reference)
            bases[rows] = function.head(function.terms(reference).sum(axis=1)).mean()
            values[rows] = shapley_values(
                function, explained, reference, seed, advance, interactions
            )
    return features, values, bases


def holding(fit: Priced, pool: pd.DataFrame, perils: list[str]) -> pd.DataFrame:
    """Return the policies that hold these covers, as far as their columns say."""
    for column in (fit.covers[peril] for peril in perils if fit.covers.get(peril) in pool):
        pool = pool[holds_cover(pool[column])]
    if not len(pool):
        raise ValueError(
            f"No policy to compare with holds {listed(perils)}. Pass a larger `background`."
        )
    return pool


def _total(
    fit: Priced, target: str, finish: Callable, held: list[str], keys: list[str], *logs: Array
) -> Array:
    known, totals = dict(zip(keys, logs, strict=True)), {}
    for measure in ("cost", "count") if target == "severity" else (target,):
        pricings = {peril: fit.members[peril].trained for peril in held}
        totals[measure] = sum(
            pricing.price(measure, {name: known[f"{peril}: {name}"] for name in pricing.components})
            for peril, pricing in pricings.items()
        )
    return finish(totals[target] if target in totals else totals["cost"] / totals["count"])


def _on_row_numbers(part: Part, codes: Array, places: list[int]) -> ValueFunction:
    # An unseen level is an average over predictions, which only the part as a whole can give.
    inner = black_box(part.log_mean) if part.unseen(codes) else function_of_part(part, codes)

    def terms(numbers: Array) -> Array:
        found = inner.terms(np.take_along_axis(codes, numbers[:, places].astype(np.intp), axis=0))
        wide = np.zeros((*numbers.shape, found.shape[2]), found.dtype)
        wide[:, places] = found
        return wide

    return ValueFunction(terms, inner.head)
