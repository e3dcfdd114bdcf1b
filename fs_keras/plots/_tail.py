"""The largest claims, against what a model expects."""

import numpy as np
from matplotlib.axes import Axes

from fs_keras.models import FrequencySeverityModel
from fs_keras.plots._style import INK, legend, prepare
from fs_keras.portfolio import Portfolio

_POINTS, _MOST_POLICIES = 80, 1000


def tail(model: FrequencySeverityModel, portfolio: Portfolio, ax: Axes | None = None) -> Axes:
    """Draw the share of claims above each amount, on log scales, beside the model's.

    The claims are the portfolio's single ones, or else those of its policies with one claim.
    """
    count = portfolio.y["count"].to_numpy()
    if "amount" not in portfolio.y:
        raise ValueError("The portfolio has no amounts, so it has no tail.")
    if portfolio.claims is None:
        rows, sizes = np.flatnonzero(count == 1), portfolio.y.amount.to_numpy()[count == 1]
    else:
        rows, sizes = portfolio.claims.policy.to_numpy(), portfolio.claims.amount.to_numpy()
    if not np.any(sizes > 0):
        raise ValueError("The portfolio has no single claim that cost money.")
    rows = rows[:: len(rows) // _MOST_POLICIES + 1]
    cost = model.predict_distribution(portfolio.X.iloc[rows], portfolio.exposure.iloc[rows])
    largest = np.sort(sizes[sizes > 0])[::-1]
    ranks = np.unique(np.geomspace(1, len(largest), 2 * _POINTS).astype(int))
    amounts = np.geomspace(np.quantile(largest, 0.1), 2 * largest[0], _POINTS)
    paid = 1 - np.asarray(cost.nil_share)
    below = cost.severity_family.cdf(amounts[:, None], cost.severity(count[rows]) / paid)
    above = np.mean(paid * (1 - below), axis=1)
    ax = prepare(ax, "Size of one claim (currency)", "Share of claims above it")
    ax.plot(largest[ranks - 1], (ranks - 0.5) / len(sizes), ".", color=INK, label="claims")
    ax.plot(
        amounts,
        np.maximum(above, 1e-15),
        color="#2b6cb0",
        label=type(cost.severity_family).__name__,
    )
    ax.set(xscale="log", yscale="log", xlim=amounts[[0, -1]], ylim=(0.05 / len(sizes), 1.5))
    return legend(ax)
