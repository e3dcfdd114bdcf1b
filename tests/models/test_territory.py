import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, sparse, stats

import fs_keras as fsk
from fs_keras.models.fitting import _smoothing
from fs_keras.models.pricing._map import Map
from fs_keras.models.tariff._zones import _edges

POSITION = ("long", "lat")


def truth(X):
    return 0.4 * np.sin(2 * X.long) + 0.3 * np.cos(3 * X.lat)


@cache
def places():
    rng = np.random.default_rng(0)
    position = {"long": rng.uniform(3, 6, 500), "lat": rng.uniform(50, 52, 500)}
    return pd.DataFrame({"postcode": [f"0{n}" for n in range(1000, 1500)], **position})


@cache
def book(strength=1.0, seed=1):
    """The last 100 postcodes have no policies. Young drivers live in the east."""
    rng = np.random.default_rng(seed)
    X = places().iloc[rng.integers(0, 400, 25_000)].reset_index(drop=True)
    X = X.assign(young=rng.random(len(X)) < (X.long - 2.5) / 4)
    count = rng.poisson(0.25 * np.exp(strength * truth(X) + 0.5 * X.young))
    return fsk.Portfolio(X, np.c_[count, rng.gamma(2 * count, 500)])


def plain(policies):
    return policies.X.drop(columns="postcode"), policies.y


@cache
def glm():
    return fsk.GLM(coordinates=POSITION).fit(*plain(book()))


def zoned(**settings):
    tariff = fsk.Tariff(teacher="glm", coordinates=POSITION, zones=8, **settings)
    return tariff.fit(book()) if "postcode" in settings else tariff.fit(*plain(book()))


def error_on_new_places(model):
    new = places()[400:].assign(young=False)
    return np.std(np.log(model.predict(new)) - truth(new)) / np.std(truth(new))


def test_unseen_places_borrow_from_their_neighbours():
    assert error_on_new_places(glm()) < 0.3
    effect = glm().coefficients_.coefficient["frequency", "young[False]"]
    assert effect == pytest.approx(-0.5, abs=0.05)
    trees = fsk.GBM(coordinates=POSITION, n_estimators=30, random_state=0).fit(*plain(book()))
    assert error_on_new_places(trees) < 0.3
    assert error_on_new_places(zoned()) < 0.35


def test_a_book_without_geography_gets_a_flat_map():
    for seed in range(3):
        model = fsk.GLM(coordinates=POSITION).fit(*plain(book(0.0, seed)))
        assert np.ptp(model.predict(places().assign(young=True))) == 0
    assert np.ptp(glm().predict_severity(places().assign(young=True))) < 1e-9


def test_metres_give_the_map_of_degrees():
    def projected(X):
        return X.assign(long=X.long * 111e3 * np.cos(np.radians(51)), lat=X.lat * 111e3)

    X, y = plain(book())
    model = fsk.GLM(coordinates=POSITION).fit(projected(X), y)
    assert_allclose(model.predict(projected(X)), glm().predict(X), rtol=0.01)


def test_the_evidence_is_the_gaussian_marginal_likelihood(monkeypatch):
    monkeypatch.setattr(_smoothing, "LINES", 5)
    rng, lines = np.random.default_rng(0), np.array([0, 0.1, 0.5, 0.6, 1])
    field = _smoothing._Field(Map(lines, 2 * lines, *np.zeros((2, 5, 5)), 1.0))
    bands = 3 * (4 * field.area + field.slopes)
    lower = sum(np.diag(band[: 25 - k], -k) for k, band in enumerate(bands))
    covariance, seen = np.linalg.inv(lower + np.tril(lower, -1).T), rng.normal(size=25)
    log, evidence = field.posterior(np.log([2, 3]), field.banded(sparse.eye_array(25)), seen)
    density = stats.multivariate_normal(cov=covariance + np.eye(25)).logpdf(seen)
    assert evidence == pytest.approx(density - stats.norm.logpdf(seen).sum())
    assert_allclose(log, covariance @ np.linalg.solve(covariance + np.eye(25), seen))


def test_a_missing_position_gets_the_average_with_a_warning():
    X = book().X.assign(young=True)
    average = np.exp(np.log(glm().predict(X)).mean())
    with pytest.warns(fsk.ExtrapolationWarning, match="'lat' is blank.*map's average"):
        assert glm().predict(X[:1].assign(lat=np.nan)) == pytest.approx(average, rel=0.01)
    holes = X.assign(lat=X.lat.mask(X.index < 50), long=X.long.mask(X.index > 24_990))
    with pytest.warns(fsk.ExtrapolationWarning, match="map's average"):
        model = fsk.GLM(coordinates=POSITION).fit(holes[[*POSITION]], book().y["count"])
    with pytest.raises(ValueError, match="blank"):
        model.set_params(unknown="strict").predict(holes)


