"""The query gives `predict`'s prices in real databases, or gives no price."""

import csv
import io
import sqlite3
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fs_keras as fsk

pytestmark = [pytest.mark.xdist_group("sql"), pytest.mark.filterwarnings("ignore:Column")]
ENGINES = ("sqlite", "duckdb", "postgresql")
TYPES = {"size": "REAL", "excess": "NUMERIC(8,2)", "garage": "BOOLEAN", "zone": "INTEGER"}


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    columns = {
        "size": [1.2, 1.3, 1.4, np.nan],
        "excess": [Decimal("250.00"), Decimal("12.50")],
        "garage": ["yes", "no"],
        "zone": ["01", "02", "10"],
    }
    return pd.DataFrame({name: rng.choice(values, 600) for name, values in columns.items()})


@pytest.fixture(scope="module")
def tariff(X):
    count = np.random.default_rng(0).integers(1, 30, len(X))
    tariff = fsk.Tariff(teacher=None, bands={"size": [1.3]}, categorical=["excess"])
    return tariff.fit(X, count)


@pytest.fixture
def priced(tmp_path, request):
    """Import a CSV file as each engine does, and return the counts that the query gives."""

    def run(engine, tariff, X, dialect=None, types=None, table=None):
        tariff.export(tmp_path / "t.sql", dialect=dialect, table=table)
        query = (tmp_path / "t.sql").read_text().rstrip().rstrip(";")
        query = f"SELECT expected_count FROM ({query}) AS q ORDER BY CAST(id AS INTEGER)"
        X.reset_index(drop=True).to_csv(path := tmp_path / "policies.csv", index_label="id")
        name, (names, *rows) = table or "policies", csv.reader(io.StringIO(path.read_text()))
        columns = ", ".join(f"{n} {(types or {}).get(n, 'TEXT')}" for n in names)
        if engine == "sqlite":
            database = sqlite3.connect(":memory:")
            database.execute(f"CREATE TABLE {name} ({columns})")
            database.executemany(f"INSERT INTO {name} VALUES ({','.join('?' * len(names))})", rows)
            found = database.execute(query).fetchall()
        elif engine == "duckdb":
            database = duckdb.connect()
            database.execute(
                f"CREATE TABLE {name} AS FROM read_csv('{path}', types={types or {'id': 'INT'}})"
            )
            found = database.execute(query).fetchall()
        else:
            load = f"CREATE TABLE {name} ({columns}); COPY {name} FROM 'rows.csv' CSV HEADER;"
            output = request.getfixturevalue("psql")(f"BEGIN; {load} {query};", path.read_bytes())
            found = [[line or None] for line in output.splitlines()]
        return np.array(found, float)[:, 0]

    return run


@pytest.mark.parametrize("types", [None, TYPES], ids=["imported", "declared"])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_types_of_each_import_give_the_prices(priced, engine, types, tariff, X):
    assert len(set(tariff.predict(X))) == 36
    for dialect in (None, engine):
        assert_allclose(priced(engine, tariff, X, dialect, types), tariff.predict(X), rtol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_what_is_no_number_gives_no_price_and_nan_is_missing(priced, engine, tariff, X):
    words = ["NA", "1,5", "big", "inf", "1.2.3", "12abc", "-", "1e", "+-5", "1_0", ".", "e5"]
    numbers = ["NaN", "1.3e0", "0.000000e+00", "0E-10", "5."]
    rows = X[: len(words) + 5].assign(size=[*words, *numbers])
    expected = [
        *[np.nan] * len(words),
        *tariff.predict(rows[-5:].assign(size=[*map(float, numbers)])),
    ]
    for dialect in (None, engine):
        assert_allclose(priced(engine, tariff, rows, dialect), expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_level_that_the_model_refuses_gives_no_price(priced, engine, X):
    tariff = fsk.Tariff(teacher=None, unknown="error").fit(X[["garage"]], 1 + (X.garage == "no"))
    found = priced(engine, tariff, pd.DataFrame({"garage": ["no", "barn"]}), table="renewals")
    assert_allclose(found, [2, np.nan], rtol=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_last_years_prices_or_a_lost_column_stop_the_query(priced, engine, tariff, X):
    errors = (sqlite3.Error, duckdb.Error, RuntimeError)
    with pytest.raises(errors, match=r"(?i)ambiguous"):
        priced(engine, tariff, X.assign(expected_count=1))
    with pytest.raises(errors, match="zone"):
        priced(engine, tariff, X.drop(columns="zone"))


def test_sqlite_meets_edges_and_codes_that_it_misreads(tmp_path):
    database, decimals = sqlite3.connect(":memory:"), np.arange(1, 40_000) * 0.001237
    values = [float(f"{x:.6f}") for x in decimals]
    edges = [x for x in values if database.execute(f"SELECT {x}").fetchone()[0] > x][:3] or [1.0]
    X = pd.DataFrame(
        {
            "ratio": [0, *edges] * 40,
            "code": np.repeat([-999999999.9999999, 1.5], 20 * len(edges) + 20),
        }
    )
    tariff = fsk.Tariff(teacher=None, bands={"ratio": edges}, categorical=["code"])
    tariff.fit(X, np.arange(len(X)) % 4 + np.arange(len(X)) // 9).export(tmp_path / "t.sql")
    X.to_sql("policies", database)
    found = pd.read_sql((tmp_path / "t.sql").read_text(), database).expected_count
    assert_allclose(found, tariff.predict(X))


def test_codes_that_sqlite_would_merge_are_refused(tmp_path):
    tariff = fsk.Tariff(teacher=None, categorical=["x"]).fit(
        {"x": [0.3, 0.1 + 0.2] * 50}, [1, 3] * 50
    )
    with pytest.raises(ValueError, match="agree in 15 digits"):
        tariff.export(tmp_path / "t.sql")


def test_duckdb_keeps_the_order_of_a_large_table(tariff, X, tmp_path):
    tariff.export(tmp_path / "t.sql")
    large = X.astype({"excess": float}).sample(300_000, replace=True, random_state=0)
    result = duckdb.connect().register("policies", large).sql((tmp_path / "t.sql").read_text())
    assert_allclose(result.df().expected_count, tariff.predict(large))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("t.sql", {"dialect": "oracle"}, "`dialect` must be"),
        ("t.sql", {"table": "a..b"}, "`table` must be"),
        ("t.csv", {"table": "a"}, "for a .sql file"),
    ],
)
def test_a_bad_option_is_refused(tariff, tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        tariff.export(tmp_path / name, **options)
    assert not [*tmp_path.iterdir()]
