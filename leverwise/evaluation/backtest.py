"""A replay's figures: the paper's three tables and its heat map."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from leverwise.config import Config
from leverwise.errors import InputError
from leverwise.evaluation.accuracy import Contest, accuracy, contest
from leverwise.evaluation.business import (
    Calibration,
    Estimate,
    Returns,
    calibration,
    spend_elasticity,
)
from leverwise.experiments.evidence import Evidence
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.inputs.reading import Inputs
from leverwise.planning.policy import Policy
from leverwise.planning.result import Summary
from leverwise.planning.valuation import MOST_NOW
from leverwise.runtime.storage import flattened
from leverwise.tables.panel import Schema
from leverwise.tables.presentation import shown
from leverwise.tables.trials import KEYS

FORECASTERS = {
    "model": "predicted",
    "lightgbm": "lightgbm",
    "recent_mean": "recent_mean",
    "last_week": "last_week",
}
HEADLINES = ("wmape", "wbias", "accuracy", "business")
HEAT_MAP_CITIES = 60
MIN_TRAINING_WEEKS = 12


def method_of(config: Config) -> list[object]:
    """Every setting by which a past week is fitted, planned and judged.

    Limits in money are for the weeks to come, so they are not among them.
    """
    budget = config.budget
    planning = [Policy.of(config), budget.reference_weeks, budget.move]
    return [config.model, config.marketplace, config.markets.region, *planning]


class Replay(NamedTuple):
    """What each forecaster and planner would have said of some past weeks."""

    forecasts: pd.DataFrame  # week, city, actual, and each forecaster's column
    plans: pd.DataFrame  # week, city, lever, actual, model, lightgbm, and perhaps champion
    # Readouts that the model did not train on, with its `predicted` IOB, and the
    # `long_run_multiplier` that it expects on the effect that they measure.
    tested: pd.DataFrame


@dataclass(frozen=True)
class Backtest:
    """`forecasts` starts with the columns of `backtest.csv`; `summary` is `backtest.json`."""

    forecasts: pd.DataFrame
    plans: pd.DataFrame
    summary: Summary

    def metrics(self) -> dict[str, float]:
        """The summary's headline figures, under dotted names."""
        flat = flattened({name: self.summary[name] for name in HEADLINES}, depth=4)
        return {name: v for name, v in flat.items() if isinstance(v, float) and np.isfinite(v)}


@dataclass(frozen=True)
class Scores:
    """A backtest's figures that the gate judges. The last three need experiments."""

    wmape: float
    typical_wmape: float  # of the median week, which no freak week can move
    contests: dict[str, Contest]  # by rival
    efficiency: float  # the marginal efficiency of the actual spend
    margins: dict[str, Estimate]  # of the model's marginal efficiency over each rival's
    calibration: Calibration | None

    @classmethod
    def of(cls, summary: Summary) -> Self:
        """From a `Backtest`'s summary."""
        contests = summary["contests"] | (
            {"ahead": summary["ahead"]} if summary.get("ahead") else {}
        )
        weekly = [week["model"]["wmape"] for week in summary["by_week"]]
        errors = summary["wmape"], float(pd.Series(weekly, dtype=float).median())
        if not (business := summary["business"]):
            return cls(*errors, contests, np.nan, {}, None)
        over = business["efficiency_over"]
        margins = {rival: Estimate(v["value"], v["std_error"]) for rival, v in over.items()}
        actual = business["marginal_efficiency"]["actual"]["value"]
        return cls(*errors, contests, actual, margins, business["calibration"])


def weeks_to_replay(asked: int | None, reported: int) -> int:
    """As many as were `asked` for, or else a quarter's, if the `reported` weeks allow it."""
    most = max(reported - MIN_TRAINING_WEEKS, 1)
    if asked is not None and asked > most:
        raise InputError(
            f"A backtest of {asked} weeks leaves under {MIN_TRAINING_WEEKS} of the {reported} to "
            f"train on. Ask for at most {most}."
        )
    return asked or min(RECENT_WEEKS, most)


