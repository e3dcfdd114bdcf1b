"""Predicting for a Dask DataFrame, one partition at a time."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from fs_keras._warnings import deferred_warnings

Method = TypeVar("Method", bound=Callable[..., Any])
_CARRIED = "__fs_keras_"


def partitionwise(method: Method) -> Method:
    """Let a prediction method take a Dask DataFrame, and return a lazy Dask Series for it."""

    @functools.wraps(method)
    def predict(model: BaseEstimator, X: Any, *arguments: Any, **named: Any) -> Any:
        if not (hasattr(type(X), "map_partitions") and hasattr(type(X), "columns")):
            return method(model, X, *arguments, **named)
        import dask

        with deferred_warnings():
            method(model, X._meta)  # a missing column fails now, and not on a worker
        given = inspect.signature(method).bind(model, X, *arguments, **named).arguments
        constants = {}
        for name, value in list(given.items())[2:]:
            if hasattr(type(value), "map_partitions"):
                # As a column, it stays with its rows however Dask regroups the partitions.
                X = X.assign(**{_CARRIED + name: value})
            elif np.ndim(value):
                raise ValueError(
                    f"With a Dask DataFrame, `{name}` must be one number or a Dask Series."
                )
            else:
                constants[name] = value
        # A refit replaces the model's state, and must not reach a result that is still to come.
        shipped = dask.delayed(copy.copy(model), traverse=False)
        return X.map_partitions(_predict, shipped, method.__name__, **constants, meta=(None, "f8"))

    return cast(Method, predict)


def _predict(X: pd.DataFrame, model: BaseEstimator, method: str, **constants: object) -> pd.Series:
    carried = [name for name in X.columns if str(name).startswith(_CARRIED)]
    named = {name.removeprefix(_CARRIED): X[name].to_numpy() for name in carried}
    return pd.Series(getattr(model, method)(X.drop(columns=carried), **named, **constants), X.index)
