"""Random nudges that make a plan its own experiment.

Cells are nudged in pairs, one up and one down by the same amount, on the toss of a coin. So the
total stays exact. Room is made for both outcomes first: a nudge that a limit clips is not random.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats, Ints, ratio
from leverwise.budget.feasibility import total_range
from leverwise.budget.limits import Limits
from leverwise.budget.lots import fixed_at
from leverwise.budget.nearest import nearest_plan
from leverwise.optimizer.admm import QUICK, solve
from leverwise.optimizer.solution import Solution
from leverwise.planning.advice import information_values
from leverwise.planning.policy import Posed

SIZE = 0.15  # of a cell's budget
# A held plan has no gain to pay from. It reckons one as this share of what its budget brings at the
# margin, and a nudge of n as costing n^2 / 2 of that, as it would on a logarithmic curve.
NOTIONAL_GAIN = 0.2
# Where the limits leave no room for a change, it is tried again so often, each time smaller.
ATTEMPTS = 8
RETREAT = 0.6


@dataclass(frozen=True)
class Explored:
    """Arrays are (markets, levers)."""

    spend: Floats  # nudges included
    nudge: Floats
    cost: float  # the gain given up, on average over the coin tosses


@dataclass(frozen=True)
class Pairs:
    """Cells that are nudged against each other, and by how much."""

    cells: Ints  # (pairs, 2) places in the flattened plan
    amounts: Floats  # (pairs,)

    def spread(self, shape: tuple[int, ...], signs: Floats | None = None) -> Floats:
        """Each cell's nudge for these tosses, or without them its size."""
        nudge = np.zeros(shape)
        each = np.ones(2) if signs is None else signs[:, None] * [1, -1]
        nudge.flat[self.cells] = self.amounts[:, None] * each
        return nudge


def explore(posed: Posed, best: Solution, max_cost: float, seed: int) -> Explored:
    """Nudge the cells where knowing more is worth most for what it costs, within `max_cost`.

    That is a share of the `best` plan's gain. The `seed` and the week decide the coins.
    """
    plan = best.plan
    limits = _lots_kept(posed.unpinned, plan)  # a pinned lever has most to learn from a nudge
    problem = replace(posed.problem, limits=limits)
    student = posed.student
    teacher = student.teacher
    most = problem.lift(plan)
    allowed = max_cost * (most - problem.lift(nearest_plan(_lots_kept(posed.problem.limits, plan))))
    sizes = _sizes(plan, limits, SIZE)
    draws = teacher.iob_draws(plan)
    worth = information_values(problem, plan, draws, best.price, draws.std(axis=0))
    # A nudge teaches by its size against the city's noise, and of the whole lever as of the cell.
    signal = ratio(sizes, teacher.sizes[teacher.city, None]) ** 2 * draws.var(axis=0)
    teaches = signal * (worth + worth.mean(axis=0))
    inward = np.maximum(sizes - np.minimum(plan - limits.floor, limits.ceiling - plan), 0)
    ends = (np.clip(plan + side * sizes, *student.span) for side in (-1, 1))
    bend = np.abs(np.subtract(*map(student.iob, ends)))
    costs = np.abs(best.cell_prices) * inward + bend * (sizes + inward) / 4
    order = np.argsort(-ratio(teaches, costs + 1e-6 * costs.mean()), axis=None, kind="stable")
    running = np.empty(plan.shape)
    running.flat[order] = np.cumsum(costs.flat[order])

    for attempt in range(ATTEMPTS if allowed > 0 else 0):
        chosen = running <= 2 * allowed * RETREAT**attempt  # pairing trims the sizes, so aim high
        pairs = _paired(sizes * chosen, plan, limits)
        inner = _with_room(limits, pairs, plan, [*posed.pinned]) if len(pairs.cells) else None
        if inner is None:
            continue
        base = solve(replace(problem, limits=inner), QUICK).plan
        nudge = _tossed(pairs, limits, seed)
        cost = most - (problem.lift(base + nudge) + problem.lift(base - nudge)) / 2
        if cost <= allowed and _rows_allow(base, pairs, limits):
            return Explored((base + nudge).round(limits.decimals), nudge, max(float(cost), 0.0))
    return Explored(plan, np.zeros(plan.shape), 0.0)


