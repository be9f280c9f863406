"""The figures by which the gate judges the data, the champion, and the plan to publish."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd

from leverwise.budget.nearest import nearest_plan
from leverwise.config import Config
from leverwise.evaluation.business import Estimate
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.inputs.reading import Inputs
from leverwise.planning.planner import Choice, Planner
from leverwise.planning.policy import REACH
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student

if TYPE_CHECKING:
    from leverwise.estimator.model import Estimator

KNOWLEDGE = ("commissions", "changes", "feeds", "ignore")  # keys of `markets`, beside `priors`


class LeverCalibration(TypedDict):
    """A row of `estimator.calibration.calibration`."""

    lever: str
    tests: int
    nudges: int
    measured: float
    std_error: float
    predicted: float
    informative: bool


class Standing(TypedDict):
    """What today's data say of the champion."""

    restated: bool  # the history that it trained on is now in other units
    doubted: list[str]  # the levers whose latest spend was rewritten or swapped
    calibration: list[LeverCalibration]  # on the evidence that is not under suspicion


@dataclass(frozen=True)
class DataReview:
    """A sentence for each suspect column, and the standing of a champion that fits the columns."""

    suspicions: dict[str, str]
    champion: Standing | None


@dataclass(frozen=True)
class PlanReview:
    """A plan beside what its model did not produce."""

    gain: float  # over the allowed plan nearest the reference
    usual_outcome: float
    unseen_share: float  # of its money, beyond twice the most that the cell has spent
    calibration: list[LeverCalibration]
    # That gain for each unit of the total, with measured returns in place of the model's.
    efficiency: Estimate | None


@dataclass(frozen=True)
class Disagreement:
    """How far the champion's posterior puts a plan below its own best, and how surely."""

    own_gain: float
    shortfall: Estimate
    settings_alone: bool  # the settings have changed since, and no further lever is measured


def review_data(
    features: pd.DataFrame,
    inputs: Inputs,
    trusted: list[str],
    champion: "Estimator | None",
) -> DataReview:
    """Look for evidence that cannot be right. The `trusted` levers are above suspicion."""
    from leverwise.estimator.calibration import calibration
    from leverwise.evaluation import restatement, suspicion

    schema = inputs.panel.schema
    evidence = inputs.evidence
    found = suspicion.implausible_tests(features, schema, evidence)
    found |= suspicion.broken_outcomes(features, schema)
    doubted = restatement.swapped_levers(features, schema, champion.last_week if champion else None)
    standing = None
    if champion:
        restated, apart = restatement.restated_history(champion, features)
        found = apart | found
        standing = Standing(restated=restated, doubted=[], calibration=[])
        if not restated:
            predictions = champion.on(features)
            rewritten = restatement.rewritten_weeks(champion, features)
            found = rewritten | suspicion.changed_tests(predictions, evidence) | found
            doubted |= rewritten
            table = calibration(predictions, evidence)
            sound = ~table["lever"].isin(found.keys() - trusted)
            standing["calibration"] = table[sound].to_dict("records")
        standing["doubted"] = sorted((doubted.keys() & schema.levers) - {*trusted})
    return DataReview({k: v for k, v in (doubted | found).items() if k not in trusted}, standing)


def review_plan(planner: Planner, choice: Choice) -> PlanReview:
    """Of the budgets that a `planner` chose, steadied and nudged as they would be published."""
    plan = choice.spend
    panel = planner.inputs.panel
    teacher = planner.student.teacher
    limits = planner.limits(choice.total)
    start = nearest_plan(limits)
    kept = planner.posed_for(replace(choice, keeps_shares=True))
    cities = limits.index["city"]
    recent = panel.history.groupby("city").tail(RECENT_WEEKS)
    usual = recent["outcome"].abs().groupby(recent["city"]).mean().reindex(cities)
    spent = panel.reported.groupby("city")[panel.schema.spend_columns]
    most = spent.max().reindex(cities).fillna(0).to_numpy()
    # A budget that never spent is the user's to open, and so is one that they have fixed.
    is_chosen = (most > 0) & (limits.ceiling > limits.floor)
    unseen = ((plan - REACH * np.maximum(most, limits.reference)).clip(min=0) * is_chosen).sum()
    size = float(np.abs(plan).sum()) or 1.0
    gain = teacher.gain(planner.posed_for(choice).effective(plan), kept.effective(start))
    table = teacher.calibration
    efficiency = None
    if table["informative"].any():
        moved = (plan - start).sum(axis=0) * table["informative"].to_numpy()
        moved *= teacher.response.long_run_multiplier
        miss, error = np.nan_to_num([table["measured"] - table["predicted"], table["std_error"]])
        std_error = float(np.linalg.norm(moved * error))
        efficiency = Estimate((gain + moved @ miss) / size, std_error / size)
    outcome = usual.fillna(usual.median()).sum()
    return PlanReview(gain, outcome, unseen / size, table.to_dict("records"), efficiency)


def against_champion(
    champion: Student, planner: Planner, choice: Choice, method_changed: bool
) -> Disagreement:
    """Evidence that the champion's posterior left room for makes no shortfall of many errors."""
    limits = planner.limits(choice.total)
    teacher = champion.teacher
    posed = planner.posed_for(choice)
    own = posed.effective(planner.policy.plan(champion, limits))
    new = posed.effective(choice.spend)
    shortfall = Estimate(teacher.gain(own, new), teacher.gain_error(own, new))
    before, now = (
        each.teacher.calibration["informative"].sum() for each in (champion, planner.student)
    )
    return Disagreement(
        teacher.gain(own, nearest_plan(limits)), shortfall, method_changed and now <= before
    )


def what_changed(
    earlier: Mapping[str, Any] | None, config: Config
) -> Literal["knowledge", "method"] | None:
    """What differs from an `earlier` configuration, as it was dumped.

    "knowledge" is something that the team has stated of its business since. "method" is a setting
    of how returns are read from the same data. A key that the earlier one lacks had its default.
    """
    if earlier is None:
        return None
    now = json.loads(storage.to_json(config.model_dump()))
    markets = earlier["markets"]
    pairs = [(earlier.get("priors"), now["priors"])]
    pairs += [(markets.get(key), now["markets"][key]) for key in KNOWLEDGE]
    if any((before or None) != (after or None) for before, after in pairs):
        return "knowledge"
    for section in ("model", "marketplace"):
        before = earlier.get(section) or {}
        after = now[section] or {}
        if bool(before) != bool(after) or any(before.get(k, v) != v for k, v in after.items()):
            return "method"
    return None
