"""How the champion and its published plans have fared since they were made."""

import pandas as pd

from leverwise.errors import counted
from leverwise.evaluation.accuracy import accuracy
from leverwise.evaluation.business import Calibration, calibration
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.planning.result import Summary
from leverwise.tables.panel import Panel, gaps_in
from leverwise.tables.periods import Calendar
from leverwise.tables.trials import KEYS

WORSE_BY = 2.0  # times the wMAPE with which the champion was promoted
OFF_BY = 0.3  # of the promised return, beyond the experiments' own error
REPORTED = 0.9  # of the usual number of cities


def live_accuracy(forecast: pd.DataFrame, panel: Panel, since: pd.Timestamp) -> Summary | None:
    """Of a model's `forecast` on the weeks after `since`; None if there are none yet."""
    actual = panel.history[["week", "city", "outcome"]].rename(columns={"outcome": "actual"})
    rows = forecast[forecast["week"] > since].merge(actual)
    if rows.empty:
        return None
    weekly = [
        {"week": panel.schema.calendar.label(week), **accuracy(part, "outcome")}
        for week, part in rows.groupby("week")
    ]
    return {**accuracy(rows, "outcome"), "by_week": weekly}


def promises(published: pd.DataFrame, readouts: pd.DataFrame) -> Calibration | None:
    """The returns that plans promised, against experiments in those cells and weeks."""
    readouts = readouts[readouts["kind"] == "marginal"]
    now = published.get("iob_now", published["iob"]).fillna(published["iob"])  # all that they see
    tested = readouts.merge(published[KEYS].assign(predicted=now))
    return calibration(tested) if len(tested) else None


def quality(panel: Panel) -> Summary:
    """The monitor's counts of the rows that are late, missing or set aside."""
    counts, calendar = panel.history.groupby("week").size(), panel.schema.calendar
    return {
        "period": calendar.period,
        "cities_in_newest_week": int(counts.iloc[-1]),
        "cities_in_usual_week": int(counts.iloc[-RECENT_WEEKS - 1 : -1].median()),
        "missing_city_weeks": sum(gap["weeks"] for gap in gaps_in(panel.history, calendar)),
        "weeks_set_aside": [calendar.label(week) for week in panel.set_aside["week"].unique()],
        "newest_week_set_aside": panel.newest_is_set_aside,
    }


def alerts(figures: Summary, promoted_wmape: float | None) -> list[str]:
    """Sentences for whatever in the monitor's figures needs a person."""
    found = [
        f"The {column['kind']} column {name!r} has drifted: a distance of "
        f"{column['distance']:.2f}, where ordinary ones are under {column['threshold']:.2f}."
        for name, column in figures["drift"]["columns"].items()
        if column["drifted"]
    ]
    data, live, returns = figures["quality"], figures.get("live"), figures.get("returns")
    noun = Calendar(data["period"]).noun
    if data["newest_week_set_aside"]:
        found.append(f"The newest {noun}'s outcomes look scrambled, and were set aside.")
    if data["cities_in_newest_week"] < REPORTED * data["cities_in_usual_week"]:
        found.append(
            f"Only {counted(data['cities_in_newest_week'], 'city', 'cities')} reported in the "
            f"newest {noun}, against {data['cities_in_usual_week']} in a usual one."
        )
    if live and promoted_wmape and live["wmape"] > WORSE_BY * promoted_wmape:
        found.append(
            f"The model in use is now off by {live['wmape']:.1%} (wMAPE), against "
            f"{promoted_wmape:.1%} when it was registered."
        )
    if returns:
        miss = abs(returns["predicted"] - returns["measured"])
        if miss > OFF_BY * abs(returns["predicted"]) + 3 * returns["std_error"]:
            found.append(
                f"Plans promised a return of {returns['predicted']:.3g} where experiments then "
                f"measured {returns['measured']:.3g}."
            )
    return found
