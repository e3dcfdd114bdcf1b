"""A shap.Explanation whose data holds levels as text, and which shap can still plot."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import shap

from fs_keras._common import Array


class Explanation(shap.Explanation):
    """shap's violin does arithmetic on `data`, so there each level acts as its position."""

    scale = "log"

    def on_scale(self, scale: str) -> "Explanation":
        """Record the values' scale, for our plots."""
        self.scale = scale
        return self

    @property
    def data(self) -> Array:
        """The features' values."""
        values = super().data
        is_mixed = isinstance(values, np.ndarray) and values.dtype == object
        return values.view(_Mixed) if is_mixed else values

    @data.setter
    def data(self, values: Array) -> None:
        plain = np.asarray(values) if isinstance(values, _Mixed) else values
        shap.Explanation.data.fset(self, plain)

    def __copy__(self) -> "Explanation":
        # shap slices a copy, and can slice only a plain array.
        plain = object.__new__(shap.Explanation)
        vars(plain).update(vars(self))
        twin = copy.copy(plain)
        twin.__class__ = Explanation
        return twin.on_scale(self.scale)


class _Mixed(np.ndarray):
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **named: Any) -> Any:
        kind = object if ufunc in (np.equal, np.not_equal) else float
        plain = [np.asarray(x, kind) if isinstance(x, _Mixed) else x for x in inputs]
        if "out" in named:
            named["out"] = tuple(map(np.asarray, named["out"]))
        return getattr(ufunc, method)(*plain, **named)

    def __array_function__(
        self, func: Callable[..., Any], types: Any, args: Any, kwargs: Any
    ) -> Any:
        if func in (np.percentile, np.nanpercentile):
            return func(np.asarray(args[0], float), *args[1:], **kwargs)
        return super().__array_function__(func, types, args, kwargs)
