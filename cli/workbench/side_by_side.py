"""Plans side by side: kept scenarios, the published plan, and one that waits."""

from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from leverwise.cli.workbench.session import Session
from leverwise.components import period
from leverwise.errors import InputError
from leverwise.planning.result import Summary
from leverwise.tables.panel import EVERYWHERE

MOST_ROWS = 100


class Column(NamedTuple):
    """One of the plans."""

    title: str
    summary: Summary
    cells: pd.DataFrame  # with at least `city, lever, budget`
    caveat: str = ""
    address: str = ""


def published(session: Session) -> Column | None:
    """The plan to act on, if there is one, with its period's account by today's tables."""
    store = session.store
    event = store.state().in_force
    if event is None or not store.has(event):
        return None
    summary = store.summary(event)
    if summary.get("pacing"):
        with suppress(InputError):  # a broken table must not hide the plan
            summary = period.as_of_today(summary, session.today())
    return Column("The present plan", summary, store.cells(event), address="./")


def waiting(session: Session) -> Column | None:
    """The plan that waits for approval, if one does."""
    store = session.store
    event = store.state().waiting
    if event is None:
        return None
    cells = store.cells(event)
    return Column("The plan that waits", store.summary(event), cells, "", "pending/report.html")


def side_by_side(columns: list[Column]) -> dict[str, Any]:
    """What `side_by_side.html` needs. Each table's rows start with those that differ most.

    A plan that began before the last column's is cut to that one's weeks, if it has them all.
    Where the plans still differ in length, budgets are means for one week.
    """
    columns = [_cut_to(column, columns[-1]) for column in columns]
    lengths = [len(column.summary.get("calendar") or [1]) for column in columns]
    lengths_differ = len({*lengths}) > 1

    def budgets(keys: list[str]) -> pd.DataFrame:
        sums = [column.cells.groupby(keys)["budget"].sum() for column in columns]
        table = pd.concat(sums, axis=1, keys=range(len(sums))).fillna(0.0)
        table /= lengths if lengths_differ else 1
        spread = table.max(axis=1) - table.min(axis=1)
        return table.loc[spread.sort_values(ascending=False, kind="stable").index[:MOST_ROWS]]

    by_city = budgets(["city"]).drop(EVERYWHERE, errors="ignore")
    return {
        "columns": columns,
        "by_lever": budgets(["lever"]),
        "by_city": by_city,
        "by_budget": budgets(["city", "lever"]),
        "lengths_differ": lengths_differ,
        "periods_differ": lengths_differ or len({c.summary["week"] for c in columns}) > 1,
    }


def _cut_to(column: Column, other: Column) -> Column:
    """Its figures are then sums over weeks, which have no intervals."""
    summary = column.summary
    wanted = {week["week"] for week in other.summary.get("calendar") or ()}
    weeks = [week for week in summary.get("calendar") or () if week["week"] in wanted]
    is_longer = bool(wanted) and len(weeks) == len(wanted) < len(summary["calendar"])
    if not is_longer or "week" not in column.cells:
        return column
    kept = ("status", "period", "pacing", "goal", "outcome_name", "own_outcome_name")
    cut = {key: summary[key] for key in kept if key in summary}
    cut |= {key: sum(week[key] for week in weeks) for key in ("total", "outcome", "gain")}
    cut["reference_total"] = sum(week.get("reference") or week["total"] for week in weeks)
    cut |= {"calendar": weeks, "week": weeks[0]["week"]}
    cells = column.cells[column.cells["week"].astype(str).isin(wanted)]
    return column._replace(summary=cut, cells=cells)
