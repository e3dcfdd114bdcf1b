"""One model, fitted on one split with one seed."""

import time
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import has_fit_parameter

from fs_keras._warnings import PricingWarning
from fs_keras.comparison._splits import Split
from fs_keras.models import FusedNet
from fs_keras.models.core._fitted import Fitted, Priced
from fs_keras.models.core._pricing_model import PricingModel, priced
from fs_keras.models.neural._neural import NeuralModel
from fs_keras.portfolio import Portfolio

PREMIUM = "premium"


class CurrentPremium(BaseEstimator):
    """What is charged today, times the training loss ratio."""

    def fit(self, train: Portfolio) -> None:
        self.loss_ratio_ = train.y.amount.sum() / train.premium.sum()


class Task(NamedTuple):
    """What to fit. `fold` is the one that is scored."""

    name: str
    model: BaseEstimator
    fold: int
    repeat: int
    seed: int


@dataclass(eq=False)
class Run:
    """A task's outcome: predictions by position in the portfolio, or else an error."""

    task: Task
    model: BaseEstimator | None = None
    predictions: pd.DataFrame | None = None
    seconds: float = np.nan
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


def run_task(task: Task, portfolio: Portfolio, split: Split) -> Run:
    """Fit and predict. A failure is recorded, so that it cannot cost the other models' results."""
    run, (train, held_out) = Run(task), split.parts(portfolio, task.fold)
    test = portfolio.take(held_out)
    with warnings.catch_warnings(record=True) as caught:
        # The result keeps every warning, but a filter on one of our kinds still decides.
        filters = cast(list, warnings.filters)
        chosen = [rule for rule in filters if PricingWarning in getattr(rule[2], "__mro__", ())]
        warnings.simplefilter("always", UserWarning)
        filters[:0] = chosen
        try:
            model = clone(task.model, safe=False)
            if hasattr(model, "random_state"):
                model.random_state = task.seed
            if isinstance(model, NeuralModel) and not isinstance(model, FusedNet):
                import_module("fs_keras.nn")  # or the first network would be charged for it
            start = time.perf_counter()
            _fit(model, train)
            run.seconds = time.perf_counter() - start
            run.predictions = _predict(model, test).set_axis(held_out)
            run.model = model
        except Exception as error:
            run.error = f"{type(error).__name__}: {error}"
    run.warnings = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    return run


def _fit(model: BaseEstimator, train: Portfolio) -> None:
    if getattr(model.fit, "__module__", "").startswith("fs_keras."):
        model.fit(train)
        return
    takes_groups = train.group is not None and has_fit_parameter(model, "groups")
    y, groups = (
        train.y.amount if train.target else train.y,
        {"groups": train.group} if takes_groups else {},
    )
    model.fit(train.X, y, exposure=train.exposure, **groups)


def _is_plain(fit: Priced) -> bool:
    """Whether the model's public methods give all that is scored."""
    return (
        isinstance(fit, Fitted)
        and not fit.roles.controls
        and fit.target is None
        and not fit.current_columns
    )


def _predict(model: BaseEstimator, test: Portfolio) -> pd.DataFrame:
    if isinstance(model, CurrentPremium):
        table = pd.DataFrame({"cost": model.loss_ratio_ * test.premium.to_numpy()})
    elif isinstance(model, PricingModel) and not _is_plain(fit := priced(model)):
        logs, years = fit.logs(test), test.exposure.to_numpy()
        logs = fit.expected_logs(test) if fit.roles.controls else logs
        given = np.maximum(test._claim_counts, 1)
        table = pd.DataFrame(
            {name: fit.pricing.price(name, logs, years, given) for name in fit.measures}
        )
    elif test.target is not None:
        table = pd.DataFrame({test.target: np.ravel(model.predict(test.X, test.exposure))})
    elif "amount" not in test.y or not hasattr(model, "predict_distribution"):
        table = pd.DataFrame({"count": np.ravel(model.predict_count(test.X, test.exposure))})
        if "amount" in test.y and hasattr(model, "predict_severity"):
            table["severity"] = np.ravel(model.predict_severity(test.X))
            table["cost"] = table["count"] * table.severity
    else:
        cost, count = (
            model.predict_distribution(test.X, test.exposure),
            np.maximum(test._claim_counts.round(), 1),
        )
        table = pd.DataFrame({"count": cost.count_family.mean(cost.rate)})
        table = table.assign(severity=cost.severity(count), cost=cost.mean())
    is_positive = (table > 0).all(axis=1) | ~test._is_at_risk
    usable = np.isfinite(table).all(axis=1) & is_positive
    if not usable.all():
        raise ValueError(f"{np.sum(~usable):,} predictions are zero or not finite.")
    return table
