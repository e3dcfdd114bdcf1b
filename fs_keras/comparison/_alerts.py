"""What has drifted since training, beyond noise.

Each band's actual over expected is held against the same band's in training, and not against 1. So
neither the noise of the fit nor a shape that the model never had can pass for a change.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special, stats

from fs_keras.comparison._priced_book import PricedBook, by_feature
from fs_keras.models.core._fitted import Priced
from fs_keras.portfolio._bands import level_totals, numbered
from fs_keras.portfolio._schema import Factor

WHOLE_BOOK = "(all)"
_COLUMNS = ["feature", "band", "measure", "before", "now", "p_value"]
FALSE_ALARMS = 0.05
# Fewer effective claims than this are too skewed for the test.
_FEWEST_CLAIMS = 10
# Every large book's mix changes beyond noise. Below this stability index it does not matter.
_NOTABLE_MIX = 0.05


def mix_and_alerts(priced: PricedBook, fit: Priced) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each band's share of the exposure then and now, and what drifted."""
    seen, baseline = priced.observed, fit.baseline
    trained = (
        baseline.overall
        if baseline
        else pd.DataFrame({"count_actual": [0], "severity_expected": [0]})
    )
    if "count_actual" in trained and (trained.severity_expected < trained.count_actual - 0.5).all():
        paid = seen.average > 0  # up to format 2, the training record left out nil claims
        per_claim = ("claimed", "average", "mean_claim")
        seen = replace(seen, **{name: getattr(seen, name)[paid] for name in per_claim})
    cap = np.inf if baseline is None else baseline.cap
    overall = seen.overall(cap)
    earlier = _as_expected(overall) if baseline is None else baseline.overall
    known = {b.name: baseline.tallies[j] for j, b in enumerate(baseline.bands)} if baseline else {}
    by_level = (baseline and baseline.level_exposure) or {}
    # Uncapped money cannot be tested, and only training can say what a cap takes off.
    measures = [str(seen.measure)] * (f"{seen.measure}_actual" in trained)
    measures += ["severity"] * bool(baseline and seen.average.any())
    noise = {name: _dispersion(overall, earlier, name).iloc[0] for name in measures}
    noise |= {"count": max(noise["count"], 1)} if "count" in noise else {}
    tests = [pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:], float))] * (
        not measures
    )
    tests += [
        _moved(overall, earlier, name, noise[name]).assign(feature=WHOLE_BOOK, band=WHOLE_BOOK)
        for name in measures
    ]
    mixes = {}
    for (feature, values), (bands, place) in zip(priced.values.items(), priced.banded, strict=True):
        now = seen.tally(place, len(bands.labels), cap)
        before = known.get(bands.name, _as_expected(now))
        for name in measures:
            test, weight = _moved(now, before, name, noise[name]), now[f"{name}_expected"]
            # A move of the whole book, or of another band, is not this band's.
            level = test.now.mul(weight).sum() / test.before.mul(weight).sum()
            apart = _moved(now, before, name, noise[name], level)
            test["p_value"] = np.maximum(test.p_value, apart.p_value)
            tests.append(test.assign(feature=bands.name, band=bands.labels))
        if bands.name in known:
            exposure = pd.DataFrame({"before": before.exposure, "now": now.exposure})
            exposure.index = bands.labels
            if isinstance(feature, Factor) and bands.name in by_level:
                levels = level_totals(feature, values, seen.exposure)
                labels = numbered([*feature.levels, "(other)"])
                exposure = pd.DataFrame({"before": by_level[bands.name], "now": levels}, labels)
            chance = sum(t.exposure_squares.sum() / t.exposure.sum() ** 2 for t in (now, before))
            mixes[bands.name], test = _mix(exposure.rename_axis("band"), chance)
            tests.append(test.assign(feature=bands.name))
    table = pd.concat(tests, ignore_index=True).dropna(subset="p_value")[_COLUMNS]
    table["p_value"] = np.minimum(table.p_value * len(table), 1)
    alerts = table[table.p_value < FALSE_ALARMS].sort_values("p_value", kind="stable")
    return by_feature(mixes), alerts.reset_index(drop=True)


def _as_expected(now: pd.DataFrame) -> pd.DataFrame:
    """Return an endless past in which everything went as expected."""
    return now.assign(count_actual=1e9, count_expected=1e9, count_squares=np.nan)


def _dispersion(now: pd.DataFrame, before: pd.DataFrame, name: str) -> pd.Series:
    squares, actual = f"{name}_squares", f"{name}_actual"
    pooled = (now[squares] + before[squares]) / (now[actual] + before[actual])
    return pooled.fillna(now[squares] / now[actual]).fillna(0).clip(lower=1e-9)


def _moved(
    now: pd.DataFrame, before: pd.DataFrame, name: str, noise: float, level: float = 1.0
) -> pd.DataFrame:
    """Test that actual over expected is `level` times what it was, by quasi-Poisson deviance."""
    a, e = now[f"{name}_actual"], now[f"{name}_expected"]
    b, f = before[f"{name}_actual"], before[f"{name}_expected"]
    due = (a + b) * level * e / (level * e + f)
    dispersion = np.maximum(_dispersion(now, before, name), noise)
    deviance = 2 * (special.kl_div(a, due) + special.kl_div(b, a + b - due)) / dispersion
    size = np.minimum(due, a + b - due) / dispersion if name != "severity" else np.minimum(e, f) / 3
    p_value = np.where(size >= _FEWEST_CLAIMS, stats.chi2.sf(deviance, 1), np.nan)
    return pd.DataFrame({"measure": name, "before": b / f, "now": a / e, "p_value": p_value})


def _mix(exposure: pd.DataFrame, chance: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the shares with their terms of the population stability index, and its test.

    `chance` is what each band adds to that index by noise alone.
    """
    mix = (exposure / exposure.sum()).query("before + now > 0")
    terms = (mix.now - mix.before) * np.log((mix.now + chance) / (mix.before + chance))
    freedom = max(len(mix) - 1, 1)
    is_notable = terms.sum() - freedom * chance > _NOTABLE_MIX
    p_value = stats.chi2.sf(terms.sum() / chance, freedom) if is_notable else 1.0
    test = mix.iloc[[terms.argmax()]].reset_index().assign(measure="mix", p_value=p_value)
    return mix.assign(stability_index=terms), test
