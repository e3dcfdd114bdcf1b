"""Writes a small model of each kind in the current format. Never rewrite a released format."""

from pathlib import Path

import pandas as pd
from keras.layers import Dense

import fs_keras as fsk
from fs_keras.models.core._catalogue import MODELS
from fs_keras.models.saving._model_file import FORMAT_VERSION

SMALL = {
    "epochs": 20,
    "hidden": (3,),
    "latent": 2,
    "members": 2,
    "n_estimators": 5,
    "path_length": 4,
    "frequency_hidden": (3,),
    "frequency_activation": "tanh",
    "severity_hidden": (3,),
    "severity_activation": "tanh",
    "random_state": 0,
}
VARIANTS = {
    "negative-binomial": fsk.GLM(frequency="negative_binomial", severity="inverse_gaussian"),
    "binomial": fsk.GLM(frequency="binomial", severity="normal"),
    "count-network": fsk.SparseTwoPart(
        count_effect="network", penalty=0, linear=["power"], embed_above=4
    ),
    "keras": fsk.KerasModel(lambda x: Dense(1)(Dense(3, "gelu")(x))),
    "monotone": fsk.FusedNet(monotone={"power": 1}, controls={"region": "East"}),
    "pareto": fsk.GLM(tail="pareto", limit=1e6),
    "offsets-and-nil-claims": fsk.Tariff(teacher=None, fixed={"severity": "density"}),
    "cost": fsk.GBM(target="cost"),
    "severity": fsk.GLM(target="severity"),
    "map": fsk.GLM(coordinates=("driver_age", "vehicle_age")),
    "zones": fsk.Tariff(teacher=None, coordinates=("driver_age", "vehicle_age"), current="density"),
    "panel": fsk.CredibilityANN(risk="region", period="vehicle_age"),
    "splines": fsk.GLM(splines="auto", interactions=[("power", "region")]),
    "cann-on-trees": fsk.CANN(base=fsk.GBM(n_estimators=5), trainable_base=True),
}

if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    book = fsk.datasets.simulate_motor(3000, frequency=0.5)
    X = book.X[["driver_age", "vehicle_age", "power", "density", "region"]]
    X = X.assign(power=X.power.mask(X.index % 9 == 0))
    expected = {}
    for name, model in ({name: make() for name, make in MODELS.items()} | VARIANTS).items():
        if name == "blend":
            members = [fsk.FusedNet(hidden=(3,), members=2), fsk.GBM(n_estimators=5), "glm"]
            model.set_params(estimators=members)
        if name == "tariff":
            model.set_params(teacher="gbm", cells=40, require_pairs=[("power", "region")])
        model.set_params(
            **{key: value for key, value in SMALL.items() if key in model.get_params()}
        )
        is_nil = (name == "offsets-and-nil-claims") & (X.region == "East") & (X.index % 2 == 0)
        y = book.y.assign(amount=book.y.amount.mask(is_nil, 0))
        model.fit(X, y, book.exposure).save(folder / f"{name}.fsk")
        expected[name] = [*model.predict(X[:5]), *model.predict_variance(X[:5])]
    halves = {"odd": book.y.mul(X.index % 2, axis=0), "even": book.y.mul(1 - X.index % 2, axis=0)}
    perils = fsk.ByPeril({"odd": fsk.GBM(n_estimators=5), "even": fsk.Tariff(teacher=None)})
    perils.set_params(covered={"odd": "density"}, random_state=0).fit(X, halves, book.exposure)
    perils.save(folder / "perils.fsk")
    expected["perils"] = [*perils.predict(X[:5]), *perils.predict_count(X[:5])]
    X[:5].to_csv(folder / "policies.csv", index=False)
    pd.DataFrame(expected).to_csv(folder / "expected.csv", index=False)
