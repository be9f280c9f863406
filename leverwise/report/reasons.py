"""What holds each budget where it is. The page turns that into a sentence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from leverwise.planning.result import Plan

LEVEL = 0.02  # of the plan's marginal return: a cell this near has nothing to gain
REACHED = 1e-3  # of a cell's range of spend


def price(summary: Mapping[str, Any]) -> float | None:
    """The plan's marginal return; None if the plan was held or made by hand."""
    optimized = summary["solver"] and summary.get("status") != "held"
    return float(summary["solver"]["marginal_return"]) if optimized else None


def most_seen(plan: Plan) -> float:
    """The total if every cell spent the most that it ever has, within its limits."""
    assert plan.detail is not None
    return float(
        plan.detail.bounds["most"].fillna(0).clip(plan.cells["floor"], plan.cells["ceiling"]).sum()
    )


def holds(plan: Plan) -> pd.Series:
    """For each cell, the first reason that applies. "caution" is the penalty for moving."""
    cells = plan.cells
    if price(plan.summary) is None:
        return pd.Series("held" if plan.summary.get("status") == "held" else "by hand", cells.index)
    assert plan.detail is not None
    chosen = cells["budget"] - cells["nudge"]
    marginal = plan.summary["solver"]["price"]
    gap = plan.detail.bounds["iob_chosen"] - marginal  # as the optimizer saw it
    low = plan.detail.curves[:, 0, 0]
    high = plan.detail.curves[:, 0, -1]
    near = np.maximum(REACHED * (high - low), 1.5 * 10.0**-plan.decimals)
    applies = {
        "fixed": cells["floor"] == cells["ceiling"],
        "pinned": cells["lever"].isin(plan.summary["pinned_levers"]),
        "ceiling": (chosen >= cells["ceiling"] - near) & (gap > 0),
        "floor": (chosen <= cells["floor"] + near) & (gap < 0),
        "level": gap.abs() <= LEVEL * abs(marginal),
        "constraint": plan.detail.bounds["constraint"] != "",
        "evidence": np.where(gap > 0, chosen >= high - near, chosen <= low + near),
        "nudge": cells["nudge"] != 0,
    }
    return pd.Series(np.select([*applies.values()], [*applies], "caution"), cells.index)
