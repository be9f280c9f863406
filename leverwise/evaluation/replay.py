"""A rolling origin: forecast and plan past weeks from what was known before each."""

import numpy as np
import pandas as pd

from leverwise.budget.build import penalty_weights
from leverwise.budget.limits import Limits, decimals_for
from leverwise.config import Config
from leverwise.estimator.model import Estimator, Reading
from leverwise.estimator.training import train
from leverwise.evaluation.backtest import Replay, weeks_to_replay
from leverwise.evaluation.baseline import Boosted
from leverwise.experiments.evidence import Evidence
from leverwise.optimizer.admm import solve
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import QUICK
from leverwise.planning.posing import pose, smooth
from leverwise.tables.markets import Schema
from leverwise.tables.trials import KEYS

MIN_WITHHELD = 10  # experiments that the gate wants to judge on


def replay(features: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config) -> Replay:
    """The last `backtest.weeks`, refitting every `backtest.refit_every` of them."""
    weeks, settings = _reported_weeks(features), config.backtest
    weeks, blocks = weeks[-weeks_to_replay(settings.weeks, len(weeks)) :], []
    for start in range(0, len(weeks), settings.refit_every):
        block = weeks[start : start + settings.refit_every]
        withheld = evidence.readouts["week"].isin(block)
        blocks.append(_block(features, schema, evidence, config, block, withheld, None))
    parts = (
        [getattr(block, name) for block in blocks] for name in ("forecasts", "plans", "tested")
    )
    return Replay(*(pd.concat(part, ignore_index=True) for part in parts))


def hold_out(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    config: Config,
    champion: Estimator | None,
) -> Replay:
    """The gate's trial: one fit, without the latest weeks or the latest experiments.

    Where those weeks hold few experiments, earlier ones are withheld too, up to half of all.
    """
    weeks, tested = _reported_weeks(features), evidence.readouts["week"]
    block = weeks[-max(1, min(config.gate.weeks, len(weeks) // 4)) :]
    newest = np.arange(len(tested))[::-1] < min(MIN_WITHHELD, (len(tested) + 1) // 2)
    withheld = tested.isin(block) | (newest & (tested > weeks[0]))
    return _block(features, schema, evidence, config, block, withheld, champion)


def _reported_weeks(features: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(features["week"][features["outcome"].notna()].unique()).sort_values()


def _block(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    config: Config,
    weeks: pd.DatetimeIndex,
    withheld: pd.Series,
    champion: Estimator | None,
) -> Replay:
    rows = features[features["outcome"].notna() & (features["week"] <= weeks[-1])]
    rows = rows.reset_index(drop=True)
    earlier, known = rows[rows["week"] < weeks[0]], evidence.readouts["week"] < weeks[0]
    known, unseen = evidence.where(known & ~withheld), evidence.where(withheld)
    reading, boosted = train(earlier, schema, known, config).on(rows), Boosted(earlier, schema)

    scored = rows["week"].isin(weeks) & rows["level"].notna()
    target, own = rows[scored], reading.forecast()
    forecasts = target[["week", "city", *schema.category_columns]].assign(
        actual=target["outcome"],
        predicted=own["outcome"],
        lightgbm=boosted.outcome(target, target[schema.spend_columns].to_numpy()),
        recent_mean=target["mean_outcome"],
        last_week=target["last_outcome"],
    )
    for side in ("demand", "supply") if schema.sides else ():
        forecasts[side], forecasts[f"predicted_{side}"] = target[side], own[side]

    planned = scored | (rows["week"].isin(unseen.readouts["week"]) & rows["level"].notna())
    limits = _past_limits(rows, planned, schema, config)
    plans = limits.table(actual=rows.loc[planned, schema.spend_columns].to_numpy())
    totals = plans.groupby("week")["actual"].sum()
    plans["model"] = _weekly_plans(_posed(reading, planned, known, limits, config), totals)
    surfaces = boosted.surfaces(rows[planned], limits.floor, limits.ceiling)
    typical = np.abs(surfaces.iob(limits.reference)).mean()
    penalty = typical * penalty_weights(config.budget, limits)
    plans["lightgbm"] = _weekly_plans(Problem(surfaces, limits, penalty), totals)
    tested = unseen.readouts.assign(predicted=reading.iob(unseen))

    if champion and (fresh := planned & (rows["week"] > champion.last_week)).any():
        rival = champion.on(rows)
        forecasts["champion"] = rival.forecast()["outcome"][scored & fresh]
        limits = _past_limits(rows, fresh, schema, config)
        spend = _weekly_plans(_posed(rival, fresh, known, limits, config), totals)
        plans = plans.merge(limits.table(champion=spend), on=KEYS, how="left")
    return Replay(forecasts.sort_values(["week", "city"]), plans, tested)


def _past_limits(rows: pd.DataFrame, planned: pd.Series, schema: Schema, config: Config) -> Limits:
    """`max_change` around each week's reference, scaled to the total that was then spent.

    Limits in money are for the coming week, and are not applied to past ones.
    """
    spend, budget = rows[schema.spend_columns], config.budget
    before = spend.groupby(rows["city"]).shift().groupby(rows["city"])
    reference = before.rolling(budget.reference_weeks, min_periods=1).mean().droplevel(0)
    reference, week = reference.loc[rows.index[planned]], rows["week"][planned]
    spent, had = (
        part.sum(axis=1).groupby(week).transform("sum") for part in (spend[planned], reference)
    )
    reference = reference.mul((spent / had).where(spent * had > 0, 1.0), axis=0).to_numpy()
    change = budget.max_change * np.abs(reference)
    index = rows.loc[planned, ["week", "city"]].reset_index(drop=True)
    return Limits.in_whole_units(
        index,
        schema.levers,
        reference,
        reference - change,
        reference + change,
        None,
        decimals=decimals_for(reference) + 3,
    )


def _posed(
    reading: Reading, planned: pd.Series, known: Evidence, limits: Limits, config: Config
) -> Problem:
    alone = config.model_copy(update={"optimizer": QUICK})
    return pose(smooth(reading.teacher(planned, known), limits, alone), limits, config)


def _weekly_plans(problem: Problem, totals: pd.Series) -> np.ndarray:
    """Split each week's total over that week's markets. Returns all cells, flattened."""
    whole, plan = problem.limits, np.zeros(problem.limits.floor.shape)
    for week, at in whole.index.groupby("week").indices.items():
        floor, ceiling = whole.floor[at], whole.ceiling[at]
        total = round(float(np.clip(totals[week], floor.sum(), ceiling.sum())), whole.decimals)
        limits = Limits(
            whole.index.iloc[at],
            whole.levers,
            whole.reference[at],
            floor,
            ceiling,
            total,
            [],
            whole.decimals,
        )
        penalty = None if problem.penalty is None else problem.penalty[at]
        plan[at] = solve(Problem(problem.surfaces.take(at), limits, penalty), QUICK).plan
    return plan.ravel()
