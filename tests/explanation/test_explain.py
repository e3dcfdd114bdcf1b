from itertools import combinations
from math import comb

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shap
from helpers import ROOT, fit, fitted, quick_model
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import fs_keras as fsk
from fs_keras.explanation import _coalitions
from fs_keras.models.neural._compiled_activations import activate

matplotlib.use("agg")
METHODS = {"count": "predict_count", "severity": "predict_severity", "cost": "predict"}


def brute_force(predict, row, background):
    """Shapley's formula on the user's own frame, one coalition after another."""
    names = list(row.index)
    subsets = [frozenset(s) for size in range(len(names) + 1) for s in combinations(names, size)]
    mixed = pd.concat([background] * len(subsets), ignore_index=True).astype(object)
    for name in names:
        mixed.loc[np.repeat([name in s for s in subsets], len(background)), name] = row[name]
    worth = dict(zip(subsets, predict(mixed).reshape(len(subsets), -1).mean(axis=1), strict=True))
    return [
        sum(
            (worth[s | {n}] - worth[s]) / comb(len(names) - 1, len(s))
            for s in subsets
            if n not in s
        )
        / len(names)
        for n in names
    ]


def assert_exact(model, X, background, target, scale="log"):
    def predict(frame):
        return (np.log if scale == "log" else np.asarray)(getattr(model, METHODS[target])(frame))

    explanation = fsk.explain(model, X, target, background, scale=scale)
    tolerance = 1e-5 if scale == "log" else 1e-5 * predict(X).max()
    assert_allclose(
        explanation.base_values + explanation.values.sum(axis=1), predict(X), atol=tolerance
    )
    assert_allclose(
        explanation.values[0], brute_force(predict, X.iloc[0], background), atol=tolerance
    )


@pytest.mark.parametrize(
    ("target", "scale"), [*((t, "log") for t in METHODS), ("cost", "response")]
)
def test_values_equal_brute_force_enumeration(model, book, target, scale):
    assert_exact(model, book.X[:4], book.X[10:15], target, scale)


@pytest.mark.filterwarnings("ignore:.*not seen in training")
@pytest.mark.parametrize("kind", ["glm", "gbm"])
def test_gaps_and_unseen_levels_are_explained_exactly(kind, book):
    X = book.X.assign(power=book.X.power.mask(book.X.index % 3 == 0), fuel=book.X.fuel.astype(str))
    model = quick_model(kind).fit(X, book.y, book.exposure)
    assert_exact(model, X[:2], X[10:16], "cost")
    assert_exact(model, X[:2].assign(fuel=["steam", "diesel"]), X[10:16], "cost")


def test_a_glm_gives_its_closed_form(book):
    model = fitted("glm", book)
    explanation = fsk.explain(model, book.X[:50], "count")
    slope = model.coefficients_.coefficient["frequency", "power"]
    assert_allclose(
        explanation[:, "power"].values, slope * (book.X.power[:50] - book.X.power[:50].mean())
    )
    assert explanation.feature_names == list(book.X)
    assert list(explanation.data[3]) == list(book.X.iloc[3])


@pytest.mark.xdist_group("sparse")
def test_a_dropped_variable_gets_exactly_zero(book):
    model = fit(quick_model("sparse", penalty=0.05), book)
    kept = model.selected_features_["frequency"]
    values = fsk.explain(model, book.X[:30], "count").values
    assert 0 < len(kept) < 9
    assert_array_equal(values.any(axis=0), book.X.columns.isin(kept))


