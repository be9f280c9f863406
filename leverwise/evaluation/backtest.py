"""A replay's figures: the paper's three tables and its heat map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import ratio
from leverwise.config import Config
from leverwise.errors import InputError
from leverwise.evaluation.accuracy import accuracy, contest
from leverwise.evaluation.business import Estimate, Returns, calibration, spend_elasticity
from leverwise.experiments.evidence import Evidence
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
DEFAULT_WEEKS, MIN_TRAINING_WEEKS = 13, 12


@dataclass(frozen=True)
class Replay:
    """What each forecaster and planner would have said of some past weeks."""

    forecasts: pd.DataFrame  # week, city, actual, and each forecaster's column
    plans: pd.DataFrame  # week, city, lever, actual, model, lightgbm, and perhaps champion
    # Readouts that the model did not train on, with its `predicted` IOB, and the `whole` effect
    # that it expects for each unit of the effect that they measure.
    tested: pd.DataFrame


@dataclass(frozen=True)
class Backtest:
    """`forecasts` starts with the columns of `backtest.csv`; `summary` is `backtest.json`."""

    forecasts: pd.DataFrame
    plans: pd.DataFrame
    summary: dict[str, Any]

    def metrics(self) -> dict[str, float]:
        """The summary's headline figures, under dotted names."""
        flat = flattened({name: self.summary[name] for name in HEADLINES}, depth=4)
        return {name: v for name, v in flat.items() if isinstance(v, float) and np.isfinite(v)}


def weeks_to_replay(asked: int | None, reported: int) -> int:
    most = max(reported - MIN_TRAINING_WEEKS, 1)
    if asked is not None and asked > most:
        raise InputError(
            f"A backtest of {asked} weeks leaves under {MIN_TRAINING_WEEKS} of the {reported} to "
            f"train on. Ask for at most {most}."
        )
    return asked or min(DEFAULT_WEEKS, most)


def assess(
    replay: Replay, features: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config
) -> Backtest:
    rows, label = replay.forecasts, schema.calendar.label
    region = config.markets.region or next(iter(schema.categories), None)
    regions = {name: column for column, name in schema.labels().items()}.get(region or "")
    rivals = {name: contest(rows, name) for name in ("lightgbm", "recent_mean")}
    if "champion" in rows:
        rivals["champion"] = contest(rows, "champion")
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
        "business": _business(replay, features, evidence.marginal(), schema),
        "budget_differences": _heat_map(replay.plans, schema),
    }
    columns = ["week", "city", "actual", *FORECASTERS.values()]
    forecasts = rows[columns].reset_index(drop=True)
    return Backtest(shown(forecasts, schema), shown(replay.plans, schema), summary)


def _accuracies(rows: pd.DataFrame) -> dict[str, dict[str, float]]:
    return {name: accuracy(rows, column) for name, column in FORECASTERS.items()}


def _business(
    replay: Replay, features: pd.DataFrame, evidence: Evidence, schema: Schema
) -> dict[str, Any] | None:
    """None where no withheld experiment can measure efficiency."""
    plans, tested = replay.plans, replay.tested
    if tested.merge(plans[KEYS]).empty:
        return None
    level = evidence.readouts[["week", "city"]].merge(features, how="left")["level"].to_numpy()
    elasticity = spend_elasticity(evidence.readouts, level)
    # Plans count later weeks too, which an experiment on one week cannot see.
    whole = tested["whole"].abs().clip(lower=0.1)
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


def _heat_map(plans: pd.DataFrame, schema: Schema) -> dict[str, Any]:
    """The model's budget for a city over LightGBM's, less one, for the largest cities."""
    sums = plans.groupby(["city", "week"])[["model", "lightgbm"]].sum()
    change = pd.Series(
        ratio(sums["model"] - sums["lightgbm"], sums["lightgbm"].abs(), np.nan), sums.index
    )
    largest = sums["model"].abs().groupby("city").sum().nlargest(HEAT_MAP_CITIES).index
    table = change.unstack().loc[largest]
    return {
        "cities": list(table.index),
        "weeks": [schema.calendar.label(week) for week in table.columns],
        "change": table.round(4).to_numpy().tolist(),
    }
