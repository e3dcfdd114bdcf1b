"""Outpatient visits from the Medical Expenditure Panel Survey (MEPS).

MEPS is by the US Agency for Healthcare Research and Quality, which allows statistical analysis
only and asks to be cited.
"""

import zipfile
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import check_choice
from fs_keras.datasets._sources import Source, load_table
from fs_keras.files.tables._r_and_sas import read_r_table
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import require_columns

_PEOPLE = Source(
    "cran/twopartm",
    "f94c566708c58cea095d7b9680d11e8df6325936",
    "data/meps.RData",
    "623744d4d4fffcfe07a7fd328f36da78582fbee86db4d6da8916fae8b10924c0",
)
_EVENTS = Source(
    "syzoekao/MEPS-multi-cancer",
    "9da1953051146d1e4bb4793fbe278ecd0b2217d2",
    "MEPS data/OP/yr2004.rds",
    "5294caff543ed1e83f6b4e9d19287fe8c66dc452b91dd3396bc44ccd0fcc334f",
)
_CREDIT = "Source: Medical Expenditure Panel Survey, US Agency for Healthcare Research and Quality."
_OFFICIAL_FILES = {2008: "h121", 2009: "h129", 2010: "h138", 2011: "h147"}
_OFFICIAL_COLUMNS = {
    "count": "OPTOTV{yy}",
    "amount": "OPTEXP{yy}",
    "age": "AGE{yy}X",
    "female": "SEX",
    "married": "MARRY{yy}X",
    "race": "RACEX",
    "edu": "EDUCYR",
    "income": "FAMINC{yy}",
    "msa": "MSA{yy}",
    "region": "REGION{yy}",
    "limitation": "ANYLIM{yy}",
    "smoke": "ADSMOK42",
    "industry": "INDCAT31",
    "uninsured": "UNINS{yy}",
}
_CODE_FOR_YES = {"female": 2, "married": 1, "msa": 1, "limitation": 1, "smoke": 1, "uninsured": 1}
_DIAGNOSES = ["HIBPDX", "CHDDX", "STRKDX", "EMPHDX", "CANCERDX", "DIABDX", "ARTHDX", "ASTHDX"]


def load_meps2004() -> Portfolio:
    """Return the 2004 outpatient visits and costs of people aged 18 to 64.

    It stands in for the 2008-2011 sample of Shi and Shi (2024). Each group of indicator columns,
    such as the regions, is joined into one factor, so that it is selected or dropped as a whole.

    >>> book = load_meps2004()
    >>> len(book), int((book.y["count"] > 0).sum())
    (16278, 2528)
    """
    people, events = load_table(_PEOPLE, read_r_table), load_table(_EVENTS, read_r_table)
    events = events[events.OPXP04X >= 0]
    totals = events.OPXP04X.groupby(events.DUPERSID.astype("int64")).agg(count="size", amount="sum")
    people = people[people.age.between(18, 64)].reset_index(drop=True)

    def factor(prefix: str, otherwise: str) -> pd.Series:
        flags = people.filter(regex=f"^{prefix}").astype(float)
        level = flags.idxmax(axis=1).str.removeprefix(prefix)
        return level.where(flags.any(axis=1), otherwise).astype("category")

    flags = ["female", "eth_hisp", "anylim", "ins_mcare", "ins_mcaid", "ins_unins", "ins_dent"]
    X = people[["age", "famsize", "lninc", "mcs12", "pcs12"]].join(people[flags].astype(float) == 1)
    X = X.assign(race=factor("race_", "wh"), education=factor("ed_", "less"))
    X = X.assign(region=factor("reg_", "ne"))
    notes = (
        f"US outpatient visits, 2004. {_CREDIT}",
        "People aged 18 to 64 are kept, and events without a known cost are left out.",
    )
    y = totals.reindex(people.dupersid.astype("int64"), fill_value=0)
    return Portfolio(X, y, name="meps2004", notes=notes)


def load_meps_official(
    folder: PathLike, years: Sequence[int] = (2008, 2009, 2010, 2011)
) -> Portfolio:
    """Read the official full-year files into the 13 variables of Shi and Shi's Table 2.

    This loader has not met the real files: it is tested on a small one in the same format. The
    mapping of variables is ours, and may not give the paper's 74,888 rows.

    Args:
        folder: Holds h121, h129, h138 and h147 in SAS XPORT format, as published (h121ssp.zip) or
            unpacked (h121.ssp).
        years: Which of 2008 to 2011 to read.

    >>> load_meps_official("nowhere")
    Traceback (most recent call last):
    FileNotFoundError: 'nowhere' holds neither h121ssp.zip nor h121.ssp. ...
    """
    people = pd.concat([_read_year(Path(folder), year) for year in years], ignore_index=True)
    people = people[people.age.between(18, 64)]
    usable = people[["count", "amount"]].notna().all(axis=1)
    usable &= (people["count"] > 0) | (people.amount == 0)
    kept = people[usable].reset_index(drop=True)
    X = kept.drop(columns=["count", "amount"])
    notes = (
        f"US outpatient visits, {min(years)} to {max(years)}. {_CREDIT}",
        f"People aged 18 to 64 are kept, less {(~usable).sum():,} whose visits and costs conflict.",
    )
    factors = dict.fromkeys(["race", "region", "industry"], "category")
    return Portfolio(X.astype(factors), kept[["count", "amount"]], name="meps", notes=notes)


def _read_year(folder: Path, year: int) -> pd.DataFrame:
    check_choice("years", year, _OFFICIAL_FILES)
    name = _OFFICIAL_FILES[year]
    packed, unpacked = folder / f"{name}ssp.zip", folder / f"{name}.ssp"
    if not (packed.is_file() or unpacked.is_file()):
        raise FileNotFoundError(
            f"'{folder}' holds neither {packed.name} nor {unpacked.name}. Look for it at "
            f"https://meps.ahrq.gov/mepsweb/data_files/pufs/{packed.name}"
        )
    if unpacked.is_file():
        raw = pd.read_sas(unpacked, format="xport")
    else:
        with zipfile.ZipFile(packed) as archive:
            raw = pd.read_sas(BytesIO(archive.read(archive.namelist()[0])), format="xport")
    columns = {code.format(yy=f"{year % 100:02}"): ours for ours, code in _OFFICIAL_COLUMNS.items()}
    require_columns([*columns, *_DIAGNOSES], raw.columns, name)

    table = raw[list(columns)].rename(columns=columns).round(6)  # pandas reads 0 as 5.4e-79
    missing = table.isin([-1, -2, -7, -8, -9])
    missing["income"] = False  # it can really be negative
    missing["industry"] &= table.industry != -1  # "not employed" is a level
    table = table.mask(missing)
    for flag, yes in _CODE_FOR_YES.items():
        table[flag] = (table[flag] == yes).astype(float).mask(missing[flag])
    return table.assign(chronic=(raw[_DIAGNOSES] == 1).sum(axis=1))