@pytest.mark.xdist_group("neurfs")
def test_permutation_estimates_are_seeded_additive_and_close(book, monkeypatch):
    model, X = fitted("neurfs", book), book.X[:40]
    exact = fsk.explain(model, X)
    monkeypatch.setattr(_coalitions, "MOST_EXACT_PLAYERS", 3)
    first, again, other = (fsk.explain(model, X, random_state=s).values for s in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert_allclose(first.sum(axis=1), exact.values.sum(axis=1), atol=1e-5)
    assert np.abs(first - exact.values).mean() < 0.01 * np.abs(exact.values).mean()


def test_shaps_own_plots_accept_it(book):
    explanation = fsk.explain(fitted("dglm", book), book.X[:60])
    for plot, subject in [
        (shap.plots.bar, explanation),
        (shap.plots.beeswarm, explanation),
        (shap.plots.waterfall, explanation[0]),
        (shap.plots.scatter, explanation[:, "power"]),
        (shap.plots.scatter, explanation[:, "region"]),
    ]:
        plot(subject, show=False)
        assert any(ax.has_data() for ax in matplotlib.pyplot.gcf().axes)
        matplotlib.pyplot.close("all")


def test_impossible_requests_are_named(book):
    counts = fit(fsk.GLM(), fsk.Portfolio(book.X, book.y["count"]))
    with pytest.raises(ValueError, match="counts only"):
        fsk.explain(counts, book.X[:5], "cost")
    with pytest.raises(ValueError, match="nothing to compare with"):
        fsk.explain(counts, book.X[:1])


def test_shaps_plots_draw_factors_with_gaps(book):
    X = book.X.assign(fuel=book.X.fuel.mask(book.X.index % 7 == 0))
    values = fsk.explain(fsk.GLM().fit(X, book.y), X[:100])
    shap.plots.scatter(values[:, "fuel"], show=False)
    ticks = {label.get_text() for label in pyplot.gcf().axes[0].get_xticklabels()}
    assert ticks == {"diesel", "electric", "petrol", "(missing)"}
    for draw in (
        lambda: shap.plots.scatter(values[:, "power"], color=values, show=False),
        lambda: shap.plots.scatter(values[:, "power"], color=values[:, "fuel"], show=False),
        lambda: shap.plots.violin(values, show=False),
        lambda: shap.plots.violin(values, plot_type="layered_violin", show=False),
        lambda: shap.plots.bar(values.cohorts(2).abs.mean(0), show=False),
        lambda: shap.plots.heatmap(values, show=False),
    ):
        pyplot.close("all")
        draw()
        assert any(ax.has_data() for ax in pyplot.gcf().axes)
    pyplot.close("all")


def with_a_bypass(x):
    from keras.layers import Dense

    return Dense(1)(Dense(3, "sigmoid")(x)) + Dense(1)(x)


def with_two_branches(x):
    from keras.layers import Add, Dense

    shared = Dense(4, "sigmoid", use_bias=False)(Dense(5, "sigmoid")(x))
    return Add()([Dense(1, "softplus")(shared), Dense(1)(shared)])


@pytest.mark.parametrize("network", [with_a_bypass, with_two_branches])
def test_a_network_that_is_no_plain_stack_is_explained_exactly(network, book):
    model = fsk.KerasModel(network, epochs=3, members=2, random_state=0)
    assert_exact(model.fit(book.X, book.y["count"]), book.X[:4], book.X[10:15], "count")


@pytest.mark.parametrize("kind", ["cann-on-trees", "count-network", "panel"])
@pytest.mark.filterwarnings("ignore:Column")
def test_so_is_each_variant_from_an_old_file(kind, book):
    model = fsk.load_model(ROOT / "tests" / "saved_models" / "format_2" / f"{kind}.fsk")
    X = book.X[list(model.feature_names_in_)]
    assert_exact(model, X[:4], X[10:15], "cost")


def interaction_by_formula(predict, row, background, j, k):
    """Lundberg, Erion and Lee's Φⱼₖ, one coalition after another."""
    p, total = len(row), 0.0
    for size in range(p - 1):
        for others in combinations(set(range(p)) - {j, k}, size):
            for added, sign in (((j, k), 1), ((j,), -1), ((k,), -1), ((), 1)):
                mixed = np.where(np.isin(range(p), [*others, *added]), row, background)
                total += sign * predict(mixed).mean() / (2 * (p - 1) * comb(p - 2, size))
    return total


@pytest.mark.parametrize("scale", ["log", "response"])
def test_interaction_values_follow_their_formula(book, scale):
    X = book.X[["driver_age", "power", "bonus_malus", "vehicle_age"]].to_numpy(float)
    model = fsk.GBM(n_estimators=40, patience=None, max_depth=4, random_state=0).fit(X, book.y)
    finish, rows = np.log if scale == "log" else np.asarray, (X[:1], "cost", X[1:11])
    ours = fsk.explain(model, *rows, scale=scale, interactions=True)
    for j, k in combinations(range(4), 2):
        value = interaction_by_formula(lambda x: finish(model.predict(x)), X[0], X[1:11], j, k)
        assert_allclose(ours.values[0, [j, k], [k, j]], value, 1e-4, 1e-6)
    assert np.abs(np.triu(ours.values[0], 1)).max() > 1e-3
    assert_allclose(ours.values.sum(axis=2), fsk.explain(model, *rows, scale=scale).values, 1e-4)
    assert " × " in fsk.plots.interactions(ours).get_yticklabels()[0].get_text()
    with pytest.raises(ValueError, match="interaction values"):
        fsk.plots.importance({"gbm": ours})
    pyplot.close("all")


def test_a_breakdown_multiplies_to_the_price_also_with_gamma(book):
    model, policy = fsk.GLM(dependent=True).fit(book), book.X[7:8]
    table = fsk.price_breakdown(model, policy, book.X)
    prices = [getattr(model, method)(policy)[0] for method in METHODS.values()]
    assert_allclose(table.iloc[:-1, 1:].prod(), prices)
    cost = fsk.explain(model, policy, "cost", book.X)
    assert_allclose(table.cost[cost.feature_names], np.exp(cost.values[0]))
    assert len(fsk.plots.breakdown(table).patches) == 18
    pyplot.close("all")


@pytest.mark.parametrize(("name", "exact"), [("tanh", np.tanh), ("elu", np.expm1)])
def test_compiled_activations_are_as_exact_as_single_precision(name, exact):
    x = np.append(np.linspace(-40, 0, 10_001), [-np.inf, np.nan, 3.0]).astype("float32")
    expected = np.where((x > 0) & (name == "elu"), x, exact(x.astype(float)))
    assert_allclose(activate(x, name), expected, 5e-7)


def test_plots_of_relativities_refuse_values_in_money(book):
    model = fsk.GLM().fit(book)
    log, money = (fsk.explain(model, book.X[:6], scale=s) for s in ("log", "response"))
    with pytest.raises(ValueError, match='scale="log"'):
        fsk.plots.waterfall(money[:3])
    with pytest.raises(ValueError, match='scale="log"'):
        fsk.plots.effect({"glm": money}, "power")
    with pytest.raises(ValueError, match="different scales"):
        fsk.plots.importance({"a": log, "b": money})
    assert "log" not in fsk.plots.importance({"glm": money}).get_xlabel()
    pyplot.close("all")


def test_rounding_is_not_drawn_as_an_interaction(book):
    model = fsk.GLM().fit(book)
    for scale, bars in (("log", 0), ("response", 12)):
        joint = fsk.explain(model, book.X[:2], "count", book.X[5:9], scale=scale, interactions=True)
        for shown in (joint, joint[0]):
            assert len(fsk.plots.interactions(shown).patches) == bars
    pyplot.close("all")


def test_a_wide_breakdown_draws_every_feature_and_takes_a_series(book):
    noise = np.random.default_rng(0).normal(size=(8, len(book)))
    X = book.X.assign(**{f"n{j}": column for j, column in enumerate(noise)})
    model = fsk.GLM().fit(X, book.y)
    table = fsk.price_breakdown(model, X[:1], X)
    for policy in (X.iloc[0], X.iloc[0].to_dict()):
        assert_allclose(fsk.price_breakdown(model, policy, X).cost, table.cost)
    ax = fsk.plots.breakdown(table)
    assert ax.get_yticklabels()[-1].get_text() == "5 others"
    assert_allclose(np.prod(ax.lines[0].get_xdata()) * table.cost.iloc[0], model.predict(X[:1]))
    pyplot.close("all")


def test_sampled_values_do_not_depend_on_a_rows_place():
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(600, 18)) + 0.1
    model = fsk.NeurFS(epochs=2, random_state=0).fit(X, rng.poisson(np.exp(X[:, 0] - X[:, 1])))
    values = fsk.explain(model, X[[0] * 7], background=X[10:21]).values
    assert np.ptp(values, axis=0).max() < 1e-6
