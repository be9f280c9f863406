"""A plan beside the plan in force."""

from dataclasses import replace

import pandas as pd

from leverwise.components.champion import registered
from leverwise.components.job import Job
from leverwise.components.store import Event, Store, plan_cells
from leverwise.config.schema import Budget
from leverwise.errors import LeverwiseError
from leverwise.model_registry.registry import Registry
from leverwise.planning.changes import differences, remade, same_weeks, share_moved
from leverwise.planning.policy import Policy
from leverwise.planning.result import Plan, Summary
from leverwise.planning.split import Platforms
from leverwise.tables.panel import Schema
from leverwise.tables.presentation import by_city, dates


def compared(job: Job, plan: Plan, in_force: Event | None) -> tuple[float, Summary | None]:
    """The share of the money that a plan moves, and its `differences`, if there is a plan in force.

    Where that one's model can no longer plan, the causes are left out and `unexplained` says why.
    """
    inputs = job.inputs
    schema = inputs.panel.schema
    store = Store(job.project.home, job.config.name)
    if in_force is None or in_force.period != schema.period or not store.has(in_force):
        return _moved(plan, None, None, schema), None
    cells = store.cells(in_force)
    cells = cells.assign(week=dates(cells["week"], schema), nudge=cells.get("nudge", 0.0))
    last = same_weeks(by_city(cells, inputs.panel), inputs)
    earlier = store.summary(in_force)
    between = None
    unexplained = None
    try:
        between = _remade(job, plan, last, earlier)
    except LeverwiseError as error:
        unexplained = str(error)
    origin = {
        "week": in_force.week,
        "model_version": earlier["model_version"],
        "unexplained": unexplained,
    }
    campaigns = None
    if "campaigns.csv" in in_force.files:
        campaigns = store.read(in_force.run, "campaigns.csv", plan_cells)
        campaigns["week"] = dates(campaigns["week"], schema)
    moved = _moved(plan, cells, campaigns, schema)
    return moved, origin | differences(last, plan, inputs, between)


def _moved(
    plan: Plan, cells: pd.DataFrame | None, campaigns: pd.DataFrame | None, schema: Schema
) -> float:
    """Against those of the plan in force. A lever with campaigns counts as all of them."""
    if plan.campaigns is None:
        return share_moved(plan.cells, cells, schema)

    def finest(levers: pd.DataFrame, within: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(
            [within, levers[~levers["lever"].isin(within["lever"])].assign(campaign="")]
        )

    before = None if cells is None or campaigns is None else finest(cells, campaigns)
    finer = share_moved(finest(plan.cells, plan.campaigns), before, schema)
    return max(finer, share_moved(plan.cells, cells, schema))


def _remade(
    job: Job, plan: Plan, last: pd.DataFrame, earlier: Summary
) -> tuple[pd.DataFrame, pd.DataFrame]:
    inputs = job.inputs
    config = job.config
    student = None
    if earlier["model_version"] is not None:
        registry = Registry(config.name, job.project.home)
        version = registry.get(str(earlier["model_version"]))
        if not version.fits(inputs.panel.schema):
            raise LeverwiseError(f"Version {version.version} was trained on other columns.")
        student = registered(registry, version, inputs, config).student
    budget = Budget(**earlier["budget"]) if earlier.get("budget") else config.budget
    limits = inputs.terms(config.budget).limits(plan.facts.total, any_total=True)
    has_same_table = earlier.get("limits_digest") == plan.facts.limits_digest
    platforms = Platforms.of(inputs.reports, inputs.panel, student.teacher) if student else None
    policy = replace(Policy.of(config, inputs.panel), platforms=platforms)
    return remade(last, budget, student, inputs, limits, policy, has_same_table)
