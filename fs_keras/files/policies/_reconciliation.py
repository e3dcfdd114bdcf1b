"""The reconciliation: what the files held, what left and why, and what is kept."""

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._adjustments import KEPT

IN_THE_FILES = "In the files"


class Reconciliation:
    """Signed entries, which with the files' totals add up to the portfolio's."""

    def __init__(self) -> None:
        self._entries: dict[str, Array] = {}

    def enter(
        self, why: str, rows: float = 0, exposure: float = 0, claims: float = 0, amount: float = 0
    ) -> None:
        if (change := np.array([rows, exposure, claims, amount], float)).any():
            self._entries[why] = self._entries.get(why, 0) + change

    def enter_policies(self, why: str, policies: pd.DataFrame, sign: int = -1) -> None:
        """Enter whole policies, from their exposure and any count and amount."""
        sums = policies.sum().rename({"count": "claims"})
        self.enter(why, sign * len(policies), **(sign * sums))

    def close(self, book: Portfolio) -> pd.DataFrame:
        """Return the entries, and then the portfolio's own totals."""
        self.enter_policies(KEPT, book.y.assign(exposure=book.exposure), sign=1)
        table = pd.DataFrame(self._entries, ["rows", "exposure", "claims", "amount"]).T + 0.0
        is_known = [True, book.target != "severity", "count" in book.y, "amount" in book.y]
        return table.loc[:, is_known]
