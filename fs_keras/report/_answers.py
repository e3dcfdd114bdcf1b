"""A review's answers: a conclusion and one or two numbers, and then the statistics behind them."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fs_keras._common import counted
from fs_keras.comparison import Review
from fs_keras.comparison._alerts import WHOLE_BOOK
from fs_keras.comparison._dislocation import UNEXPLAINED
from fs_keras.models.core._pricing_model import priced
from fs_keras.report._terms import DRIFT_MEASURES, MEASURES, PRICES, SCORES, joined

QUESTIONS = {
    "better": "Is the model more accurate than the current prices?",
    "who": "How much would prices change?",
    "holds": "Has the experience drifted since the model was fitted?",
    "trend": "What is the trend in claims?",
    "exposure": "Are claims proportional to exposure?",
}
_MOST_ALERTS_TOLD = 3


class Answer(NamedTuple):
    """The `conclusion` and its `reason` are for a committee, and the rest is for an actuary."""

    conclusion: str
    reason: str
    statistics: Sequence[str] = ()


_NO_PRICE = Answer(
    "This is not known.", "There is no current price. Name it with --premium or --against."
)


def review_text(result: Review) -> str:
    found = answers(result)
    blocks = [
        f"{QUESTIONS[key]}\n{_fill(answer.conclusion)}\n{_fill(answer.reason)}"
        for key, answer in found.items()
    ]
    lines = [_fill(line, "- ") for answer in found.values() for line in answer.statistics]
    return "\n\n".join([*blocks, "\n".join(["The statistics behind these answers:", *lines])])


def _fill(text: str, start: str = "  ") -> str:
    return textwrap.fill(text, 80, initial_indent=start, subsequent_indent="  ")


def answers(result: Review) -> dict[str, Answer]:
    """Answer each of the `QUESTIONS` that applies."""
    found = {
        "better": _accuracy(result) if result.current else _NO_PRICE,
        "who": _dislocation(result) if result.current else _NO_PRICE,
        "holds": _drift(result),
    }
    if len(result.trends):
        found["trend"] = _trend(result)
    if result.overpricing:
        found["exposure"] = _proportionality(result, *result.overpricing)
    return found


def _accuracy(result: Review) -> Answer:
    gain, rival = result.caps.loc[np.inf], PRICES[str(result.current)]
    ours, theirs = (
        result.gini.loc["model", result.current],
        result.gini.loc[result.current, "model"],
    )
    if gain.gain_low > 0:
        conclusion = f"Yes. The model predicts these claims better than the {rival} does."
    elif gain.gain_high < 0:
        conclusion = f"No. The {rival} predicts these claims better than the model does."
    elif ours.low > 0 and theirs.low > 0:
        conclusion = (
            f"In part. The model and the {rival} each find policies that the other misprices, and "
            "neither is shown to be more accurate overall."
        )
    elif ours.low > 0:
        conclusion = (
            f"In part. The model finds policies that the {rival} misprices, but its overall "
            "accuracy is not shown to be better."
        )
    else:
        conclusion = "Not proven. The difference in accuracy could be due to chance."
    statistics = [
        f"The model's gain in deviance over the {rival} is {gain.gain:+.3g} (95% interval "
        f"{gain.gain_low:+.3g} to {gain.gain_high:+.3g}). A positive gain means that the model is "
        "more accurate.",
        f"With the {rival} as the base, the model has a Gini index of {ours.gini:.1f} (95% "
        f"interval {ours.low:.1f} to {ours.high:.1f}). With the model as the base, the {rival} "
        f"has a Gini index of {theirs.gini:.1f} ({theirs.low:.1f} to {theirs.high:.1f}). An index "
        "above zero means that the challenger finds policies that the base misprices.",
    ]
    return Answer(conclusion, _loss_ratios(result), statistics)


def _loss_ratios(result: Review) -> str:
    bands = result.loss_ratios
    if len(bands) < 2:
        return "The two prices are too alike to sort the policies by their difference."
    cut, raised = bands.loss_ratio.iloc[[0, -1]]
    subject, basis = "the loss ratio is", ""
    if list(result.totals.index) == ["count"]:  # a count over a premium is no loss ratio
        cut, raised = np.array([cut, raised]) * bands.current.sum() / bands.actual.sum()
        subject, basis = "the number of claims per unit of premium is", " of the average"
    return (
        f"At current prices, {subject} {raised:.0%}{basis} on the policies whose price would rise "
        f"most, and {cut:.0%} on those whose price would fall most. If the model is right, the "
        "first figure should be the higher."
    )


def _share(share: float) -> str:
    """Write a share of the policies, without rounding a few of them to none."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _dislocation(result: Review) -> Answer:
    change, cap, capped = result.prices.change, result.cap, result.caps.loc[result.cap]
    size = f"{100 * cap:.4g}%"
    reason = f"The average change, up or down, is {change.abs().mean():.0%}."
    statistics = [
        f"With the total premium unchanged, {_share(np.mean(change > 1e-9))} of policies would pay "
        "more than they do now."
    ]
    causes = result.drivers.drop(UNEXPLAINED).query("share > 0.01")[:3]
    if len(causes):
        first = causes.index[0]
        told = joined(f"{name} explains {share:.0%}" for name, share in causes.share.items())
        bands = result.changes_by_factor.loc[first]
        most = bands[bands.policies >= 0.01 * len(change)].sort_values("change").iloc[-1]
        reason += f" Of the model's rating factors, {first} does most to explain the changes."
        statistics.append(
            f"Of the variance of the price changes, {told}. Among the bands of {first} that hold "
            f"at least 1% of policies, {most.name} has the highest change, at {most.change:+.0%}."
        )
    capping = f"If no price may move by more than {size}, {_share(capped.at_the_cap)} of policies "
    capping += "reach that cap."
    if not np.isnan(capped.gain_kept):
        capping += f" The capped prices keep {capped.gain_kept:.0%} of the gain in deviance."
    if capped.gain_low > 0 >= result.caps.gain_low[np.inf]:
        capping += " The capped prices beat the current ones by more than chance would explain."
    conclusion = (
        f"Prices would rise by more than {size} for {_share(np.mean(change > cap))} of policies, "
        f"and fall by more than {size} for {_share(np.mean(change < -cap))}."
    )
    return Answer(conclusion, reason, [*statistics, capping])


