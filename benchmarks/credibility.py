"""Reproduces Sakthivel and Rajitha: credibility against a network. Adds a real panel."""

import numpy as np
import pandas as pd
from study import Study, finding, spread, verdict

import fs_keras as fsk
from fs_keras import nn

study = Study("credibility")
COUNTS = fsk.datasets.load_annual_claims()
FORMULA = (
    fsk.PoissonGammaCredibility(8400, 0.4).rolling_forecast(COUNTS).set_axis(range(2006, 2013))
)
PAPER = pd.DataFrame(
    {
        "Paper's formula": [21000, 23824, 23550, 22330, 21495, 21060, 20991],
        "Paper's network": [22954, 21397, 21089, 22362, 21019, 23675, 20592],
    },
    FORMULA.index,
)
SEEDS = range(study.size(10, 1))


@study.step
def network(seed: int, sees_own_year: bool) -> pd.Series:
    """Map (count, credibility factor) to the Bayesian estimate, trained on 100 interpolated points.

    The paper's network is given the count of the year that it predicts, and trains on every year.
    The honest one is given last year's count, and for each year trains only on earlier ones.
    """
    count = (
        COUNTS.reindex(FORMULA.index) if sees_own_year else COUNTS.reindex(FORMULA.index).shift()
    )
    table = pd.DataFrame(
        {"count": count, "factor": FORMULA.credibility, "estimate": FORMULA["count"]}
    ).dropna()

    def fit_and_predict(known: pd.DataFrame, asked: pd.DataFrame) -> pd.Series:
        years = np.linspace(known.index[0], known.index[-1], 100)
        points = np.tile(
            np.column_stack([np.interp(years, known.index, known[c]) for c in known]), (100, 1)
        )
        model = nn.build_credibility_forecast(mean_count=21_000, count_spread=5000, seed=seed)
        nn.train(model, points[:, :2], points[:, 2], epochs=20, batch_size=100, random_state=seed)
        return pd.Series(np.asarray(model(asked.to_numpy()[:, :2]), float)[:, 0], asked.index)

    if sees_own_year:
        return fit_and_predict(table, table)
    return pd.concat(
        [fit_and_predict(table.loc[: year - 1], table.loc[[year]]) for year in table.index[1:]]
    )


def standardised_mse(forecast: pd.Series) -> float:
    """Return Table 2's error: counts and forecasts are each standardised over 2006 to 2011."""
    pair = pd.concat([COUNTS, forecast], axis=1).dropna()
    actual, expected = ((pair - pair.mean()) / pair.std()).to_numpy().T
    return float(np.mean((actual - expected) ** 2))


def rmse(forecast: pd.Series) -> float:
    """Return the error in claims over 2008 to 2011, which every method forecasts."""
    return fsk.metrics.rmse(COUNTS.loc[2008:2011], forecast.loc[2008:2011])


@study.step
def property_fund() -> pd.DataFrame:
    """Forecast 2010 from 2006 to 2009."""
    train, test = fsk.datasets.load_lgpif().split()
    formula = fsk.PoissonGammaCredibility().fit(train.y["count"], risk=train.X.PolicyNum)
    forecasts = {
        "Constant": [fsk.Constant().fit(train.X, train.y).predict_count(test.X)],
        "PoissonGammaCredibility": [formula.forecast(test.X.PolicyNum)["count"]],
        "CredibilityANN": [
            fsk.CredibilityANN(risk="PolicyNum", period="Year", random_state=seed)
            .fit(train.X, train.y["count"])
            .predict(test.X)
            for seed in SEEDS
        ],
    }
    deviances = {
        n: spread(fsk.metrics.poisson_deviance(test.y["count"], f) for f in forecast)
        for n, forecast in forecasts.items()
    }
    return pd.DataFrame({"Mean Poisson deviance": deviances})


if __name__ == "__main__":
    published, honest = (
        pd.concat([network(seed, sees) for seed in SEEDS], axis=1) for sees in (True, False)
    )
    ours = {
        "Claims": COUNTS.map("{:,}".format),
        "Factor": FORMULA.credibility.round(5),
        "Formula": FORMULA["count"].map("{:,.0f}".format),
        "Network, as published": published.apply(spread, axis=1, digits=0),
        "Network, earlier years only": honest.apply(spread, axis=1, digits=0),
    }
    study.table("table1", pd.DataFrame(ours).join(PAPER.map("{:,}".format)).rename_axis("Year"))
    with study.figure("forecasts") as (ax,):
        ax.plot(COUNTS, "kD", label="actual")
        for label, values in {
            "formula": FORMULA["count"],
            "network, as published": published.mean(axis=1),
            "network, earlier years only": honest.mean(axis=1),
        }.items():
            ax.plot(values, ".-", label=label)
        ax.set(xlabel="Year", ylabel="Claims")
        ax.legend(frameon=False, fontsize="small")
    if study.has_data:
        study.table("fund", property_fund(), "Model")
    formula, recomputed = (
        standardised_mse(FORMULA["count"]),
        standardised_mse(PAPER["Paper's network"]),
    )
    networks, errors, classical = (
        published.apply(standardised_mse),
        honest.apply(rmse),
        rmse(FORMULA["count"]),
    )
    worst = (FORMULA["count"].round() - PAPER["Paper's formula"]).abs().max()
    study.verdicts(
        [
            (
                "Largest difference in the seven Bayesian forecasts",
                "0",
                f"{worst:.0f}",
                verdict(worst, 0, 0),
            ),
            finding("The network's MSE less the formula's", 1.195 - 1.911, networks - formula, 0),
        ]
    )
    study.our_tests(
        {
            "Table 2's 1.911 and 1.195, from Table 1": f"{formula:.3f}, {recomputed:.3f}",
            "RMSE of the network, from earlier years only": spread(errors, 0),
            "RMSE of the formula": f"{classical:,.0f}",
        }
    )
    study.finish()
