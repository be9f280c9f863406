"""Minimum buys and round amounts: the budgets that come only in certain lots."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats, ratio
from leverwise.budget.limits import Limits
from leverwise.budget.program import Extension, Program
from leverwise.budget.ranges import Ranges
from leverwise.errors import InputError, listing

SECONDS = 30.0  # of each search


def lot_above(amounts: Floats, least: Floats, lot: Floats) -> Floats:
    """The smallest allowed budget at or over each amount. A `least` or `lot` of 0 is no rule."""
    raised = np.where(least > 0, np.where(amounts > 0, np.maximum(amounts, least), 0), amounts)
    return np.where(lot > 0, np.ceil(ratio(raised, lot) - 1e-9) * lot, raised)


def lot_below(amounts: Floats, least: Floats, lot: Floats) -> Floats:
    """Likewise the largest at or under it."""
    lowered = np.where(lot > 0, np.floor(ratio(amounts, lot) + 1e-9) * lot, amounts)
    return np.where((least > 0) & (lowered < least * (1 - 1e-12)), 0, lowered)


def in_lots(floor: Floats, ceiling: Floats, least: Floats, lot: Floats) -> tuple[Floats, Floats]:
    """A range narrowed to allowed budgets. One that holds none is widened to the two nearest."""
    ends = lot_above(floor, least, lot), lot_below(ceiling, least, lot)
    return np.minimum(*ends), np.maximum(*ends)


def with_lots(limits: Limits, ranges: Ranges, least: Floats, lot: Floats) -> Limits:
    """With each buy's minimum, `least`, and its round amount, `lot`: both (buys,), or zero.

    A default range that holds no allowed budget is widened. A budget that is fixed needs no lots.
    """
    floor = limits.buys.summed(limits.floor)
    ceiling = limits.buys.summed(limits.ceiling)
    least = least * (ceiling > floor)
    lot = lot * (ceiling > floor)
    has_lots = least + lot > 0
    if not has_lots.any():
        return limits
    stated_floor = np.where(ranges.floor_is_stated, floor, -np.inf) - limits.cent / 2
    stated_ceiling = np.where(ranges.ceiling_is_stated, ceiling, np.inf) + limits.cent / 2
    below, above = in_lots(floor, ceiling, least, lot)
    low = np.where(below < stated_floor, above, below)
    high = np.where(above > stated_ceiling, below, above)
    for buy in np.flatnonzero(has_lots & (low > high)):
        name = limits.cell_name(limits.buys.first[buy], dated=True)
        raise InputError(
            f"No budget of {name} keeps its floor and ceiling, and also its `min_buy` and "
            "`round_to`. Change one of them."
        )
    return replace(limits.with_box(has_lots, low, high), min_buy=least, round_to=lot)


def within_reach(limits: Limits) -> Limits:
    """With the total that whole lots bring nearest to its own, without going over if they can."""
    program = Program(limits)
    ones = np.ones(len(limits.buys))
    most = float(limits.ceiling.sum())
    options = {"mip_rel_gap": 1e-9, "time_limit": SECONDS}
    search = program.in_lots(-ones, (-np.inf, limits.total), None, **options)
    if search.is_infeasible:
        search = program.in_lots(ones, (limits.total, most), None, **options)
    if search.is_infeasible:
        cells = limits.buys.first[np.add(*limits.lots()) > 0]
        names = listing(dict.fromkeys(map(limits.cell_name, cells)), 3)
        rules = [*dict.fromkeys(row.name for row in limits.rows)]
        if limits.steps is not None:
            rules.append("budget.max_step")
        raise InputError(
            f"No plan has the minimum buys and round amounts of {names} and also keeps "
            f"{listing(rules, 5)}. Loosen one of them."
        )
    total = round(float(search.found().sum()), limits.decimals)
    return limits if abs(total - limits.total) < 1.5 * limits.cent else replace(limits, total=total)


def nearest_lots(limits: Limits, plan: Floats) -> Limits:
    """`fixed_at` the lots that are nearest to a `plan`, in money moved."""
    limits = within_reach(limits)
    program = Program(limits)
    amounts = limits.buys.summed(plan) / program.unit
    each = sparse.eye_array(len(amounts))
    # Moving a budget that has lots costs more, so that the others make up the difference.
    costs = np.tile(1.0 + (np.add(*limits.lots()) > 0), 2)
    moves = Extension(costs, costs * np.inf, each, sparse.hstack([-each, each]), amounts, amounts)
    totals = limits.total, limits.total
    search = program.in_lots(0 * amounts, totals, moves, mip_rel_gap=0.01, time_limit=SECONDS)
    if search.amounts is None:  # any plan on the total will do, and `within_reach` has found one
        search = program.in_lots(-np.ones(len(amounts)), (-np.inf, limits.total + limits.cent))
    return fixed_at(limits, search.found())


def fixed_at(limits: Limits, amounts: Floats) -> Limits:
    """Limits with no lots, which hold each round amount, and each minimum buy on or off."""
    least, lot = limits.lots()
    buys = limits.buys
    settled = (lot > 0) | ((least > 0) & (amounts <= 0))
    floor = np.where(settled, amounts, np.maximum(buys.summed(limits.floor), least))
    ceiling = np.where(settled, amounts, buys.summed(limits.ceiling))
    return limits.with_box(least + lot > 0, floor, ceiling).without_lots()
