"""A rolling origin: forecast and plan past weeks from what was known before each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits, decimals_for
from leverwise.budget.reference import forecast
from leverwise.config import Config
from leverwise.estimator.model import Estimator
from leverwise.estimator.teaching import teacher_of
from leverwise.evaluation.backtest import Replay, weeks_to_replay
from leverwise.evaluation.baseline import Boosted
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.problem import Problem
from leverwise.planning.model import FittedModel
from leverwise.planning.policy import Policy
from leverwise.tables.markets import Schema

JUDGED_WEEKS = 4  # of the gate's trial are planned: those with the most experiments


def replay(features: pd.DataFrame, inputs: Inputs, config: Config) -> Replay:
    """The last `backtest.weeks`, with a new fit after each `backtest.refit_every` of them."""
    weeks = _reported_weeks(features)
    weeks = weeks[-weeks_to_replay(config.backtest.weeks, len(weeks)) :]
    step = config.backtest.refit_every
    blocks = (weeks[start : start + step] for start in range(0, len(weeks), step))
    replays = [_block(features, inputs, config, block, block, None) for block in blocks]
    return Replay(*(pd.concat(part, ignore_index=True) for part in zip(*replays)))


def hold_out(
    features: pd.DataFrame, inputs: Inputs, config: Config, champion: Estimator | None
) -> Replay:
    """The gate's trial: one fit, without the latest weeks (a quarter at most) and their tests.

    For a plan of several weeks, those are also forecast from before the first. A `champion` takes
    part only if it has seen none of them, or it would win on freshness.
    """
    weeks = _reported_weeks(features)
    horizon = inputs.panel.future["week"].nunique()
    block = weeks[-max(1, min(max(config.gate.weeks, horizon), len(weeks) // 4)) :]
    tested = inputs.evidence.marginal().readouts["week"]
    planned = tested.value_counts().reindex(block[::-1], fill_value=0).nlargest(JUDGED_WEEKS)
    rival = champion if champion and champion.last_week < block[0] else None
    return _block(features, inputs, config, block, planned.index.sort_values(), rival, horizon)


def _reported_weeks(features: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(features["week"][_taught(features)].unique()).sort_values()


def _taught(rows: pd.DataFrame) -> pd.Series:
    """The rows with an outcome that `markets.ignore` does not name."""
    return rows["outcome"].notna() & (rows.get("ignored", 0) != 1)


def _block(
    features: pd.DataFrame,
    inputs: Inputs,
    config: Config,
    weeks: pd.DatetimeIndex,
    to_plan: pd.DatetimeIndex,
    champion: Estimator | None,
    horizon: int = 1,
) -> Replay:
    """Train on all before `weeks`, forecast them, and plan some of them."""
    rows = features[features["outcome"].notna() & (features["week"] <= weeks[-1])]
    rows = rows.drop(columns="second", errors="ignore").reset_index(drop=True)
    schema = replace(inputs.panel.schema, second=None)
    evidence = inputs.evidence
    earlier = rows[rows["week"] < weeks[0]]
    tests = evidence.readouts
    # Plans are judged by tests of one cell's slope.
    unseen = evidence.where(tests["week"].isin(weeks)).marginal()
    known = evidence.where((tests["week"] < weeks[0]) | (tests["kind"] == "typical"))
    then = replace(inputs, panel=replace(inputs.panel, schema=schema), evidence=known)
    estimator = FittedModel.fit(then, config, earlier).estimator
    model = estimator.on(rows)
    boosted = Boosted(earlier[_taught(earlier)], schema, inputs.knowledge.commissions)

    target = rows[rows["week"].isin(weeks) & rows["level"].notna() & _taught(rows)]
    own = model.forecast()
    forecasts = target[["week", "city", *schema.category_columns]].assign(
        actual=target["outcome"],
        predicted=own["outcome"],
        lightgbm=boosted.outcome(target, target[schema.spend_columns].to_numpy()),
        recent_mean=target["mean_outcome"],
        last_week=target["last_outcome"],
    )
    for side in ("demand", "supply") if schema.sides else ():
        forecasts[side] = target[side]
        forecasts[f"predicted_{side}"] = own[side]

    if horizon > 1:
        unknown = rows["week"] >= weeks[0]
        results = [name for name in ("outcome", "demand", "supply") if name in rows]
        blind = estimator.on(rows.assign(**rows[results].mask(unknown, axis=0)))
        within = rows["week"].isin(weeks[:horizon]) & rows["city"].isin(earlier["city"])
        forecasts["ahead"] = blind.forecast()["outcome"].where(within)
        forecasts["recent_mean_ahead"] = (
            rows["mean_outcome"][unknown].groupby(rows["city"]).transform("first")
        )

    judged = rows["week"].isin(to_plan) & rows["level"].notna()
    teachers = {"model": teacher_of(model, judged, known)}
    if champion:
        rival = champion.on(rows)
        forecasts["champion"] = rival.forecast()["outcome"]
        teachers["champion"] = teacher_of(rival, judged, known)

    policy = replace(Policy.of(config), optimizer=QUICK)
    move = config.budget.move * ~np.isin(schema.levers, inputs.knowledge.commissions)
    plans = []
    for day, at in rows[judged].groupby("week").indices.items():
        week = rows[judged].iloc[at]
        past = rows[rows["week"] < day]
        cities = pd.Index(week["city"])
        usual = forecast(past, schema, cities, day, config.budget.reference_weeks, inputs.plans)
        limits = _past_limits(week, usual.at(week), schema, move)
        students = {name: policy.smooth(t.take(at), limits) for name, t in teachers.items()}
        spends = {name: policy.plan(student, limits) for name, student in students.items()}
        surfaces = boosted.surfaces(week, limits.floor, limits.ceiling)
        typical = np.abs(surfaces.iob(limits.reference)).mean()
        weights = typical * policy.penalty_weights(limits)
        problem = Problem(surfaces, limits, weights)
        first = {"actual": week[schema.spend_columns].to_numpy(), "model": spends["model"]}
        plans.append(limits.table(**first | {"lightgbm": solve(problem, QUICK).plan} | spends))
    multipliers = pd.Series(model.response.long_run_multiplier.numpy(), schema.levers)
    tested = unseen.readouts.assign(predicted=model.iob(unseen))
    tested["long_run_multiplier"] = tested["lever"].map(multipliers)
    forecasts = forecasts.sort_values(["week", "city"])
    return Replay(forecasts, pd.concat(plans, ignore_index=True), tested)


def _past_limits(
    week: pd.DataFrame, reference: Floats, schema: Schema, max_change: Floats
) -> Limits:
    """Each lever's `max_change` around a `week`'s reference, scaled to the total spent then.

    A national buy keeps the proportions of its reference.
    """
    spent = week[schema.spend_columns].to_numpy().sum()
    if spent * reference.sum() > 0:
        reference = reference * spent / reference.sum()
    box = reference - max_change * np.abs(reference), reference + max_change * np.abs(reference)
    index = week[["week", "city"]].reset_index(drop=True)
    decimals = decimals_for(reference) + 3
    limits = Limits.between(
        index, schema.levers, reference, box, round(reference.sum(), decimals), decimals
    )
    total = round(float(np.clip(spent, limits.floor.sum(), limits.ceiling.sum())), limits.decimals)
    buys = {lever: reference[:, schema.levers.index(lever)] for lever in schema.national}
    shares = {lever: buy / buy.sum() for lever, buy in buys.items() if buy.sum()}
    return replace(limits, total=total, national=shares)
