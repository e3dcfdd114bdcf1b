"""Wilson's GLM, ANN and hybrid as the authors' R scripts set them up.

The scripts are at github.com/AlintaAnnWilson/Loss-Cost-Models.
"""

import numpy as np
import pandas as pd

import fs_keras as fsk
from fs_keras import nn

import keras  # isort: skip  (after fs_keras.nn, which quiets its start)

LAYERS = {
    "frequency": {64: "tanh", 80: "sigmoid", 88: "relu"},
    "severity": {256: "sigmoid", 32: "tanh", 72: "tanh", 88: "tanh"},
}
LOSSES = {"frequency": keras.losses.MeanSquaredError, "severity": keras.losses.MeanAbsoluteError}


def as_scripted(
    name: str, train: fsk.Portfolio, test: fsk.Portfolio, logs_density: bool, epochs: int, seed: int
) -> np.ndarray:
    """Return the test rows' expected cost."""
    keras.utils.set_random_seed(seed)
    if logs_density:
        train, test = (
            fsk.Portfolio(b.X.assign(Density=np.log(b.X.Density)), b.y, b.exposure)
            for b in (train, test)
        )
    X, count, size = pd.concat([train.X, test.X]), train.y["count"].to_numpy(), len(train)
    x = np.column_stack([as_number(X[column]) for column in X])
    targets = {"frequency": count, "severity": train.y.amount.to_numpy() / count}
    bases = {} if name.startswith("ANN") else glm_predictions(train, test)
    if name.startswith("GLM"):
        return (bases["frequency"] * bases["severity"])[size:]
    fitted, cost = slice(int(0.8 * size)), np.ones(len(test))  # the scripts set a fifth aside
    for part, target in targets.items():
        inputs = [x, bases[part][:, None]] if bases else [x]
        model = network(part, [values.shape[1] for values in inputs])
        rows = [values[fitted] for values in inputs]
        nn.train(model, rows, target[fitted], epochs=epochs, batch_size=32, random_state=seed)
        new = [values[size:] for values in inputs]
        cost *= np.asarray(model(new if bases else new[0]))[:, 0]
    return cost


def as_number(column: pd.Series) -> np.ndarray:
    """Return a factor as 1, 2, 3 and so on, and a number between 0 and 1."""
    if not pd.api.types.is_numeric_dtype(column):
        return pd.factorize(column.astype(str), sort=True)[0] + 1.0
    return ((column - column.min()) / np.ptp(column)).to_numpy()


def glm_predictions(train: fsk.Portfolio, test: fsk.Portfolio) -> dict[str, np.ndarray]:
    """Return the hybrid's further inputs, in claims and in money, for both sets of rows."""
    both = [book.X.assign(claims=book.y["count"]) for book in (train, test)]
    counts = fsk.GLM(frequency="negative_binomial", balance=False)
    counts.fit(train.X, train.y["count"], train.exposure)
    # Each row is one claim, whose offset is the log of its policy's count, in the test rows too.
    single = np.column_stack([np.ones(len(train)), train.y.amount / train.y["count"]])
    sizes = fsk.GLM(fixed={"severity": "claims"}, balance=False).fit(both[0], single)
    return {
        "frequency": np.concatenate([counts.predict(b.X, b.exposure) for b in (train, test)]),
        "severity": sizes.predict_severity(pd.concat(both)),
    }


def network(part: str, widths: list[int]) -> keras.Model:
    """Return a part's layers under a linear output, which also reads any further input."""
    hidden, *further = inputs = [keras.Input((width,)) for width in widths]
    for units, activation in LAYERS[part].items():
        hidden = keras.layers.Dense(units, activation)(hidden)
    joined = keras.layers.Concatenate()([hidden, *further]) if further else hidden
    model = keras.Model(inputs if further else inputs[0], keras.layers.Dense(1)(joined))
    model.compile(keras.optimizers.Adam(0.01), LOSSES[part]())
    return model
