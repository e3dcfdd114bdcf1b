"""Generated tariffs give `predict`'s prices for awkward values, in every format.

For a long run, set FS_KERAS_EXAMPLES.
"""

import datetime
import os
import warnings
from decimal import Decimal
from functools import partial
from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, event, given, note, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.export.verification import _databases
from fs_keras.export.verification._probes import as_stored
from fs_keras.models.core._base import fitted

pytestmark = pytest.mark.filterwarnings("ignore::fs_keras.PricingWarning")
EXAMPLES = int(os.environ.get("FS_KERAS_EXAMPLES", 15))
NAMES = ["age", "Sum Insured", 'a"b', "é/ü", "=x", "order", "it's", "1", "a\nb", "a × b", "[z]:*?"]
TEXTS = [
    *("", " ", "a", "A", " a", "NA", "nan", "None", "NULL", "yes", "no", "Y", "N", "T", "true"),
    *("0", "1", "01", "007", "1.0", "1.50", "1e3", "1E5", "-1", "+1", "1,5", "12345678901234567"),
    *("O'Neil", '"', "=1+1", "'=x", "@a", "a,b", "a;b", "a\nb", "a\r\nb", "\t", "\\", "\\.", "%"),
    *("é", "e\u0301", "東京", "2020-01-02", "1/2", "MAR1", "12:30", "#N/A", "_x000D_", "*/", "--"),
]
FLOATS = [0.0, 0.1 + 0.2, 0.3, 1.3, 1 / 3, -2.5, 499_999.99, 500_000.0, 1e-7, 1e15, 20230115.0]
CODES = [0, 1, 2, 10, -1, 2**24 + 1, 123_456_788, 123_456_789, 2**53 + 1, 2**53 + 2, 2**63 - 1]


def some(values, dtype=object):
    column = st.lists(values, min_size=2, max_size=5, unique=True)
    return column.map(lambda values: pd.Series(values, dtype=dtype))


floats = st.sampled_from(FLOATS) | st.floats(-1e9, 1e9, allow_subnormal=False).map(
    lambda x: x * (abs(x) > 1e-9) + 0.0
)
texts = st.sampled_from(TEXTS) | st.text(st.characters(exclude_categories=["Cs"]), max_size=4)
NUMBERS = {
    "float": some(floats, float),
    "single": some(st.sampled_from(FLOATS[2:]), "float32"),
    "integer": some(st.integers(-5, 10**10), "Int64"),
    "decimal": some(st.decimals(0, 10**6, places=2)),
}
FACTORS = {
    "text": some(texts),
    "category": some(texts).map(lambda levels: levels.astype("category")),
    "flag": some(st.booleans(), "boolean"),
    "code": some(st.sampled_from(CODES), "Int64"),
    "float code": some(floats.map(lambda x: x if x != 0.1 + 0.2 else 0.7), float),
    "decimal code": some(st.sampled_from([Decimal("250.00"), Decimal("0.50"), Decimal(1000)])),
    "date": some(st.dates(datetime.date(2020, 1, 1), datetime.date(2020, 12, 31))),
}


