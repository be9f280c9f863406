"""A geo test that can be run: its cities, its change in spend, and the limits that carry it out.

Cities are paired by size, and a coin says which of each pair spends more. The other spends less,
which doubles the contrast and keeps the total. What cannot differ by city is tested over time.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from leverwise.arrays import Z90, Bools, Floats, ratio
from leverwise.budget.feasibility import require_feasible, total_range
from leverwise.budget.nearest import nearest_plan
from leverwise.config.schema import Budget
from leverwise.errors import InputError, counted, listing, suggest
from leverwise.experiments.comparison import Comparison, enough_history
from leverwise.experiments.evidence import CITIES
from leverwise.experiments.geo import MEASURABLE
from leverwise.experiments.series import Series
from leverwise.inputs.plans import recent_nudges
from leverwise.inputs.reading import Inputs
from leverwise.planning.advice import fixed_cities, left_fixed
from leverwise.planning.exploration import ATTEMPTS, RETREAT
from leverwise.planning.result import Summary
from leverwise.tables.periods import DAY
from leverwise.tables.presentation import shown

POWER = 0.8  # the chance that the 90% interval of the detectable return excludes zero
WEEKS = 4
OTHER_WEEKS = (2, WEEKS, 8, 13)
FEW_CITIES = 6
OFFSET = 0.25  # of the change: other levers may move against it by so much unremarked
CELL = ["city", "lever"]


@dataclass(frozen=True)
class Design:
    """A test to run, from the week to plan on."""

    readouts: pd.DataFrame  # its one row, with no result
    limits: pd.DataFrame  # the limits table while it runs, with the user's own rows
    limits_after: pd.DataFrame  # for the week after, to return to the usual spend
    cities: pd.DataFrame  # city, group, usual, budget: the lever's spend in each week
    summary: Summary


def design(
    inputs: Inputs,
    budget: Budget,
    seed: int,
    lever: str | None = None,
    weeks: int | None = None,
    published: Summary | None = None,
) -> Design:
    """A test that starts in the week to plan. Nothing is trained.

    Args:
        inputs: The tables.
        budget: The configuration's section, whose limits the test keeps.
        seed: With the week, it decides which cities are treated.
        lever: The one to test; by default the one most worth it.
        weeks: How long the test runs.
        published: The latest plan's summary, if there is one.
    """
    bench = _Bench(inputs, budget, seed)
    schema = inputs.panel.schema
    calendar = schema.calendar
    history = len(bench.series.periods)
    longest = max((n for n in range(1, history) if enough_history(history, n)), default=1)
    weeks = min(WEEKS, longest) if weeks is None else weeks
    if not 1 <= weeks <= longest:
        raise InputError(
            f"A test of {counted(weeks, calendar.noun)} cannot be judged by "
            f"{counted(history, calendar.noun)} of history. Choose from 1 to {longest}."
        )
    if lever is not None and lever not in schema.levers:
        raise InputError(f"The lever {lever!r} is unknown. {suggest(lever, schema.levers)}")
    ranked = [(lever, "it was asked for")] if lever else _ranked(bench, published or {})
    refusals: list[str] = []
    for name, reason in ranked:
        try:
            if name in inputs.under_test:
                raise InputError(
                    f"A test of {name!r} in readouts has not ended. Wait for it, or delete its row."
                )
            return _described(bench, bench.arranged(name), weeks, reason, published or {})
        except InputError as error:
            refusals += error.problems
    raise InputError(*refusals[:3])


@dataclass(frozen=True)
class _Arrangement:
    """Arrays are (planned cities,)."""

    lever: str
    by_time: bool
    treated: Bools
    change: Floats  # in each week's spend
    total: float  # `budget.total` while it runs


class _Bench:
    """What every candidate test starts from. Arrays are (planned cities, levers)."""

    def __init__(self, inputs: Inputs, budget: Budget, seed: int) -> None:
        self.inputs = inputs
        self.budget = budget
        self.seed = seed
        self.series = Series.of(inputs.panel)
        self.limits = limits = inputs.limits(budget)
        require_feasible(limits)
        self.first = first = (limits.index["week"] == inputs.panel.week).to_numpy()
        nudged = recent_nudges(inputs.plans, inputs.panel, budget.reference_weeks)
        self.usual = nearest_plan(replace(limits, reference=limits.reference - nudged))[first]
        self.cities = limits.index["city"][first]
        self.places = self.series.cities.get_indexer(self.cities)
        self.levels = self.series.levels(len(self.series.periods))[self.places]
        # A cell with no spend moves only as far as the limits table opens it.
        most = np.where(self.usual == 0, np.inf, budget.move * np.abs(self.usual))
        self.up = np.clip(limits.ceiling[first] - self.usual, 0, most)
        floor = np.where(self.usual > 0, limits.floor[first].clip(0), limits.floor[first])
        self.down = np.clip(self.usual - floor, 0, most)  # a cut ends at switching off

    def arranged(self, lever: str) -> _Arrangement:
        """The largest change that the limits allow."""
        column, limits = self.limits.levers.index(lever), self.limits
        up, down = self.up[:, column], self.down[:, column]
        by_time = lever in limits.national or int(np.count_nonzero(self.levels)) < 2
        if by_time:  # a cut where there can be one, so that the total is never overspent
            treated = np.ones(len(up), bool)
            change = -down if down.sum() >= 0.5 * up.sum() else up
        else:
            seed = [self.seed, self.inputs.panel.week.toordinal(), column]
            treated, change = _tossed(self.levels, up, down, np.random.default_rng(seed))
        if not change.any() or not self.levels[treated].any():
            raise InputError(
                f"The limits leave {lever!r} no room to change in any city with a history. Raise "
                "`budget.max_change`, unfreeze it, or give it a ceiling in the limits table."
            )
        for attempt in range(ATTEMPTS):
            step = _in_whole_units(change * RETREAT**attempt, limits.decimals)
            table = self.table(_Arrangement(lever, by_time, treated, step, limits.total))
            span = total_range(replace(self.inputs, overrides=table).limits(self.budget))
            if span and step.any() and (by_time or span[0] <= limits.total <= span[1]):
                total = float(span[0]) if by_time else limits.total
                return _Arrangement(lever, by_time, treated, step, total)
        rules = [row.name for row in limits.rows]
        raise InputError(
            f"No test of {lever!r} keeps {listing(['the total', *rules], 4)}. Loosen a "
            "constraint, or give other levers room to make up the difference."
        )

    def table(self, test: _Arrangement, during: bool = True) -> pd.DataFrame:
        """The user's limits, with the lever fixed in every city; over time, every lever."""
        levers, spend = self.limits.levers, self.usual.copy()
        spend[:, levers.index(test.lever)] += during * test.change
        cells = pd.MultiIndex.from_product([self.cities, levers], names=CELL).to_frame(index=False)
        cells = shown(cells.assign(floor=spend.ravel()), self.inputs.panel.schema)
        cells["ceiling"] = cells["floor"] = cells["floor"].round(self.limits.decimals)
        tables = [self.inputs.overrides, cells[test.by_time | (cells["lever"] == test.lever)]]
        merged = pd.concat([t for t in tables if t is not None and len(t)], ignore_index=True)
        further = merged.filter(["start", "end", "min_buy", "round_to"]).dropna(axis=1, how="all")
        merged = merged[cells.columns].join(further)
        # A dated row of the user's would override the test's, so those of its cells are left out.
        dated = further.filter(["start", "end"]).notna().any(axis=1)
        merged = merged[~(dated & (test.by_time | (merged["lever"] == test.lever)))]
        merged = merged.drop_duplicates([*CELL, *further.filter(["start", "end"])], keep="last")
        return merged.sort_values(CELL, ignore_index=True)

    def offset(self, test: _Arrangement) -> float:
        """The share of the contrast between the groups that constraints take from other levers."""
        if test.by_time or not self.limits.rows:
            return 0.0
        limits = replace(self.inputs, overrides=self.table(test)).limits(self.budget)
        others = (nearest_plan(limits)[self.first] - self.usual).sum(axis=1) - test.change
        sides = np.where(test.treated, 1.0, -1.0)
        return float(-(sides @ others) / (sides @ test.change))

    def errors(self, test: _Arrangement, weeks: int) -> tuple[float, float]:
        """The return's standard error, and the change in spend over its usual surprise."""
        series, start = self.series, len(self.series.periods)
        change = np.zeros(len(series.cities))
        treated, controls = np.zeros((2, len(series.cities)), bool)
        change[self.places] = test.change
        treated[self.places] = test.treated & (self.levels > 0)
        controls[self.places] = ~test.treated & (self.levels > 0)
        levers = np.array(self.limits.levers) == test.lever
        comparison = Comparison(series, levers, treated, controls, start, weeks)
        if not comparison.is_possible:
            raise InputError(f"The cities of {test.lever!r} share too little history for a test.")
        comparison.fit()
        spend = abs(comparison.planned_spend(change))
        return comparison.error() / spend, float(ratio(spend, comparison.spend()[1], np.inf))


