"""A review's three answers, in plain words."""

import textwrap
from typing import NamedTuple

import numpy as np

from fs_keras._common import counted
from fs_keras.comparison import Review
from fs_keras.comparison._alerts import WHOLE_BOOK
from fs_keras.comparison._dislocation import UNEXPLAINED
from fs_keras.models.core._pricing_model import priced

_NO_PRICE = "Not known", "There is no current price. Name it with --premium or --against."
_MOST_ALERTS_TOLD = 3
_MEASURES = {"count": "count", "mix": "share"}
_MEASURES |= {name: f"{name} without large claims" for name in ("severity", "cost")}


class Answer(NamedTuple):
    question: str
    verdict: str
    reason: str


def review_text(result: Review) -> str:
    blocks = (f"{answer.question} {answer.verdict}. {answer.reason}" for answer in answers(result))
    return "\n\n".join(textwrap.fill(block, 80, subsequent_indent="  ") for block in blocks)


def answers(result: Review) -> list[Answer]:
    better = _better(result) if result.current else _NO_PRICE
    return [
        Answer("Is it better than what we charge?", *better),
        Answer("Who pays more?", *(_who_pays(result) if result.current else _NO_PRICE)),
        Answer("Does it still hold?", *_holds(result)),
        *([Answer("What is the trend?", *_trend(result))] if len(result.trends) else []),
        *([_proportionality(result, *result.overpricing)] if result.overpricing else []),
    ]


def _trend(result: Review) -> tuple[str, str]:
    told = ", ".join(
        f"{row.trend:+.1%} for {name} ({row.low:+.1%} to {row.high:+.1%})"
        for name, row in result.trends.iterrows()
    )
    is_trended = any(" trend of " in note for note in result.portfolio.notes)
    last = result.trends.iloc[-1]
    prices = " and in the current prices" * bool(priced(result.model).current_columns)
    verdict = (
        "None beyond noise"
        if (result.trends.low * result.trends.high <= 0).all()
        else f"{last.trend:+.1%} a year in {last.name}"
    )
    return verdict, (
        f"Net of the change in mix{prices}, and with large claims capped, the yearly change is "
        f"{told}. "
        + (
            "This is on top of the trend that was applied to the book."
            if is_trended
            else "A period that is not fully developed lowers these figures."
        )
    )


def _proportionality(result: Review, edge: float, excess: float) -> Answer:
    unit = result.portfolio.exposure_unit
    size = "a full year" if unit == "years" and 0.99 <= edge <= 1.01 else f"{edge:,.4g} {unit}"
    cause = " A policy that ends after a claim is a common cause." * (
        excess > 0 and unit == "years"
    )
    return Answer(
        "Are claims proportional to exposure?",
        "No",
        f"Policies with {size} or more are {'over' if excess > 0 else 'under'}priced by "
        f"{abs(excess):.0%} against the whole book, and the smaller ones the other way.{cause}",
    )


def _better(result: Review) -> tuple[str, str]:
    gain, rival = result.caps.loc[np.inf], result.current
    ours, theirs = result.gini.loc["model", rival], result.gini.loc[rival, "model"]
    if gain.gain_low > 0:
        verdict, accuracy = "Yes", "more accurate, beyond noise"
    elif gain.gain_high < 0:
        verdict, accuracy = "No", "less accurate, beyond noise"
    else:
        verdict, accuracy = "In part" if ours.low > 0 else "Not shown", "as accurate, within noise"
    cut, raised = result.loss_ratios.loss_ratio.iloc[[0, -1]]
    return verdict, (
        f"Against the {rival}, the model is {accuracy}. With the {rival} as the base, the model "
        f"has a Gini index of {ours.gini:.1f} (95% interval {ours.low:.1f} to {ours.high:.1f}). "
        f"With the model as the base, the {rival} has {theirs.gini:.1f} "
        f"({theirs.low:.1f} to {theirs.high:.1f}). "
        f"The loss ratio is {cut:.0%} where it would cut prices most, and {raised:.0%} where it "
        "would raise them most."
    )


def _who_pays(result: Review) -> tuple[str, str]:
    change, cap, capped = result.prices.change, result.cap, result.caps.loc[result.cap]
    size = f"{100 * cap:.4g}%"
    sentences = [
        f"At the same total, {np.mean(change > cap):.0%} of policies would rise by over {size}, "
        f"and {np.mean(change < -cap):.0%} would fall by as much."
    ]
    causes = result.drivers.drop(UNEXPLAINED).query("share > 0.01")[:3]
    if len(causes):
        told = ", ".join(f"{name} ({share:.0%})" for name, share in causes.share.items())
        bands = result.changes_by_factor.loc[causes.index[0]]
        most = bands[bands.policies >= 0.01 * len(change)].sort_values("change").iloc[-1]
        sentences.append(
            f"The main causes are {told}. "
            f"{causes.index[0]} {most.name} moves by {most.change:+.0%}."
        )
    kept = "" if np.isnan(capped.gain_kept) else f", and keeps {capped.gain_kept:.0%} of the gain"
    sentences.append(f"A cap of ±{size} holds back {capped.at_the_cap:.0%} of policies{kept}.")
    if capped.gain_low > 0 >= result.caps.gain_low[np.inf]:
        sentences.append("Those capped prices are more accurate than today's, beyond noise.")
    return f"{np.mean(change > 1e-9):.0%} of policies", " ".join(sentences)


def _segment(peril: str, feature: str, band: str) -> str:
    places = [f"{feature} {band}"] * (feature != WHOLE_BOOK) + [peril] * (peril != WHOLE_BOOK)
    return " in ".join(places) or "the whole book"


def _holds(result: Review) -> tuple[str, str]:
    ratios = ", ".join(
        f"{row.actual_over_expected:.2f} for {name} ({row.ratio_low:.2f} to {row.ratio_high:.2f})"
        for name, row in result.totals.iterrows()
    )
    reason = f"Actual over expected is {ratios}."
    if result.perils:
        each = (
            f"{r.totals.actual_over_expected.iloc[-1]:.2f} for {n}"
            for n, r in result.perils.items()
        )
        reason += f" By peril, that of the {result.totals.index[-1]} is {', '.join(each)}."
    if result.alerts.empty:
        return "Yes", f"{reason} Nothing has moved beyond noise since training."
    moved = [
        f"the {_MEASURES[row.measure]} of "
        + _segment(getattr(row, "peril", WHOLE_BOOK), row.feature, row.band)
        + f", from {row.before:.2f} to {row.now:.2f}"
        for row in result.alerts[:_MOST_ALERTS_TOLD].itertuples()
    ]
    more = len(result.alerts) - len(moved)
    rest = f"; and {counted(more, 'other')}" * bool(more)
    verdict = "Yes, on a changed book" if set(result.alerts.measure) == {"mix"} else "No"
    return verdict, f"{reason} These moved beyond noise: {'; '.join(moved)}{rest}."