@st.composite
def tariffs(draw):
    """Draw a tariff whose cells all differ, and policies on its edges and outside its training."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    rng, trained, new, bands = np.random.default_rng(0), {}, {}, {}
    for name in names:
        kind = draw(st.sampled_from([*NUMBERS, *FACTORS]))
        values = draw((NUMBERS | FACTORS)[kind])
        event(f"a column of type {kind}")
        with_missing = values.reindex(range(len(values) + 1))
        # Perhaps hold back the last value and the missing one, so that they are unseen.
        seen = [*range(max(2, len(values) - draw(st.integers(0, 1))))]
        seen += [len(values)] * draw(st.booleans())
        trained[name] = with_missing.iloc[rng.choice(seen, 150)].reset_index(drop=True)
        if kind in NUMBERS:
            bands[name] = sorted({float(str(value)) for value in values})[1:] or [1.0]
        if kind == "float":
            near = [np.nextafter(values, end) for end in (-np.inf, np.inf)]
            near = [*(x[abs(x) > 1e-300] for x in near), values.astype("float32").astype(float)]
            with_missing = pd.concat([with_missing, *near])
        new[name] = with_missing.iloc[rng.permutation(40) % len(with_missing)]
    pairs = [*combinations(names, 2)][: draw(st.integers(0, 1))]
    factors = [name for name in names if name not in bands]
    model = fsk.Tariff(teacher=None, bands=bands, categorical=factors, require_pairs=pairs)
    count = rng.integers(1, 50, 150)
    model.fit(pd.DataFrame(trained), np.c_[count, count * rng.uniform(100, 9000, 150)])
    X = pd.DataFrame({name: column.reset_index(drop=True) for name, column in new.items()})
    note(f"{ {name: column.unique().tolist() for name, column in trained.items()} }")
    return model, X


def exported(model, path):
    """Export, or return False if that is refused for a reason that the message states."""
    try:
        model.export(path)
    except ValueError as error:
        reasons = ("NUL character", "agree in 1", "would not read back")
        event(f"{path.suffix} refused: {next(r for r in reasons if r in str(error))}")
        return False
    return True


def assert_query_prices(model, X, query, psql, folder):
    features = fitted(model).features
    typed = as_stored(X, features)
    query = f"SELECT expected_cost FROM ({query.rstrip().rstrip(';')}) AS q ORDER BY id"
    # A query may give no price for a value that is no level, but never another price.
    is_unseen = sum(f.encode(X[f.name]) < 0 for f in features if hasattr(f, "levels")) > 0

    def check(rows):
        found = np.array(rows, float)[:, 0]
        assert_allclose(np.where(np.isnan(found) & is_unseen, cost, found), cost, rtol=1e-12)

    cost = model.predict(X)
    if any("\0" in str(value) for value in typed.to_numpy().ravel()):
        return  # a database holds no such text
    as_text = typed.astype(object).map(lambda value: None if pd.isna(value) else str(value))
    with _databases.sqlite() as lite, _databases.duckdb() as duck:
        for run in (lite, duck, partial(_databases.run_in_postgresql, psql)):
            for table in (typed, as_text):
                check(run(query, table.assign(id=range(len(X)))))
    as_text.assign(id=range(len(X))).to_csv(folder / "policies.csv", index=False, quoting=1)
    with duckdb.connect() as database:
        options = {"header": True, "sep": ",", "quotechar": '"', "escapechar": '"'}
        database.read_csv(str(folder / "policies.csv"), **options).create("policies")
        imported = database.sql("FROM policies").df()[[*X]]
        is_kept = (imported.isna() == as_text.isna()).all(axis=None)
        # No query can part two values that the import has merged.
        if is_kept and imported.nunique().equals(as_text.nunique()):
            event("DuckDB's import keeps the values apart")
            check(database.sql(query).fetchall())


def examples(count):
    return settings(max_examples=count, suppress_health_check=list(HealthCheck))


@pytest.mark.long
@examples(EXAMPLES)
@given(tariffs())
def test_queries_workbooks_and_long_tables(psql, tmp_path, drawn):
    model, X = drawn
    if exported(model, path := tmp_path / "t.sql"):
        assert_query_prices(model, X, path.read_bytes().decode(), psql, tmp_path)
    for path in (tmp_path / "t.csv", tmp_path / "t.xlsx"):
        if exported(model, path):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                again = fsk.read_tariff(path)
            assert_allclose(again.predict(X), model.predict(X), rtol=1e-12)


@pytest.mark.long
@examples(max(3, EXAMPLES // 50))
@given(tariffs())
def test_keras_saved_model_and_onnx(tmp_path, drawn):
    pytest.importorskip("tf2onnx")
    model, X = drawn
    for name in ("t.keras", "t.onnx", "served"):
        model.export(tmp_path / name)
        engines = fsk.verify_export(tmp_path / name, model, X).engines
        # Keras's `predict` rounds its arrays before the loaded model sees them.
        differences = engines.largest_difference.drop("Keras predict", errors="ignore")
        assert differences.max() < 1e-5, engines.to_dict()
