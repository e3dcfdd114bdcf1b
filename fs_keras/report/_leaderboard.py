"""The leaderboard as plain text that fits 80 columns."""

import math
import textwrap

import pandas as pd

from fs_keras.comparison import Comparison
from fs_keras.comparison._scores import SCORE_TITLES
from fs_keras.report._terms import SCORES, joined
from fs_keras.report._text_table import TextTable

_WIDTH = 80
_TIE_NOTE = (
    "The deviance measures prediction error, so lower is better. The difference is from the best "
    "model on the same policies, and is a tie if its 95% interval includes zero."
)
_COLUMN_NOTES = {
    "A/E": "A/E is the actual cost of claims over the expected cost.",
    "γ ± s.e.": "Each further claim multiplies a policy's average claim by exp(γ), and s.e. is the "
    "standard error of γ.",
}


def leaderboard_text(comparison: Comparison) -> str:
    """Return the conclusions, one ranking for each score, and then what went wrong."""
    book = comparison.portfolio
    title = f"The portfolio {book.name} has {book._totals()}. "
    title += f"The models were scored on {comparison.settings['split']}."
    blocks = ["\n".join(map(_wrap, [title, *book.notes[:1]]))]
    if found := conclusions(comparison.table):
        blocks.append("\n".join(_wrap(" ".join(answer)) for answer in found.values()))
    for score, rows in rankings(comparison.table).items():
        blocks.append(f"{SCORES[score].capitalize()}: {SCORE_TITLES[score]}\n{_align(rows)}")
    notes = table_notes(comparison) * bool(comparison.models)
    if comparison.gini is not None and len(comparison.models) > 1:
        notes.append(
            f"By the Gini index, the prices of {comparison.gini.minimax} are the hardest for "
            "another model to select against (the minimax choice)."
        )
    notes += warning_notes(comparison)
    notes += [f"{name} failed. {error}" for name, error in comparison.errors.items()]
    return "\n\n".join([*blocks, "\n".join(map(_wrap, notes))])


def conclusions(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Say, for each score, which model is best, and whether its lead could be chance."""
    found = {}
    for score in (name for name in ("cost", "frequency", "severity") if f"{name}_gap" in table):
        verdicts = table.sort_values(f"{score}_gap", kind="stable")[f"{score}_verdict"].dropna()
        best, ties = (joined(verdicts.index[verdicts == v]) for v in ("best", "tie"))
        if len(verdicts) == 1:
            found[score] = f"For the {SCORES[score]}, only {best} was scored.", "It has no rival."
        elif ties:
            found[score] = (
                f"For the {SCORES[score]}, there is no clear winner.",
                f"The leader is {best}, but its lead over {ties} could be due to chance.",
            )
        else:
            found[score] = (
                f"For the {SCORES[score]}, {best} is the most accurate.",
                "Its lead over every other model is more than chance would explain.",
            )
    return found


def table_notes(comparison: Comparison) -> list[str]:
    """Explain the columns of the rankings."""
    headings = {heading for rows in rankings(comparison.table).values() for heading in rows[0]}
    columns = [note for heading, note in _COLUMN_NOTES.items() if heading in headings]
    return [_TIE_NOTE, *_capping_notes(comparison), *columns, *_spread_notes(comparison.table)]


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
        # Rounding can put an identical model a hair ahead of the best.
        ranked = ranked.sort_values(f"{score}_verdict", key=lambda v: v != "best", kind="stable")
        shown = {"Deviance": column, "Capped": f"{score}_capped_deviance"}
        shown = {title: name for title, name in shown.items() if name in table}
        digits = min(max(4 - math.floor(math.log10(ranked[column].min() or 1)), 0), 5)
        result[score] = [["Model", *shown, "Difference (95% interval)", "Result", heading]]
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


def _capping_notes(comparison: Comparison) -> list[str]:
    """Say which score the verdicts on money come from."""
    if not (caps := comparison.settings.get("large_losses")):
        return []
    capped = {"severity": "an average claim", "cost": "a policy's total"}
    limits = " and ".join(f"{capped[name]} at {cap['cap']:,.0f}" for name, cap in caps.items())
    return [
        f"The {' and the '.join(SCORES[name] for name in caps)} {'are' if len(caps) > 1 else 'is'} "
        "ranked by the capped deviance, so that one large claim cannot decide the result. It caps "
        f"{limits}, the 99th percentile in the training data, and spreads the excess over all "
        "claims."
    ]


def _spread_notes(table: pd.DataFrame) -> list[str]:
    """Say how far each model's prices depend on its seed."""
    varying = table[table.largest_price_ratio > 1.001] if "price_spread" in table else table[:0]
    return [
        f"When {name} is refitted with other random seeds, {row.price_spread:.0%} of its prices "
        f"differ by over 10%. The largest difference is a factor of {row.largest_price_ratio:.2f}."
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
    is_words = [heading in ("Model", "Result") for heading in rows[0]]
    header, *lines = str(TextTable(rows[0], rows[1:], is_words)).splitlines()
    return "\n".join([header, "-" * len(header), *lines])


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")
