"""The French book with premiums and perils, and the score of a price against a rival's."""

import os
from pathlib import Path

import numpy as np

import fs_keras as fsk
from fs_keras.metrics._errors import unit_deviance

COVERS = {"Windscreen": "PremWindscreen", "Damage": "PremDamAll"}
COVERS |= {"Fire": "PremFire", "Theft": "PremTheft"}
FOLDER = Path(os.environ.get("FS_KERAS_DATA", "data"))
PREMIUMS = COVERS | {"TPL": "PremTPLM", "Other": None}


def gain(book: fsk.Portfolio, prices: np.ndarray, rival: np.ndarray, capped: bool = False) -> tuple:
    """Return the fall in Tweedie deviance from the rival's prices, and its paired error."""
    amount = book.y.amount.to_numpy()
    if capped:
        amount = np.minimum(amount, np.quantile(amount[amount > 0], 0.99))
        prices, rival = (p * amount.sum() / p.sum() for p in (prices, rival))
    losses = (unit_deviance(amount, p, 1.5) for p in (rival, prices))
    return fsk.metrics.paired_difference(*losses, groups=book.group)[:2]


def with_error(pair: tuple) -> str:
    """Write a difference ± its standard error."""
    return "{:+.2f} ± {:.2f}".format(*pair)


def fremotor1(**options: object) -> fsk.Portfolio:
    """Read the book, by default with six perils. A cover is held where it has a premium."""
    return fsk.read_portfolio(
        FOLDER / "fremotor1prem0304a.rda",
        claims=FOLDER / "fremotor1sev0304a.rda",
        id="IDpol",
        group="IDpol",
        period="Year",
        claim_date="OccurDate",
        amount="Payment",
        exclude="Prem*",
        **{"peril": "Guarantee", "covered": COVERS} | options,
    )