def _drift(result: Review) -> Answer:
    totals, alerts = result.totals, result.alerts
    last = totals.index[-1]
    reason = (
        f"In total, the {'number' if last == 'count' else 'cost'} of claims is "
        f"{totals.actual_over_expected.iloc[-1]:.0%} of what the model expected."
    )
    ratios = joined(
        f"{row.actual_over_expected:.2f} for the {MEASURES[name]} "
        f"({row.ratio_low:.2f} to {row.ratio_high:.2f})"
        for name, row in totals.iterrows()
    )
    statistics = [f"Actual over expected, with its 95% interval, is {ratios}."]
    if result.perils:
        each = joined(
            f"{inner.totals.actual_over_expected.iloc[-1]:.2f} for {name}"
            for name, inner in result.perils.items()
        )
        statistics.append(f"By peril, actual over expected for the {MEASURES[last]} is {each}.")
    if alerts.empty:
        conclusion = "No drift was found. Any changes are small, or could be due to chance."
        return Answer(conclusion, reason, statistics)
    has_record = priced(result.model).baseline is not None
    statistics += [_alert(row, has_record) for row in alerts[:_MOST_ALERTS_TOLD].itertuples()]
    if (more := len(alerts) - _MOST_ALERTS_TOLD) > 0:
        statistics.append(f"The table of alerts lists {counted(more, 'further alert')}.")
    if (in_claims := alerts[alerts.measure != "mix"]).empty:
        conclusion = "The mix of business has changed, but no drift in claims was found."
        clearest = f"The clearest change of mix is in {alerts.feature.iloc[0]}."
    else:
        conclusion = "Yes. Some claims experience has changed by more than chance would explain."
        first = next(in_claims.itertuples())
        clearest = (
            f"The clearest drift is a {'rise' if first.now > first.before else 'fall'} in the "
            f"{MEASURES[first.measure]} for {_segment(first)}. Actual over expected there is "
            f"{first.now:.0%}"
        )
        clearest += f", against {first.before:.0%} in the training data" * has_record
        clearest += "."
    return Answer(conclusion, f"{clearest} {reason}", statistics)


def _segment(alert: Any) -> str:
    peril = getattr(alert, "peril", WHOLE_BOOK)
    places = [f"policies with {alert.feature} {alert.band}"] * (alert.feature != WHOLE_BOOK)
    places += [f"the peril {peril}"] * (peril != WHOLE_BOOK)
    return " in ".join(places) or "the whole portfolio"


def _alert(alert: Any, has_record: bool) -> str:
    if alert.measure == "mix":
        return (
            f"For {_segment(alert)}, the share of exposure is {alert.now:.1%}, against "
            f"{alert.before:.1%} in the training data."
        )
    return (
        f"For {_segment(alert)}, actual over expected for the {DRIFT_MEASURES[alert.measure]} is "
        f"{alert.now:.2f}" + f", against {alert.before:.2f} in the training data" * has_record + "."
    )


def _trend(result: Review) -> Answer:
    trends = result.trends
    clear = trends[trends.low * trends.high > 0]
    lead = (clear if len(clear) else trends).iloc[-1]
    interval = f"a 95% interval of {lead.low:+.1%} to {lead.high:+.1%}"
    net = ", net of changes in current prices" * bool(priced(result.model).current_columns)
    if len(clear):
        verb = "rose" if lead.trend > 0 else "fell"
        conclusion = f"The {SCORES[lead.name]} {verb} by about {abs(lead.trend):.1%} a year{net}."
        reason = f"The estimate has {interval}."
    else:
        conclusion = f"No trend was found{net}. The change over time could be due to chance."
        reason = f"The yearly change in the {SCORES[lead.name]} has {interval}."
    reason += " It allows for the mix of business, has large claims capped, and is not a forecast."
    told = joined(
        f"{row.trend:+.1%} for the {SCORES[name]} ({row.low:+.1%} to {row.high:+.1%})"
        for name, row in trends.iterrows()
    )
    if any(" trend of " in note for note in result.portfolio.notes):
        reason += " It is on top of the trend that was already applied to these claims."
    statistics = [
        f"The yearly trend, with its 95% interval, is {told}. If the latest claims are not fully "
        "developed, the trend is understated."
    ]
    return Answer(conclusion, reason, statistics)


def _proportionality(result: Review, edge: float, excess: float) -> Answer:
    unit = result.portfolio.exposure_unit
    size = "a full year" if unit == "years" and 0.99 <= edge <= 1.01 else f"{edge:,.4g} {unit}"
    large, small = ("over", "under") if excess > 0 else ("under", "over")
    reason = f"That is relative to the whole portfolio. Those with less exposure are {small}priced."
    if excess > 0 and unit == "years":
        reason += " A common cause is that policies end early after a claim."
    return Answer(
        f"No. Policies with an exposure of {size} or more are {large}priced by {abs(excess):.0%}.",
        reason,
    )
