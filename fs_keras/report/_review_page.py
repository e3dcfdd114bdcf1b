"""The report of a review."""

import numpy as np
import pandas as pd

from fs_keras.comparison import Review
from fs_keras.models import Tariff
from fs_keras.models.core._base import fitted
from fs_keras.plots import _review_charts as charts
from fs_keras.portfolio._schema import Factor
from fs_keras.report._answers import answers
from fs_keras.report._filing import statements, steps
from fs_keras.report._page import MOST_FACTOR_PLOTS, Picture, draw, drawing, render, what_it_is
from fs_keras.report._text_table import TextTable, reconciliation_table

_WHOLE, _PERCENT, _CHANGE = "{:,.0f}", "{:.0%}", "{:+.0%}"


def render_review(result: Review) -> str:
    """Return the page."""
    model, source, capping = result.model, fitted(result.model).source, result.large_losses
    with drawing():
        pictures = _pictures(result)
    return render(
        "review.html",
        f"Rate review of {result.portfolio.name}",
        result.portfolio,
        result=result,
        subject=(
            f"The model is a {type(model).__name__}. {what_it_is(model)} "
            + (f"It was fitted on {source.name}." if source else "")
        ),
        capping=(
            f"So that one claim cannot decide an answer, a policy's claims are capped at "
            f"{capping.cap:,.0f}, and all are loaded by {capping.load - 1:.1%} to keep the total."
            * bool(capping.load > 1)
        ),
        answers=answers(result),
        pictures=pictures,
        tables=_experience_tables(result) | (_price_tables(result) if result.current else {}),
        training=reconciliation_table(source.reconciliation if source else None),
        training_notes=source.notes if source else [],
        filing=_filing(model, result) if isinstance(model, Tariff) else None,
    )


