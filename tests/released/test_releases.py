"""What a release offered, and what it saved, must work in every later one."""

import dataclasses
import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import pandas as pd
import pytest
from interface import arguments, describe_commands
from numpy.testing import assert_allclose
from record import inputs_for

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/python.json"))
# Training settings whose default has changed. CHANGELOG.md says why.
# Their default of frequency became None, which is still the frequency wherever there is one.
FIRST_PART_BY_DEFAULT = {
    "relativities",
    "tariff_curve",
    "cross_validation",
    "leaderboard",
    "by_factor",
}
RETUNED = {("FusedNet", "learning_rate"), ("FusedNet", "members")}
# What the builders' **options took, which their signatures must now name.
OPTIONS = [
    "frequency",
    "severity",
    "dependent",
    "trials",
    "mean_frequency",
    "mean_severity",
    "learning_rate",
    "seed",
]
WILSON = [f"{p}_{s}" for p in ("frequency", "severity") for s in ("hidden", "activation", "loss")]
pytestmark = [
    pytest.mark.xdist_group("releases"),
    pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name),
]


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def test_every_name_and_argument_is_still_offered(release):
    for path, then in recorded(release, "python").items():
        owner_path, name = path.rsplit(".", 1)
        owner = pkgutil.resolve_name(owner_path)
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        assert hasattr(owner, name) or name in [field.name for field in fields], path
        assert inspect.isclass(owner) or name in owner.__all__, path
        if then is not None:
            now = arguments(getattr(owner, name))
            if name.startswith("build_") and ["options", "var_keyword"] in then:
                then.remove(["options", "var_keyword"])
                names = OPTIONS + WILSON * (name in ("build_ann", "build_cann", "build_hybrid"))
                assert set(names) <= {argument[0] for argument in now}, path
            # An argument that was required may since have gained a default.
            now = [a[:2] if a[:2] in then else a for a in now]
            if name in FIRST_PART_BY_DEFAULT:
                then = [
                    [*a[:2], "None"] if a[2:] in (["'frequency'"], ["'count'"]) else a for a in then
                ]
            positional = [argument for argument in then if argument[1].startswith("positional")]
            assert now[: len(positional)] == positional, path
            assert [a for a in then if a not in now and (name, a[0]) not in RETUNED] == [], path
            assert {argument[0] for argument in then} <= {argument[0] for argument in now}, path
            required = [a for a in now if len(a) == 2 and not a[1].startswith("var")]
            assert [argument for argument in required if argument not in then] == [], path


def test_every_flag_is_still_offered_with_its_default(release):
    then, now = recorded(release, "commands"), describe_commands()
    assert {flag: now.get(flag) for flag in then} == then
    commands = {flag.split()[0] for flag in then}
    required = [flag for flag in now if now[flag] == "required" and flag.split()[0] in commands]
    assert set(required) <= set(then)


@pytest.mark.filterwarnings("ignore:Skipping variable loading for optimizer")
def test_keras_files_load_in_safe_mode_and_predict_as_they_did(release):
    import keras

    files = {name: v for name, v in recorded(release, "expected").items() if ".keras" in name}
    assert len(files) >= 15
    for name, expected in files.items():
        model = keras.saving.load_model(release / name, safe_mode=True)
        assert_allclose(model(inputs_for(model)), expected, rtol=1e-5, err_msg=name)


def test_pickles_load_and_predict_as_they_did(release, tmp_path):
    import fs_keras as fsk

    X = pd.read_csv(release / "policies.csv")
    files = {name: v for name, v in recorded(release, "expected").items() if ".pickle" in name}
    formula = pickle.loads((release / "formula.pickle").read_bytes())
    assert_allclose(formula.forecast().iloc[0], files.pop("formula.pickle"))
    assert len(files) >= 17
    for name, expected in files.items():
        model = pickle.loads((release / name).read_bytes())
        model.save(tmp_path / "again.fsk")
        for copy in (model, fsk.load_model(tmp_path / "again.fsk")):
            moments = [*copy.predict(X), *copy.predict_variance(X)]
            assert_allclose(moments, expected, rtol=1e-5, err_msg=name)


def test_a_tariff_its_exports_and_its_portfolio_still_open(release):
    import fs_keras as fsk

    if not (folder := release / "workflow").exists():
        pytest.skip("This release had no tariffs.")
    kept = pickle.loads((folder / "objects.pickle").read_bytes())
    book, expected = kept["portfolio"], pd.read_csv(folder / "expected.csv")
    for tariff in (kept["tariff"], fsk.load_model(folder / "tariff.fsk")):
        assert_allclose(tariff.predict(book.X), expected.cost)
        assert_allclose(tariff.predict_variance(book.X), expected.variance)
        assert tariff.reading_["exposure"] == "years"
        assert tariff.tables_["frequency"]["power"].claims.sum() > 400
        assert fsk.review(tariff, book).totals.actual["count"] == book.y["count"].sum()
    for suffix in ("xlsx", "csv"):
        assert_allclose(fsk.read_tariff(folder / f"tariff.{suffix}").predict(book.X), expected.cost)
    assert_allclose(kept["distribution"].variance(), expected.variance)
    assert len(kept["encoder"].transform(book.X)) == 40
