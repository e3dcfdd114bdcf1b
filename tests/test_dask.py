import os
import signal
from dataclasses import dataclass
from pathlib import Path

import joblib
import pytest
import sklearn
from helpers import fitted, run_python, shallow_model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GridSearchCV

import fs_keras as fsk

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(
        n_workers=2, threads_per_worker=1, processes=True, **settings
    ) as client:
        yield client


def scores(result):
    return result.table.drop(columns="fit_seconds").sort_index()


@pytest.mark.long
def test_a_cluster_gives_the_local_results(client, book):
    models = {name: shallow_model(name) for name in ("glm", "gbm", "neurfs")}
    models["neurfs"].set_params(validation_fraction=0)  # two functions fewer to compile in a worker
    counts = fsk.Portfolio(book.X, book.y["count"], book.exposure)
    local, remote = (
        fsk.compare(models, counts, folds=2, seeds=2, client=c) for c in (None, client)
    )
    assert not remote.errors
    assert_frame_equal(scores(remote), scores(local), rtol=1e-6)
    assert_allclose(
        remote.models["neurfs"].predict(book.X), local.models["neurfs"].predict(book.X), 1e-6
    )


def test_a_search_runs_through_joblib(client, book):
    search = GridSearchCV(fsk.GLM(), {"penalty": [0, 100]}, cv=2, n_jobs=2)
    with sklearn.config_context(enable_metadata_routing=True):
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
            remote = search.fit(book.X, book.y, exposure=book.exposure).best_score_
        local = search.set_params(n_jobs=1).fit(book.X, book.y, exposure=book.exposure).best_score_
    assert stream.data
    assert remote == pytest.approx(local)


def test_a_dask_frame_is_priced_lazily_by_partition(client, book):
    import dask.dataframe as dd

    model, frame = (
        fitted("dglm", book),
        dd.from_pandas(book.X.assign(years=book.exposure), npartitions=3),
    )
    costs = model.predict(frame, exposure=frame.years)
    assert costs.npartitions == 3
    assert_allclose(costs.compute(), model.predict(book.X, book.exposure))
    assert_allclose(model.predict_count(frame, 0.5).compute(), model.predict_count(book.X, 0.5))


@pytest.mark.long
def test_the_command_line_takes_a_scheduler(client, tmp_path):
    options = f"--models glm --no-report --out {tmp_path} --scheduler {client.scheduler.address}"
    with distributed.get_task_stream(client) as stream:
        assert "best" in run_python("-m", "fs_keras", "compare", *options.split()).stdout
    assert stream.data


def test_a_killed_worker_loses_no_result(client, book, tmp_path):
    @dataclass(kw_only=True, eq=False, repr=False)
    class KillsItsFirstWorker(fsk.GLM):
        marker: str = ""

        def fit(self, X, y, exposure=None):
            if not Path(self.marker).exists():
                Path(self.marker).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().fit(X, y, exposure)

    models = {"flat": fsk.Constant(), "glm": KillsItsFirstWorker(marker=str(tmp_path / "killed"))}
    remote = fsk.compare(models, book, folds=3, client=client)
    assert (tmp_path / "killed").exists()
    assert_frame_equal(scores(remote), scores(fsk.compare(models, book, folds=3)), rtol=1e-6)


@pytest.mark.parametrize("partitions", [1, 3, 8])
def test_parquet_is_priced_with_its_exposure_by_the_model_as_it_was(book, tmp_path, partitions):
    import dask.dataframe as dd

    dd.from_pandas(book.X.assign(years=book.exposure), npartitions=partitions).to_parquet(tmp_path)
    frame, model = dd.read_parquet(tmp_path), fsk.GLM().fit(book.X, book.y, book.exposure)
    lazy, expected = model.predict(frame, frame.years), model.predict(book.X, book.exposure)
    model.fit(frame.drop(columns="years"), book.y * [1, 2], frame.years)
    assert_allclose(lazy.compute(scheduler="synchronous"), expected)
    assert_allclose(model.predict(book.X, book.exposure), 2 * expected)