def _tossed(
    levels: Floats, up: Floats, down: Floats, rng: np.random.Generator
) -> tuple[Bools, Floats]:
    """One of each two neighbours in size is treated, and the other moves the opposite way."""
    free = (levels > 0) & (up + down > 0)
    order = np.flatnonzero(free)[np.argsort(-levels[free], kind="stable")]
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    treated = np.zeros(len(levels), bool)
    treated[pairs[np.arange(len(pairs)), rng.integers(0, 2, len(pairs))]] = True
    treated[order[:1]] |= len(order) == 1
    sign = 1.0
    if up[free].sum() < 0.5 * down[free].sum():  # the treated are the cities that can move most
        up, down, sign = down, up, -1.0
    own, opposite = up * treated, down * (free & ~treated)
    least, most = sorted([own.sum(), opposite.sum()])
    if least >= 0.2 * most > 0:  # otherwise the other levers make up the difference
        own, opposite = own * least / own.sum(), opposite * least / opposite.sum()
    return treated, sign * (own - opposite)


def _in_whole_units(change: Floats, decimals: int) -> Floats:
    """Rounded toward zero. Rises and cuts that cancelled still do, exactly."""
    units = np.trunc((change * 10.0**decimals).round(4))
    if abs(change.sum()) <= 1e-9 * np.abs(change).sum() and (excess := units.sum()):
        units[np.argsort(-units * excess, kind="stable")[: int(abs(excess))]] -= np.sign(excess)
    return units / 10.0**decimals + 0.0