def assess(replay: Replay, features: pd.DataFrame, inputs: Inputs, region: str | None) -> Backtest:
    """A `replay`'s figures. Errors are also given by `region`, or else by the first category."""
    schema = inputs.panel.schema
    rows = replay.forecasts
    label = schema.calendar.label
    region = region or next(iter(schema.categories), None)
    regions = {name: column for column, name in schema.labels().items()}.get(region or "")
    rivals = {n: contest(rows, n) for n in ("lightgbm", "recent_mean", "champion") if n in rows}
    summary = {
        "weeks": rows["week"].nunique(),
        "period": schema.period,
        "cities": rows["city"].nunique(),
        **accuracy(rows, "predicted"),
        "accuracy": _accuracies(rows),
        "by_week": [
            {"week": label(w), **part[["actual", "predicted"]].sum(), **_accuracies(part)}
            for w, part in rows.groupby("week")
        ],
        "by_region": [
            {"region": name, **_accuracies(part)}
            for name, part in (rows.groupby(regions) if regions in rows else ())
        ],
        "inputs": {
            side: accuracy(rows.assign(actual=rows[side]), f"predicted_{side}")
            for side in ("demand", "supply")
            if side in rows
        },
        "contests": rivals,
        "ahead": _ahead(rows),
        "business": _business(replay, features, inputs.evidence.marginal(), schema),
        "budget_differences": _heat_map(replay.plans, schema),
    }
    columns = ["week", "city", "actual", *FORECASTERS.values()]
    forecasts = rows[columns].reset_index(drop=True)
    return Backtest(shown(forecasts, schema), shown(replay.plans, schema), summary)


def _ahead(rows: pd.DataFrame) -> Summary | None:
    """The contest of forecasts that were all made before the first of so many `weeks`."""
    if "ahead" not in rows:
        return None
    rows = rows.dropna(subset="ahead").assign(predicted=lambda rows: rows["ahead"])
    return {"weeks": rows["week"].nunique(), **contest(rows, "recent_mean_ahead")}


def _accuracies(rows: pd.DataFrame) -> dict[str, dict[str, float]]:
    return {name: accuracy(rows, column) for name, column in FORECASTERS.items()}


def _business(
    replay: Replay, features: pd.DataFrame, evidence: Evidence, schema: Schema
) -> Summary | None:
    """None where no withheld experiment can measure efficiency."""
    _, plans, tested = replay
    if tested.merge(plans[KEYS]).empty:
        return None
    level = evidence.readouts[["week", "city"]].merge(features, how="left")["level"].to_numpy()
    elasticity = spend_elasticity(evidence.readouts, level)
    # Plans count later weeks too, which an experiment on one week cannot see.
    whole = tested["long_run_multiplier"].abs().clip(lower=1 / MOST_NOW)
    measured = tested.assign(iob=tested["iob"] * whole, std_error=tested["std_error"] * whole)
    rivals = [name for name in ("lightgbm", "champion") if name in plans]
    returns = Returns(plans, ["model", *rivals], measured)
    margins = {name: returns.efficiency("model", name) for name in ("actual", *rivals)}
    return {
        "experiments": len(tested),
        "weeks": plans["week"].nunique(),
        "marginal_efficiency": {
            name: returns.efficiency(name).figures() for name in ("model", "lightgbm", "actual")
        },
        "efficiency_over": {name: margin.figures() for name, margin in margins.items()},
        "impact": {
            "linear": returns.impact("model", Estimate(0, 0)).figures(),
            "log_linear": returns.impact("model", elasticity).figures(),
        },
        "spend_elasticity": elasticity.figures(),
        "calibration": calibration(tested),
        "calibration_by_lever": {name: calibration(part) for name, part in tested.groupby("lever")},
        "calibration_by_week": [
            {"week": schema.calendar.label(week), **calibration(part)}
            for week, part in tested.groupby("week")
        ],
    }


def _heat_map(plans: pd.DataFrame, schema: Schema) -> Summary:
    """The model's budget for a city over LightGBM's, less one, for the largest cities."""
    sums = plans.groupby(["city", "week"])[["model", "lightgbm"]].sum()
    change = (sums["model"] - sums["lightgbm"]) / sums["lightgbm"].abs().replace(0, np.nan)
    largest = sums["model"].abs().groupby("city").sum().nlargest(HEAT_MAP_CITIES).index
    table = change.unstack().loc[largest]
    return {
        "cities": list(table.index),
        "weeks": [schema.calendar.label(week) for week in table.columns],
        "change": table.round(4).to_numpy().tolist(),
    }
