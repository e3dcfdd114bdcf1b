"""The report of a review."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fs_keras._common import counted
from fs_keras.comparison import Review
from fs_keras.comparison._file_names import without_folders
from fs_keras.export._plan import tariffs_in
from fs_keras.models.core._base import fitted
from fs_keras.models.core._pricing_model import priced
from fs_keras.plots import _review_charts as charts
from fs_keras.plots._territory import has_map, territory
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._values import level_label
from fs_keras.report._answers import QUESTIONS, answers
from fs_keras.report._filing import changes, statements, steps
from fs_keras.report._page import MOST_FACTOR_PLOTS, Picture, draw, drawing, render
from fs_keras.report._terms import DRIFT_MEASURES, MEASURES, PRICES, SCORES, model_phrase
from fs_keras.report._text_table import TextTable, reconciliation_table, titled

_WHOLE, _PERCENT, _CHANGE = "{:,.0f}", "{:.0%}", "{:+.0%}"
_RATES = SCORES | {"count": SCORES["frequency"]}
_TOTALS = {
    "Peril": ("{}", "peril"),
    "Exposure of a policy": ("{}", "band"),
    "Measure": ("{}", "measure"),
    **titled(_WHOLE, "actual", "expected"),
    "Actual / expected": ("{:.3f}", "actual_over_expected"),
    "95% interval": ("{:.3f} to {:.3f}", "ratio_low", "ratio_high"),
}
_ALERTS = {
    "Peril": ("{}", "peril"),
    "Rating factor": ("{}", "feature"),
    **titled("{}", "band", "measure"),
    "In training": ("{:.3f}", "before"),
    "Now": ("{:.3f}", "now"),
    "Adjusted p-value": ("{:.1g}", "p_value"),
}
_TRENDS = {
    **titled("{}", "peril", "measure"),
    "Yearly change": ("{:+.1%}", "trend"),
    "95% interval": ("{:+.1%} to {:+.1%}", "low", "high"),
}
_MIX = {
    "Rating factor": ("{}", "feature"),
    "Stability index": ("{:.3f}", "total"),
    "Band that shifted most": ("{}", "band"),
    "Its share in training": ("{:.1%}", "before"),
    "Its share now": ("{:.1%}", "now"),
}
_LOSS_RATIOS = {
    "Price change": ("{}", "change"),
    "Exposure": (_WHOLE, "exposure"),
    "Current premium": (_WHOLE, "current"),
    "Loss ratio": (_PERCENT, "loss_ratio"),
    "95% interval": ("{:.0%} to {:.0%}", "loss_ratio_low", "loss_ratio_high"),
    "With claims uncapped": (_PERCENT, "loss_ratio_uncapped"),
    "At the new prices": (_PERCENT, "new_loss_ratio"),
}
_GINI = {
    "Challenger": ("{}", "challenger"),
    "Base": ("{}", "in_force"),
    "Gini index": ("{:.1f}", "gini"),
    "95% interval": ("{:.1f} to {:.1f}", "low", "high"),
    "With claims uncapped": ("{:.1f}", "uncapped"),
}
_CAPS = {
    "Cap": ("{}", "label"),
    "Policies at the cap": (_PERCENT, "at_the_cap"),
    "Average change": ("{:.1%}", "mean_change"),
    "Gain in deviance": ("{:.3g}", "gain"),
    "95% interval": ("{:.3g} to {:.3g}", "gain_low", "gain_high"),
    "Share of the uncapped gain": (_PERCENT, "gain_kept"),
}
_STEPS = titled("{}", "peril", "part", "feature", "from", "to", "finding") | titled(
    _CHANGE, "change"
)
_CELL_FIGURES = {
    **titled("{:.4f}", "current", "indicated", "relativity", "proposed"),
    "Credibility": (_PERCENT, "credibility"),
    "95% interval": ("{:.3g} to {:.3g}", "low", "high"),
    **titled(_WHOLE, "exposure", "claims"),
    "Claim frequency": ("{:.4g}", "rate"),
    "Actual / expected": ("{:.2f}", "actual_over_expected"),
}


def render_review(result: Review) -> str:
    source, capping = priced(result.model).source, result.large_losses
    with drawing():
        pictures = _pictures(result)
    return render(
        "review.html",
        f"Rate review of {result.portfolio.name}",
        result.portfolio,
        result=result,
        subject=_subject(result),
        capping=(
            "So that one large claim cannot decide an answer, each policy's claims are capped at "
            f"{capping.cap:,.0f}, and all claims are then raised by {capping.load - 1:.1%} to keep "
            "the same total." * bool(capping.load > 1)
        ),
        questions=QUESTIONS,
        answers=answers(result),
        pictures=pictures,
        tables=_experience_tables(result) | (_price_tables(result) if result.current else {}),
        training=reconciliation_table(source.reconciliation if source else None),
        training_notes=without_folders(source.notes) if source else [],
        filing=_filing(result),
    )


def _subject(result: Review) -> str:
    book, source = result.portfolio, priced(result.model).source
    rows = ("claim", "claims") if book.target == "severity" else ("policy", "policies")
    periods = [] if book.period is None else book.period.unique()
    when = f" in the period {level_label(periods[0])}" if len(periods) == 1 else ""
    origin = f" The model was fitted to data from {source.name}." if source else ""
    return (
        f"This review tests a pricing model on {counted(len(book), *rows)}{when}. "
        f"The model is {model_phrase(result.model)}.{origin}"
    )


def _pictures(result: Review) -> dict[str, list[Picture]]:
    features = {feature.name: feature for feature in priced(result.model).features}
    reviewed = list(result.by_factor.index.unique(0))
    urgent_first = dict.fromkeys([*result.alerts.feature, *result.drivers.index, *reviewed])
    pictures: dict[str, list[Picture]] = {"factors": []}
    measures, unit = _plotted(result), result.portfolio.exposure_unit
    pictures["perils"] = [
        draw(caption, charts.one_way, table, name, measure, is_ordered, unit)
        for peril, inner in result.perils.items()
        for name, measure, table, is_ordered in _strongest_feature(inner)
        for caption in [f"{peril}: the {_RATES[measure]} by {name}."]
    ]
    for name in [name for name in urgent_first if name in reviewed][:MOST_FACTOR_PLOTS]:
        is_ordered = not isinstance(feature := features.get(name), Factor) or feature.ordered
        for measure in measures:
            caption = f"The {_RATES[measure]} by {name}."
            table = result.by_factor.xs(name).xs(measure)
            pictures["factors"] += [
                draw(caption, charts.one_way, table, name, measure, is_ordered, unit)
            ]
    pictures["maps"] = [
        draw(
            f"{f'{peril}: the' if peril else 'The'} map of relativities.",
            territory,
            member,
            height=4.6,
        )
        for peril, member in result.model._members.items()
        if has_map(fitted(member))
    ]
    if not result.current:
        return pictures
    caption = "Accuracy against dislocation. Each point is labelled with its cap on price changes."
    pictures["dislocation"] = [draw(caption, charts.dislocation, result)]
    caption = "A double lift chart. The more accurate price lies closer to the actual claims."
    pictures["better"] = [
        draw("The loss ratio at current prices.", charts.loss_ratios, result.loss_ratios),
        draw(caption, charts.double_lift, result.loss_ratios, unit),
    ]
    caption = (
        "What explains the changes. (other) is the part that no single rating factor explains."
    )
    pictures["changes"] = [
        draw(
            "The price changes, with the total premium unchanged.", charts.changes, result.changes
        ),
        draw(caption, charts.drivers, result.drivers[:MOST_FACTOR_PLOTS]),
    ]
    causes = [name for name in result.drivers.index if name in reviewed][: MOST_FACTOR_PLOTS // 2]
    pictures["changes_by_factor"] = [
        draw(
            f"The price changes by {name}.",
            charts.changes_by_band,
            result.changes_by_factor.xs(name),
            name,
        )
        for name in causes
    ]
    return pictures


def _plotted(result: Review) -> list[str]:
    """A severity is plotted only where it is all that the model has."""
    return [name for name in result.totals.index if name != "severity"] or ["severity"]


def _strongest_feature(result: Review) -> Iterator[tuple[str, str, pd.DataFrame, bool]]:
    """Yield the feature along which the expected claims differ most, if there is any."""
    measure, spread = _plotted(result)[0], {}
    for feature in priced(result.model).features:
        if feature.name in result.by_factor.index.unique(0):
            table = result.by_factor.xs(feature.name).xs(measure)
            rate = table.expected / table.exposure
            is_ordered = not isinstance(feature, Factor) or feature.ordered
            spread[float(np.cov(rate, aweights=table.exposure, ddof=0))] = (
                feature.name,
                measure,
                table,
                is_ordered,
            )
    yield from [spread[max(spread)]] if spread else ()


def _experience_tables(result: Review) -> dict[str, TextTable]:
    mix = result.mix.reset_index()
    if len(mix):
        each = mix.groupby("feature").stability_index
        mix = mix.assign(total=each.transform("sum")).loc[each.idxmax()].sort_values("total")[::-1]
    trends, sizes = result.trends, result.by_exposure
    if result.perils and len(trends):
        each_peril = {name: inner.trends for name, inner in result.perils.items()}
        trends = pd.concat({"(all)": trends} | each_peril, names=["peril"])
    sizes = sizes.loc[result.totals.index[:1]] if len(sizes) else sizes
    scores = titled("{}", "measure") | {"Deviance": ("{:.4g}", "score")}
    scores |= titled("{:.4g}", "uncertainty", "discrimination", "miscalibration")
    return {
        "totals": TextTable.of(_in_words(result.totals, MEASURES), _TOTALS),
        "by_peril": TextTable.of(_in_words(result.by_peril, MEASURES), _TOTALS),
        "trends": TextTable.of(_in_words(trends, SCORES), _TRENDS),
        "by_exposure": TextTable.of(_in_words(sizes, MEASURES), _TOTALS),
        "alerts": TextTable.of(_in_words(result.alerts, DRIFT_MEASURES), _ALERTS),
        "mix": TextTable.of(mix, _MIX),
        "score": TextTable.of(_in_words(result.score, MEASURES), scores),
    }


def _in_words(table: pd.DataFrame, words: dict[str, str]) -> pd.DataFrame:
    return table.reset_index().replace({"measure": words})


def _price_tables(result: Review) -> dict[str, TextTable]:
    caps, bounds = (
        table.assign(
            label=[f"±{100 * cap:.4g}%" if cap < np.inf else "none" for cap in table.index]
        )
        for table in (result.caps, result.bounds)
    )
    moves = result.largest_moves
    ids = list(moves.columns[: moves.columns.get_loc("current")])[:2]
    columns = {
        str(moves.index.name or "row").capitalize(): ("{}", "_row"),
        **{name: ("{}", name) for name in ids},
        **titled("{:,.2f}", "current", "new", "capped"),
        "Change": (_CHANGE, "change"),
        "Main cause": ("{}", "main_cause"),
    }
    return {
        "loss_ratios": TextTable.of(result.loss_ratios.reset_index(), _LOSS_RATIOS),
        "gini": TextTable.of(result.gini.rename(index=PRICES).reset_index(), _GINI),
        "caps": TextTable.of(caps[1:], _CAPS),
        "bounds": TextTable.of(bounds, _CAPS),
        "largest_moves": TextTable.of(moves.assign(_row=list(moves.index)), columns),
    }


def _filing(result: Review) -> dict[str, object] | None:
    if not (tariffs := tariffs_in(result.model)):
        return None
    return {
        "statements": statements(result.model, result.portfolio),
        "changes": TextTable.of(
            changes(result.model), titled("{}", "peril", "part", "table", "cell") | _CELL_FIGURES
        ),
        "steps": TextTable.of(steps(result.model), _STEPS),
        "tables": {
            f"{f'{peril}: the' if peril else 'The'} {SCORES[part]} by {name}": _rating_table(table)
            for peril, tariff in tariffs.items()
            for part, tables in tariff.tables_.items()
            for name, table in tables.items()
        },
    }


def _rating_table(table: pd.DataFrame) -> TextTable:
    keys = [f"_{level}" for level in range(table.index.nlevels)]
    labels = {f"{name} ": ("{}", key) for name, key in zip(table.index.names, keys, strict=True)}
    table = table.rename(columns={"relativity": "proposed"}) if "current" in table else table
    lines = table.assign(rate=table.claims / table.exposure).rename_axis(keys).reset_index()
    return TextTable.of(lines, labels | _CELL_FIGURES)
