"""What every fitted model does, whether it is one estimator or a sum over perils."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fs_keras._atomic import PathLike
from fs_keras._common import Array
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._dask import partitionwise
from fs_keras.models.core._fitted import Policies, Priced
from fs_keras.models.core._scoring import deviance_explained
from fs_keras.models.saving._model_file import save_model
from fs_keras.portfolio._frames import Table

_EXPORT_SUFFIXES = (".keras", ".h5", ".onnx", ".xlsx", ".csv", ".sql")


class PricingModel(RegressorMixin, BaseEstimator):
    """Predicting, scoring, saving and exporting."""

    __metadata_request__fit: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    # A Pipeline's `score` passes sample_weight=None, and fails unless the name is known.
    __metadata_request__score: ClassVar = {"exposure": True, "sample_weight": None}

    @partitionwise
    def predict(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the expected total cost, or else the one thing that was fitted: count or severity.

        With γ ≠ 0 the cost is not proportional to exposure: more exposure means more claims, and
        more claims change their size.
        """
        return np.array((fit := priced(self)).prices(X, exposure, fit.measures[-1]))[:, 0]

    @partitionwise
    def predict_count(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the expected number of claims."""
        return np.array(priced(self).prices(X, exposure, "count"))[:, 0]

    def score(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the share of deviance explained, against one rate for everybody.

        This is the Tweedie deviance (power 1.5) of the cost, or the Poisson deviance of the count
        if `y` or the fit has counts only. A model of the severity alone has the Gamma deviance.
        """
        return deviance_explained(priced(self), X, y, exposure, sample_weight)

    def save(self, path: PathLike) -> None:
        """Write the fitted model to one file, which `fs_keras.load_model` reads."""
        check_is_fitted(self)
        save_model(self, path)
        if (suffix := Path(path).suffix.lower()) in _EXPORT_SUFFIXES:
            warn(
                f"'{path}' is an fs_keras model file, which other programs cannot read. Name it "
                f".fsk, or use `export` for a real {suffix} file.",
                SettingWarning,
            )

    def export(
        self, path: PathLike, *, dialect: str | None = None, table: str | None = None
    ) -> None:
        """Write the model for another system, in the form that the name asks for.

        A `Tariff` can be a workbook (.xlsx), one long table (.csv) or a query (.sql). A model
        without trees can be .keras, .onnx, or without a suffix a SavedModel folder.
        `fs_keras.verify_export` runs the file and compares its prices with the model's.

        Args:
            path: The file or folder to write.
            dialect: For a query, "sqlite", "duckdb" or "postgresql". The default is one text that
                runs in all three, and tests its numbers at greater length.
            table: For a query, the table to price, such as "pricing.renewals". The default is
                "policies".
        """
        from fs_keras.export._formats import export_model

        export_model(self, path, dialect, table)

    @property
    def reading_(self) -> dict[str, Any]:
        """The arguments with which `read_portfolio` reads another file like the training one."""
        source = priced(self).source
        return source.reading.arguments if source and source.reading else {}

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns that `fit` saw. Those of an array are x0, x1, ..."""
        return np.array(priced(self).roles.columns, dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of columns that `fit` saw."""
        return len(self.feature_names_in_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.sparse = tags.target_tags.multi_output = tags.target_tags.positive_only = (
            True
        )
        return tags

    @property
    def _members(self) -> dict[str, Any]:
        """Each peril's estimator, or under "" this one."""
        return {"": self}

    def _saved_parameters(self) -> dict[str, object]:
        return self.get_params(deep=False)

    def _priced(self) -> Priced:
        raise NotImplementedError

    def _verify(self) -> None:
        """Refuse a model from a file unless it is whole."""
        raise NotImplementedError


def priced(model: PricingModel) -> Priced:
    """Return the interface through which other folders price with any fitted model."""
    if not isinstance(model, PricingModel):
        raise TypeError(f"`model` must be an fs_keras estimator, but is a {type(model).__name__}.")
    check_is_fitted(model)
    return model._priced()
