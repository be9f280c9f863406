"""Limits that give way: to money already spent, to whole lots, and the step from last week."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.feasibility import total_range
from leverwise.budget.limits import Limits, Row
from leverwise.budget.lots import in_lots, lot_above, lot_below, within_reach
from leverwise.budget.program import Program
from leverwise.errors import InputError, listing


def eased(
    limits: Limits, soft: list[int], with_total: bool, together: Floats | None = None
) -> tuple[Limits, Floats]:
    """With the `soft` ones of its rows widened as little as lets all the limits hold.

    Also returns how far each was widened. They give way one by one, or else `together`, in those
    proportions. Where the other limits conflict among themselves, nothing is changed.
    """
    program = Program(limits)
    rows = np.arange(1 - with_total, program.matrix.shape[0])
    widening = sparse.eye_array(len(soft)) if together is None else together[:, None]
    placing = sparse.eye_array(len(rows), format="csc")[:, np.array(soft, int) + with_total]
    result = program.linear(0 * program.floor, rows, sparse.csr_array(placing @ widening))
    if not result.success:
        return limits, np.zeros(len(soft))
    amounts = widening @ result.x[len(program.floor) :] * program.unit
    amounts = np.ceil(amounts / limits.cent - 1e-3).clip(min=0) * limits.cent
    changed = list(limits.rows)
    for i, amount in zip(soft, amounts):
        changed[i] = replace(
            changed[i], lower=changed[i].lower - amount, upper=changed[i].upper + amount
        )
    return replace(limits, rows=changed), amounts


def following(limits: Limits, last: Floats, steps: Floats) -> Limits:
    """With each buy within its step of its `last` budget, as far as the other limits allow.

    Both are (buys,), and `last` is NaN for a buy that follows none.
    """
    buys = limits.buys
    floor = buys.summed(limits.floor)
    ceiling = buys.summed(limits.ceiling)
    bound = np.flatnonzero(np.isfinite(last + steps))
    if not len(bound):
        return limits
    low, high = in_lots(last - steps, last + steps, *limits.lots())
    cells = [buys.summing.indices[slice(*buys.summing.indptr[i : i + 2])].tolist() for i in bound]
    rows = [Row("", own, [1.0] * len(own), low[i], high[i]) for i, own in zip(bound, cells)]
    soft = [*range(len(limits.rows), len(limits.rows) + len(rows))]
    # A booking or a constraint moves its own cells further. The total moves all of them alike.
    stepped = eased(replace(limits, rows=limits.rows + rows), soft, with_total=False)[0]
    stepped = eased(stepped, soft, with_total=True, together=steps[bound] / steps[bound].mean())[0]
    low[bound], high[bound] = np.transpose([(r.lower, r.upper) for r in stepped.rows[soft[0] :]])
    # A range that had to give way is needed whole, so it goes out to the next lots.
    low = lot_below(low, *limits.lots()).clip(floor, ceiling)
    high = lot_above(high, *limits.lots()).clip(floor, ceiling)
    return limits.with_box(np.isfinite(last + steps), low, high)


def in_whole_lots(limits: Limits, counting: list[int]) -> Limits:
    """With the total that lots can reach. Rows `counting` spent money may fall short by a lot."""
    span = total_range(limits)
    if not span or not span[0] <= limits.total <= span[1]:
        return limits
    sizes = np.maximum(*limits.lots())
    warnings = []
    if limits.steps is not None and (stuck := limits.steps < limits.lots()[1]).any():
        names = listing(dict.fromkeys(map(limits.cell_name, limits.buys.first[stuck])), 3)
        warnings.append(f"`max_step` is under `round_to` for {names}, which so cannot change.")
    try:
        reachable = within_reach(limits)
    except InputError:
        if not counting:
            raise
        rows = list(limits.rows)
        for i in counting:
            lot = sizes[limits.buys.of_cell[rows[i].cells]].max(initial=0)
            if rows[i].lower > rows[i].upper - lot:
                rows[i] = replace(rows[i], lower=rows[i].upper - lot)
                warnings.append(
                    f"After the money already spent, whole lots cannot meet the constraint "
                    f"{rows[i].name}. The plan may fall short of it by {limits.money(lot)}."
                )
        limits = replace(limits, rows=rows)
        reachable = within_reach(limits)
    limits = replace(limits, warnings=limits.warnings + warnings)
    return _with_total(limits, reachable.total, "minimum buys and round amounts")


def after_spending(limits: Limits, counting: list[int]) -> Limits:
    """The rows `counting` money that is spent, and then the total, give way as far as they must."""
    if counting:
        limits, amounts = eased(limits, counting, with_total=False)
        missed = [
            f"Money already spent puts the constraint {limits.rows[i].name} out of reach. The plan "
            f"misses it by {limits.money(amount)}."
            for i, amount in zip(counting, amounts)
            if amount
        ]
        limits = replace(limits, warnings=missed)
    span = total_range(limits)
    total = float(np.clip(limits.total, *span)) if span else limits.total
    return _with_total(limits, total, "the money already spent and the other limits")


def _with_total(limits: Limits, total: float, cause: str) -> Limits:
    if abs(miss := total - limits.total) < limits.cent / 2:
        return limits
    if limits.missed_total:  # it was out of reach before
        return replace(
            limits, total=total, missed_total=f"{limits.missed_total} Lots move it more."
        )
    warning = (
        f"With {cause}, a total of {limits.money(limits.total + limits.spent)} is out of reach. "
        f"The plan comes to {limits.money(abs(miss))} {'over' if miss > 0 else 'under'} it."
    )
    return replace(limits, total=total, missed_total=warning)
