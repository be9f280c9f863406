"""Plans with a past, made from a model that is already fitted."""

from dataclasses import replace

import pandas as pd

from leverwise.config.schema import Budget
from leverwise.inputs.reading import with_plans
from leverwise.planning.changes import differences, remade, same_weeks
from leverwise.planning.policy import Policy
from leverwise.planning.result import Origin
from tests.support import worlds


def replanned(model, **budget):
    """The model's plan, and the configuration, with these `budget` settings changed."""
    budget = Budget(**model._fitted.config.budget.model_dump() | budget)
    config = model._fitted.config.model_copy(update={"budget": budget})
    return worlds.under(model, config=config).plan(), config


def after(model, cells):
    """The model's inputs, had those `cells` been the plan of the week before."""
    return with_plans(
        model._fitted.inputs, cells.assign(week=cells["week"] - pd.Timedelta(weeks=1))
    )


def changes(model, cells, plan, config, student=None, has_same_table=False):
    """From the `cells` that `student` planned the week before, to this `plan` within `config`."""
    inputs = after(model, cells)
    last, limits = same_weeks(inputs.plans, inputs), inputs.limits(config.budget)
    earlier = model._fitted.config.budget
    between = remade(last, earlier, student, inputs, limits, Policy.of(config), has_same_table)
    return differences(last, plan._result, inputs, between)


def published(plan, status="promoted", parts=None, **particulars):
    """The typed result of a plan from Python, with other `parts`, as a run would put it out."""
    result = replace(plan._result, origin=Origin(status, 1), **parts or {})
    result.summary.update(particulars)
    return result
