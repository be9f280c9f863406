"""A rolling origin: forecast and plan past weeks from what was known before each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.build import penalty_weights
from leverwise.budget.limits import Limits, decimals_for
from leverwise.budget.national import tied
from leverwise.config import Config
from leverwise.estimator.model import Estimator
from leverwise.estimator.teacher import Teacher
from leverwise.estimator.training import train
from leverwise.evaluation.backtest import Replay, weeks_to_replay
from leverwise.evaluation.baseline import Boosted
from leverwise.experiments.evidence import Evidence
from leverwise.optimizer.admm import solve
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.questions import QUICK
from leverwise.planning.posing import pose, smooth
from leverwise.tables.markets import Schema

JUDGED_WEEKS = 4  # of the gate's trial are planned: those with the most experiments


def replay(features: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config) -> Replay:
    """The last `backtest.weeks`, refitting every `backtest.refit_every` of them."""
    weeks, settings = _reported_weeks(features), config.backtest
    weeks, blocks = weeks[-weeks_to_replay(settings.weeks, len(weeks)) :], []
    for start in range(0, len(weeks), settings.refit_every):
        block = weeks[start : start + settings.refit_every]
        blocks.append(_block(features, schema, evidence, config, block, block, None))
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
    """The gate's trial: one fit, without the latest weeks and their experiments.

    A champion takes part only if it has seen none of those weeks, or it would win on freshness.
    """
    weeks, tested = _reported_weeks(features), evidence.readouts["week"]
    block = weeks[-max(1, min(config.gate.weeks, len(weeks) // 4)) :]
    withheld = _can_be_withheld(evidence) & tested.isin(block)
    counts = tested[withheld].value_counts().reindex(block[::-1], fill_value=0)
    planned = counts.nlargest(JUDGED_WEEKS).index.sort_values()
    rival = champion if champion and champion.last_week < block[0] else None
    return _block(features, schema, evidence, config, block, planned, rival)


def _can_be_withheld(evidence: Evidence) -> pd.Series:
    """Plans are judged by tests of one cell's slope."""
    return evidence.readouts["kind"] == "marginal"


def _reported_weeks(features: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(features["week"][features["outcome"].notna()].unique()).sort_values()


def _block(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    config: Config,
    weeks: pd.DatetimeIndex,
    to_plan: pd.DatetimeIndex,
    champion: Estimator | None,
) -> Replay:
    """Train on all before `weeks`, forecast them, and plan some of them."""
    rows = features[features["outcome"].notna() & (features["week"] <= weeks[-1])]
    rows = rows.reset_index(drop=True)
    earlier, known = rows[rows["week"] < weeks[0]], evidence.readouts["week"] < weeks[0]
    unseen = evidence.where(evidence.readouts["week"].isin(weeks) & _can_be_withheld(evidence))
    known = evidence.where(known | (evidence.readouts["kind"] == "typical"))
    model, boosted = train(earlier, schema, known, config).on(rows), Boosted(earlier, schema)

    scored = rows["week"].isin(weeks) & rows["level"].notna()
    target, own = rows[scored], model.forecast()
    forecasts = target[["week", "city", *schema.category_columns]].assign(
        actual=target["outcome"],
        predicted=own["outcome"],
        lightgbm=boosted.outcome(target, target[schema.spend_columns].to_numpy()),
        recent_mean=target["mean_outcome"],
        last_week=target["last_outcome"],
    )
    for side in ("demand", "supply") if schema.sides else ():
        forecasts[side], forecasts[f"predicted_{side}"] = target[side], own[side]

    if rival := champion and champion.on(rows):
        forecasts["champion"] = rival.forecast()["outcome"]

    plans, references = [], _references(rows, schema, config.budget.reference_weeks)
    judged = scored & rows["week"].isin(to_plan)
    makers = {"model": model, "champion": rival}
    teachers = {name: maker.teacher(judged, known) for name, maker in makers.items() if maker}
    for week in sorted(rows["week"][judged].unique()):
        planned = judged & (rows["week"] == week)
        actual = rows.loc[planned, schema.spend_columns].to_numpy()
        limits = _past_limits(rows[planned], references[planned].to_numpy(), actual.sum(), config)
        limits = _with_national(limits, schema)
        surfaces = boosted.surfaces(rows[planned], limits.floor, limits.ceiling)
        penalty = np.abs(surfaces.iob(limits.reference)).mean() * penalty_weights(
            config.budget, limits
        )
        posed = {name: _posed(each, week, limits, config) for name, each in teachers.items()}
        problems = {"model": posed["model"], "lightgbm": Problem(surfaces, limits, penalty)} | posed
        spends = {name: solve(problem, QUICK).plan for name, problem in problems.items()}
        plans.append(limits.table(actual=actual, **spends))
    tested = unseen.readouts.assign(predicted=model.iob(unseen))
    tested["whole"] = tested["lever"].map(dict(zip(schema.levers, model.wholes()))).astype(float)
    return Replay(
        forecasts.sort_values(["week", "city"]), pd.concat(plans, ignore_index=True), tested
    )


def _references(rows: pd.DataFrame, schema: Schema, weeks: int) -> pd.DataFrame:
    before = rows[schema.spend_columns].groupby(rows["city"]).shift().groupby(rows["city"])
    return before.rolling(weeks, min_periods=1).mean().droplevel(0).sort_index()


def _past_limits(rows: pd.DataFrame, reference: Floats, spent: float, config: Config) -> Limits:
    """`max_change` around a week's reference, scaled to the total that was then spent.

    Limits in money are for the coming week, and are not applied to past ones.
    """
    if spent * reference.sum() > 0:
        reference = reference * spent / reference.sum()
    change, index = config.budget.max_change * np.abs(reference), rows[["week", "city"]]
    box, levers = (reference - change, reference + change), sorted(config.markets.levers)
    limits = Limits.in_whole_units(
        index.reset_index(drop=True),
        levers,
        reference,
        *box,
        None,
        decimals=decimals_for(reference) + 3,
    )
    total = np.clip(spent, limits.floor.sum(), limits.ceiling.sum())
    return replace(limits, total=round(float(total), limits.decimals))


def _with_national(limits: Limits, schema: Schema) -> Limits:
    """A national buy keeps the proportions of its reference."""
    buys = {n: limits.reference[:, limits.levers.index(n)] for n in schema.national}
    shares = {lever: buy / buy.sum() for lever, buy in buys.items() if buy.sum()}
    return tied(limits, shares, limits.decimals)


def _posed(teacher: Teacher, week: pd.Timestamp, limits: Limits, config: Config) -> Problem:
    own = teacher.take(np.flatnonzero(teacher.index["week"] == week))
    return pose(smooth(own, limits, config.model_copy(update={"optimizer": QUICK})), limits, config)
