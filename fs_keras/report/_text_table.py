"""Frames as the text of a table's cells, for a page or a terminal."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from fs_keras.portfolio import Portfolio


@dataclass(frozen=True)
class TextTable:
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    is_words: list[bool] = field(default_factory=list)

    @classmethod
    def of(cls, table: pd.DataFrame | None, columns: Mapping[str, tuple[str, ...]]) -> "TextTable":
        """Give each heading a format and the columns that fill it. Empty columns are left out."""
        if table is None or table.empty:
            return cls()
        shown = {
            heading: [
                "" if pd.isna(list(values)).any() else style.format(*values)
                for values in table[names].itertuples(index=False)
            ]
            for heading, (style, *names) in columns.items()
            if set(names) <= set(table.columns)
        }
        shown = {heading: texts for heading, texts in shown.items() if any(texts)}
        rows = [list(row) for row in zip(*shown.values(), strict=True)]
        return cls(list(shown), rows, [columns[heading][0] == "{}" for heading in shown])

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if is_words else cell.rjust(width)
                for cell, width, is_words in zip(line, widths, self.is_words, strict=True)
            ).rstrip()
            for line in lines
        )


def titled(style: str, *names: str) -> dict[str, tuple[str, ...]]:
    """Describe columns that share a format, each under its own name."""
    return {name.capitalize(): (style, name) for name in names}


def reconciliation_table(table: pd.DataFrame | None) -> TextTable:
    """Show a portfolio's reconciliation with its files."""
    columns = {"": ("{}", "entry"), **titled("{:,.0f}", "rows"), **titled("{:,.1f}", "exposure")}
    columns |= titled("{:,.0f}", "claims") | titled("{:,.2f}", "amount")
    entries = None if table is None else table.where(table != 0).reset_index(names="entry")
    return TextTable.of(entries, columns)


def perils_table(book: Portfolio) -> TextTable:
    """Show how many policies hold each peril's cover, and its claims."""
    totals = pd.DataFrame({name: y.sum() for name, y in (book.perils or {}).items()}).T
    totals["policies"] = [book._holds(name).sum() for name in totals.index]
    columns = titled("{}", "peril") | {"Policies covered": ("{:,}", "policies")}
    columns |= {"Claims": ("{:,.0f}", "count")} | titled("{:,.0f}", "amount")
    return TextTable.of(totals.reset_index(names="peril"), columns)
