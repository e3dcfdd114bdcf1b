"""Running a comparison."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

from sklearn.base import BaseEstimator

from fs_keras._common import check_number
from fs_keras._progress import progress
from fs_keras.comparison._cluster import _run, _Shipment
from fs_keras.comparison._comparison import Comparison, collect
from fs_keras.comparison._runs import PREMIUM, CurrentPremium, Run, Task, run_task
from fs_keras.comparison._splits import Split, choose_split
from fs_keras.models.core._catalogue import make_model
from fs_keras.portfolio import Portfolio

if TYPE_CHECKING:
    from distributed import Client


def compare(
    models: Mapping[str, BaseEstimator] | Sequence[str],
    portfolio: Portfolio,
    *,
    folds: int | None = None,
    test_size: float | None = None,
    test: str | None = None,
    seeds: int = 1,
    random_state: int = 0,
    client: "Client | None" = None,
) -> Comparison:
    """Fit every model on the same rows, and score it on rows that it has not seen.

    Args:
        models: Estimators by name, or command-line names such as ["glm", "gbm"]. They are cloned.
            Any object with `fit(X, y, exposure)` and `predict_count(X, exposure)` can join, and is
            scored on costs too if it has `predict_severity(X)`. On a portfolio of amounts alone,
            it needs `predict(X, exposure)`. Each model is scored on what it predicts.
        portfolio: The data. Its groups stay together. Its premium is a rival for the cost, once
            scaled to the training claims.
        folds: Cross-validate in this many folds, so that every policy is scored once.
        test_size: The share to hold out otherwise. The default is the portfolio's standard split,
            or 20% where it has none.
        test: In place of those, "latest" scores the last period, and "rolling" each period but the
            first, after a fit on all before it.
        seeds: Fit each model this many times, average its losses, and measure how its prices vary.
        random_state: Seeds the split, and every model that has no seed of its own.
        client: A `dask.distributed.Client`, whose workers then share the models, folds and seeds.

    >>> import fs_keras as fsk
    >>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(20_000))
    >>> result.table.frequency_verdict.to_dict()
    {'glm': 'best', 'constant': 'worse'}
    """
    if not isinstance(portfolio, Portfolio):
        raise TypeError("`portfolio` must be a Portfolio. Make one with Portfolio(X, y, exposure).")
    if not isinstance(models, Mapping):
        names = [models] if isinstance(models, str) else models
        models = {name: make_model(name) for name in names}
    for name, model in models.items():
        method = "predict" if portfolio.target else "predict_count"
        if not (hasattr(model, "fit") and hasattr(model, method)):
            raise TypeError(
                f"The model '{name}' needs the methods `fit` and `{method}`. "
                "For a Keras network, use fsk.KerasModel."
            )
    if not models:
        raise ValueError("`models` is empty.")
    check_number("seeds", seeds, "[1, inf)", whole=True)
    check_number("random_state", random_state, "[0, inf)", whole=True)

    split = choose_split(portfolio, folds, test_size, test, random_state)
    tasks = [
        Task(name, model, fold, repeat, _first_seed(model, random_state) + repeat)
        for name, model in models.items()
        for repeat in range(seeds)
        for fold in range(split.folds)
    ]
    if portfolio.premium is not None and "cost" in portfolio._measures and PREMIUM not in models:
        tasks += [Task(PREMIUM, CurrentPremium(), fold, 0, 0) for fold in range(split.folds)]
    if client is None:
        runs = _run_here(tasks, portfolio, split)
    else:
        runs = _run_on_cluster(client, tasks, portfolio, split)
    return collect(runs, portfolio, split, random_state)


def _run_here(tasks: list[Task], portfolio: Portfolio, split: Split) -> list[Run]:
    runs = []
    with progress("Comparing models", len(tasks)) as advance:
        for task in tasks:
            with progress(f"Fitting {task.name}"):
                runs.append(run_task(task, portfolio, split))
            advance()
    return runs


def _first_seed(model: BaseEstimator, default: int) -> int:
    seed = getattr(model, "random_state", None)
    return int(seed if isinstance(seed, Integral) else default)


def _run_on_cluster(
    client: "Client", tasks: list[Task], portfolio: Portfolio, split: Split
) -> list[Run]:
    """Return the runs in the order of the tasks. Dask repeats what a lost worker was doing."""
    from distributed import as_completed

    # Scattered data dies with its workers. As a task's result, the scheduler can make it again.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        data = client.submit(_Shipment(portfolio, split), pure=False)
    submitted = (client.submit(_run, _Shipment(task), data, pure=False) for task in tasks)
    futures = {future: position for position, future in enumerate(submitted)}
    runs = {}
    with progress("Comparing models on the cluster", len(tasks)) as advance:
        for future in as_completed(futures, loop=client.loop):
            position = futures[future]
            try:
                runs[position] = future.result()
            except Exception as error:  # such as a fit that killed several workers in turn
                runs[position] = Run(tasks[position], error=f"{type(error).__name__}: {error}")
            advance()
    return [runs[position] for position in range(len(tasks))]
