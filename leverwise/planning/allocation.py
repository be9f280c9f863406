"""Allocation on response curves from any other model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leverwise.arrays import Floats
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Limits, decimals_for
from leverwise.budget.lots import with_lots, within_reach
from leverwise.budget.overrides import layers
from leverwise.budget.ranges import Ranges
from leverwise.budget.rounding import round_plan
from leverwise.budget.verifier import breaches, verify
from leverwise.config.schema import Optimizer
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing
from leverwise.optimizer.admm import solve
from leverwise.optimizer.problem import Problem
from leverwise.planning.advice import binding_limits
from leverwise.planning.bridges import out_of_bridges
from leverwise.planning.result import Summary
from leverwise.smoothing.curves import Curves
from leverwise.tables.cells import read_allocation, read_curves, read_limits
from leverwise.tables.table import Findings


@dataclass(frozen=True)
class Allocation:
    """A plan with no posterior: its figures are those of the curves as they were given."""

    cells: pd.DataFrame
    forecast: pd.DataFrame
    summary: Summary
    decimals: int


def allocate(
    sources: Mapping[str, Source],
    total: float,
    findings: Findings,
    frames: Mapping[str, pd.DataFrame] | None = None,
) -> Allocation:
    """The best split of a `total`.

    Args:
        sources: Where the tables are: "curves", and perhaps "limits" and "reference".
        total: The money to split.
        findings: Collects the notes and warnings of reading them.
        frames: Data frames that stand for any of those tables.
    """
    if not np.isfinite(total):
        raise InputError(f"The total is {total}. Give a number.")
    frames = frames or {}
    curves = Curves.from_points(read_curves(sources["curves"], findings, frames.get("curves")))
    limits = _limits(curves, sources, total, findings, frames)
    feasible = require_feasible(limits)
    surfaces = curves.surfaces()
    solution = solve(Problem(surfaces, limits), Optimizer())

    # Judge on the curves as given, since a surface overstates a stretch that it bridges.
    compared = "reference" in sources
    options = [solution.plan]
    if not limits.has_lots:
        options += out_of_bridges(solution.plan, curves, surfaces, limits)
    if compared and not breaches(limits.reference, limits):
        options.append(round_plan(limits.reference, limits))
    spend = max(options, key=lambda option: (curves.outcome(option) - curves.values[..., 0]).sum())
    verify(spend, within_reach(limits) if limits.has_lots else limits)

    reference = limits.reference if compared else np.full(spend.shape, np.nan)
    iob = np.maximum(surfaces.iob(spend), 0)
    cells = limits.table(
        reference=reference, budget=spend, floor=limits.floor, ceiling=limits.ceiling, iob=iob
    )[curves.given.ravel()].reset_index(drop=True)
    forecast = limits.index.assign(
        outcome=curves.outcome(spend).sum(axis=1),
        reference_outcome=curves.outcome(limits.reference).sum(axis=1) if compared else np.nan,
    )
    outcome, before = forecast[["outcome", "reference_outcome"]].to_numpy().sum(axis=0)
    unused = cells.loc[cells["reference"] == 0, ["city", "lever"]]
    warnings = list(findings.warnings)
    if short := round(limits.total - float(spend.sum()), limits.decimals):
        warnings.append(
            f"Minimum buys and round amounts miss the total by {limits.money(abs(short))}."
        )
    if len(unused):
        names = listing(unused["city"] + " / " + unused["lever"], 3)
        warnings.append(f"Nothing is spent in the reference on: {names}.")
    if len(odd := np.flatnonzero(_reshaped(curves))):
        warnings.append(
            f"{len(odd):,} curves fall or are not concave, and were smoothed from above: "
            f"{listing(map(limits.cell_name, odd), 3)}."
        )
    summary = {
        "status": solution.status,
        "total": round(float(spend.sum()), limits.decimals),
        "feasible_range": list(feasible),
        "outcome": outcome,
        "reference_outcome": before,
        "gain": outcome - before,
        "solver": solution.evidence() | {"marginal_return": solution.price},
        "binding_limits": _with_origins(binding_limits(limits, solution), limits, curves).to_dict(
            "records"
        ),
        "flags": unused.assign(flag="zero_reference").to_dict("records"),
        "warnings": warnings,
    }
    return Allocation(cells, forecast, summary, limits.decimals)


def _limits(
    curves: Curves,
    sources: Mapping[str, Source],
    total: float,
    findings: Findings,
    frames: Mapping[str, pd.DataFrame],
) -> Limits:
    index = pd.DataFrame({"city": curves.cities})
    levers = curves.levers
    reference: Floats = (curves.low + curves.high) / 2
    table = None
    if source := sources.get("limits"):
        table = read_limits(source, findings, curves.cities, levers, frames.get("limits"))
        findings.raise_problems()
        at = (
            pd.Index(curves.cities).get_indexer(table["city"]),
            pd.Index(levers).get_indexer(table["lever"]),
        )
        outside = (table["floor"] > curves.high[at]) | (table["ceiling"] < curves.low[at])
        others = f" {outside.sum():,} limits have this problem." if outside.sum() > 1 else ""
        findings.problems += [
            f"{table['place'][i]}: the limit lies outside its curve, whose spend runs from "
            f"{curves.low[at][i]:g} to {curves.high[at][i]:g}. Extend the curve, or move the "
            f"limit.{others}"
            for i in np.flatnonzero(outside)[:1]
        ]
    if source := sources.get("reference"):
        amounts = ["spend", "budget", "reference"]
        reference = read_allocation(
            source, index, levers, amounts, findings, frames.get("reference")
        )
        if missing := int((np.isnan(reference) & curves.given).sum()):
            findings.warnings.append(f"{missing:,} cells have no row in the reference: taken as 0.")
        reference = np.nan_to_num(reference)
    findings.raise_problems()
    given = layers(table, index, levers, [])[0]
    floor = np.fmax(curves.low, given.floor).clip(max=curves.high)
    ceiling = np.fmin(curves.high, given.ceiling).clip(min=curves.low)
    size = max(abs(total), np.abs(floor).sum()) / curves.given.sum()
    decimals = decimals_for(np.array([size]) if size else ceiling)
    limits = Limits.between(index, levers, reference, (floor, ceiling), total, decimals)
    least, lot = np.nan_to_num([given.min_buy.ravel(), given.round_to.ravel()])
    return with_lots(limits, Ranges.stated(floor.ravel(), ceiling.ravel()), least, lot)


def _with_origins(binding: pd.DataFrame, limits: Limits, curves: Curves) -> pd.DataFrame:
    """`set_by` tells a row of the limits, which can be eased, from the end of a curve."""
    gaps = {"floor": limits.floor - curves.low, "ceiling": curves.high - limits.ceiling}
    given = {
        (limits.cell_name(cell), side)
        for side, gap in gaps.items()
        for cell in np.flatnonzero(gap > limits.cent)
    }
    rows = zip(binding["limit"], binding["side"])
    return binding.assign(set_by=["limits" if row in given else "curve" for row in rows])


def _reshaped(curves: Curves) -> Floats:
    """Whether each curve falls, or gets steeper, by more than interpolation alone would."""
    coarse = np.linspace(curves.low, curves.high, 5)
    rises = np.diff([curves.outcome(spend) for spend in coarse], axis=0)
    slack = 0.01 * np.ptp(curves.values, axis=-1)
    return ((rises < -slack).any(axis=0) | (np.diff(rises, axis=0) > slack).any(axis=0)).ravel()
