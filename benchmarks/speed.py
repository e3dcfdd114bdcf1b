"""Speed, as ratios from one run. Run it while the machine does nothing else."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shap
from peers import LightGBM
from study import Study

import fs_keras as fsk
from fs_keras import nn
from fs_keras._threads import in_threads
from fs_keras.files.writing._table_writer import write_table

study = Study("speed", peer="the Python of an environment with insurance-frequency-severity 0.2.9")
ROWS = study.size(300_000, 10_000)
MODELS = ["GBM", "FusedNet", "Blend", "Tariff", "GLM", "NeurFS", "CANN"]
SMALL_BOOKS = [("ausprivauto", 1500), ("meps2004", 2000), ("bemtpl97", 3000), ("fremtpl2", 5000)]
ARROW_SCRIPT = """
import fs_keras as fsk
from pyarrow import array, csv
table, model = csv.read_csv("large.csv"), fsk.load_model("GLM.fsk")
X = table.to_pandas()
cost = model.predict_distribution(X, X.Exposure)
for name, values in {"count": cost.rate, "severity": cost.severity(), "cost": cost.mean()}.items():
    table = table.append_column(name, array(values))
csv.write_csv(table, "prices.csv")
"""


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the median time of several calls, after one that may compile."""
    return float(np.median([timed(work)[1] for _ in range(repeats + 1)][1:]))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return a call's result and its time."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


@cache
def portfolio() -> tuple[fsk.Portfolio, fsk.Portfolio]:
    """Return freMTPL2's standard split, or a small simulated stand-in."""
    return (
        fsk.datasets.simulate_motor(ROWS) if study.quick else fsk.datasets.load_fremtpl2()
    ).split()


