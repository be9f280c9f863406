"""The one grid of budgets: its rows, the spans of time that it sums over, and its sums."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from leverwise.planning.result import Plan
from leverwise.report import reasons

KEYS = ["week", "city", "lever"]
TEXTS = [*KEYS, "campaign", "state", "move", "reason"]
RETURNS = ["iob", "iob_low", "iob_high", "iob_before"]
MOST_COLUMNS = 6  # of weeks: a longer plan opens by month
LONGEST = 14  # of months: a longer plan opens by quarter


@dataclass(frozen=True)
class Grid:
    """Weeks are labels. A row's `state` is "planned", "booked" or "spent".

    Its `committed` money is what is booked, of it or of its campaigns.
    """

    rows: pd.DataFrame  # `week, city, lever, reference, budget, state`, and any returns and reason
    period: str
    campaigns: pd.DataFrame | None = None  # likewise, in the planned weeks alone

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """With each budget's reason."""
        cells = plan.cells.join([reasons.sentences(plan), plan.reasons["iob_before"]])
        return cls.of_cells(plan.summary, cells, plan.spent, plan.campaigns)

    @classmethod
    def of_cells(
        cls,
        summary: Mapping[str, Any],
        cells: pd.DataFrame,
        spent: pd.DataFrame | None = None,
        campaigns: pd.DataFrame | None = None,
    ) -> Self:
        """From a plan's files. What was `spent` takes the place of its weeks' budgets."""
        rows = cells.astype({"week": str})
        bookings = pd.DataFrame(summary.get("bookings") or [], columns=KEYS)
        is_booked = pd.MultiIndex.from_frame(rows[KEYS]).isin([*bookings.itertuples(index=False)])
        rows = rows.assign(state=np.where(is_booked, "booked", "planned"))
        rows["committed"] = rows["budget"].where(is_booked, 0.0)
        if campaigns is not None:
            campaigns = campaigns.astype({"week": str})
            is_fixed = campaigns.get("booked", pd.Series(False, campaigns.index))
            campaigns["state"] = np.where(is_fixed, "booked", "planned")
            campaigns["committed"] = campaigns["budget"].where(is_fixed, 0.0)
            parts = rows[KEYS].join(campaigns.groupby(KEYS)["committed"].sum(), on=KEYS)
            rows["committed"] = rows["committed"].where(is_booked, parts["committed"].fillna(0.0))
        if spent is not None and len(spent):
            over = spent.astype({"week": str})
            over = over[KEYS].assign(reference=over["spend"], budget=over["spend"], state="spent")
            over["committed"] = 0.0
            rows = pd.concat([over, rows[~rows["week"].isin(over["week"])]], ignore_index=True)
            if campaigns is not None:
                campaigns = campaigns[~campaigns["week"].isin(over["week"])]
        return cls(rows, summary["period"], campaigns)

    @cached_property
    def weeks(self) -> list[str]:
        """In order."""
        return sorted(self.rows["week"].unique(), key=int if self.period == "numbered" else str)

    @cached_property
    def spans(self) -> dict[str, list[str]]:
        """For each unit of time that parts the weeks, from the longest: each week's column.

        A week counts in the month of its first day.
        """
        if self.period == "numbered":
            spans = {"week": [f"Week {week}" for week in self.weeks]}
        else:
            days = pd.to_datetime(self.weeks)
            spans = {
                "quarter": [f"Q{day.quarter} {day.year}" for day in days],
                "month": [f"{day:%b %Y}" for day in days],
                "week": [f"{day.day} {day:%b %Y}" for day in days] if self.period == "week" else [],
            }
        return {unit: columns for unit, columns in spans.items() if len({*columns}) > 1}

    @property
    def span(self) -> str | None:
        """The unit that it opens in; None for a plan of one period."""
        most = {"week": MOST_COLUMNS, "month": LONGEST}
        fitting = [u for u, names in self.spans.items() if len({*names}) <= most.get(u, np.inf)]
        return fitting[-1] if fitting else next(iter(self.spans), None)

    def sums(self, by: list[str], span: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Budgets in each of a `span`'s columns, and `reference, budget` in all. Largest first."""
        totals = self.rows.groupby(by)[["reference", "budget"]].sum()
        totals = totals.sort_values("budget", ascending=False, kind="stable")
        if span is None:
            return totals[[]], totals
        columns = self.rows["week"].map(dict(zip(self.weeks, self.spans[span]))).rename("column")
        table = self.rows.groupby([*by, columns])["budget"].sum().unstack(fill_value=0.0)
        return table.loc[totals.index, [*dict.fromkeys(self.spans[span])]], totals

    @staticmethod
    def standing(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The rules that a published plan keeps to. Those of a person's decision are "agreed"."""
        kind = "agreed" if summary.get("decision") or summary.get("by_hand") else "standing"
        rules = [rule | {"kind": kind} for rule in (summary.get("budget") or {}).get("rules", ())]
        if kind == "agreed" or summary.get("approval"):
            rules.append({"bound": "exactly", "kind": "agreed"})  # the total
        return rules

    def packed(self) -> dict[str, Any]:
        """For the page's script. Each table is by column, with its texts as places in `names`."""
        tables = {"rows": self.rows, "campaigns": self.campaigns}
        packed = {name: _packed(table) for name, table in tables.items() if table is not None}
        return packed | {"weeks": self.weeks, "spans": self.spans, "span": self.span}


def _packed(table: pd.DataFrame) -> dict[str, Any]:
    coded = {name: pd.factorize(table[name].fillna("")) for name in TEXTS if name in table}
    columns = {name: codes.tolist() for name, (codes, _) in coded.items()}
    # Money keeps its cents, so that the page's sums are the plan's own.
    columns |= {
        name: table[name].round(9).tolist() for name in ("reference", "budget", "committed")
    }
    for name in (name for name in RETURNS if name in table):
        columns[name] = [float(f"{value:.4g}") for value in table[name].fillna(0.0)]
    return {"names": {name: [*names] for name, (_, names) in coded.items()}, "columns": columns}
