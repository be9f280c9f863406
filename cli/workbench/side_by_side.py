"""Plans side by side: kept scenarios, the published plan, and one that waits."""

from typing import Any, NamedTuple

import pandas as pd

from leverwise.cli.workbench.session import Session
from leverwise.components import archive
from leverwise.components.proposal import Proposal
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
    """The plan to act on, if there is one."""
    home = session.project.home
    for run, summary in archive.newest_first(home, session.config.name):
        cells = archive.kept(home, session.config.name, run, "plan.csv", archive.plan_cells)
        return Column("The present plan", summary, cells, address="./")
    return None


def waiting(session: Session) -> Column | None:
    """The plan that waits for approval, if one does."""
    found = Proposal.stored(session.project.home, session.config.name)
    if found is None or found.is_rejected:
        return None
    cells = archive.plan_cells(found.files["plan.csv"] or b"")
    return Column("The plan that waits", found.summary, cells, address="pending/report.html")


def side_by_side(columns: list[Column]) -> dict[str, Any]:
    """What `beside.html` needs. Each table's rows start with those that differ most.

    Where the plans differ in length, budgets are means for one week.
    """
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
