"""The campaigns that still run, and how each lever's money is shared among them today."""

import numpy as np
import pandas as pd

from leverwise.tables.panel import Panel
from leverwise.tables.periods import DAY
from leverwise.tables.shapes.campaigns import CAMPAIGN

LEVER = ["city", "lever"]
RECENT = 2  # periods. A campaign's budget stays as it was last set, so older ones say little.
HABITS = pd.Timedelta(weeks=13)
WEEKEND = 2  # days: no campaign is over after so short a silence
USUAL_PAUSE = 0.8  # the quantile of its own pauses beyond which it is


def counts(panel: Panel, periods: int | None) -> dict[str, dict[str, int]]:
    """For each lever with campaigns: how many it has `had`, are `running` and are `reported` on."""
    if panel.campaigns is None:
        return {}
    named = ["lever", "campaign"]  # one that runs in several cities counts once
    figures = panel.campaigns.groupby(named, observed=True)["reported"].count()
    found = {
        "had": figures.groupby("lever", observed=True).size(),
        "running": running(panel, periods).groupby("lever")["campaign"].nunique(),
        "reported": (figures > 0).groupby("lever", observed=True).sum(),
    }
    table = pd.DataFrame({name: column.to_dict() for name, column in found.items()})
    return table.fillna(0).astype(int).to_dict("index")


def running(panel: Panel, periods: int | None = None) -> pd.DataFrame:
    """`city, lever, campaign, daily, share, currency` for each campaign that still runs.

    `daily` is its mean spend over the last so many `periods`, or since it began in them. A lever
    that is between flights has the campaigns of its last one.
    """
    assert panel.campaigns is not None
    calendar = panel.schema.calendar
    rows = panel.campaigns[panel.campaigns["days"] > 0]
    # Exports are cut on different days, so silence counts only up to the first day to plan.
    ends = rows.groupby(LEVER, observed=True)[["week", "last"]].transform("max")
    end = ends["last"].clip(upper=panel.week - DAY)
    newest = ends["week"].clip(upper=calendar.shift(panel.coming, -1))
    rows = rows.assign(
        end=end, is_recent=rows["week"] > calendar.shift(newest, -(periods or RECENT))
    )
    rows = rows[rows["is_recent"] | (rows["last"] > end - HABITS)].sort_values("week")

    between = rows["first"] - rows.groupby(CAMPAIGN, observed=True)["last"].shift()
    within = (rows["last"] - rows["first"]).dt.days + 1 - rows["days"]
    rows["pause"] = np.fmax(within, between.dt.days - 1)
    pauses = rows.groupby(CAMPAIGN, observed=True)["pause"].quantile(USUAL_PAUSE)

    hows = {"spend": "sum", "first": "min", "last": "max", "end": "max", "currency": "last"}
    found = rows[rows["is_recent"]].groupby(CAMPAIGN, observed=True).agg(hows)
    silence = (found["end"] - found["last"]).dt.days
    found = found[silence <= pauses[found.index].clip(lower=WEEKEND)]
    days = (found[["end", "last"]].max(axis=1) - found["first"]).dt.days + 1
    found["daily"] = found["spend"] / days
    found["share"] = found["daily"] / found.groupby(LEVER, observed=True)["daily"].transform("sum")
    found = found[["daily", "share", "currency"]].reset_index()
    return found.astype(dict.fromkeys([*CAMPAIGN, "currency"], object))