def _ranked(bench: _Bench, published: Summary) -> list[tuple[str, str]]:
    """Every lever, the one most worth a test first, with the reason."""
    levers = bench.limits.levers
    tests = Counter(name for names in bench.inputs.evidence.members("lever") for name in names)
    spend = dict(zip(levers, np.abs(bench.usual).sum(axis=0)))
    worth = dict.fromkeys(levers, 0.0)
    for row in published.get("next_experiments") or ():
        worth[row["lever"]] = worth.get(row["lever"], 0.0) + row["value"]
    pinned = [name for name in published.get("pinned_levers") or () if not tests[name]]

    def reason(lever: str) -> str:
        if lever in pinned:
            return "the last plan left it alone for want of a test"
        if worth[lever]:
            return "the last plan would gain most from knowing its return"
        return "it has the most spend for the tests it has had"

    def rank(lever: str) -> tuple[bool, float, bool, float]:
        local = lever not in bench.limits.national
        return lever in pinned, worth[lever], local, spend[lever] / (1 + 2 * tests[lever])

    return [(lever, reason(lever)) for lever in sorted(levers, key=rank, reverse=True)]


def _described(
    bench: _Bench, test: _Arrangement, weeks: int, reason: str, published: Summary
) -> Design:
    panel, decimals = bench.inputs.panel, bench.limits.decimals
    schema, calendar, change = panel.schema, panel.schema.calendar, test.change
    usual, end = bench.usual[:, schema.levers.index(test.lever)], calendar.shift(panel.week, weeks)
    others = [n for n in OTHER_WEEKS if n != weeks and enough_history(len(bench.series.periods), n)]
    errors = {n: bench.errors(test, n) for n in (weeks, *others)}
    detectable = {n: (Z90 + float(ndtri(POWER))) * error for n, (error, _) in errors.items()}

    cities = pd.DataFrame({"city": bench.cities.to_numpy(), "lever": test.lever})
    cities["group"] = np.where(test.treated, "treated", "control")
    cities = shown(cities.assign(usual=usual, budget=usual + change), schema).round(decimals)
    row = {
        "lever": test.lever,
        "city": "" if test.by_time else CITIES.join(bench.cities[test.treated]),
        "start": panel.week,
        "end": end - DAY,
        # With no controls, the stated change is what tells the test from spend's own swings.
        "spend": round(weeks * change.sum(), decimals) if test.by_time else np.nan,
        "lift": np.nan,
        "std_error": np.nan,
    }
    # On a logarithmic curve a change of n loses n^2 / 2 of the spend, beyond what the money buys.
    waste = np.minimum(ratio(change**2, 2 * np.abs(usual), np.inf), np.abs(change))
    summary = {
        "lever": test.lever,
        "reason": reason,
        "by": "time" if test.by_time else "city",
        "period": schema.period,
        "start": calendar.label(panel.week),
        "end": calendar.label(end - DAY),
        "weeks": weeks,
        "treated": int(test.treated.sum()),
        "controls": int((~test.treated).sum()),
        "treated_change": round(float(change[test.treated].sum()), decimals),
        "control_change": round(float(change[~test.treated].sum()), decimals),
        "total": test.total + bench.limits.spent,
        "moved": round(weeks * float(np.abs(change).sum() + abs(change.sum())) / 2, decimals),
        "cost": round(weeks * float(waste.sum()), decimals),
        "outcome_name": schema.outcome_name,
        "std_error": errors[weeks][0],
        "power": POWER,
        "detectable_return": detectable[weeks],
        "other_lengths": [{"weeks": n, "detectable_return": detectable[n]} for n in others],
        "expected_return": _expected_return(bench.inputs, test.lever, published),
    }
    warnings = _warnings(summary, errors[weeks][1], bench.offset(test))
    warnings += [
        f"A test of {other!r} has not ended, and both of these limits tables hold its spend as it "
        "is. When it ends, put the rows of its own `limits_after` in their place."
        for other in sorted(bench.inputs.under_test & fixed_cities(bench.inputs).keys())
    ]
    return Design(
        shown(pd.DataFrame([row]), schema),
        shown(bench.table(test), replace(schema, national=[])),
        shown(bench.table(test, during=False), replace(schema, national=[])),
        cities.drop(columns="lever"),
        summary | {"warnings": warnings + left_fixed(bench.inputs)},
    )


