"""Two models side by side, and why their returns differ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, interval
from leverwise.errors import InputError
from leverwise.estimator.model import Estimator
from leverwise.estimator.teaching import coming_weeks
from leverwise.evaluation.accuracy import accuracy
from leverwise.inputs.features import RECENT_WEEKS, feature_frame
from leverwise.planning.analysis import posterior_returns
from leverwise.planning.levers import mean_by_lever
from leverwise.planning.model import FittedModel

SIDES = ("first", "second")


@dataclass(frozen=True)
class Comparison:
    """Each table has a column `model`, which is "first" or "second"."""

    forecasts: pd.DataFrame  # weeks, wmape, wbias: a week ahead, on weeks that a refit did not see
    tests: pd.DataFrame  # lever, measured, std_error, predicted
    returns: pd.DataFrame  # lever, marginal_return and its interval


def compare(first: FittedModel, second: FittedModel) -> Comparison:
    """Both are fitted once more, without the latest weeks that they have in common."""
    models = dict(zip(SIDES, (first, second)))
    weeks = sorted({*first.inputs.panel.history["week"]} & {*second.inputs.panel.history["week"]})
    if not (held_out := weeks[len(weeks) - min(RECENT_WEEKS, len(weeks) // 4) :]):
        raise InputError("These models have too few weeks in common. Fit both to one history.")

    def stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
        both = pd.concat(dict(zip(SIDES, tables)), names=["model"])
        return both.reset_index("model").reset_index(drop=True)

    measured = ["lever", "measured", "std_error", "predicted"]
    return Comparison(
        stacked([_on_unseen_weeks(model, held_out) for model in models.values()]),
        stacked([model.estimator.calibration[measured].dropna() for model in models.values()]),
        stacked([_returns(model) for model in models.values()]),
    )


def why_returns_moved(before: FittedModel, after: FittedModel) -> pd.DataFrame:
    """Each lever's marginal return `before` and `after`, and the part of the move that each cause
    made: `restated_data`, `new_weeks`, `new_tests` and `new_settings`.

    The causes are brought in one after another, with a fit for each that has changed anything. All
    returns are at the later model's reference, so that a move of the budget is no cause.
    """
    schema = after.inputs.panel.schema
    if before.inputs.panel.schema != schema:
        raise InputError(
            "These models have different columns, so their returns are of different things. "
            "`compare` sets them side by side."
        )
    rows = feature_frame(after.inputs.panel, after.inputs.plans)
    reference = after.limits.reference

    def returns(estimator: Estimator) -> Floats:
        teacher = coming_weeks(estimator.on(rows), None, after.config.budget.is_held)
        return mean_by_lever(teacher.iob(reference), reference)

    levels = np.array([returns(estimator) for estimator in _stages(before, after, rows)])
    causes = ["restated_data", "new_weeks", "new_tests", "new_settings"]
    moves = dict(zip(causes, np.diff(levels, axis=0)))
    return pd.DataFrame({"lever": schema.levers, "before": levels[0], **moves, "after": levels[-1]})


def _stages(before: FittedModel, after: FittedModel, rows: pd.DataFrame) -> Iterator[Estimator]:
    """The first model, and then one with each further cause. `rows` are the second's features."""
    last = before.estimator.last_week
    history = after.inputs.panel.history
    tests = after.inputs.evidence
    changed = [
        not history[history["week"] <= last]
        .reset_index(drop=True)
        .equals(before.inputs.panel.history),
        after.estimator.last_week > last,
        not tests.readouts.equals(before.inputs.evidence.readouts),
        (before.config.model, before.config.marketplace, before.inputs.knowledge)
        != (after.config.model, after.config.marketplace, after.inputs.knowledge),
    ]
    as_then = replace(
        after.inputs, evidence=before.inputs.evidence, knowledge=before.inputs.knowledge
    )
    given = [
        (as_then, rows[rows["week"] <= last]),
        (as_then, rows),
        (replace(as_then, evidence=tests), rows),
    ]
    estimator = before.estimator
    yield estimator
    for stage, (inputs, own) in enumerate(given):
        if changed[stage] and any(changed[stage + 1 :]):
            estimator = FittedModel.fit(inputs, before.config, own).estimator
        elif changed[stage]:
            estimator = after.estimator
        yield estimator
    yield after.estimator


def _on_unseen_weeks(model: FittedModel, weeks: list[pd.Timestamp]) -> pd.DataFrame:
    rows = feature_frame(model.inputs.panel, model.inputs.plans)
    earlier = FittedModel.fit(model.inputs, model.config, rows[rows["week"] < weeks[0]])
    forecast = earlier.estimator.on(rows).forecast()["outcome"]
    judged = rows.assign(actual=rows["outcome"], predicted=forecast)[rows["week"].isin(weeks)]
    return pd.DataFrame(
        [{"weeks": len(weeks), **accuracy(judged.dropna(subset="predicted"), "predicted")}]
    )


def _returns(model: FittedModel) -> pd.DataFrame:
    draws = posterior_returns(model)["marginal_return"]
    low, high = interval(draws)
    columns = {
        "marginal_return": draws.mean(axis=0),
        "marginal_return_low": low,
        "marginal_return_high": high,
    }
    return pd.DataFrame({"lever": model.inputs.panel.schema.levers, **columns})
