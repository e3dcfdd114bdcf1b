"""For each form of export, the engines that can run it."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.export import _workbook_layout as layout
from fs_keras.export._read_tariff import WORKBOOK_SUFFIXES
from fs_keras.export.verification._databases import DATABASES, NotInstalled
from fs_keras.export.verification._probes import in_tables, unseen_number
from fs_keras.files.tables._table_file import TableFile
from fs_keras.models.core._fitted import Priced
from fs_keras.portfolio._perils import holds_cover
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._spellings import number_in
from fs_keras.portfolio._values import MISSING_LEVEL, as_decimals, level_labels

# An engine takes the user's rows and the probes. For each it yields the prices of one year, with a
# column for each measure, and the index of the rows that it ran.
Frames = list[pd.DataFrame]
Prices = Iterator[pd.DataFrame]
Engine = Callable[[Frames], Prices]
# A network is run on part of a year, so that its use of the exposure is checked too.
NETWORK_YEARS = 0.75
_CALCULATOR_ROWS, _ROWS_PER_CALL = (30, 120), 8192
_ONNX_TYPES = {"tensor(float)": "float32", "tensor(double)": "float64", "tensor(int64)": "int64"}


@dataclass(frozen=True)
class Exported:
    """A file, and the model that it should agree with. `tables` is the file read as a tariff."""

    path: Path
    fit: Priced
    tables: Priced | None

    @property
    def is_network(self) -> bool:
        return self.tables is None and self.path.suffix.lower() != ".sql"

    def guarded(self, fit: Priced) -> list[Feature]:
        """The features for which the file must give no price where the model refuses one."""
        if self.tables is not None:
            return []  # its setting `unknown` is compared
        return fit.features if self.is_network else in_tables(fit)

    def engines(self) -> dict[str, Engine]:
        match self.path.suffix.lower():
            case ".sql":
                query = self.path.read_bytes().decode("utf-8-sig")
                stated = re.search(r"Dialect: ([a-z, ]+)\.", query)
                names = [name for name in DATABASES if not stated or name.lower() in stated[1]]
                return {name: partial(self._in_database, name, query) for name in names}
            case ".keras":
                return {"Keras model(...)": self._by_call, "Keras predict": self._by_predict}
            case ".onnx":
                return {"ONNX Runtime": self._in_onnx}
            case suffix if self.tables is not None:
                sheet = (
                    {"LibreOffice": self._in_calculator} if suffix == WORKBOOK_SUFFIXES[0] else {}
                )
                return {"read_tariff": self._as_tables, **sheet}
        if (self.path / "saved_model.pb").is_file():
            return {"TensorFlow": self._as_saved_model}
        raise ValueError(
            f"'{self.path}' is not an export. The forms are .xlsx, .csv, .sql, .keras, .onnx and "
            "a SavedModel folder."
        )

    def _as_tables(self, frames: Frames) -> Prices:
        tables = cast(Priced, self.tables).lenient()
        return (tables.prices(frame, 1.0) for frame in frames)

    def _in_database(self, name: str, query: str, frames: Frames) -> Prices:
        query = re.sub(r'FROM ("[^"]*"\.?)+ AS policies', "FROM policies", query.rstrip("; \r\n"))
        prices = ", ".join(f"expected_{measure}" for measure in self.fit.measures)
        query = f'SELECT {prices} FROM (\n{query}\n) AS checked ORDER BY "(row)"'
        with DATABASES[name]() as run:
            for frame in frames:
                rows = run(query, frame.assign(**{"(row)": frame.index}))
                yield pd.DataFrame(rows, frame.index, self.fit.measures, float)

    def _in_calculator(self, frames: Frames) -> Prices:
        """Recalculate a copy of the calculator for each of a sample of the rows."""
        if (program := shutil.which("soffice") or shutil.which("libreoffice")) is None:
            raise NotInstalled("Install it, so that `soffice` is on the PATH.")
        import openpyxl

        book, samples = openpyxl.load_workbook(self.path), []
        for frame, most in zip(frames, _CALCULATOR_ROWS, strict=True):
            most = max(most // len(self.fit.members), 10)  # each copy holds every peril's tables
            sample = frame.sample(min(most, len(frame)), random_state=0).sort_index()
            typed, names = {name: self._as_typed(sample[name]) for name in sample}, {}
            for position, row in enumerate(sample.index):
                sheet = book.copy_worksheet(book[layout.CALCULATOR_SHEET])
                names[row] = sheet.title = f"Policy {len(book.worksheets)}"
                for label, cell in sheet.iter_rows(min_row=layout.INPUT_ROW + 2, max_col=2):
                    if label.value in typed:
                        cell.value = value = typed[label.value][position]
                        cell.data_type = "s" if isinstance(value, str) else "n"
            samples.append(names)
        with tempfile.TemporaryDirectory() as folder:
            book.save(copy := Path(folder, "policies.xlsx"))
            profile = f"-env:UserInstallation={Path(folder, 'profile').as_uri()}"
            options = ["--headless", "--convert-to", "xlsx", "--outdir", "out", copy.name]
            subprocess.run(
                [program, profile, *options], capture_output=True, check=True, cwd=folder
            )
            sheets = TableFile(Path(folder, "out", copy.name), []).sheets()
        for names in samples:
            results = slice(3, 3 + len(self.fit.measures))
            rows = [[row[1] for row in sheets[name][results]] for name in names.values()]
            prices = pd.DataFrame(rows, [*names], self.fit.measures)
            yield prices.apply(pd.to_numeric, errors="coerce")

    def _as_typed(self, column: pd.Series) -> list[float | str | None]:
        """Return what a person would enter, who picks each level from the list."""
        if column.name in self.fit.cover_flags:
            return ["yes" if is_held else "no" for is_held in holds_cover(column)]
        feature = self.fit.features[self.fit.names.index(column.name)]
        if not isinstance(feature, Factor):
            return [None if np.isnan(x) else x for x in feature.encode(column).tolist()]
        levels = [level or layout.EMPTY_LEVEL for level in (*feature.levels, "an unseen level")]
        # openpyxl refuses control characters, and a workbook spells them in this way.
        levels = [re.sub("[\0-\b\v-\x1f]", lambda c: f"_x{ord(c[0]):04X}_", t) for t in levels]
        return [levels[code] for code in feature.encode(column)]

    def _by_call(self, frames: Frames) -> Prices:
        from fs_keras.nn._backend import double_precision, keras

        with double_precision():
            model = keras.saving.load_model(self.path)
            types = {name: x.dtype for name, x in model.input.items()}
            yield from (self._run(model, types, frame) for frame in frames)

    def _by_predict(self, frames: Frames) -> Prices:
        from fs_keras.nn._backend import keras

        model, (rows, probes) = keras.saving.load_model(self.path), frames
        types = {name: x.dtype for name, x in model.input.items()}
        # `predict` rounds its arrays, so it cannot be asked about a value just below an edge.
        floats = probes.select_dtypes(float).fillna(0).to_numpy()
        is_short = as_decimals(floats.ravel().astype("float32").astype(float)) == floats.ravel()
        is_typical = floats == floats[0]
        for frame in (rows, probes[(is_short.reshape(floats.shape) | is_typical).all(axis=1)]):
            yield self._run(lambda x: model.predict(x, _ROWS_PER_CALL, verbose=0), types, frame)

    def _as_saved_model(self, frames: Frames) -> Prices:
        import tensorflow as tf

        loaded = tf.saved_model.load(str(self.path))
        serve = loaded.serve
        types = {name: spec.dtype.name for name, spec in serve.input_signature[0].items()}

        def run(inputs: dict[str, Array]) -> Any:
            return serve({name: tf.constant(x, types[name]) for name, x in inputs.items()})

        yield from (self._run(run, types, frame) for frame in frames)

    def _in_onnx(self, frames: Frames) -> Prices:
        try:
            from onnxruntime import InferenceSession
        except ImportError as error:
            raise NotInstalled("Install it with: pip install onnxruntime") from error
        session = InferenceSession(self.path)
        levels = json.loads(session.get_modelmeta().custom_metadata_map["levels"])
        types = {node.name: _ONNX_TYPES[node.type] for node in session.get_inputs()}

        def run(inputs: dict[str, Array]) -> Any:
            names = [node.name for node in session.get_outputs()]
            return dict(zip(names, session.run(names, inputs), strict=True))

        return (self._run(run, types, frame, levels) for frame in frames)

    def _run(
        self,
        network: Callable[[dict[str, Array]], Any],
        types: dict[str, str],
        frame: pd.DataFrame,
        levels: Mapping[str, list[str]] | None = None,
    ) -> pd.DataFrame:
        frame, inputs = frame.assign(exposure=NETWORK_YEARS), {}
        factors = {f.name: f for f in self.fit.features if isinstance(f, Factor)}
        for name, kind in types.items():
            if name not in frame:
                raise ValueError(f"The file needs the column '{name}', which the model lacks.")
            if levels and name in levels:
                inputs[name] = Factor(name, levels[name]).encode(frame[name]).astype(kind)
            elif name in factors:
                inputs[name] = _factor_input(factors[name], frame[name], kind)
            else:
                inputs[name] = frame[name].to_numpy(kind)
        outputs = [
            network({name: x[start : start + _ROWS_PER_CALL] for name, x in inputs.items()})
            for start in range(0, len(frame), _ROWS_PER_CALL)
        ]
        prices = {
            m: [x for part in outputs for x in np.asarray(part[m])] for m in self.fit.measures
        }
        return pd.DataFrame(prices, frame.index, dtype=float)


def _factor_input(factor: Factor, column: pd.Series, kind: str) -> Array:
    from fs_keras.export._keras_inputs import MISSING_CODE  # which imports Keras

    codes, labels = level_labels(column)
    if kind == "string":
        spelled = {} if "" in factor.levels else {MISSING_LEVEL: ""}
        return np.array([spelled.get(text, text) for text in labels], object)[codes]
    numbers = factor.numbers or [float(number_in(level) or 0) for level in factor.levels]
    values = [*numbers, unseen_number(factor)]
    picked = [np.nan if text == MISSING_LEVEL else values[factor.position(text)] for text in labels]
    blank = MISSING_CODE if kind == "int64" else np.nan
    return np.array([x if x == x else blank for x in picked], kind)[codes]
