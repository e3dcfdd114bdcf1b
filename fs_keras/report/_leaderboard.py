"""The leaderboard as plain text that fits 80 columns."""

import math
import textwrap

import pandas as pd

from fs_keras.comparison import Comparison
from fs_keras.comparison._scores import SCORE_TITLES
from fs_keras.report._text_table import TextTable

_WIDTH = 80
_TIE_NOTE = "Lower is better. A tie is a difference whose paired 95% interval holds zero."


def leaderboard_text(comparison: Comparison) -> str:
    """Return one ranking for each score, and then what went wrong."""
    book = comparison.portfolio
    title = f"{book.name}: {book._totals()}, scored on {comparison.settings['split']}."
    blocks = ["\n".join(map(_wrap, [title, *book.notes[:1]]))]
    for score, rows in rankings(comparison.table).items():
        blocks.append(f"{score.capitalize()}: {SCORE_TITLES[score]}\n{_align(rows)}")
    notes = [_TIE_NOTE, *capping_notes(comparison), *spread_notes(comparison.table)]
    notes *= bool(comparison.models)
    if comparison.gini is not None and len(comparison.models) > 1:
        notes.append(f"The Gini minimax choice is {comparison.gini.minimax}.")
    notes += warning_notes(comparison)
    notes += [f"{name} failed. {error}" for name, error in comparison.errors.items()]
    return "\n\n".join([*blocks, "\n".join(map(_wrap, notes))])


def rankings(table: pd.DataFrame) -> dict[str, list[list[str]]]:
    """Return, for each score, a header and then the models' cells from best to worst."""
    context = {
        "frequency": ("Fit time", lambda row: f"{row.fit_seconds:.1f} s"),
        "severity": ("γ ± s.e.", _gamma),
        "cost": ("A/E", lambda row: f"{row.actual_over_expected:.3f}"),
    }
    result = {}
    for score, (heading, describe) in context.items():
        if (column := f"{score}_deviance") not in table:
            continue
        ranked = table.dropna(subset=column).sort_values(f"{score}_gap", kind="stable")
        shown = {"Deviance": column, "Capped": f"{score}_capped_deviance"}
        shown = {title: name for title, name in shown.items() if name in table}
        digits = min(max(4 - math.floor(math.log10(ranked[column].min() or 1)), 0), 5)
        result[score] = [["Model", *shown, "Difference (95% interval)", "", heading]]
        for name, row in ranked.iterrows():
            ends = (row[f"{score}_gap{end}"] for end in ("", "_low", "_high"))
            excess, low, high = (f"{end:.{digits}f}" for end in ends)
            verdict = row[f"{score}_verdict"]
            interval = "" if verdict == "best" else f"{excess} ({low}, {high})"
            deviances = [f"{row[deviance]:.{digits}f}" for deviance in shown.values()]
            result[score].append([str(name), *deviances, interval, verdict, describe(row)])
        if not any(row[-1] for row in result[score][1:]):
            result[score] = [row[:-1] for row in result[score]]
    return result


def capping_notes(comparison: Comparison) -> list[str]:
    """Say which score the verdicts on money come from."""
    if not (caps := comparison.settings.get("large_losses")):
        return []
    capped = {"severity": "an average claim", "cost": "a policy's total"}
    limits = " and ".join(f"{capped[name]} at {cap['cap']:,.0f}" for name, cap in caps.items())
    return [
        f"The verdicts on {' and '.join(caps)} come from the capped deviance, so that one claim "
        f"cannot decide them. It caps {limits}, the training 99th percentile, and loads the excess "
        "back."
    ]


def spread_notes(table: pd.DataFrame) -> list[str]:
    """Say how far each model's prices depend on its seed."""
    varying = table[table.largest_price_ratio > 1.001] if "price_spread" in table else table[:0]
    return [
        f"Between seeds, {row.price_spread:.0%} of {name}'s prices differ by over 10%, and one by "
        f"{row.largest_price_ratio:.2f} times."
        for name, row in varying.iterrows()
    ]


def warning_notes(comparison: Comparison) -> list[str]:
    """Give each warning once, with the models that gave it."""
    sources: dict[str, list[str]] = {}
    for name, messages in comparison.warnings.items():
        for message in messages:
            sources.setdefault(message, []).append(name)
    return [f"Warning from {', '.join(names)}: {message}" for message, names in sources.items()]


def _gamma(row: pd.Series) -> str:
    error = row.gamma_standard_error
    return "" if pd.isna(error) else f"{row.gamma:.3f} ± {error:.3f}"


def _align(rows: list[list[str]]) -> str:
    is_words = [heading in ("Model", "") for heading in rows[0]]
    header, *lines = str(TextTable(rows[0], rows[1:], is_words)).splitlines()
    return "\n".join([header, "-" * len(header), *lines])


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")
