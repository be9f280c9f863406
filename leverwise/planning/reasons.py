"""What holds each budget where it is, read from the optimizer's own prices.

At the best plan, each budget's return equals the total's price, plus those of the rules that sum
it, of the penalty for moving, and of its floor or ceiling. The reason is the term that is not zero.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.budget.build import Terms
from leverwise.budget.constraints import selected
from leverwise.budget.limits import Limits
from leverwise.optimizer.problem import Problem, Utility
from leverwise.optimizer.solution import Solution
from leverwise.planning.policy import Posed
from leverwise.tables.presentation import shown

LEVEL = 0.02  # of the plan's marginal return: a smaller difference is no reason
REACHED = 1e-3  # of a budget's range: one that is this near an end stands at it


def reasons(
    posed: Posed, terms: Terms, solution: Solution | None, iob: Floats, price: float
) -> pd.DataFrame:
    """A row for each of a plan's `cells`: `hold, limit, wants, cost, iob_before`.

    `hold` is the kind of cause, and `limit` says whose it is, or names the rule. Without it the
    budget would go the way of `wants`: 1, -1, or 0 for neither. Easing it by one unit of money
    would win `cost`, after the penalty for moving. `iob_before` is the return at the reference.

    Args:
        posed: The plan's problem.
        terms: What its limits were made from.
        solution: The optimizer's; None for budgets that were held, or made by hand.
        iob: Each cell's marginal return under the posterior, as (markets, levers).
        price: The plan's own.
    """
    limits = posed.limits
    shape = limits.floor.shape
    is_fixed = limits.floor == limits.ceiling
    hold = np.full(shape, "given", object)
    limit = np.full(shape, "", object)
    pull: Floats = np.zeros(shape)
    if solution:
        hold, limit, pull = _by_the_prices(posed, solution, iob, price, terms)
    hold[is_fixed] = "fixed"
    if limits.booked is not None:
        hold[limits.booked[limits.buys.of_cell].reshape(shape)] = "booked"
    limit[hold != "rule"] = ""
    for kind in {"floor", "ceiling", "fixed"} & {*hold.ravel()}:
        setter = _fixer(limits, terms) if kind == "fixed" else _setter(kind, limits, terms)
        limit[hold == kind] = setter[hold == kind]

    before = limits.pooled(posed.student.teacher.iob(limits.reference))
    table = limits.table(
        hold=hold, limit=limit, wants=np.sign(pull).astype(int), cost=abs(pull), iob_before=before
    )
    # A national buy has one row, and the same reason in each of its cities.
    places = shown(limits.table().assign(place=table.index), terms.panel.schema)["place"]
    return table.iloc[places].drop(columns=[*limits.index, "lever"]).reset_index(drop=True)


def _by_the_prices(
    posed: Posed, solution: Solution, iob: Floats, price: float, terms: Terms
) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Each cell's first cause that applies, the rule's name, and the pull that the cause stops."""
    problem = posed.problem
    own = posed.limits
    inner = problem.limits  # cut back to the evidence, and with the pins
    plan = solution.plan
    least = LEVEL * max(abs(price), abs(solution.price))

    gradient = _gradient(problem, plan, with_penalty=True)
    of_penalty = own.pooled(_gradient(problem, plan, with_penalty=False) - gradient)
    of_campaigns = own.pooled(problem.bonus.expand(plan.T)[1].T) if problem.bonus else 0 * plan
    of_rules, names = _rules_prices(inner, solution)
    of_rules = own.pooled(of_rules)
    net = own.pooled(gradient) - solution.price - of_rules

    near = np.maximum(REACHED * (inner.ceiling - inner.floor), 1.5 * own.cent)
    is_pinned = np.isin(own.levers, [*posed.pinned]) & (own.floor < own.ceiling)
    is_at_end = np.where(net > 0, inner.ceiling - plan, plan - inner.floor) <= near
    lot = (own.buys.spreading @ np.maximum(*own.lots())).reshape(plan.shape)
    # At an end that is itself a whole lot, the lot is the cause if the next one would not pay.
    halfway = _gradient(problem, plan + np.sign(net) * lot / 2, True) if own.has_lots else gradient
    is_next_lot_too_far = (net + own.pooled(halfway - gradient)) * net < 0
    is_off_optimum = abs(net) > least
    may_be_steadied = terms.budget.start is not None and terms.plans is not None
    causes: dict[str, tuple[Bools, Floats | float]] = {
        "pinned": (is_pinned, 0.0),
        "lots": (is_off_optimum & (lot > 0) & (is_next_lot_too_far | ~is_at_end), net),
        "ceiling": ((net > 0) & (plan >= own.ceiling - near), net),
        "floor": ((net < 0) & (plan <= own.floor + near), net),
        "evidence": (is_at_end, net),
        "steadied": (is_off_optimum & may_be_steadied, net),
        "rule": (abs(of_rules) > least, of_rules),
        "campaigns": ((abs(of_campaigns) > least) & (abs(iob - price) > least), 0.0),
        "level": (abs(iob - price) <= least, 0.0),
        "caution": (abs(of_penalty) > least / 2, of_penalty),
    }
    applies, pulls = zip(*causes.values())
    hold = np.select(applies, [*causes], "smoothed").astype(object)
    return hold, np.where(hold == "rule", names, ""), np.select(applies, pulls, 0.0)