def random_batch(model: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Return inputs and a target of the right shapes."""
    rng = np.random.default_rng(0)
    count = rng.poisson(0.1, ROWS).astype("float32")
    features = rng.normal(size=(ROWS, model.inputs[0].shape[1])).astype("float32")
    others = [np.ones((ROWS, tensor.shape[1]), "float32") for tensor in model.inputs[1:]]
    return [features, *others], np.column_stack(
        [count, count]
    ) if model.name == "shared_trunk" else count


def epoch_seconds(models: list[Any], batch: int) -> float:
    """Time an epoch of the compiled loop over every row, its set-up included, for each model."""
    x, y = random_batch(models[0])
    train = partial(nn.train, x=x, y=y, epochs=3, batch_size=batch)
    return seconds(lambda: in_threads(train, models), 2) / 3 / len(models)


@study.step
def training_loop() -> pd.DataFrame:
    """Time one network under Model.fit and under the compiled loop."""
    times = {}
    for label, steps in (("`Model.fit`", 1), ("`Model.fit`, `steps_per_execution=64`", 64)):
        model, _ = nn.build_neurfs(46, seed=0)
        model.compile("adam", model.loss, steps_per_execution=steps)
        x, y = random_batch(model)
        times[label] = seconds(partial(model.fit, x, y, batch_size=256, verbose=0), 2)
    times["`fs_keras.nn.train`"] = epoch_seconds([nn.build_neurfs(46, seed=0)[0]], 256)
    epoch = pd.Series(times)
    ratio = (epoch.iloc[0] / epoch).map("{:.1f} ×".format)
    return pd.DataFrame({"Seconds an epoch": epoch.round(2), "Speed against `fit`": ratio})


@study.step
def arithmetic() -> pd.DataFrame:
    """Compare each network's matrix arithmetic with a large float32 product."""
    matrix, rows = np.ones((3072, 3072), "float32"), {}
    peak = 2 * 3072**3 / seconds(lambda: matrix @ matrix)
    builders = {
        "NeurFS, 2 × 100": lambda: nn.build_neurfs(46, hidden=(100, 100))[0],
        "NeurFS, 2 × 50": lambda: nn.build_neurfs(46)[0],
        "ANN": lambda: nn.build_ann(46)[0],
        "CANN": lambda: nn.build_cann(46)[0],
        "SharedTrunk": lambda: nn.build_shared_trunk(46),
        "SparseTwoPart": lambda: nn.build_sparse_two_part(46)[0],
        "FusedNet, 200 knots": lambda: nn.build_fused_net([np.linspace(-2, 2, 25)] * 8)[0],
    }
    for name, build in list(builders.items())[: study.size(None, 1)]:
        models = [build() for _ in range(2)]
        kernels = [w for w in models[0].trainable_weights if w.ndim == 2]
        first, *later = (w.shape[0] * w.shape[1] for w in kernels)
        # Two operations a weight, forward and twice backward. No gradient goes to the inputs, and
        # the ramp layer multiplies by one row for each knot, which is half of its kernel.
        operations = (2 if "Fused" in name else 4) * first + 6 * sum(later)
        rates = [ROWS / epoch_seconds(chosen, 1024) for chosen in (models[:1], models)]
        rows[name] = (f"{rates[0]:,.0f}", *(f"{rate * operations / peak:.0%}" for rate in rates))
    columns = ["Rows a second", f"Share of {peak / 1e9:.0f} GFLOP/s", "Share with two members"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


@study.step
def frequency_fit() -> pd.DataFrame:
    """Time whole fits, with their search, in turn. Give the medians."""
    train = portfolio()[0]

    def first_fit(model: Any) -> float:
        return timed(
            partial(model(random_state=0).fit, train.X, train.y[["count"]], train.exposure)
        )[1]

    rounds = [
        {
            model.__name__: first_fit(model)
            for model in (LightGBM, fsk.FusedNet, fsk.Tariff, fsk.Blend)
        }
        for _ in range(study.size(3, 1))
    ]
    fit = pd.DataFrame(rounds).median()
    ratios = {f"Against {n}": (fit / fit[n]).map("{:.2f} ×".format) for n in fit.index[:2]}
    return pd.DataFrame({"Seconds": fit.round(1), **ratios})


@study.step
def small_books() -> pd.DataFrame:
    """Take the CPU time of new small books, in a process that has fitted another."""
    models, rows = (fsk.FusedNet, fsk.GBM, fsk.Blend), {}
    for model in models:
        model(random_state=0).fit(fsk.datasets.simulate_motor(1000))
    for name, size in SMALL_BOOKS[: study.size(None, 1)]:
        book = (
            fsk.datasets.simulate_motor(size)
            if study.quick
            else getattr(fsk.datasets, f"load_{name}")()
        )
        book, times = book.take(np.random.default_rng(0).permutation(len(book))[:size]), []
        for model in models:
            start = time.process_time()
            model(random_state=0).fit(book)
            times.append(time.process_time() - start)
        ratios = f"{times[0] / times[1]:.1f} ×", f"{times[2] / times[0]:.1f} ×"
        rows[f"{size:,} rows of {name}"] = (*(f"{t:.2f}" for t in times), *ratios)
    columns = ["FusedNet", "GBM", "Blend", "FusedNet / GBM", "Blend / FusedNet"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


@study.step
def new_process() -> pd.DataFrame:
    """Time whole processes that import the package and fit 3,000 policies."""

    def process(model: str, **variables: str) -> float:
        code = f"import fs_keras as f; f.{model}().fit(f.datasets.simulate_motor(3000))"
        run = partial(subprocess.run, [sys.executable, "-c", code], check=True, capture_output=True)
        return round(timed(partial(run, env=os.environ | variables))[1], 1)

    with tempfile.TemporaryDirectory() as empty:
        times = {
            "FusedNet, the first time after installing": process("FusedNet", NUMBA_CACHE_DIR=empty),
            "FusedNet, afterwards": process("FusedNet", NUMBA_CACHE_DIR=empty),
        }
    times |= {"GBM": process("GBM"), "NeurFS, which starts TensorFlow": process("NeurFS")}
    return pd.DataFrame({"Seconds": times})


@study.step
def everyday() -> pd.DataFrame:
    """Time small fits, and `fs-keras predict` as a whole process, each against its yardstick."""
    train, rows = portfolio()[0], {}
    small = train.take(np.random.default_rng(0).permutation(len(train))[: study.size(20_000, 3000)])
    rows["FusedNet on 20,000 policies, both parts, against the GBM"] = [
        seconds(partial(model(random_state=0).fit, small), 1) for model in (fsk.FusedNet, fsk.GBM)
    ]
    with tempfile.TemporaryDirectory() as folder:

        def process(*words: str) -> float:
            run = partial(subprocess.run, [sys.executable, *words], cwd=folder, check=True)
            return min(timed(run)[1] for _ in range(2))

        def predict(model: str, data: str) -> float:
            return process("-m", "fs_keras", "predict", model, data, "--out", "prices.csv")

        table = train.X.assign(Exposure=train.exposure)
        table = table.iloc[np.arange(study.size(2_000_000, 1000)) % len(table)]
        write_table([table], f"{folder}/large.csv")
        write_table([table[:50]], f"{folder}/small.csv")
        for name in ("GLM", "NeurFS"):
            fitted(name).save(f"{folder}/{name}.fsk")
        rows["`predict` of 2 million CSV rows, against a bare Arrow script"] = [
            predict("GLM.fsk", "large.csv"),
            process("-c", ARROW_SCRIPT),
        ]
        rows["`predict` of 50 rows with NeurFS, against a GLM"] = [
            predict(f"{name}.fsk", "small.csv") for name in ("NeurFS", "GLM")
        ]
    times = pd.DataFrame(rows, ["Seconds", "Yardstick"]).T
    return times.round(1).assign(Ratio=(times.Seconds / times.Yardstick).map("{:.1f} ×".format))


@study.step
def fitted(name: str) -> Any:
    """Fit a model of both parts with its defaults."""
    train = portfolio()[0]
    return getattr(fsk, name)(random_state=0).fit(train.X, train.y, train.exposure)


@study.step
def prediction() -> pd.DataFrame:
    """Time prices from a DataFrame: a large one, and small ones of sizes not seen before."""
    X, rows = portfolio()[0].X, {}
    for name in MODELS[: study.size(None, 2)]:
        model = fitted(name)
        rate = len(X) / seconds(partial(model.predict, X))
        slowest = max(timed(partial(model.predict, X[:size]))[1] for size in range(1, 400, 37))
        rows[name] = (f"{rate:,.0f}", f"{1000 * slowest:.0f} ms")
    return pd.DataFrame.from_dict(
        rows, "index", columns=["Rows a second", "Slowest of 11 new small sizes"]
    )


@study.step
def explanation(name: str) -> tuple[str, ...]:
    """Time the same exact values from KernelExplainer and from `explain`."""
    (train, test), model = portfolio(), fitted(name)
    X, background = (
        test.X.sample(study.size(100, 5), random_state=0),
        train.X.sample(100, random_state=0),
    )
    factors = {n: column.dtype for n, column in X.select_dtypes("category").items()}

    def as_numbers(frame: pd.DataFrame) -> np.ndarray:
        return frame.assign(**{n: frame[n].cat.codes for n in factors}).to_numpy(float)

    def log_price(numbers: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(numbers, columns=X.columns)
        levels = {
            n: pd.Categorical.from_codes(frame[n].astype(int), dtype=t) for n, t in factors.items()
        }
        return np.log(model.predict(frame.assign(**levels).astype(X.dtypes)))

    kernel = shap.KernelExplainer(log_price, as_numbers(background))
    theirs, slow = timed(lambda: kernel.shap_values(as_numbers(X), l1_reg=False, silent=True))
    ours = partial(fsk.explain, model, X, "cost", background)
    fast, difference = seconds(ours, 2), np.abs(ours().values - theirs).max()
    return f"{slow:.1f}", f"{fast:.2f}", f"{slow / fast:.1f} ×", f"{difference:.0e}"


@study.step
def shared_trunk(epochs: int) -> pd.DataFrame:
    """Train both libraries' default trunk for the same epochs, on the same matrix, at batch 512."""
    train, test = portfolio()
    numbers = pd.get_dummies(pd.concat([train.X, test.X])).astype("float32")
    numbers["Density"] = np.log(numbers.Density)
    X, test_X = np.split(
        ((numbers - numbers.mean()) / numbers.std()).to_numpy("float32"), [len(train)]
    )
    count, severity = train.y["count"].to_numpy(), (train.y.amount / train.y["count"]).fillna(0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.npz")
        np.savez(file, X=X, test_X=test_X, count=count, severity=severity, exposure=train.exposure)
        command = [study.options.peer, Path(__file__).with_name("peer_trunk.py"), file, str(epochs)]
        peer = json.loads(
            subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1]
        )

    results = {"insurance-frequency-severity 0.2.9": (peer["epoch"], np.array(peer["rate"]))}
    theirs = {"learning_rate": 1e-3, "weight_decay": 0, "balance_losses": True, "subsample": False}
    for label, settings in (("SharedTrunk, its settings", theirs), ("SharedTrunk, ours", {})):
        model = fsk.SharedTrunk(batch_size=512, random_state=0, **settings)
        model.set_params(epochs=1).fit(X, train.y, train.exposure)  # compiles
        short, long = (
            timed(partial(model.set_params(epochs=n).fit, X, train.y, train.exposure))[1]
            for n in (0, epochs)
        )
        results[label] = ((long - short) / epochs, model.predict_count(test_X))
    rows = {
        name: (
            f"{epoch:.2f}",
            f"{peer['epoch'] / epoch:.1f} ×",
            f"{100 * fsk.metrics.poisson_deviance(test.y['count'], rate * test.exposure):.3f}",
        )
        for name, (epoch, rate) in results.items()
    }
    columns = ["Seconds an epoch", "Speed", f"Test deviance × 100 after {epochs} epochs"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


@study.step
def whole_command() -> tuple[str, str]:
    """Run `fs-keras compare fremtpl2`, and return its leaderboard, and its time and memory."""
    command = [
        sys.executable,
        "-m",
        "fs_keras",
        "compare",
        "fremtpl2",
        "--out",
        study.folder / "report",
    ]
    done, took = timed(partial(subprocess.run, command, capture_output=True, text=True, check=True))
    # This is the largest child process, and Linux reports kilobytes.
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    cost = f"All models and the report take {took / 60:.1f} minutes and {peak:.1f} GB."
    return f"```text\n{done.stdout}```", cost


def explanations() -> pd.DataFrame:
    """Time each model's Shapley values."""
    names = MODELS[: study.size(None, 1)]
    headings = ["KernelExplainer (s)", "`explain` (s)", "Speed", "Largest difference"]
    return pd.DataFrame(map(explanation, names), names, headings)


if __name__ == "__main__":
    tables = {
        "fit": (frequency_fit, "Model"),
        "small": (small_books, "CPU seconds"),
        "start": (new_process, "Fit"),
        "everyday": (everyday, "Job"),
        "loop": (training_loop, "Loop"),
        "arithmetic": (arithmetic, "Network"),
        "prediction": (prediction, "Model"),
        "explain": (explanations, "Model"),
    }
    for key, (measure, heading) in tables.items():
        if study.wants(key) and not (study.quick and key == "start"):
            study.table(key, measure(), heading)
    if not study.quick and study.wants("leaderboard"):
        for key, text in zip(("leaderboard", "command"), whole_command(), strict=True):
            study.text(key, text)
    if study.options.peer:
        study.table("trunk", shared_trunk(6), "Library")
    study.finish("trunk")
