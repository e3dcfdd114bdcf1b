"""From an estimator and some policies to a shap.Explanation."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fs_keras._common import Array, Seed, check_choice, check_number, draw_seed, generator
from fs_keras._progress import Advance, progress
from fs_keras.explanation._coalitions import shapley_values
from fs_keras.explanation._data import by_player
from fs_keras.explanation._perils import holding, values_of_sum
from fs_keras.models import ByPeril, FrequencySeverityModel
from fs_keras.models.core._fitted import Fitted, Policies
from fs_keras.models.core._pricing_model import priced
from fs_keras.models.pricing._borrowed import WeightedSum
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._value_functions import (
    Solvable,
    ValueFunction,
    black_box,
    combine,
    function_of_part,
    value_function_of,
)

if TYPE_CHECKING:
    import shap


def explain(
    model: FrequencySeverityModel | ByPeril,
    X: Policies,
    target: str | None = None,
    background: Policies | None = None,
    *,
    peril: str | None = None,
    scale: str = "log",
    interactions: bool = False,
    background_size: int = 100,
    random_state: Seed = 0,
) -> "shap.Explanation":
    """Return interventional Shapley values at exposure 1, for each row and each of your columns.

    With v(S) the mean prediction when the features S are the row's and the rest are a background
    row's, φⱼ = Σ_S |S|!(p - |S| - 1)!/p! · (v(S ∪ {j}) - v(S)). The base value v(∅) plus the
    values is the log prediction, so exp(φⱼ) is a price relativity. The values are exact up to
    twelve features, and beyond that seeded permutation estimates that still add up. A map's two
    coordinates are one feature, "territory".

    Args:
        model: A fitted estimator.
        X: The policies to explain.
        target: "count", "severity" or "cost". The default is what `model.predict` gives.
        background: The policies to compare with. The default is `X`.
        peril: For a `ByPeril`, explain this peril's price as if every row held its cover. The
            default is the total, whose base value is then that of policies with the row's covers.
        scale: "log", or "response" for values in claims or in money.
        interactions: Give each row a symmetric matrix of Shapley interaction values. Each pair's
            joint effect is split between its two cells, and a feature's own effect is on the
            diagonal. The work grows by the number of features.
        background_size: A larger background is sampled down to this many rows.
        random_state: Seeds that sample and the permutations.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(2000)
    >>> model = fsk.GLM().fit(book.X, book.y, book.exposure)
    >>> row = explain(model, book.X[:5], "cost", background=book.X)[0]
    >>> np.allclose(np.exp(row.base_values + row.values.sum()), model.predict(book.X[:1]))
    True
    """
    from fs_keras.explanation._shap import Explanation  # shap is slow to import

    if peril is not None:
        check_choice("peril", peril, perils := getattr(model, "estimators_", {}))
        whole, model = priced(model), perils[peril]
        X = whole.frame(X)
        if background is not None or len(X) > 1:
            background = holding(
                whole, X if background is None else whole.frame(background), [peril]
            )
    fit = priced(model)
    target = target or fit.measures[-1]
    check_choice("target", target, ("count", "severity", "cost"))
    check_choice("scale", scale, ("log", "response"))
    rng, shown = generator(random_state), fit.frame(X)
    pool = shown if background is None else fit.frame(background)
    drawn = draw_background(len(pool), background_size, rng, is_given=background is not None)
    if not isinstance(fit, Fitted):
        seed = draw_seed(rng)

        def draw(rows: int) -> Array:
            return draw_background(rows, background_size, generator(seed), is_given=True)

        features, *found = values_of_sum(fit, target, scale, shown, pool, draw, seed, interactions)
        return Explanation(**by_player(fit, features, shown, *found)).on_scale(scale)
    codes = fit.encode(shown)
    reference = codes[drawn] if background is None else fit.encode(pool.iloc[drawn])

    parts, output, is_sum = _target(fit, target, scale, reference)
    base = output(*(part.log_mean(reference) for part in parts)).mean()
    seed, groups = draw_seed(rng), [[part] for part in parts] if is_sum else [parts]
    values = np.zeros(codes.shape + codes.shape[1:] * interactions)
    with progress(f"Explaining the {target}", len(codes) * len(groups)) as advance:
        for group in groups:
            formula = None if is_sum else output
            values += _values(group, formula, codes, reference, seed, advance, interactions)

    bases = np.full(len(codes), base)
    return Explanation(**by_player(fit, fit.features, shown, values, bases)).on_scale(scale)


def draw_background(rows: int, size: int, rng: np.random.Generator, *, is_given: bool) -> Array:
    """Return the background's positions. If none `is_given`, the rows are the explained ones."""
    check_number("background_size", size, "[1, inf)", whole=True)
    if rows < (1 if is_given else 2):
        raise ValueError("There is nothing to compare with. Pass other policies as `background`.")
    return np.sort(rng.choice(rows, min(size, rows), replace=False))


def _target(
    fit: Fitted, target: str, scale: str, example: Array
) -> tuple[list[Part], Callable[..., Array], bool]:
    """Return the parts a target needs, its formula in their logs, and whether that is a sum."""
    pricing, finish = fit.pricing, np.log if scale == "log" else np.asarray
    names = (factors := pricing.factors(target, example)) or list(pricing.components)

    def output(*logs: Array) -> Array:
        unused = dict.fromkeys(pricing.components, np.zeros(len(logs[0])))
        return finish(pricing.price(target, unused | dict(zip(names, logs, strict=True))))

    return [pricing.components[name] for name in names], output, bool(factors) and scale == "log"


def _values(
    parts: list[Part],
    output: Callable[..., Array] | None,
    codes: Array,
    reference: Array,
    seed: int,
    advance: Advance,
    interactions: bool,
) -> Array:
    """Return the values of `output` of the parts' logs, or with None those of one part's log."""
    # An unseen level is an average over predictions, which only the part as a whole can give.
    is_unseen = np.full(len(codes), any(part.unseen(reference) for part in parts))
    for part in parts:
        for mask in part.unseen(codes).values():
            is_unseen |= mask

    def play(functions: list[ValueFunction], rows: Array) -> Array:
        function = functions[0] if output is None else combine(functions, output, reference)
        return shapley_values(function, rows, reference, seed, advance, interactions)

    values = np.zeros(codes.shape + codes.shape[1:] * interactions)
    seen = codes[~is_unseen]
    if is_unseen.any():
        values[is_unseen] = play([black_box(part.log_mean) for part in parts], codes[is_unseen])
    if not len(seen):
        return values
    example = np.vstack([reference, seen])

    def solve(predictor: Predictor, advance: Advance) -> Array:
        """Values are linear in the function, so each term of a sum can take its own short cut."""
        if isinstance(predictor, WeightedSum):
            each = zip(predictor.predictors, predictor.weights, strict=True)
            share = len(predictor.predictors)
            return np.sum([w * solve(p, lambda n=1: advance(n // share)) for p, w in each], axis=0)
        solved = None
        if isinstance(predictor, Solvable) and not interactions:
            solved = predictor.shapley_values(seen, reference, advance)
        if solved is not None:
            return solved
        function = value_function_of(predictor, example)
        return shapley_values(function, seen, reference, seed, advance, interactions)

    if output is None:
        values[~is_unseen] = solve(parts[0].predictor, advance)
    else:
        values[~is_unseen] = play([function_of_part(part, example) for part in parts], seen)
    return values
