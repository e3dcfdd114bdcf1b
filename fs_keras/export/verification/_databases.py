"""Running a query in SQLite, DuckDB and PostgreSQL, each in a database of its own."""

import io
import os
import shutil
import sqlite3
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv

# Takes a query on the table `policies`, and that table's rows. Returns the result's rows.
Database = Callable[[str, pd.DataFrame], list[tuple]]


class NotInstalled(Exception):
    """An engine is not on this machine. The message says how to install it."""


@contextmanager
def sqlite() -> Iterator[Database]:
    def run(query: str, policies: pd.DataFrame) -> list[tuple]:
        table = _arrow(policies)
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute(_create(table))
            rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
            marks = ", ".join("?" * table.num_columns)
            database.executemany(f"INSERT INTO policies VALUES ({marks})", rows)
            return database.execute(query).fetchall()

    yield run


@contextmanager
def duckdb() -> Iterator[Database]:
    try:
        from duckdb import connect
    except ImportError as error:
        raise NotInstalled("Install it with: pip install duckdb") from error
    with connect(config={"enable_external_access": False}) as database:
        yield (
            lambda query, rows: (
                database.register("policies", _arrow(rows)).execute(query).fetchall()
            )
        )


@contextmanager
def postgresql() -> Iterator[Database]:
    with temporary_postgresql() as psql:
        yield partial(run_in_postgresql, psql)


def run_in_postgresql(psql: Callable[..., str], query: str, policies: pd.DataFrame) -> list[tuple]:
    """Load the policies, and return the result of a query of numbers."""
    table, rows = _arrow(policies), io.BytesIO()
    csv.write_csv(table, rows, csv.WriteOptions(include_header=False))
    output = psql(
        f"BEGIN; {_create(table)};\nCOPY policies FROM 'rows.csv' (FORMAT csv);\n"
        f"COPY (\n{query}\n) TO STDOUT (FORMAT csv); ROLLBACK;",
        rows.getvalue(),
    )
    return [tuple(float(x or "nan") for x in line.split(",")) for line in output.splitlines()]


@contextmanager
def temporary_postgresql() -> Iterator[Callable[..., str]]:
    """Start a server that listens only on a socket in a private folder.

    Yield a function that runs a script, with the contents of the file rows.csv beside it. Rows in
    the script itself could end the data early, and be taken for commands.
    """
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)
    if os.name != "posix" or not (initdb := shutil.which("initdb") or next(iter(debian), None)):
        raise NotInstalled("Install its server, so that `initdb` is on the PATH.")
    # A variable such as PGHOSTADDR would send the script to the user's real database.
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    options: dict[str, Any] = {"env": variables | {"PGCLIENTENCODING": "UTF8"}}
    with tempfile.TemporaryDirectory() as folder:
        if os.geteuid() == 0:  # the server refuses to run as root
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"

        def run(program: str, *arguments: str, script: str = "") -> str:
            command = [str(Path(initdb).resolve().with_name(program)), *arguments]
            done = subprocess.run(
                command, input=script.encode(), capture_output=True, cwd=folder, **options
            )
            if done.returncode:
                raise RuntimeError(done.stderr.decode(errors="replace").strip())
            return done.stdout.decode()

        run(
            "initdb", "-D", "data", "-U", "verify", "-A", "trust", "-N", "-E", "UTF8", "--no-locale"
        )
        settings = f"-k '{folder}' -h '' -c fsync=off -c jit=off"
        run("pg_ctl", "start", "-D", "data", "-w", "-l", "log", "-o", settings)

        def psql(script: str, rows: bytes = b"") -> str:
            (file := Path(folder, "data", "rows.csv")).write_bytes(rows)
            file.chmod(0o644)
            client = ("-XqAt", "-h", folder, "-U", "verify", "-v", "ON_ERROR_STOP=1", "postgres")
            return run("psql", *client, script=script)

        try:
            yield psql
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


DATABASES = {"SQLite": sqlite, "DuckDB": duckdb, "PostgreSQL": postgresql}


def _arrow(policies: pd.DataFrame) -> pa.Table:
    columns = {str(name): pa.array(column, from_pandas=True) for name, column in policies.items()}
    return pa.table({n: c.cast("string") if c.type == pa.null() else c for n, c in columns.items()})


def _create(table: pa.Table) -> str:
    def column(field: pa.Field) -> str:
        kinds = {"bool": "BOOLEAN", "float": "REAL", "double": "DOUBLE PRECISION"}
        kind = "BIGINT" if pa.types.is_integer(field.type) else kinds.get(str(field.type), "TEXT")
        return '"' + field.name.replace('"', '""') + f'" {kind}'

    return f"CREATE TABLE policies ({', '.join(map(column, table.schema))})"