def _expected_return(inputs: Inputs, lever: str, published: Summary) -> float | None:
    """By the lever's tests, or else by the last plan."""
    tests = inputs.evidence.readouts.query("lever == @lever")
    if len(tests):
        return float(np.average(tests["iob"], weights=tests["std_error"] ** -2))
    rows = (row for row in published.get("levers") or () if row["lever"] == lever)
    return next((row.get("marginal_return") for row in rows), None)


def _warnings(summary: Summary, clearness: float, offset: float) -> list[str]:
    warnings, expected = [], summary["expected_return"]
    if summary["by"] == "time":
        warnings.append(
            f"No city can serve as a control for {summary['lever']!r}, so the test compares with "
            "earlier periods and is not randomised. A season or a trend can hide its effect, or "
            "pass for it. Choose dates when nothing else changes."
        )
    elif summary["treated"] + summary["controls"] < FEW_CITIES:
        warnings.append("With so few cities, one local event could pass for the lever's effect.")
    if offset > OFFSET:
        warnings.append(
            f"Constraints make other levers give up {offset:.0%} of the change in the same cities, "
            "which the test cannot tell from this lever's effect. Lift them while it runs."
        )
    if expected is not None and abs(expected) < summary["detectable_return"]:
        warnings.append(
            f"The return is thought to be about {expected:.3g}, which this test may well not tell "
            "from zero. It still counts as evidence. A larger `budget.max_change` sharpens it."
        )
    if summary["by"] == "city" and clearness < MEASURABLE + 1:
        warnings.append(
            "The change is small beside this lever's usual swings in spend, so the test may be "
            "left out as unreadable. Raise `budget.max_change`."
        )
    return warnings
