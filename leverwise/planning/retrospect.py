"""What a model says of the past: where the outcome came from, and what earlier plans earned.

These are plain records, which a step can read without importing the estimator.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from leverwise.estimator.account import Account
from leverwise.tables.panel import Schema


@dataclass(frozen=True)
class Ledger:
    """A row of `weeks` for each planned week with results, with running totals and 90% intervals.

    `gain` is of the money really spent over that week's reference, like its promise. `earned` is
    the same, but where each week's plan became the next one's reference: there it is over the first
    plan's, scaled to that week's spend.
    """

    weeks: pd.DataFrame
    measured: bool  # whether a test or nudges have measured any lever
    verdict: str

    def summary(self) -> dict[str, Any]:
        """As `summary.json` and `monitor.json` have it."""
        totals = self.weeks.filter(like="running_").iloc[-1]
        return {
            "weeks": self.weeks.to_dict("records"),
            "promised": float(self.weeks["promised"].sum(skipna=False)),
            **{name.removeprefix("running_"): float(total) for name, total in totals.items()},
            "measured": self.measured,
            "verdict": self.verdict,
        }


@dataclass(frozen=True)
class Retrospect:
    """One model's contributions, ledger and account."""

    schema: Schema
    contributions: pd.DataFrame  # the columns of `contributions.csv`
    levers: pd.DataFrame  # their totals
    outcomes: pd.DataFrame  # `week, outcome`, summed over the cities
    ledger: Ledger | None
    account: Account

    def summary(self, levers: list[dict[str, Any]]) -> dict[str, Any]:
        """What it adds to the summary of a plan with these rows for its `levers`."""
        totals = self.levers.set_index("lever").to_dict("index")
        parts = self.contributions.groupby(["week", "lever"])["contribution"].sum().unstack()
        return {
            "levers": [row | totals[row["lever"]] for row in levers],
            "history": {
                "weeks": [self.schema.calendar.label(week) for week in parts.index],
                "outcome": self.outcomes.set_index("week")["outcome"][parts.index].tolist(),
                "contributions": parts.to_dict("list"),
                **self.account.of_levers(),
            },
            "drivers": self.account.totals().to_dict("records"),
            "ledger": self.ledger and self.ledger.summary(),
        }