@pytest.mark.parametrize("wrong", [(0, 0), (-999, -999), ("lat", "long")])
def test_stray_positions_are_noticed_and_spoil_neither_the_map_nor_the_zones(wrong):
    X = book().X
    X = X.assign(
        **{n: X[n].mask(X.index < 500, X.get(x, x)) for n, x in zip(POSITION, wrong, strict=True)}
    )
    with pytest.warns(fsk.DataWarning, match="far from all other places in 500 rows"):
        tariff = fsk.Tariff(teacher=None, coordinates=POSITION, postcode="postcode").fit(
            X, book().y["count"]
        )
    known = places()[:400].assign(young=True)
    assert np.corrcoef(np.log(tariff.predict(known)), truth(known))[0, 1] > 0.95


def test_the_order_of_the_rows_does_not_matter(monkeypatch):
    monkeypatch.setattr("fs_keras.models.fitting._relative_claims._MOST_ROWS", 1000)
    X, y = plain(book())
    X = X.assign(age=X.index % 61)
    first, second = (fsk.GLM(coordinates=POSITION).fit(X[::k], y["count"][::k]) for k in (1, -1))
    assert_allclose(first.predict(X), second.predict(X), rtol=1e-6)


def test_zones_keep_to_cells_and_min_share():
    tariff = zoned(cells=9, min_share=0.2)
    zones = tariff.tables_["frequency"]["map_zone"].exposure[:-1]
    assert tariff.n_cells_["frequency"] <= 9
    assert zones.min() >= 0.2 * zones.sum()


def test_a_review_tests_and_explains_by_territory():
    later, flat = book(seed=2), fsk.GLM().fit(book().X[["young"]], book().y)
    drifted = fsk.Portfolio(later.X, later.y.mul(1 + (truth(later.X) > 0.4), axis=0))
    for model in (glm(), zoned(postcode="postcode")):
        result = fsk.review(model, drifted, against=flat)
        assert result.drivers.share["(territory)"] > 0.9
        assert "(territory)" in set(result.alerts.feature)


def test_the_map_has_one_shapley_value():
    X = plain(book())[0]
    explanation = fsk.explain(glm(), X[:20], "count", X[:100])
    assert explanation.feature_names == ["young", "territory"]
    log = np.log(glm().predict_count(X[:100].assign(young=True)))
    assert_allclose(explanation.values[:, 1], log[:20] - log.mean())
    matrix = fsk.explain(glm(), X[:5], background=X[:50], scale="response", interactions=True)
    assert matrix.values.shape == (5, 2, 2)
    assert_allclose(matrix.base_values + matrix.values.sum((1, 2)), glm().predict(X[:5]))


def test_zones_leave_the_least_variance():
    rng = np.random.default_rng(0)
    values, weight = np.sort(rng.normal(size=12)), rng.random(12)

    def variance(zone):
        means = np.bincount(zone, weight * values) / np.bincount(zone, weight)
        return weight @ (values - means[zone]) ** 2

    cuts = [(a, b) for a in range(1, 11) for b in range(a + 1, 12)]
    best = min(variance(np.searchsorted(cut, range(12), "right")) for cut in cuts)
    assert variance(np.searchsorted(_edges(values, weight, 3), values)) == pytest.approx(best)


def test_postcodes_are_zoned_exported_and_added(tmp_path):
    tariff, new = zoned(postcode="postcode"), places()[400:].assign(young=False)
    table = tariff.tables_["frequency"]["postcode"]
    assert table.relativity[:8].is_monotonic_increasing
    assert table.claims.sum() == book().y["count"].sum()
    assert len(tariff.zones_) == 400
    assert stats.spearmanr(tariff.assign_zones(new), truth(new))[0] > 0.9
    with pytest.warns(fsk.ExtrapolationWarning, match="add_postcodes"):
        prices = tariff.predict(new)
    tariff.export(path := tmp_path / "zones.csv")
    with pytest.warns(fsk.PricingWarning):
        assert not fsk.verify_export(path, tariff, new)
    tariff.add_postcodes(places()).export(path)
    tariff.save(tmp_path / "zones.fsk")
    with warnings.catch_warnings(action="error", category=fsk.PricingWarning):
        for model in (fsk.read_tariff(path), fsk.load_model(tmp_path / "zones.fsk")):
            assert_allclose(model.predict(new[["postcode", "young"]]), prices)
    lines = pd.read_csv(path, dtype=str).query("table == 'postcode' and kind_1 == 'level'")
    assert (tariff.zones_[lines.level_1].to_numpy() == lines.group_1.astype(int)).all()
    result = fsk.review(tariff, book(seed=2))
    assert result.alerts.empty
    result.save(tmp_path)
    assert "map of relativities" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_without_postcodes_an_export_reads_the_zone(tmp_path):
    tariff, X = zoned(), plain(book())[0][:300]
    with pytest.warns(fsk.SettingWarning, match="map_zone"):
        tariff.export(path := tmp_path / "zones.csv")
    prices = fsk.read_tariff(path).predict(X.assign(map_zone=tariff.assign_zones(X)))
    assert_allclose(prices, tariff.predict(X))
    assert not hasattr(tariff, "zones_")
    with pytest.raises(ValueError, match="not the zone of the position"):
        tariff.predict(X.assign(map_zone=1))