def _gradient(problem: Problem, plan: Floats, with_penalty: bool) -> Floats:
    """The objective's, as (markets, levers)."""
    if not with_penalty:
        problem = replace(problem, penalty=None)
    utility = Utility.of(problem, float(np.abs(plan).sum()))
    return problem.by_cell(utility.expand(problem.columns(plan), order=1).gradient)


def _rules_prices(limits: Limits, solution: Solution) -> tuple[Floats, np.ndarray]:
    """What the rules together charge each cell, and the name of the one that charges most."""
    matrix = limits.system()[0]
    charges = np.zeros(limits.floor.size)
    dearest = np.zeros(limits.floor.size)
    names = np.full(limits.floor.size, "", object)
    for row in 1 + np.flatnonzero(solution.row_prices):
        entries = slice(*matrix.indptr[row : row + 2])
        cells = matrix.indices[entries]
        charge = solution.row_prices[row - 1] * matrix.data[entries]
        charges[cells] += charge
        is_dearer = abs(charge) > dearest[cells]
        names[cells[is_dearer]] = limits.row_name(row) if row <= len(limits.rows) else "step"
        dearest[cells[is_dearer]] = abs(charge[is_dearer])
    return charges.reshape(limits.floor.shape), names.reshape(limits.floor.shape)


def _setter(side: str, limits: Limits, terms: Terms) -> np.ndarray:
    """Whose each cell's floor or ceiling is: a "rule", the "table", a "step" or its "range"."""
    buys = limits.buys
    bound = buys.summed(getattr(limits, side))
    slack = np.maximum(*limits.lots()) + limits.cent  # it may have been rounded inward
    setter = np.full(len(bound), "range", object)
    if terms.budget.max_step is not None and terms.plans is not None:
        unstepped = replace(terms, plans=None).limits(limits.total, any_total=True)
        setter[abs(buys.summed(getattr(unstepped, side)) - bound) > slack] = "step"
    for layer in terms.given:
        setter[abs(getattr(layer, side) - bound) <= slack] = "table"
    for scope in terms.scopes:
        if scope.is_one_budget:
            setter[scope.chosen & (abs(scope.rule.amount - bound) <= slack)] = "rule"
    return setter[buys.of_cell].reshape(limits.floor.shape)


def _fixer(limits: Limits, terms: Terms) -> np.ndarray:
    """Likewise for cells that are fixed. Those may also be "unused", "frozen" or "untracked", or
    a "commission"."""
    fixer = _setter("ceiling", limits, terms)
    is_default = fixer == "range"
    fixer[is_default & (limits.reference == 0)] = "unused"
    fixer[is_default & limits.index[["city"]].isin(terms.untracked).to_numpy()] = "untracked"
    fixer[is_default & np.isin(limits.levers, terms.commissions)] = "commission"
    for cells in terms.budget.frozen:
        fixer[(fixer != "rule") & selected(cells, limits.index, limits.levers)] = "frozen"
    return fixer
