"""What a fitted model is, as plain text."""

import numpy as np
import pandas as pd

from fs_keras._common import counted
from fs_keras.models import GLM, ByPeril, FrequencySeverityModel, FusedNet, Tariff
from fs_keras.models.core._base import fitted, how_to_tabulate
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.core._pricing_model import priced
from fs_keras.portfolio._bands import distinct_labels
from fs_keras.portfolio._schema import Factor

_POINTS = 9


def model_text(model: FrequencySeverityModel | ByPeril) -> str:
    """Return a model's tables, its coefficients, or else its relativities."""
    if isinstance(model, ByPeril):
        covers = priced(model).covers
        return "\n\n".join(
            f"=== {peril}: "
            + (f"{covers[peril]} says who is covered" if peril in covers else "everyone is covered")
            + f" ===\n\n{model_text(estimator)}"
            for peril, estimator in model.estimators_.items()
        )
    fit, blocks = fitted(model), [repr(model)]
    for part in fit.components:
        if isinstance(model, Tariff):
            rate, cells = model.base_rates_[part], counted(model.n_cells_[part], "cell")
            blocks.append(
                f"{part.upper()}: the base rate is {rate:.6g}, and the tables have {cells}."
            )
            blocks += map(_text, model.tables_[part].values())
        elif isinstance(model, GLM):
            blocks += [
                f"{part.upper()}: coefficients on the log scale",
                _text(model.coefficients_.loc[part]),
            ]
        elif isinstance(model, FusedNet):
            blocks.append(f"{part.upper()}: relativities, averaged over the other rating factors")
            blocks += [_text(model.relativities(n, part)) for n in model.selected_features_[part]]
        else:
            blocks += [f"{part.upper()}: relativities, with the other factors at typical values"]
            blocks += [_text(_around_typical(fit, part, j)) for j in range(len(fit.features))]
    if not isinstance(model, Tariff | GLM):
        blocks.append(
            f"The price is not exactly the product of these relativities. {how_to_tabulate(model)}"
        )
    return "\n\n".join(blocks)


def _around_typical(fit: Fitted, part: str, column: int) -> pd.DataFrame:
    """Vary one feature of the policy that has every median and every commonest level."""
    typical = [
        f.median if not isinstance(f, Factor) else 0 if shares is None else shares.argmax()
        for f, shares in zip(fit.features, next(iter(fit.components.values())).shares, strict=True)
    ]
    feature = fit.features[column]
    if isinstance(feature, Factor):
        values, labels = np.arange(len(feature.levels), dtype=float), feature.levels
    else:
        marks = feature.low, feature.median, feature.high
        values = np.unique(np.interp(np.linspace(0, 2, _POINTS), [0, 1, 2], marks))
        labels = distinct_labels(values)
    codes = np.tile(np.array(typical, float), (len(values) + 1, 1))
    codes[1:, column] = values
    log = fit.components[part].log_mean(codes).reshape(len(codes), -1)[:, 0]
    index = pd.Index(labels, name=feature.name)
    return pd.DataFrame({"relativity": np.exp(log[1:] - log[0])}, index)


def _text(table: pd.DataFrame) -> str:
    whole = {name: "{:,.0f}".format for name in ("exposure", "claims") if name in table}
    shown = table.rename(columns={"actual_over_expected": "A/E"})
    return shown.to_string(
        formatters=whole, float_format="{:.4f}".format, na_rep="", max_colwidth=60
    )