def test_a_revision_keeps_the_zones_or_maps_the_changes():
    old = zoned(postcode="postcode")
    new = fsk.Tariff(current=old, random_state=0).fit(book(2.0, 2))
    assert new.zones_.equals(old.zones_)
    before, after = (t.tables_["frequency"]["postcode"].relativity for t in (old, new))
    assert after.iloc[7] / after.iloc[0] > 1.5 * before.iloc[7] / before.iloc[0]
    X, y = plain(book())
    X = X.assign(price=100 * np.exp(0.5 * X.young))
    bounded = fsk.Tariff(current="price", coordinates=POSITION, max_change=0.2).fit(X, y)
    assert 0.19 < np.abs(bounded.predict(X) / bounded.loss_ratio_ / X.price - 1).max() <= 0.2


def test_a_thin_peril_borrows_the_map():
    X, y = plain(book())
    is_thin = X.index % 100 == 0
    perils = {"main": y["count"] * ~is_thin, "thin": y["count"] * is_thin}
    for estimator in (fsk.GLM(), fsk.Tariff(teacher="glm")):
        model = fsk.ByPeril(estimator.set_params(coordinates=POSITION)).fit(X, perils)
        assert error_on_new_places(model.estimators_["thin"]) < 0.35
    X = book().X.astype({"postcode": int})
    model.set_params(estimator__postcode="postcode").fit(X, perils)
    model.add_postcodes(places().astype({"postcode": int}))
    assert model.estimators_["thin"].zones_[1499] > 0


@pytest.mark.xdist_group("fused")
def test_a_network_with_a_map_is_exported(tmp_path):
    X, y = plain(book())
    model = fsk.FusedNet(coordinates=POSITION, penalty=0.1, members=1, epochs=3, random_state=0)
    assert error_on_new_places(model.fit(X, y["count"])) < 0.3
    assert model.selected_features_ == {"frequency": ["young"]}
    model.export(tmp_path / "map.onnx")
    assert fsk.verify_export(tmp_path / "map.onnx", model, X[:200])


def test_the_layer_interpolates_and_penalises_the_slopes():
    import keras

    rng, x, y = np.random.default_rng(0), [0, 1, 3], [10, 11, 12, 14]
    layer = fsk.nn.SmoothMap(x, y, smoothness=0.5, aspect=2)
    points, values = rng.uniform([0, 10], [3, 14], (20, 2)), rng.normal(size=(3, 4, 1))
    layer(points)
    layer = keras.layers.deserialize(keras.layers.serialize(layer))
    layer.set_weights([values])
    expected = interpolate.RegularGridInterpolator((x, y), values)(points)
    assert_allclose(keras.ops.convert_to_numpy(layer(points)), expected, atol=1e-5)
    layer.set_weights([np.add.outer(np.multiply(x, 2), np.multiply(y, 3))[..., None]])
    layer(points)
    assert float(layer.losses[0]) == pytest.approx(0.5 * (1 + 9) * 6 * 4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fsk.GLM(coordinates="long"), "two columns"),
        (fsk.GLM(coordinates=("long", "postcode"), categorical="postcode"), "both a coordinate"),
        (fsk.GLM(coordinates=POSITION, monotone={"lat": 1}), "another role"),
        (fsk.GLM(coordinates=POSITION, controls={"lat": 51}), "another role"),
        (fsk.Tariff(zones=5), "need the map's"),
    ],
)
def test_what_cannot_be_honoured_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(book())


def test_the_commands_keep_a_postcodes_zeros_and_add_new_ones(command_line, tmp_path):
    book().X.join(book().y).to_csv(tmp_path / "book.csv", index=False)
    places().assign(young=True).to_csv(tmp_path / "all.csv", index=False)
    fit = "fit book.csv --count count --exclude amount --model tariff --set teacher=glm"
    fit += " --set coordinates=long,lat --out zones.fsk"
    assert command_line(f"{fit} --set postcode=postcode")[0] == 0
    assert (
        command_line("export zones.fsk --out zones.csv --postcodes all.csv --verify all.csv")[0]
        == 0
    )
    assert ",01499," in (tmp_path / "zones.csv").read_text()
    assert command_line(f"{fit} --exclude postcode")[0] == 0
    assert command_line("predict zones.fsk all.csv --out prices.csv")[0] == 0
    prices = pd.read_csv(tmp_path / "prices.csv")
    assert prices.groupby("map_zone").expected_count.mean().is_monotonic_increasing
    assert command_line("review zones.fsk book.csv")[0] == 0
