"""Motor portfolios from CASdatasets, by Christophe Dutang and Arthur Charpentier (GPL >= 2)."""

from itertools import pairwise

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice
from fs_keras.datasets._sources import Source, load_table
from fs_keras.files.tables._r_and_sas import read_r_table
from fs_keras.portfolio import Portfolio

_REPOSITORY = "dutangc/CASdatasets"
_FRENCH_COMMIT = "9aa07b9d7f07c6d877674decc95503bf1f0fd8c5"
_LATER_COMMIT = "dbac69aca3dc8dc872a744e20b94c60c06cbd440"
_FRENCH_POLICIES = Source(
    _REPOSITORY,
    _FRENCH_COMMIT,
    "pkg/data/freMTPL2freq.rda",
    "c25f669e9ba6b639899fccace84a9e81e923bce0ddcc3d5ef79728bf889a6802",
)
_FRENCH_CLAIMS = Source(
    _REPOSITORY,
    _FRENCH_COMMIT,
    "pkg/data/freMTPL2sev.rda",
    "b83844e069893e3e9e96e4617a50da4537d674bd03b2a53d77696ce859e49401",
)
_BELGIAN = Source(
    _REPOSITORY,
    _LATER_COMMIT,
    "data/beMTPL97.rda",
    "955a821a7a693bf18076c425e4d5a5a99889f3c89e1fbd99eca6239c11e963a6",
)
_AUSTRALIAN = Source(
    _REPOSITORY,
    _LATER_COMMIT,
    "data/ausprivauto0405.rda",
    "c8aeabd0b75e16a2b9a7452cfb3e8e2b3ec36a27171d35c2862bc8278777461c",
)
_CREDIT = "Source: CASdatasets, by Dutang and Charpentier."


def load_fremtpl2_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return freMTPL2's 678,013 policies and 26,639 claims as published, for your own cleaning.

    >>> policies, claims = load_fremtpl2_tables()
    >>> list(claims.columns)
    ['IDpol', 'ClaimAmount']
    """
    policies = load_table(_FRENCH_POLICIES, read_r_table)
    policies = policies.astype({"IDpol": "int64", "VehGas": "category"})
    return policies, load_table(_FRENCH_CLAIMS, read_r_table)


def load_fremtpl2(features: str = "raw") -> Portfolio:
    """Return French motor liability, with the cleaning and split of Wüthrich and Merz (2023).

    Args:
        features: "raw" for the nine published columns, or "glm1" for the bands and transforms of
            their 49-parameter GLM1.

    >>> [len(part) for part in load_fremtpl2().split()]
    [610206, 67801]
    """
    check_choice("features", features, ("raw", "glm1"))
    policies, claims = load_fremtpl2_tables()
    totals = claims.groupby("IDpol").ClaimAmount.agg(count="size", amount="sum")
    policies = policies.join(totals, on="IDpol").fillna({"count": 0, "amount": 0})
    kept = policies[policies["count"] <= 5].sort_values("IDpol", ignore_index=True)
    notes = (
        f"French motor third-party liability. {_CREDIT}",
        f"Claims are counted from the claim file, where "
        f"{np.sum((policies.ClaimNb > 0) & (policies['count'] == 0)):,} policies with a count have "
        f"no record and {np.sum(~claims.IDpol.isin(policies.IDpol)):,} claims have no policy.",
        f"{len(policies) - len(kept)} policies with more than 5 claims are dropped.",
        f"{np.sum(kept.Exposure > 1):,} exposures above 1 are capped at 1.",
    )
    X = kept.drop(columns=["IDpol", "ClaimNb", "Exposure", "count", "amount"])
    X = X if features == "raw" else _glm1_features(X)
    y, exposure = kept[["count", "amount"]], kept.Exposure.clip(upper=1)
    is_test = ~r_sample(len(kept), round(0.9 * len(kept)), seed=500)
    return Portfolio(X, y, exposure, name="fremtpl2", notes=notes, test_rows=is_test)


def load_bemtpl97() -> Portfolio:
    """Return Belgian motor liability of 1997. The postcode is a factor with 583 levels.

    >>> len(load_bemtpl97())
    163212
    """
    table = load_table(_BELGIAN, read_r_table).astype({"postcode": "category"})
    X = table.drop(columns=["id", "expo", "claim", "nclaims", "amount", "average"])
    notes = (f"Belgian motor third-party liability, 1997. {_CREDIT}", "No row is changed.")
    return Portfolio(X, table[["nclaims", "amount"]], table.expo, name="bemtpl97", notes=notes)


def load_ausprivauto() -> Portfolio:
    """Return Australian private motor policies of 2004 and 2005.

    >>> len(load_ausprivauto())
    67856
    """
    table = load_table(_AUSTRALIAN, read_r_table)
    X = table.drop(columns=["Exposure", "ClaimOcc", "ClaimNb", "ClaimAmount"])
    y = table[["ClaimNb", "ClaimAmount"]]
    notes = (f"Australian private motor, 2004 and 2005. {_CREDIT}", "No row is changed.")
    return Portfolio(X, y, table.Exposure, name="ausprivauto", notes=notes)


def r_sample(rows: int, size: int, seed: int) -> Array:
    """Mark the rows that R 3.5 draws with `set.seed(seed); sample(1:rows, size)`."""
    # R fills the Mersenne Twister from a congruential generator, after discarding 51 values.
    scrambled = [seed]
    for _ in range(51 + 624):
        scrambled.append((69069 * scrambled[-1] + 1) % 2**32)
    twister = np.random.MT19937()
    key = np.array(scrambled[-624:], dtype=np.uint32)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    picks = (twister.random_raw(size) / 2**32 * (rows - np.arange(size))).astype(int)

    pool = list(range(rows))
    for pick in picks.tolist():
        pool[pick] = pool[-1]
        pool.pop()
    drawn = np.ones(rows, dtype=bool)
    drawn[pool] = False
    return drawn


def _glm1_features(X: pd.DataFrame) -> pd.DataFrame:
    def bands(values: pd.Series, starts: list[int]) -> pd.Series:
        labels = [f"{a}-{b - 1}" for a, b in pairwise(starts)] + [f"{starts[-1]}+"]
        return pd.cut(values, [*starts, np.inf], right=False, labels=labels)

    return X.assign(
        Area=X.Area.cat.codes + 1,
        VehPower=X.VehPower.clip(upper=9).astype("category"),
        VehAge=bands(X.VehAge, [0, 6, 13]),
        DrivAge=bands(X.DrivAge, [18, 21, 26, 31, 41, 51, 71]),
        BonusMalus=X.BonusMalus.clip(upper=150),
        Density=np.log(X.Density),
    )
