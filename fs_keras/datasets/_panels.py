"""Risks observed over several years, for credibility."""

import pandas as pd

from fs_keras.datasets._sources import Source, load_table
from fs_keras.portfolio import Portfolio

_PROPERTY_FUND = Source(
    "OpenActTexts/Loss-Data-Analytics",
    "32310adb0e3647a5bb737c757443597f0d297f79",
    "Data/PropertyFundInsample.csv",
    "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96",
)


def load_lgpif() -> Portfolio:
    """Return the Wisconsin Local Government Property Insurance Fund, with 2010 as its test set.

    `PolicyNum` is the risk and `Year` the period. The fund's own premium is not a feature.

    >>> [len(part) for part in load_lgpif().split()]
    [4529, 1110]
    """
    table = load_table(_PROPERTY_FUND, pd.read_csv)
    X = table[["PolicyNum", "Year", "LnCoverage", "lnDeduct", "Fire5", "NoClaimCredit"]]
    for name, prefix in (("Type", "Type"), ("AlarmCredit", "AC")):
        level = table.filter(regex=f"^{prefix}").idxmax(axis=1).str.removeprefix(prefix)
        X = X.assign(**{name: level.astype("category")})
    notes = (
        "Wisconsin Local Government Property Insurance Fund, 2006 to 2010. "
        "Source: Loss Data Analytics, edited by Frees.",
        "No row is changed.",
    )
    X, is_last = X.astype({"PolicyNum": "category"}), table.Year.to_numpy() == 2010
    return Portfolio(X, table[["Freq", "y"]], name="lgpif", notes=notes, test_rows=is_last)


def load_annual_claims() -> pd.Series:
    """Return one insurer's motor claim counts: Pacáková's (2013), from Sakthivel and Rajitha.

    >>> int(load_annual_claims()[2006])
    24954
    """
    counts = [24954, 23166, 19402, 18658, 19142, 20618]
    return pd.Series(counts, pd.RangeIndex(2006, 2012, name="year"), name="count")
