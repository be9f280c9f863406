"""Which of a scenario's rules leave it no plan, and the smallest changes that would give it one."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from leverwise.budget.feasibility import holds_total, total_range
from leverwise.budget.limits import Limits
from leverwise.budget.nearest import nearest_plan
from leverwise.config.scenario import Scenario
from leverwise.config.schema import Budget
from leverwise.errors import InputError
from leverwise.inputs.reading import Inputs

EASED = 2  # of the rules at fault, so many of the newest are offered another amount
LIFTED = 10  # of the rules in force, so many of the newest are tried without
HALVINGS = 10
WIDER = (0.5, 0.75, 1.0)  # values of `max_change` to offer


class WayOut(NamedTuple):
    """One change, and the scenario that it leads to, whose limits some plan keeps."""

    change: Literal["amount", "total", "max_change", "remove", "lift", "remove all"]
    scenario: Scenario
    rule: int | None = None  # its place in the scenario as it was, or of a rule that lifts one


class Conflict(NamedTuple):
    """Empty if the limits are not at fault."""

    rules: list[int]  # without any one of these, the rest can be kept
    ways_out: list[WayOut]


def conflict(scenario: Scenario, inputs: Inputs, budget: Budget) -> Conflict:
    """What is wrong with a scenario. The `inputs` and the `budget` must be of its period."""

    def limits_of(other: Scenario) -> Limits | None:
        """They may allow no plan. None if they cannot even be stated."""
        terms = inputs.terms(budget.under(other), [r for r in other.rules if r not in budget.rules])
        try:
            return terms.limits(any_total=terms.budget.question != "total")
        except InputError:
            return None

    def has_plan(other: Scenario) -> bool:
        limits = limits_of(other)
        return limits is not None and holds_total(limits, total_range(limits))

    if has_plan(scenario):
        return Conflict([], [])
    at_fault = [place for place in range(len(scenario.rules)) if has_plan(scenario.without(place))]
    ways = []
    for place in at_fault[-EASED:]:
        others = limits_of(scenario.without(place))
        assert others is not None
        if scenario.rules[place].bound == "none":
            continue
        with suppress(InputError):  # a rule that covers nothing has no better amount
            alone = inputs.terms(budget.changed(rules=[scenario.rules[place]]))
            if alone.campaigns and alone.campaigns.scopes:
                scope = alone.campaigns.scopes[0]
                planned = alone.campaigns.rows["reference"][scope.chosen].sum()
            else:
                scope = alone.scopes[0]
                planned = others.buys.summed(nearest_plan(others))[scope.chosen].sum()
            allowed = round(float(planned) + (scope.spent or 0.0), others.decimals)
            reach = 2 * max(abs(others.total) + others.spent, float(np.abs(others.ceiling).sum()))
            ways.append(_nearest_amount(scenario, place, allowed, reach, has_plan))

    limits = limits_of(scenario)
    span = limits and total_range(limits)
    if limits and span and scenario.question == "total":
        total = round(float(np.clip(limits.total, *span)) + limits.spent, limits.decimals)
        ways.append(WayOut("total", scenario.changed(figure=total, change=None)))
    present = budget.under(scenario).max_change
    wider = (scenario.changed(max_change=s) for s in WIDER if present is not None and s > present)
    ways += [WayOut("max_change", other) for other in islice(filter(has_plan, wider), 1)]
    ways += [WayOut("remove", scenario.without(place), place) for place in at_fault]
    for rule in budget.rules[-LIFTED:]:
        lifted = [*scenario.rules, rule.model_copy(update={"bound": "none"})]
        ways.append(WayOut("lift", scenario.changed(rules=lifted), len(scenario.rules)))
    if scenario.rules and not at_fault:
        ways.append(WayOut("remove all", scenario.changed(rules=[])))
    return Conflict(at_fault, [way for way in ways if has_plan(way.scenario)])


def _nearest_amount(
    scenario: Scenario,
    place: int,
    allowed: float,
    reach: float,
    has_plan: Callable[[Scenario], bool],
) -> WayOut:
    """The amount nearest a rule's own that leaves a plan, by bisection.

    Args:
        scenario: The one with no plan.
        place: The rule's.
        allowed: The sum that the rule covers in a plan that keeps all the others.
        reach: No budget could take more, however large the amount that was typed.
        has_plan: Whether a scenario does.
    """

    def at(amount: float) -> Scenario:
        rules = [*scenario.rules]
        rules[place] = rules[place].model_copy(update={"amount": amount})
        return scenario.changed(rules=rules)

    refused = float(np.clip(scenario.rules[place].amount, -reach, reach))
    for _ in range(HALVINGS):
        middle = _rounded((allowed + refused) / 2)
        if has_plan(at(middle)):
            allowed = middle
        else:
            refused = middle
    return WayOut("amount", at(allowed), place)


def _rounded(amount: float) -> float:
    """To four figures."""
    return round(amount, 3 - math.floor(math.log10(abs(amount)))) if amount else 0.0
