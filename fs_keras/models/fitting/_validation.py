"""Joining the user's validation rows to the training rows."""

from dataclasses import replace

import numpy as np

from fs_keras._common import Array, counted
from fs_keras._warnings import caution, deferred_warnings
from fs_keras.models.fitting._rows import Rows, frequency_rows
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import named_as
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._schema import UNSEEN, encode


def with_validation(
    policies: Rows,
    claims: Rows | None,
    amount: Array | None,
    book: Portfolio,
    roles: Roles,
    cap: float | None,
) -> tuple[Rows, Rows | None]:
    """Return both parts' rows with those of `book` appended, and marked as held."""
    frame = named_as(book.X, roles.columns)
    exposure = book.exposure if roles.exposure is None else frame[roles.exposure]
    outcomes = roles.with_fixed(check_outcomes(book.y, exposure), frame)
    if not outcomes.count.any() or (claims is not None and outcomes.amount is None):
        raise ValueError("`validation_data` must have claims, and the same outcomes as `y`.")
    with deferred_warnings():
        codes = encode(frame, policies.features)
    held, paid = frequency_rows(policies.features, codes, outcomes, frame)
    is_known = ~np.any((held.codes == UNSEEN) & (np.array(held.levels) > 0), axis=1)
    if not is_known.all():
        caution(f"Validation leaves out {counted(np.sum(~is_known), 'row')} with an unseen level.")
    held = replace(held.take(is_known), policy=len(policies) + np.arange(is_known.sum()))
    if claims is None or amount is None or paid is None:
        return policies.with_held(held), None
    paid, limit = paid[is_known], cap or np.inf
    unit = min(amount[claims.policy[0]] / claims.volume[0], limit) / claims.target[0]
    own = held.take(paid > 0)
    own = replace(
        own, target=np.minimum(paid[paid > 0] / own.target, limit) / unit, volume=own.target
    )
    return policies.with_held(held), claims.with_held(own)
