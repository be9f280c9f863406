"""What a planner should know beside the plan: its weak spots, its limits' costs, what to test."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.budget.limits import Limits
from leverwise.budget.verifier import breaches
from leverwise.errors import listing
from leverwise.estimator.teacher import Teacher
from leverwise.experiments.evidence import Evidence
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.inputs.reading import Inputs
from leverwise.optimizer.problem import Problem
from leverwise.optimizer.solution import Solution
from leverwise.planning.policy import Posed
from leverwise.tables.panel import EVERYWHERE

LISTED = 20
MOST_CREDITED = 0.5  # of the outcome
CLOSE = 1e-3  # a relative difference that the optimizer does not resolve
NEARBY = 0.1  # of the range of spend seen: a curve is still well known that far beyond it
FAR_FROM_TEACHER = 0.05  # of the teacher's range
UNTESTED_ERROR = 0.35  # of the typical return: the precision assumed for a first experiment
FLAGS = {
    "new_city": "Planned with no history, on what other cities show, and not forecast",
    "never_used": "Never had any spend, so the return is borrowed from elsewhere",
    "never_varied": "Spend never varied, so history says nothing of the return",
    "zero_reference": "There is usually no spend here; only the limits table can open it",
    "outside_history": "Planned outside the spend ever seen",
    "negative_return": "The return looks negative",
}


def flags(
    limits: Limits, spend: Floats, iob: Floats, inputs: Inputs
) -> tuple[pd.DataFrame, list[str]]:
    """Rows of `city, lever, flag`, and a warning for each kind of flag."""
    least, most = _seen(limits, inputs)
    unused = (least == 0) & (most == 0)
    # The weeks between flights are no cause for a flag.
    is_idle = pd.DataFrame(limits.reference == 0).groupby(limits.index["city"].to_numpy())
    is_idle = is_idle.transform("all").to_numpy()
    margin = NEARBY * (most - least) + limits.cent
    is_outside = (spend < least - margin) | (spend > most + margin)
    is_booked = np.zeros(spend.shape, bool)
    if limits.booked is not None:
        is_booked = limits.booked[limits.buys.of_cell].reshape(spend.shape)
    marks = {
        "new_city": np.isnan(least),
        "never_used": unused,
        "never_varied": (least == most) & ~unused,
        "zero_reference": is_idle & (least < most),
        "outside_history": is_outside & ~is_booked,  # a booking is the user's own figure
        "negative_return": iob < 0,
    }
    cells = limits.table()[["city", "lever"]]
    cells.loc[cells["lever"].isin(limits.national), "city"] = EVERYWHERE
    bought = np.isin(limits.levers, list(limits.national))
    marks = {flag: np.where(bought, marked.all(axis=0), marked) for flag, marked in marks.items()}
    found = [cells[marked.ravel()].drop_duplicates().assign(flag=f) for f, marked in marks.items()]
    warnings = []
    for flag, marked in marks.items():
        if marked.any():
            everywhere = marked.all(axis=0) & (limits.index["city"].nunique() > 1) & ~bought
            names = [f"{name} in every city" for name in np.array(limits.levers)[everywhere]]
            names += dict.fromkeys(map(limits.cell_name, np.flatnonzero(marked & ~everywhere)))
            warnings.append(f"{FLAGS[flag]}: {listing(names, 3)}.")
    return pd.concat(found), warnings


def _seen(limits: Limits, inputs: Inputs) -> tuple[Floats, Floats]:
    """The least and the most that each cell has spent; NaN in a new city."""
    seen = inputs.panel.history.groupby("city")[inputs.panel.schema.spend_columns]
    cities = limits.index["city"]
    return seen.min().reindex(cities).to_numpy(), seen.max().reindex(cities).to_numpy()


def _least_price(solution: Solution) -> float:
    """The price below which a limit does not count as binding."""
    return 1e-4 * max(abs(solution.price), float(np.abs(solution.cell_prices).mean()))


def cautions(
    posed: Posed,
    spend: Floats,
    solution: Solution | None,
    floors: list[dict[str, Any]],
    inputs: Inputs,
) -> list[str]:
    """Every warning about a plan, but for those of its tables and its flags.

    Args:
        posed: Its problem.
        spend: Its budgets, as (markets, levers).
        solution: The optimizer's, if it made them.
        floors: The `name`, `min` and forecast `outcome` of each outcome floor.
        inputs: The tables.
    """
    limits = posed.limits
    warnings = [
        *_beyond_the_evidence(posed, spend),
        *left_fixed(inputs),
        *_doubts(posed.student.teacher),
    ]
    warnings += filter(None, [*limits.warnings, limits.missed_total])
    if solution:
        warnings += _unfinished(solution, spend, limits)
    warnings += [
        f"The outcome floor {row['name']!r} is missed: the plan is forecast to reach "
        f"{row['outcome']:,.6g} of {row['min']:,.6g}. Lower it, or raise the total or ceilings."
        for row in floors
        if row["outcome"] < row["min"] - 1e-6 * abs(row["min"])
    ]
    schema = inputs.panel.schema
    if any(floor.other == len(schema.series) for floor in posed.floors):
        warnings.append("The second outcome's returns are correlations: no test measures them.")
    if suspected := posed.student.teacher.suspected:
        warnings.append(
            f"The effect of {listing(map(repr, suspected))} may last for many months, and the "
            "outcome alone cannot say how much of it does. A column of what lies between, such as "
            "new customers or awareness, would settle it: name it in `markets.through`."
        )
    far = limits.index["city"][posed.student.distance > FAR_FROM_TEACHER].unique()
    if len(far):
        where = f" in {listing(far, 3)}" if len(inputs.panel.cities) > 1 else ""
        warnings.append(
            f"The estimator's response is far from concave and rising{where}, so the curves that "
            "chose these budgets differ from it. The figures are the estimator's own."
        )
    return warnings


def most_seen(posed: Posed) -> float:
    """The total if each cell spent the most that it ever has, within its limits."""
    teacher = posed.student.teacher
    most = teacher.most[:, teacher.city].T
    return float(most.clip(posed.limits.floor, posed.limits.ceiling).sum())


def _beyond_the_evidence(posed: Posed, spend: Floats) -> list[str]:
    """Warnings for the levers that are left alone, and for a total that no past has tested."""
    limits = posed.limits
    by_reason: dict[str, list[str]] = defaultdict(list)
    for lever, reason in posed.pinned.items():
        by_reason[reason].append(lever)
    is_usual = np.isclose(spend, limits.reference, CLOSE, limits.cent)
    warnings = []
    for reason, levers in by_reason.items():
        kept = "Kept at the usual spend"
        if not is_usual[:, np.isin(limits.levers, levers)].all():
            kept = "Kept as near the usual spend as the total and the limits allow"
        warnings.append(
            f"{kept}, since {reason}: {', '.join(levers)}. A test would free "
            f"{'them' if len(levers) > 1 else 'it'}: see `leverwise design`."
        )
    most = most_seen(posed)
    if limits.total > (1 + CLOSE) * most:
        warnings.append(
            f"The total is {limits.money(limits.total - most)} more than all budgets have ever "
            "spent at their most. That money is spread over them, and its return is assumed, not "
            "known."
        )
    return warnings


def _unfinished(solution: Solution, spend: Floats, limits: Limits) -> list[str]:
    """Warnings for a solve that was cut short, and for limits that whole cents could not keep."""
    warnings = []
    if solution.status != "optimal":
        limit, remedy = f"{solution.rounds} rounds", "Raise `optimizer.max_rounds`."
        if solution.status == "time_limit":
            limit, remedy = f"{solution.seconds:.0f} seconds", "Raise `optimizer.max_seconds`."
        elif limits.has_lots:
            limit, remedy = "steps in the search for lots", "Fewer lots would let it finish."
        warnings.append(
            f"The optimizer stopped at its limit of {limit}. The plan keeps every limit, but may "
            f"not be the best. {remedy}"
        )
    missed = breaches(spend, limits)
    if missed:
        warnings.append(f"No plan in whole cents keeps {listing(missed, 3)} exactly.")
    return warnings


def _doubts(teacher: Teacher) -> list[str]:
    """Warnings for each belief that the data contradict, and for too much credit to the levers."""
    warnings = [
        f"The data contradict priors.{row.lever}.{row.kind}: it is {row.believed:.3g}, and the "
        f"result is {row.result:.3g} in spite of it. Check the belief's source and unit."
        for row in teacher.beliefs.itertuples()
        if row.verdict == "contradicted"
    ]
    if teacher.credited > MOST_CREDITED:
        warnings.append(
            "The levers together are credited with over half of the outcome, which few "
            "businesses would lose without them. Look for spend that follows demand, such as "
            "brand search, and for missing context. A test that switches one off would settle it."
        )
    return warnings


def fixed_cities(inputs: Inputs) -> dict[str, set[str]]:
    """For each lever, the cities in which the limits table fixes its spend, with no dates."""
    table = inputs.overrides
    if table is None:
        return {}
    table = table[table.reindex(columns=["start", "end", "campaign"]).isna().all(axis=1)]
    return dict(table[table["floor"] == table["ceiling"]].groupby("lever")["city"].agg(set))


def left_fixed(inputs: Inputs) -> list[str]:
    """A warning for each lever whose test is over while its limits look to be in force still."""
    fixed = fixed_cities(inputs)
    panel = inputs.panel
    tests = inputs.evidence.readouts
    ended = fixed.keys() - inputs.under_test
    if not ended:
        return []
    lately = tests["week"] >= panel.schema.calendar.shift(panel.week, -RECENT_WEEKS)
    tested = inputs.evidence.where((tests["kind"] == "read") & lately).contrasts
    return [
        f"The test of {lever!r} has ended, and the limits table still fixes its spend. Once that "
        "is back to its usual level, return to your own limits."
        for lever, cities in tested.groupby("lever")["city"]
        if lever in ended and (lever in panel.schema.national or {*cities} <= fixed[lever])
    ]


def binding_limits(limits: Limits, solution: Solution | None) -> pd.DataFrame:
    """Rows of `limit, side, cost, amount`: binding constraints, then the costliest cells' limits.

    `cost` is the outcome that easing the limit by one unit of money would win, after the
    penalty for moving. `amount` is the limit itself, where that is a sum of money.
    """
    if solution is None:
        return pd.DataFrame()
    least = _least_price(solution)
    sizes = np.abs(solution.row_prices)
    steps = len(limits.rows) + np.argsort(-sizes[len(limits.rows) :], kind="stable")[:LISTED]
    is_max = solution.row_prices > 0
    _, lower, upper = limits.system()
    amounts = np.where(is_max, upper[1:], lower[1:])
    for i, row in enumerate(limits.rows):
        amounts[i] = amounts[i] if set(row.weights) == {1} else np.nan
    rows = [
        (limits.row_name(i + 1), "max" if is_max[i] else "min", sizes[i], amounts[i])
        for i in (*range(len(limits.rows)), *steps)
        if sizes[i] > least
    ]
    # The optimizer also stops at the end of a surface's range, which is no limit of the user's.
    room = np.where(solution.cell_prices > 0, limits.ceiling, limits.floor) - solution.plan
    reached = np.abs(room) <= CLOSE * np.abs(solution.plan) + 3 * limits.cent
    pooled = limits.pooled(solution.cell_prices * reached)
    for lever in limits.national:  # listed once
        pooled[limits.index["week"].duplicated(), limits.levers.index(lever)] = 0.0
    prices = pooled.ravel()
    budgets = limits.buys.summed(solution.plan)[limits.buys.of_cell]
    cells = [
        (
            limits.cell_name(cell, dated=True),
            "ceiling" if prices[cell] > 0 else "floor",
            abs(prices[cell]),
            budgets[cell],
        )
        for cell in np.argsort(-np.abs(prices), kind="stable")[:LISTED]
        if abs(prices[cell]) > least
    ]
    rows.sort(key=lambda row: -row[2])
    return pd.DataFrame(rows + cells, columns=["limit", "side", "cost", "amount"])


def information_values(
    problem: Problem, spend: Floats, draws: Floats, price: float, error: Floats
) -> Floats:
    """Each cell's expected gain, each week, from planning again after a readout with this `error`.

    The readout would shift the cell's return by a normal amount. Its budget would follow along its
    curve, within its limits, at the total's `price`.
    """
    limits = problem.limits
    slopes, bends = problem.slopes(spend)
    variance = draws.var(axis=0)
    shift = ratio(variance, np.sqrt(variance + error**2))
    curvature = np.maximum(-bends, 1e-300)

    def best_gain(slope: Floats) -> Floats:
        ends = (side - spend for side in (limits.floor, limits.ceiling))
        move = np.clip(slope, *(end * curvature for end in ends)) / curvature
        return slope * move - curvature * move**2 / 2

    net = limits.pooled(slopes) - price
    points, weights = np.polynomial.hermite_e.hermegauss(21)
    expected = sum(w * best_gain(net + z * shift) for z, w in zip(points, weights / weights.sum()))
    return np.maximum(expected - best_gain(net), 0)


def next_experiments(
    posed: Posed, spend: Floats, draws: Floats, price: float, evidence: Evidence
) -> pd.DataFrame:
    """Cells by the value of one more readout, as precise as the lever's usual one.

    Pinned levers come first: until a test frees them, the plan can do nothing with them.
    """
    limits = posed.unpinned
    typical = float(np.abs(draws.mean(axis=0)).mean())
    errors = evidence.readouts.groupby("lever")["std_error"].median()
    error = errors.reindex(limits.levers).fillna(UNTESTED_ERROR * typical).to_numpy()
    inside = spend.clip(*posed.student.span)
    value = information_values(replace(posed.problem, limits=limits), inside, draws, price, error)
    table = limits.table(value=value, iob_std=draws.std(axis=0))
    table = table.groupby(["city", "lever"], as_index=False)[["value", "iob_std"]].mean()
    table.loc[table["lever"].isin(limits.national), "city"] = EVERYWHERE
    table = table.groupby(["city", "lever"]).agg({"value": "sum", "iob_std": "mean"}).reset_index()
    table["is_pinned"] = table["lever"].isin(posed.pinned)
    table = table[(table["value"] > 0) | table["is_pinned"]]
    ranked = table.sort_values(["is_pinned", "value"], ascending=False, kind="stable")
    return ranked.head(LISTED).drop(columns="is_pinned")