def explore_held(limits: Limits, nudged: Floats, max_cost: float, seed: int) -> Explored:
    """Nudge every cell alike, with no model. `nudged` is the part of the reference that earlier
    nudges put there: left in, they would add up to a random walk."""
    limits = replace(limits, reference=limits.reference - nudged)
    plan = nearest_plan(limits)
    limits = _lots_kept(limits, plan)
    size = min(np.sqrt(2 * NOTIONAL_GAIN * max_cost), SIZE)
    for attempt in range(ATTEMPTS):
        pairs = _paired(_sizes(plan, limits, size * RETREAT**attempt), plan, limits)
        inner = _with_room(limits, pairs, plan, [])
        if inner and _rows_allow(base := nearest_plan(inner), pairs, limits):
            nudge = _tossed(pairs, limits, seed)
            return Explored((base + nudge).round(limits.decimals), nudge, np.nan)
    return Explored(plan, np.zeros(plan.shape), np.nan)


def _lots_kept(limits: Limits, plan: Floats) -> Limits:
    if not limits.has_lots:
        return limits
    on_its_total = replace(limits, total=round(float(plan.sum()), limits.decimals))
    return fixed_at(on_its_total, limits.buys.summed(plan))


def _sizes(plan: Floats, limits: Limits, share: float) -> Floats:
    sizes = np.minimum(share * np.abs(plan), 0.4 * (limits.ceiling - limits.floor))
    sizes[:, np.isin(limits.levers, [*limits.national])] = 0  # one city cannot have more of it
    sizes[limits.index["week"] > limits.index["week"].min()] = 0  # later weeks are planned again
    return (np.floor(sizes / limits.cent) * limits.cent).round(limits.decimals)


def _paired(sizes: Floats, plan: Floats, limits: Limits) -> Pairs:
    """Neighbours in size, of one lever where they can be.

    Both have the same weights in each constraint that is near to binding, so they cancel there.
    """
    matrix, lower, upper = limits.system()
    sums, reach = matrix @ plan.ravel(), 2 * abs(matrix) @ sizes.ravel()
    tight: Bools = (sums - reach < lower) | (sums + reach > upper)
    probe = np.random.default_rng(0).random(len(tight)) * tight  # equal columns, equal products
    cells = limits.table(size=sizes).assign(kind=(probe @ matrix).round(9))
    left, pairs = cells[cells["size"] > 0].sort_values("size", ascending=False, kind="stable"), []
    for keys in (["week", "kind", "lever"], ["week", "kind"]):
        left = left.assign(pair=left.groupby(keys).cumcount() // 2)
        found = [at for at in left.groupby([*keys, "pair"]).groups.values() if len(at) == 2]
        pairs += found
        left = left.drop(index=pd.Index([], dtype=int).append(found))
    both = np.array(pairs, dtype=int).reshape(-1, 2)
    return Pairs(both, sizes.flat[both].min(axis=1))


def _with_room(limits: Limits, pairs: Pairs, plan: Floats, pinned: list[str]) -> Limits | None:
    """Limits that leave room for the nudges, with the `pinned` levers held at the `plan`."""
    room = pairs.spread(limits.floor.shape)
    floor = (limits.floor + room).round(limits.decimals)
    ceiling = (limits.ceiling - room).round(limits.decimals)
    box = np.where(np.isin(limits.levers, pinned), plan.clip(floor, ceiling), [floor, ceiling])
    inner = replace(limits, floor=box[0], ceiling=box[1])
    span = total_range(inner)
    return inner if span and span[0] <= limits.total <= span[1] else None


def _rows_allow(base: Floats, pairs: Pairs, limits: Limits) -> bool:
    """Whether every constraint holds however the coins fall."""
    matrix, lower, upper = limits.system()
    reach = abs(matrix[:, pairs.cells[:, 0]] - matrix[:, pairs.cells[:, 1]]) @ pairs.amounts
    sums = matrix @ base.ravel()
    return bool(((reach == 0) | ((sums - reach >= lower) & (sums + reach <= upper))).all())


def _tossed(pairs: Pairs, limits: Limits, seed: int) -> Floats:
    rng = np.random.default_rng([seed, limits.index["week"].min().toordinal()])
    return pairs.spread(limits.floor.shape, rng.choice([-1.0, 1.0], len(pairs.amounts)))
