"""Records a release: its interface, a .keras file from each builder, and a pickle of each model.

Run it once, at the release, after tests/saved_models/make.py. Never rewrite a record.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from interface import describe_commands, describe_python

import fs_keras as fsk
from fs_keras import nn

HERE = Path(__file__).parent
LEVELS = [0, 3, 50]
WILSON = {
    f"{part}_{setting}": value
    for part in ("frequency", "severity")
    for setting, value in (("hidden", (3,)), ("activation", "tanh"))
}
BUILDERS = {
    "ann": lambda: nn.build_ann(LEVELS, frequency="negative_binomial", **WILSON),
    "cann": lambda: nn.build_cann(LEVELS, severity="inverse_gaussian", **WILSON),
    "credibility_ann": lambda: nn.build_credibility_ann(LEVELS, hidden=(3,)),
    "fused_net": lambda: nn.build_fused_net([[0, 0.5, 2], 3, 50], hidden=(3,)),
    "hybrid": lambda: nn.build_hybrid(LEVELS, frequency="binomial", trials=9, **WILSON),
    "neurfs": lambda: nn.build_neurfs(LEVELS, hidden=(3,)),
    "shared_trunk": lambda: [nn.build_shared_trunk(LEVELS, hidden=(3,), latent=2)],
    "sparse_two_part": lambda: nn.build_sparse_two_part(
        LEVELS, hidden=(3,), linear=[0], count_effect="network"
    ),
}


def inputs_for(model):
    features = np.array([[0.3, 0, 7], [1.5, 2, 49], [-1, 1, 0]], "float32")
    return [features, *(np.full((3, x.shape[1]), 2, "float32") for x in model.inputs[1:])]


def write_keras_files(folder):
    rng, expected = np.random.default_rng(0), {}
    for build in BUILDERS.values():
        for model in build():
            model.set_weights([rng.uniform(0.1, 0.9, w.shape) for w in model.get_weights()])
            model.save(folder / f"{model.name}.keras")
            expected[f"{model.name}.keras"] = np.asarray(model(inputs_for(model))).tolist()
    return expected


def write_pickles(folder):
    saved = max((HERE.parent / "saved_models").glob("format_*"))
    X, expected = pd.read_csv(saved / "policies.csv"), {}
    book = fsk.datasets.simulate_motor(3000, frequency=0.5)
    features = book.X[X.columns].assign(power=book.X.power.mask(book.X.index % 9 == 0))
    for path in sorted(saved.glob("*.fsk")):
        # Fitted afresh, since a loaded model holds plainer objects than a fitted one.
        model = fsk.load_model(path).fit(features, book.y, book.exposure)
        expected[f"{path.stem}.pickle"] = [*model.predict(X), *model.predict_variance(X)]
        (folder / f"{path.stem}.pickle").write_bytes(pickle.dumps(model))
    formula = fsk.PoissonGammaCredibility(2, 4).fit([1, 0, 3])
    (folder / "formula.pickle").write_bytes(pickle.dumps(formula))
    X.to_csv(folder / "policies.csv", index=False)
    return expected | {"formula.pickle": formula.forecast().iloc[0].tolist()}


def years_of_policies():
    """Return a file's worth of policies with a fixed relativity, nil claims and missing values."""
    book = fsk.datasets.simulate_motor(1200, frequency=0.5)
    rows = book.X[["driver_age", "power", "region", "fuel"]].round().assign(**book.y)
    return rows.assign(
        power=rows.power.mask(rows.index % 9 == 0),
        amount=rows.amount.round(2) * (rows.index % 5 > 0),
        years=book.exposure.round(3).clip(0.01),
        discount=np.where(rows.index % 2, 0.8, 1.0),
    )


def write_workflow(folder):
    """Write what a user keeps of one piece of work: a portfolio, a tariff and its exports."""
    folder.mkdir()
    (rows := years_of_policies()).to_csv(folder / "book.csv", index=False)
    book = fsk.read_portfolio(folder / "book.csv", count="count", amount="amount", exposure="years")
    (folder / "book.csv").unlink()
    tariff = fsk.Tariff(
        teacher=None,
        bands={"driver_age": [30, 60], "power": [90]},
        pairs=[("driver_age", "power")],
        fixed="discount",
        controls={"fuel": "petrol"},
        tail="pareto",
    ).fit(book)
    tariff.save(folder / "tariff.fsk")
    for suffix in ("xlsx", "csv"):
        tariff.export(folder / f"tariff.{suffix}")
    tariff.predict_variance(book.X[:2])  # fills the tail's cache, which a pickle then holds
    kept = {
        "tariff": tariff,
        "portfolio": book.take(slice(40)),
        "encoder": fsk.Encoder().fit(book.X),
        "distribution": tariff.predict_distribution(book.X[:40]),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept))
    expected = {"cost": tariff.predict(rows[:40]), "variance": tariff.predict_variance(rows[:40])}
    pd.DataFrame(expected).to_csv(folder / "expected.csv", index=False)


def write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = HERE / fsk.__version__
    folder.mkdir()
    write_json(folder / "python.json", describe_python())
    write_json(folder / "commands.json", describe_commands())
    write_json(folder / "expected.json", write_keras_files(folder) | write_pickles(folder))
    write_workflow(folder / "workflow")
