"""What is known of a city before a week starts: its context, and summaries of its past."""

import numpy as np
import pandas as pd

from leverwise.inputs.plans import plan_features
from leverwise.tables.panel import Panel, Schema

LEVEL_HALF_LIFE = 13  # weeks
RECENT_WEEKS = 13
MAX_LEVELS = 24  # of one category; rarer ones count as unknown


def commonest(category: pd.Series) -> list[str]:
    """The levels of a category that a model tells apart, in alphabetical order."""
    counts = category.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return sorted(counts.index[:MAX_LEVELS])


def recent_columns(schema: Schema) -> list[str]:
    """The names of the features that summarise a city's past weeks."""
    market = ["usual_utilization"] if schema.sides else []
    usual = [f"usual_{column}" for column in schema.spend_columns]
    outcomes = [f"{kind}_outcome" for kind in ("last", "month", "mean", "median")]
    return ["level", *outcomes, *usual, *market]


def recent_features(history: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """A row for each row of history, stamped with the `week` in which it is first known.

    `level` is the city's size: a fading mean of its absolute outcome.
    """
    levels = history.assign(level=history["outcome"].abs()).groupby("city", sort=False)
    sources = {"level": "level"} | {
        name: name.removeprefix("usual_")
        for name in recent_columns(schema)
        if name.startswith("usual_")
    }
    faded = levels[list(sources.values())].ewm(halflife=LEVEL_HALF_LIFE).mean().droplevel(0)

    def last(weeks: int, summary: str) -> pd.Series:
        return levels["outcome"].rolling(weeks, min_periods=1).agg(summary).droplevel(0)

    return history[["city"]].assign(
        week=schema.calendar.shift(history["week"], 1),
        last_outcome=history["outcome"],
        month_outcome=last(4, "mean"),
        mean_outcome=last(RECENT_WEEKS, "mean"),
        median_outcome=last(RECENT_WEEKS, "median"),
        **{name: faded[source] for name, source in sources.items()},
    )


def labelled_rows(panel: Panel) -> pd.DataFrame:
    """Every row, past and to plan, with its results (NaN where they are still to come)."""
    rows = pd.concat([panel.history, panel.future])
    return rows.sort_values(["city", "week"], ignore_index=True)


def feature_frame(panel: Panel, plans: pd.DataFrame | None = None) -> pd.DataFrame:
    """Each row with its context, its results and the latest summaries known when it starts.

    This is the join that the feature store makes in a pipeline, for callers that have no store.
    """
    recent = recent_features(panel.history, panel.schema).sort_values("week")
    rows = pd.merge_asof(labelled_rows(panel).sort_values("week"), recent, on="week", by="city")
    return in_order(rows, panel.schema).merge(plan_features(plans, panel.schema), how="left")


def stated_columns(rows: pd.DataFrame, schema: Schema) -> list[str]:
    """What follows from the configuration, and so is not kept in the feature store."""
    return [*schema.price_columns, *rows.filter(["ignored", *schema.frequency_columns])]


def in_order(rows: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The one order of rows and columns, whichever join made them."""
    numeric = [*schema.result_columns, *schema.number_columns, *recent_columns(schema)]
    numeric += stated_columns(rows, schema)
    rows = rows[["week", "city", *numeric, *schema.category_columns]]
    rows = rows.astype(dict.fromkeys(numeric, np.float64))
    return rows.sort_values(["city", "week"], ignore_index=True)
