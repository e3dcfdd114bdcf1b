"""Telling features from identifiers."""

import pandas as pd

from fs_keras.files.tables._cells import name_words

_IDENTIFIER_WORDS = {"id", "key", "no", "nr", "num", "number", "ref", "uuid", "policy", "index"}


def is_named_as_identifier(name: str) -> bool:
    """Whether a heading is such as "PolicyNo" or "IDclaim"."""
    return bool(name_words(name) & _IDENTIFIER_WORDS) or name.startswith(("ID", "idpol"))


def is_identifier(name: str, values: pd.Series) -> bool:
    """Whether a column of levels or numbers names the policies and does not describe them."""
    known = values.dropna()
    is_text = isinstance(values.dtype, pd.CategoricalDtype)
    if len(known) < 2 or not (is_text or (known % 1 == 0).all()):
        return False
    distinct = known.nunique()
    if is_named_as_identifier(name):
        # A panel repeats each identifier a few times, and a coded factor many times.
        is_code = (
            is_text
            or name_words(name) & {"id", "key"}
            or known.max() < 2 * known.min()
            or distinct == len(known)
        )
        if is_code and distinct > min(max(50, len(known) / 20), len(known) - 1):
            return True
    if is_text:
        return len(known) > 20 and distinct > 0.95 * len(known)
    return len(known) > 20 and distinct == len(known) and known.is_monotonic_increasing
