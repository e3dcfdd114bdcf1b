"""What has moved since training, beyond noise.

Each band's actual over expected is held against the same band's in training, and not against 1. So
neither the noise of the fit nor a shape that the model never had can pass for a change.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from fs_keras.comparison._priced_book import PricedBook, by_feature
from fs_keras.models.fitting._baseline import Baseline

WHOLE_BOOK = "(all)"
_COLUMNS = ["feature", "band", "measure", "before", "now", "p_value"]
_FALSE_ALARMS = 0.05
# Fewer effective claims than this are too skewed for the test.
_FEWEST_CLAIMS = 10
# Every large book's mix changes beyond noise. Below this stability index it does not matter.
_NOTABLE_MIX = 0.05


def mix_and_alerts(
    priced: PricedBook, baseline: Baseline | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each band's share of the exposure then and now, and what moved."""
    seen = priced.observed
    cap = np.inf if baseline is None else baseline.cap
    overall = seen.overall(cap)
    earlier = _as_expected(overall) if baseline is None else baseline.overall
    known = (
        dict(zip((b.name for b in baseline.bands), baseline.tallies, strict=True))
        if baseline
        else {}
    )
    # Uncapped severities cannot be tested, and only training can say what a cap takes off.
    measures = ["count"] + ["severity"] * (baseline is not None and len(seen.paid) > 0)
    noise = {name: _dispersion(overall, earlier, name).iloc[0] for name in measures}
    noise["count"] = max(noise["count"], 1)
    tests = [
        _moved(overall, earlier, name, noise[name]).assign(feature=WHOLE_BOOK, band=WHOLE_BOOK)
        for name in measures
    ]
    mixes = {}
    for bands, place in priced.banded:
        now = seen.tally(place, len(bands.labels), cap)
        before = known.get(bands.name, _as_expected(now))
        for name in measures:
            own = _moved(now, before, name, noise[name])
            # A move of the whole book, or of another band, is not this band's.
            level = (
                own.now.mul(now[f"{name}_expected"]).sum()
                / own.before.mul(now[f"{name}_expected"]).sum()
            )
            apart = _moved(now, before, name, noise[name], level)
            own["p_value"] = np.maximum(own.p_value, apart.p_value)
            tests.append(own.assign(feature=bands.name, band=bands.labels))
        if bands.name in known:
            mix, test = _mix(now, before)
            mixes[bands.name] = mix.set_axis(pd.Index(bands.labels, name="band")).query(
                "before + now > 0"
            )
            tests.append(test.assign(feature=bands.name, band=bands.labels[test.index[0]]))
    table = pd.concat(tests, ignore_index=True).dropna(subset="p_value")[_COLUMNS]
    table["p_value"] = np.minimum(table.p_value * len(table), 1)
    alerts = table[table.p_value < _FALSE_ALARMS].sort_values("p_value", kind="stable")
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
    (a, e), (b, f) = ((own[f"{name}_actual"], own[f"{name}_expected"]) for own in (now, before))
    due = (a + b) * level * e / (level * e + f)
    dispersion = np.maximum(_dispersion(now, before, name), noise)
    deviance = 2 * (special.kl_div(a, due) + special.kl_div(b, a + b - due)) / dispersion
    size = np.minimum(due, a + b - due) / dispersion if name == "count" else np.minimum(e, f) / 3
    p_value = np.where(size >= _FEWEST_CLAIMS, stats.chi2.sf(deviance, 1), np.nan)
    return pd.DataFrame({"measure": name, "before": b / f, "now": a / e, "p_value": p_value})


def _mix(now: pd.DataFrame, before: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the shares with their terms of the population stability index, and its test."""
    new, old = (own.exposure / own.exposure.sum() for own in (now, before))
    chance = sum(own.exposure_squares.sum() / own.exposure.sum() ** 2 for own in (now, before))
    terms = (new - old) * np.log((new + chance) / (old + chance))
    mix = pd.DataFrame({"before": old, "now": new, "stability_index": terms})
    p_value = stats.chi2.sf(terms.sum() / chance, max(np.count_nonzero(new + old) - 1, 1))
    test = mix.loc[[terms.idxmax()], ["before", "now"]]
    return mix, test.assign(measure="mix", p_value=p_value if terms.sum() > _NOTABLE_MIX else 1.0)
