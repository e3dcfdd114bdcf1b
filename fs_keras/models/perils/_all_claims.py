"""The model of all claims, which each peril's starts from."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from fs_keras._common import Array, generator
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._pipeline import Shared, around, families_of, fit_maps, training_data
from fs_keras.models.fitting._relative_claims import CAPPED_SHARE
from fs_keras.models.fitting._rows import Prior
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.models.pricing._roles import by_component
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import column_names


def fit_all_claims(estimator: FrequencySeverityModel, book: Portfolio, keeps_fixed: bool) -> Shared:
    """Fit the relativities that the perils have in common, net of the mix of perils and covers.

    Each claim counts in units of its own peril's mean, and the largest are capped, since only the
    relativities are used and not the level. Fixed relativities count only if every peril has them.
    """
    book = book.take(book._is_at_risk)
    y, cap, target = book.y.copy(), None, estimator.target or book.target
    perils = {name: y for name, y in (book.perils or {}).items() if y.iloc[:, -1].any()}
    if "amount" in y:
        y["amount"] = sum(p.amount / p.amount.sum() * _claims(p).sum() for p in perils.values())
        cap = float(
            np.quantile(y.amount[y.amount > 0] / _claims(y)[y.amount > 0], 1 - CAPPED_SHARE)
        )
    model = clone(estimator).set_params(
        dependent=False, trials=None, tail=None, limit=None, large_loss=cap
    )
    X = book.X.drop(columns=book._cover_flags)
    if not keeps_fixed:
        X = X.assign(
            **dict.fromkeys(column_names([*by_component(model.fixed).values()], list(X)), 1.0)
        )
    inputs = replace(FitInputs.of(book, None, None, None, target), X=X, y=y, claims=None)
    data = training_data(model, inputs)[0]

    years = book.exposure.to_numpy()
    rates = [
        _claims(p).sum() / (years @ book._holds(n)) * book._holds(n) for n, p in perils.items()
    ]
    covers = np.log(np.maximum(sum(rates) / np.mean(sum(rates)), 1e-3))
    rows = {
        n: r if r.is_severity else replace(r, offset=r.offset + covers)
        for n, r in data.rows.items()
    }
    families, data = families_of(model, data), replace(data, rows=rows)
    maps = fit_maps(model, data, families, {})
    rows = around(rows, maps)
    if data.roles.postcode is not None:
        rows = {name: part.around(np.zeros(len(part)), 1) for name, part in rows.items()}
    parts = model._fit_components(rows, families, generator(model.random_state))
    priors = {name: Prior(parts[name], rows[name]) for name in rows}
    return Shared(data.policies.features, priors, families.power, maps)


def _claims(y: pd.DataFrame) -> Array:
    return y["count"].to_numpy() if "count" in y else y.amount.to_numpy() > 0
