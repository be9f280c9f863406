"""What a model says of the past: where the outcome came from, and what earlier plans earned."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from leverwise.inputs.reading import Inputs
from leverwise.planning.plan import Plan
from leverwise.tables.panel import Panel
from leverwise.tables.presentation import shown

if TYPE_CHECKING:
    from leverwise.estimator.model import Predictions


@dataclass(frozen=True)
class Retrospect:
    contributions: pd.DataFrame  # the columns of `contributions.csv`
    levers: pd.DataFrame  # their totals
    ledger: dict[str, Any] | None

    @classmethod
    def of(cls, predictions: "Predictions", inputs: Inputs) -> "Retrospect":
        from leverwise.estimator.contributions import contributions
        from leverwise.planning.ledger import ledger

        found = contributions(predictions)
        return cls(found.cells, found.levers, ledger(predictions, inputs.plans))

    def added_to(self, plan: Plan, panel: Panel) -> Plan:
        """`history` in the summary has each week's outcome and each lever's part of it."""
        totals = self.levers.set_index("lever").to_dict("index")
        parts = self.contributions.groupby(["week", "lever"])["contribution"].sum().unstack()
        summary = plan.summary | {
            "levers": [row | totals[row["lever"]] for row in plan.summary["levers"]],
            "history": {
                "weeks": [panel.schema.calendar.label(week) for week in parts.index],
                "outcome": panel.history.groupby("week")["outcome"].sum()[parts.index].tolist(),
                "contributions": parts.to_dict("list"),
            },
            "ledger": self.ledger,
        }
        return replace(plan, summary=summary, contributions=shown(self.contributions, panel.schema))
