"""Loading a model, and refusing one that is not whole."""

from typing import Any, cast

from fs_keras._atomic import PathLike
from fs_keras.models.saving._model_file import Refused, read_model


def load_model(path: PathLike) -> Any:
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
        model = cast(Any, read_model(path))
        model._verify()
    except Refused:
        raise
    except Exception as error:  # damaged input can break the unpacking in any way
        raise ValueError(
            f"'{path}' is not an fs_keras model file, or is truncated or damaged ({error})."
        ) from error
    return model