def _pictures(result: Review) -> dict[str, list[Picture]]:
    features = {feature.name: feature for feature in fitted(result.model).features}
    reviewed = list(result.by_factor.index.unique(0))
    names = [
        n
        for n in dict.fromkeys([*result.alerts.feature, *result.drivers.index, *reviewed])
        if n in reviewed
    ]
    pictures = {
        "factors": [
            draw(
                f"{measure.capitalize()} by {name}.",
                charts.one_way,
                result.by_factor.xs(name).xs(measure),
                name,
                measure,
                not isinstance(feature := features[name], Factor) or feature.ordered,
            )
            for name in names[:MOST_FACTOR_PLOTS]
            for measure in ("count", "cost")
            if measure in result.totals.index
        ]
    }
    if not result.current:
        return pictures
    causes = [name for name in result.drivers.index if name in reviewed][: MOST_FACTOR_PLOTS // 2]
    return pictures | {
        "better": [
            draw("Loss ratios at today's price.", charts.loss_ratios, result.loss_ratios),
            draw(
                "Double lift: the better price follows the actual.",
                charts.double_lift,
                result.loss_ratios,
            ),
        ],
        "changes": [
            draw("Changes at the same total premium.", charts.changes, result.changes),
            draw(
                "What causes them. (other) is what no single factor of the model explains.",
                charts.drivers,
                result.drivers[:MOST_FACTOR_PLOTS],
            ),
        ],
        "changes_by_factor": [
            draw(
                f"Changes by {name}.",
                charts.changes_by_band,
                result.changes_by_factor.xs(name),
                name,
            )
            for name in causes
        ],
    }


def _experience_tables(result: Review) -> dict[str, TextTable]:
    mix = result.mix.reset_index()
    if len(mix):
        each = mix.groupby("feature").stability_index
        mix = mix.assign(total=each.transform("sum")).loc[each.idxmax()].sort_values("total")[::-1]
    return {
        "totals": TextTable.of(
            result.totals.reset_index(),
            {
                "Measure": ("{}", "measure"),
                "Actual": (_WHOLE, "actual"),
                "Expected": (_WHOLE, "expected"),
                "Actual / expected": ("{:.3f}", "actual_over_expected"),
                "95% interval": ("{:.3f} to {:.3f}", "ratio_low", "ratio_high"),
            },
        ),
        "alerts": TextTable.of(
            result.alerts,
            {name.capitalize(): ("{}", name) for name in ("feature", "band", "measure")}
            | {"In training": ("{:.3f}", "before"), "Now": ("{:.3f}", "now")}
            | {"Adjusted p-value": ("{:.1g}", "p_value")},
        ),
        "mix": TextTable.of(
            mix,
            {
                "Feature": ("{}", "feature"),
                "Stability index": ("{:.3f}", "total"),
                "Band that moved most": ("{}", "band"),
                "Its share in training": ("{:.1%}", "before"),
                "Now": ("{:.1%}", "now"),
            },
        ),
        "score": TextTable.of(
            result.score.reset_index(),
            {"Measure": ("{}", "measure")}
            | {name.capitalize(): ("{:.4g}", name) for name in result.score},
        ),
    }


def _price_tables(result: Review) -> dict[str, TextTable]:
    caps = [f"±{100 * cap:.4g}%" if cap < np.inf else "none" for cap in result.caps.index]
    moves = result.largest_moves
    ids = list(moves.columns[: moves.columns.get_loc("current")])[:2]
    return {
        "loss_ratios": TextTable.of(
            result.loss_ratios.reset_index(),
            {
                "Average change": ("{}", "change"),
                "Exposure": (_WHOLE, "exposure"),
                "Current price": (_WHOLE, "current"),
                "Loss ratio": (_PERCENT, "loss_ratio"),
                "95% interval": ("{:.0%} to {:.0%}", "loss_ratio_low", "loss_ratio_high"),
                "Uncapped": (_PERCENT, "loss_ratio_uncapped"),
                "At the new price": (_PERCENT, "new_loss_ratio"),
            },
        ),
        "gini": TextTable.of(
            result.gini.reset_index(),
            {
                "Challenger": ("{}", "challenger"),
                "In force": ("{}", "in_force"),
                "Gini index": ("{:.1f}", "gini"),
                "95% interval": ("{:.1f} to {:.1f}", "low", "high"),
                "Uncapped": ("{:.1f}", "uncapped"),
            },
        ),
        "caps": TextTable.of(
            result.caps.assign(label=caps)[1:],
            {
                "Cap": ("{}", "label"),
                "Policies at the cap": (_PERCENT, "at_the_cap"),
                "Gain": ("{:.3g}", "gain"),
                "95% interval": ("{:.3g} to {:.3g}", "gain_low", "gain_high"),
                "Share of the whole gain": (_PERCENT, "gain_kept"),
            },
        ),
        "largest_moves": TextTable.of(
            moves.assign(_row=list(moves.index)),
            {str(moves.index.name or "row").capitalize(): ("{}", "_row")}
            | {name: ("{}", name) for name in ids}
            | {name.capitalize(): ("{:,.2f}", name) for name in ("current", "new", "capped")}
            | {"Change": (_CHANGE, "change"), "Main cause": ("{}", "main_cause")},
        ),
    }


def _filing(tariff: Tariff, result: Review) -> dict[str, object]:
    return {
        "statements": statements(tariff, result.portfolio),
        "steps": TextTable.of(
            steps(tariff),
            {
                name.capitalize(): ("{}", name)
                for name in ("part", "feature", "from", "to", "finding")
            }
            | {"Change": (_CHANGE, "change")},
        ),
        "tables": {
            f"{part.capitalize()}: {name}": _rating_table(table)
            for part, tables in tariff.tables_.items()
            for name, table in tables.items()
        },
    }


def _rating_table(table: pd.DataFrame) -> TextTable:
    keys = [f"_{level}" for level in range(table.index.nlevels)]
    return TextTable.of(
        table.assign(rate=table.claims / table.exposure).rename_axis(keys).reset_index(),
        {f"{name} ": ("{}", key) for name, key in zip(table.index.names, keys, strict=True)}
        | {
            "Relativity": ("{:.4f}", "relativity"),
            "95% interval": ("{:.3g} to {:.3g}", "low", "high"),
            "Exposure": (_WHOLE, "exposure"),
            "Claims": (_WHOLE, "claims"),
            "Claims a year": ("{:.4f}", "rate"),
            "Actual / expected": ("{:.2f}", "actual_over_expected"),
        },
    )
