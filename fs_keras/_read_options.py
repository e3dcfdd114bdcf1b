"""How a portfolio's files were read, which a model fitted to it remembers."""

from dataclasses import asdict, dataclass, field
from typing import Any

_FORM = ("separator", "decimal", "encoding", "sheet", "date_order", "covers_end", "has_claim_file")


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_portfolio`, with what the file showed of its own form.

    Attributes:
        age: Each age's column of dates, by the name of the feature.
        covers_end: Whether the end date is the last day at risk, and not the first day after.
    """

    count: str | None = None
    amount: str | None = None
    average: str | None = None
    exposure: str | None = None
    exposure_unit: str = "years"
    start: str | None = None
    end: str | None = None
    age: dict[str, str] = field(default_factory=dict)
    id: list[str] = field(default_factory=list)
    claim_id: str | None = None
    claim_date: str | None = None
    where: list[str] = field(default_factory=list)
    negative: str = "refuse"
    premium: str | None = None
    group: str | None = None
    period: str | None = None
    features: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    covers_end: bool = False
    has_claim_file: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """What makes `read_portfolio` give the same meaning to another file's columns."""
        return {name: value for name, value in asdict(self).items() if value and name not in _FORM}
