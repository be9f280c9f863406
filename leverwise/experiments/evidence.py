"""All experiments as market-level returns, ready for the estimator and the backtest."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats

CITIES, LEVERS = "; ", " + "  # these join the names of a test that has several
COLUMNS = {
    "week": "datetime64[ns]",
    "city": object,
    "lever": object,
    "iob": float,
    "std_error": float,
    "raw_iob": float,  # before the correction for network effects; NaN for a finished readout
    "raw_std_error": float,
    "unit_scale": float,  # a unit's own outcome for each unit of the market's
    "spend": float,  # the mean budget of its cells
    "kind": object,  # "marginal", "window", "read" or "typical"
    "start": "datetime64[ns]",  # the first period of its window; `week` is the last
    # Its first and last day as reported, or its weeks' numbers; empty for a typical test.
    "began": object,
    "ended": object,
    "arm": object,  # the names of its experiment and arm, where unit rows have them
    # The one of several outcomes that it measured, in money, or the step; "" for the whole outcome.
    "outcome": object,
}
CONTRASTS = {
    "test": int,  # its row of `readouts`
    "week": "datetime64[ns]",
    "city": object,
    "lever": object,
    "control": float,  # the cell's spend in that period without the test
    "treated": float,  # and with it
    "covered": float,  # the share of the period's days that lie in the window
}


def no_rows(columns: dict[str, Any]) -> pd.DataFrame:
    """An empty table with these columns and types."""
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in columns.items()})


@dataclass(frozen=True)
class Evidence:
    """A row of `readouts` for each test, however many cities, levers and weeks it spans.

    `iob` is what it measured for each unit of spend. For a "marginal" test that is one cell's
    slope within its week. The others compare two levels of spend, in `contrasts`:

        iob = sum of (outcome at treated - at control) / sum of (treated - control)

    The differences in spend add up to the test's own, so a period that is partly `covered` already
    has only its share. `covered` matters for what is carried into such a period from earlier ones.

    A "window" counts only the outcome within its own periods. A "typical" test has no dates: its
    contrasts are of the newest period, and it compares the two levels as if each were held.
    A "read" test is a window whose result came from the markets table itself.
    """

    readouts: pd.DataFrame
    unit_design: Floats  # (experiments, covariates, covariates), for each unit of IOB
    unit_evidence: Floats  # (experiments, covariates); see `Effect`
    contrasts: pd.DataFrame = field(default_factory=lambda: no_rows(CONTRASTS))

    @staticmethod
    def from_format_3(old: dict[str, Any]) -> dict[str, Any]:
        """There was one outcome."""
        return old | {"readouts": old["readouts"].assign(outcome="")}

    @classmethod
    def of(cls, readouts: pd.DataFrame) -> Self:
        """Marginal tests that have no unit rows."""
        return cls(
            readouts.assign(outcome=""),
            np.zeros((len(readouts), 0, 0)),
            np.zeros((len(readouts), 0)),
        )

    def __len__(self) -> int:
        return len(self.readouts)

    def where(self, keep: Bools | pd.Series) -> Self:
        keep = np.asarray(keep, dtype=bool)
        readouts = self.readouts[keep].reset_index(drop=True)
        contrasts = self.contrasts[keep[self.contrasts["test"]]].reset_index(drop=True)
        contrasts["test"] = (np.cumsum(keep) - 1)[contrasts["test"]]
        return type(self)(readouts, self.unit_design[keep], self.unit_evidence[keep], contrasts)

    def marginal(self) -> Self:
        return self.where(self.readouts["kind"] == "marginal")

    def members(self, column: str) -> list[list[str]]:
        """Each test's cities or levers, for the `column` "city" or "lever"."""
        several = self.contrasts.groupby("test")[column].unique()
        return [sorted(several.get(i, [name])) for i, name in enumerate(self.readouts[column])]
