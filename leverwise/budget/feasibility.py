"""Whether any plan keeps every limit and, if none does, the few limits that conflict."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from leverwise.arrays import Floats
from leverwise.budget.limits import Limits
from leverwise.budget.program import Program
from leverwise.errors import InputError, listing

MAX_FILTERED = 60  # suspects that are tested one by one
DATED = 6  # so few floors or ceilings are named with their weeks


def require_feasible(limits: Limits) -> tuple[float, float]:
    """The feasible range of the total, which must hold the total."""
    span = total_range(limits)
    if span and holds_total(limits, span):
        return span
    money = limits.money
    if span is None:
        low, high = limits.floor.sum(), limits.ceiling.sum()
        raise InputError(
            f"No total can keep all of these limits: {_conflict(limits, with_total=False)}. "
            "Loosen or remove one. Under floors and ceilings alone, the feasible range of the "
            f"total is {money(low)} to {money(high)}."
        )
    side = "below" if limits.total < span[0] else "above"
    raise InputError(
        f"The total of {money(limits.total)} is {side} its feasible range, {money(span[0])} to "
        f"{money(span[1])}. It conflicts with {_conflict(limits, with_total=True)}. "
        "Choose a total in that range, or loosen one of those limits."
    )


def holds_total(limits: Limits, span: tuple[float, float] | None) -> bool:
    """Whether the total lies in the `span` that `total_range` gave."""
    slack = 0.25 * limits.cent + 1e-15 * np.abs(limits.ceiling).sum()
    return bool(span and span[0] - slack <= limits.total <= span[1] + slack)


def total_range(limits: Limits) -> tuple[float, float] | None:
    """The least and greatest total that the other limits allow; None if they allow none."""
    ends = [float(limits.floor.sum()), float(limits.ceiling.sum())]
    if limits.rows or limits.steps is not None:
        program = Program(limits)
        for i, sign in enumerate((1, -1)):
            result = program.linear(np.full(len(limits.buys), sign), slice(1, None))
            if not result.success:
                return None
            ends[i] = float(result.x.sum() * program.unit)
    scale = 10.0**limits.decimals
    return np.ceil(ends[0] * scale - 0.01) / scale + 0.0, np.floor(ends[1] * scale + 0.01) / scale


def _conflict(limits: Limits, with_total: bool) -> str:
    """Name an irreducible set of rows, and the floors and ceilings that they run into."""
    if with_total and not limits.floor.sum() <= limits.total <= limits.ceiling.sum():
        limits = replace(limits, rows=[], steps=None)
    if not limits.rows and limits.steps is None:
        short = limits.total < limits.floor.sum()
        return _box_names(limits, np.full(limits.floor.size, 1.0 if short else -1.0))[0]
    program = Program(limits)
    nothing = np.zeros(len(limits.buys))

    def strained(rows: list[int]) -> Any:
        return program.linear(nothing, rows, sparse.eye_array(len(rows)))

    result = strained([*range(1 - with_total, program.matrix.shape[0])])
    suspects = np.unique(result.rows[np.abs(result.ineqlin.marginals) > 1e-9]).tolist()
    # Halving first, then one at a time: drop any part without which the rest still conflict.
    size = max(len(suspects) // 2, 1)
    while size and (size > 1 or len(suspects) <= MAX_FILTERED) and len(suspects) < size * 64:
        for part in [suspects[i : i + size] for i in range(0, len(suspects), size)]:
            rest = [row for row in suspects if row not in part]
            if rest and not program.linear(nothing, rest).success:
                suspects = rest
        size //= 2
    pressure = np.zeros(0)
    if suspects:
        result = strained(suspects)
        pressure = (result.lower.marginals + result.upper.marginals)[limits.buys.of_cell]
    names = dict.fromkeys(limits.row_name(row) for row in suspects if row)
    return "; ".join([listing(names, 8), *_box_names(limits, pressure)])


def _box_names(limits: Limits, pressure: Floats) -> list[str]:
    """The bookings, floors and ceilings that take part. `pressure` is above 0 on a floor."""
    names = []
    is_booked = np.zeros(len(pressure), bool)
    if limits.booked is not None and len(pressure):
        is_booked = limits.booked[limits.buys.of_cell]
    is_pressed_up = (pressure > 1e-9) & ~is_booked
    if limits.floor.flat[np.flatnonzero(pressure > 1e-9)].any():  # then zeros need no mention
        is_pressed_up &= limits.floor.ravel() != 0
    for side, amounts, takes_part in (
        ("bookings", limits.floor, (np.abs(pressure) > 1e-9) & is_booked),
        ("floors", limits.floor, is_pressed_up),
        ("ceilings", limits.ceiling, (pressure < -1e-9) & ~is_booked),
    ):
        cells = np.flatnonzero(takes_part)
        if len(cells):
            few = len({*limits.buys.of_cell[cells]}) <= DATED
            sums = pd.Series(amounts.flat[cells], [limits.cell_name(c, few) for c in cells])
            sums = (
                sums.groupby(level=0, sort=False).sum().sort_values(ascending=False, kind="stable")
            )
            shown = [f"{name} ({limits.money(amount)})" for name, amount in sums.items()]
            total = limits.money(amounts.flat[cells].sum())
            names.append(f"the {side} of {listing(shown, 3)}, which sum to {total}")
    return names
