"""A plan beside the last one that was published for an earlier period."""

from leverwise.components.champion import registered
from leverwise.components.job import Job
from leverwise.config.schema import Budget
from leverwise.errors import LeverwiseError
from leverwise.model_registry.registry import Registry
from leverwise.planning.changes import differences, last_plan, remade
from leverwise.planning.policy import Policy
from leverwise.planning.result import Plan, Summary
from leverwise.runtime import storage


def since_last_plan(job: Job, registry: Registry, plan: Plan) -> Summary | None:
    """`differences`, with the earlier `model_version`. None for a first plan.

    Where that model can no longer plan, the causes are left out and `unexplained` says why.
    """
    inputs = job.inputs
    config = job.config
    last = last_plan(inputs, config.budget)
    if last is None:
        return None
    earlier = storage.read_json(f"{job.project.home}/plans/{last['run'].iloc[0]}/summary.json")
    maker = earlier["model_version"]
    student = None
    between = None
    unexplained = None
    try:
        if maker is not None:
            version = registry.get(str(maker))
            if not version.fits(inputs.panel.schema):
                raise LeverwiseError(f"Version {maker} was trained on other columns.")
            student = registered(registry, version, inputs, config).student
        budget = Budget(**earlier["budget"]) if earlier.get("budget") else config.budget
        limits = inputs.terms(config.budget).limits(plan.facts.total, any_total=True)
        between = remade(last, budget, student, inputs, limits, Policy.of(config, inputs.panel))
    except LeverwiseError as error:
        unexplained = str(error)
    found = differences(last, plan, inputs, between)
    return {"model_version": maker, "unexplained": unexplained, **found}
