"""Loading a model, and refusing one that is not whole."""

from fs_keras._atomic import PathLike
from fs_keras.distributions._counts import CountFamily
from fs_keras.distributions._severities import SeverityFamily
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.saving._model_file import Refused, read_model
from fs_keras.models.saving._verification import require, verify_features, verify_part


def load_model(path: PathLike) -> FrequencySeverityModel:
    """Read an estimator that `save` wrote. No code in the file is run.

    >>> import tempfile, fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(2000)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fsk.GLM(dependent=True).fit(book.X, book.y).save(f"{folder}/motor.fsk")
    ...     load_model(f"{folder}/motor.fsk")
    GLM(dependent=True)
    """
    open(path, "rb").close()  # a file that is not there is not a damaged one
    try:
        model = read_model(path)
        _verify(model)
    except Refused:
        raise
    except Exception as error:  # damaged input can break the unpacking in any way
        raise ValueError(
            f"'{path}' is not an fs_keras model file, or is truncated or damaged ({error})."
        ) from error
    return model


def _verify(model: FrequencySeverityModel) -> None:
    model._check_parameters()
    verify_features(model._features)
    require(list(model._parts) == list(MEASURE_OF)[: len(model._parts) or 1], "a part is unknown")
    for name, part in model._parts.items():
        family = CountFamily if name == "frequency" else SeverityFamily
        require(isinstance(part.family, family), f"its {name} has the wrong family")
        verify_part(part, model._features)
    fit = fitted(model)
    if fit.nil_share is not None:
        fit.nil_share.verify(fit.releasing(fit.roles.controls).features)
