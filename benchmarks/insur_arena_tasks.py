"""Twelve tasks of InsurArena: their data, splits, score and baseline.

The protocol is that of PricingFrontier/insur-arena at commit 85ba64d (MIT licence), which is also
the source of the scores in insur_arena_scores.csv.
"""

import hashlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder

from fs_keras.datasets._motor import _BELGIAN, _FRENCH_POLICIES, _LATER_COMMIT, _REPOSITORY
from fs_keras.datasets._sources import Source, load_table
from fs_keras.files.tables._r_and_sas import read_r_table

_CAS = (_REPOSITORY, _LATER_COMMIT)
_CRAN = ("cran/insuranceData", "5351f3c8e6fff843c7993b1c1d2669f6c1a58123")
_FILES = {
    "dataCar": (_CRAN, "830124e270ffd4a77acd70a323a977f675ead52ac492733876810d30220a0869"),
    "AutoBi": (_CRAN, "92646d779a0de27e403450cbe47a171cdb3b7396899c1f0a4a4e4dca9b10a907"),
    "AutoClaims": (_CRAN, "1190d98dce724e1c6c9035bbe369645cf30e1010d7fbe47e39507b45dc6c2294"),
    "swautoins": (_CAS, "057594a03af696dff034363f1c5af751c51e01669a751b170e491ca4650d9ba7"),
    "sgautonb": (_CAS, "5fd69f20036b8f7706877ff73dd5093235410c3fe5eb750d75047eb779facba3"),
    "ausautoBI8999": (_CAS, "6df43173003188e9c8ab6e53c8b4baa6691c351daa2f82e82f89b9f0e4747cf4"),
    "fremotor1prem0304a": (
        _CAS,
        "01fc33a08b250e8dfcbb8e4caf146142b9cb869ed038ec94b83535e7610e245e",
    ),
}
SOURCES = {"freMTPL2freq": _FRENCH_POLICIES, "beMTPL97": _BELGIAN} | {
    name: Source(*place, f"data/{name}.rda", sha256) for name, (place, sha256) in _FILES.items()
}


@dataclass(frozen=True)
class Task:
    """What is predicted from which file. `unused` matches the other columns that are no features.

    A task with a `count` is one of the pure premium. One without an exposure is one of severity.
    """

    name: str
    file: str
    outcome: str
    exposure: str | None = None
    unused: str = ""
    count: str | None = None
    group: str | None = None

    @property
    def power(self) -> float:
        """The Tweedie power of the score."""
        return 2 if self.exposure is None else 1.7 if self.count else 1

    @cache  # noqa: B019
    def data(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the features, and each row's outcome, exposure, count and group."""
        table = load_table(SOURCES[self.file], read_r_table)
        if self.name == "freMTPL2freq":
            table = table.assign(
                ClaimNb=table.ClaimNb.clip(0, 4), Exposure=table.Exposure.clip(0, 1)
            )
        if self.file == "swautoins":
            table = table.astype({"Zone": "category", "Make": "category"})
        table = table[table[self.exposure or self.outcome] > 0].reset_index(drop=True)
        roles = {role: getattr(self, role) for role in ("outcome", "exposure", "count", "group")}
        rest = pd.DataFrame({role: table[name] if name else 1.0 for role, name in roles.items()})
        rest["group"] = np.unique(rest.group, return_inverse=True)[1]  # text is slow to split by
        is_unused = table.columns.isin(roles.values()) | table.columns.str.fullmatch(self.unused)
        X = table.loc[:, ~is_unused & (table.nunique(dropna=False) > 1)]
        return X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category")), rest

    def split(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the training and test rows. Each three splits are one repeat."""
        repeat, fold = divmod(number, 3)
        seed = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:4]) + 1000 * repeat
        kind = GroupKFold if self.group else StratifiedKFold if self.power == 1 else KFold
        X, rest = self.data()
        folds = kind(3, shuffle=True, random_state=seed)
        return list(folds.split(X, rest.outcome > 0, rest.group if self.group else None))[fold]

    def rates(self, model: Any, split: int, with_counts: bool = True) -> np.ndarray:
        """Fit one of our models, and return its outcome for a unit of exposure in the test rows."""
        (X, rest), (train, test) = self.data(), self.split(split)
        seen = rest.iloc[train]
        if self.exposure is None:
            groups = seen.group if self.group else None
            model.set_params(target="severity").fit(X.iloc[train], seen.outcome, groups=groups)
            return model.predict_severity(X.iloc[test])
        if self.count and not with_counts:
            model.set_params(target="cost", power=self.power)
        y = seen[["count", "outcome"]] if self.count and with_counts else seen.outcome
        model.fit(X.iloc[train], y, seen.exposure)
        return (model.predict if self.count else model.predict_count)(X.iloc[test], 1.0)

    def score(self, rates: np.ndarray, split: int) -> float:
        """Return the mean Tweedie deviance of the test rows, weighted by exposure."""
        held = self.data()[1].iloc[self.split(split)[1]]
        actual = held.outcome / held.exposure
        return mean_tweedie_deviance(actual, rates, sample_weight=held.exposure, power=self.power)

    def baseline_rates(self, split: int) -> np.ndarray:
        """Return the rates of the benchmark's banded GLM, whose published score checks a split."""
        (X, rest), (train, test) = self.data(), self.split(split)
        X = X.join(X.loc[:, X.isna().any()].isna().add_suffix(" is missing"))
        X = X.loc[
            :, ~pd.Series([X[name].astype(str).str.cat() for name in X], X.columns).duplicated()
        ]
        numbers = [n for n in X.select_dtypes("number") if X[n].iloc[train].nunique() > 12]
        levels = {"handle_unknown": "infrequent_if_exist", "min_frequency": 0.005}
        bands = make_pipeline(SimpleImputer(strategy="median"), KBinsDiscretizer(10))
        encoder = make_column_transformer(
            (bands, numbers), remainder=OneHotEncoder(max_categories=100, **levels)
        )
        glm = TweedieRegressor(power=self.power, link="log", alpha=1e-4, max_iter=400)
        seen = rest.iloc[train]
        glm.fit(encoder.fit_transform(X.iloc[train]), seen.outcome / seen.exposure, seen.exposure)
        return glm.predict(encoder.transform(X.iloc[test]))


TASKS = {
    task.name: task
    for task in (
        Task("freMTPL2freq", "freMTPL2freq", "ClaimNb", "Exposure", "IDpol"),
        Task("beMTPL97", "beMTPL97", "nclaims", "expo", "id|claim|average|amount"),
        Task("ausprivauto", "dataCar", "numclaims", "exposure", "clm|X_OBSTAT_|claimcst0"),
        Task("swautoins", "swautoins", "Claims", "Insured", "Payment"),
        Task("sgautonb", "sgautonb", "Clm_Count", "Exp_weights", "LNWEIGHT"),
        Task("beMTPL97_pp", "beMTPL97", "amount", "expo", "id|claim|average", "nclaims"),
        Task("ausprivauto_pp", "dataCar", "claimcst0", "exposure", "clm|X_OBSTAT_", "numclaims"),
        Task("swautoins_pp", "swautoins", "Payment", "Insured", count="Claims"),
        Task("autobi_us", "AutoBi", "LOSS", unused="CASENUM"),
        Task("autoclaims_us", "AutoClaims", "PAID"),
        Task("ausautoBI", "ausautoBI8999", "AggClaim", unused=".*Date|FinMth|OpTime"),
        Task("fremotor_prem", "fremotor1prem0304a", "PremTot", unused="Prem.*", group="IDpol"),
    )
}
