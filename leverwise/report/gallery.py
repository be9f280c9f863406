"""The charts of a plan: which figures each one draws, and the words that go with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Z90
from leverwise.errors import InputError, counted, suggest
from leverwise.planning.curves import FACTORS
from leverwise.report import charts, timetable, words
from leverwise.report.charts import Chart, Heading
from leverwise.report.units import Units, rounded

MOST_BARS = 8
MOST_LINES = 6
MOST_LAYERS = 5
MOST_ROWS = 30
MOST_TESTS = 4  # of one lever: any more are drawn together
NEAR = (0.5, 1.5)  # of a lever's budget: the spend over which its marginal return is drawn
CURVED = ["outcome", "marginal_return"]
BAND = "The band is a 90% interval."


@dataclass(frozen=True)
class PlanCharts:
    """Each method gives one of the report's charts, as Altair."""

    summary: Mapping[str, Any]
    cells: pd.DataFrame
    points: pd.DataFrame | None = None  # of the levers' curves: see `planning.curves`
    readouts: pd.DataFrame | None = None

    @cached_property
    def _units(self) -> Units:
        return Units.of(self.summary)

    def moves(self, by: str = "lever") -> Chart:
        """Each budget against usual spend, `by` "lever" or "city"."""
        if by not in ("lever", "city"):
            raise InputError(f"Moves can be drawn by lever or by city, not by {by!r}.")
        sums = self.cells.groupby(by)[["reference", "budget"]].sum()
        sums.index = distinct(sums.index, self._units)
        if len(sums) > MOST_BARS:
            sizes = sums.assign(move=(sums["budget"] - sums["reference"]).abs())
            shown = sizes.nlargest(MOST_BARS - 1, ["move", "budget"]).index
            rest = sums.drop(shown)
            sums = sums.loc[shown].sort_values("budget", ascending=False)
            sums.loc[counted(len(rest), "other")] = rest.sum()
        else:
            sums = sums.sort_values("budget", ascending=False)
        heading = Heading(
            "Where the money goes" if by == "lever" else "Where it goes, by city",
            "Against usual spend. A bold end is added, and a dashed one is cut.",
        )
        return charts.moves(sums.reset_index(names="name"), heading, self._units.symbol)

    def outlook(self) -> Chart:
        """The outcome's fan: against the goal if there is one, and otherwise week by week."""
        summary = self.summary
        symbol = self._units.own_symbol
        name = self._units.label(summary["own_outcome_name"])
        goal = summary.get("goal")
        weeks = timetable.course(summary)
        if goal is not None and len(weeks) > 1:
            heading = Heading(
                f"{words.sentence(name)} against the goal of {rounded(goal, symbol=symbol)}",
                f"The running total, above or below the goal's pace. {BAND}",
            )
            lead = timetable.lead_over_goal(summary)
            return charts.over_time(lead, heading, symbol, (0.0, "The goal's pace"))
        recent = pd.DataFrame(summary.get("recent") or [], columns=["week", "own_outcome"])
        recent = recent[~recent["week"].isin(weeks["week"])].rename(
            columns={"own_outcome": "actual"}
        )
        weeks = weeks.assign(
            actual=weeks["outcome"],
            low=weeks["expected"] - weeks["reach"],
            high=weeks["expected"] + weeks["reach"],
        )
        rows = pd.concat([recent, weeks] if len(recent) else [weeks], ignore_index=True)
        # The fan opens from the last week that has results.
        newest = rows["actual"].last_valid_index()
        if newest is not None and pd.isna(rows["expected"][newest]):
            rows.loc[newest, ["expected", "low", "high"]] = rows["actual"][newest]
        heading = Heading(
            f"{words.sentence(name)} by {words.noun(summary)}",
            "What has happened, then the forecast in its 90% interval.",
        )
        level = None if goal is None else (goal, "Goal")
        return charts.over_time(rows, heading, symbol, level)

    def pace(self) -> Chart:
        """Money spent in a fixed period, and still planned, against the agreed total."""
        account = self.summary.get("pacing")
        if not account:
            raise InputError("Only a fixed period has a pace. Give the plan a start and an end.")
        weeks = timetable.course(self.summary)
        spent = weeks["spent"]
        # What is still planned goes on from what was really spent.
        ahead = spent.fillna(weeks["planned"]).cumsum()
        planned = weeks["planned"].fillna(spent).cumsum().where(spent.notna(), ahead)
        rows = weeks.assign(actual=spent.cumsum(), expected=planned)
        heading = Heading("Spend so far", "The running total. The dashed line is what was planned.")
        agreed = account["agreed"], "Agreed"
        return charts.over_time(rows, heading, self._units.symbol, agreed, ("Spent", "Planned"))

    def price(self) -> Chart:
        """The largest levers' marginal returns, as they meet at the plan's own."""
        points, marks = self._curves(self.levers[:MOST_LINES])
        lever = points["lever"]
        spend = points["spend"].abs()
        middle = spend.groupby(lever).transform("max") / FACTORS[-1]
        dots = marks["spend"].abs().groupby(marks["lever"])
        low = np.fmin(lever.map(dots.min()), NEAR[0] * middle)
        high = np.fmax(lever.map(dots.max()), NEAR[1] * middle)
        # Each line goes a point further where it must, to reach its dots.
        is_far = (spend.groupby(lever).shift(-1) <= low) | (spend.groupby(lever).shift() >= high)
        heading = Heading(
            f"What {words.next_unit(self._units)} returns",
            "Hollow dots are usual spend, and solid ones the plan.",
        )
        level = words.price(self.summary)
        return charts.price(points[~is_far], marks, level, heading, self._units.symbol)

    def curves(self, levers: Sequence[str] | None = None) -> Chart:
        """Response curves from no spend: of up to six `levers`, and by default the largest."""
        points, marks = self._curves(chosen(levers, self.levers))
        outcome = words.outcome_name(self.summary)
        return curves(points, marks, outcome, "Solid dots are the plan.", self._units)

    def returns(self) -> Chart:
        """Each lever's marginal return at the plan, beside what its tests measured."""
        levers = pd.DataFrame(self.summary["levers"]).set_index("lever").loc[self.levers]
        return returns(levers, self.readouts, "the plan", self._units)

    def tests(self, lever: str) -> Chart:
        """One lever's dated tests, each with its own interval."""
        readouts = self.readouts if self.readouts is not None else pd.DataFrame(columns=["lever"])
        own = readouts[readouts["lever"] == lever]
        if own.empty or own["began"].isna().all():
            raise InputError(f"{lever!r} has no dated test.")
        own = own.dropna(subset="began")
        reach = Z90 * own["std_error"]
        rows = own.assign(
            week=own["began"].astype(str).str[:10],
            actual=own["iob"],
            actual_low=own["iob"] - reach,
            actual_high=own["iob"] + reach,
        )
        marginal = next(r["marginal_return"] for r in self.summary["levers"] if r["lever"] == lever)
        key = "Each test's ROI, with its 90% interval. The line is marginal ROI at the plan."
        heading = Heading("What its tests measured", key)
        return charts.over_time(rows, heading, "", (marginal, ""), ("Measured", ""))

    def frontier(self, others: Sequence[tuple[str, Mapping[str, Any]]] = ()) -> Chart:
        """Profit against spend, or the gain where the outcome has no value.

        Args:
            others: The names and summaries of plans to mark on it; by default this one's.
        """
        summary = self.summary
        if len(summary["frontier"]) < 2:
            raise InputError("The limits and the evidence allow no other total.")
        has_profit = summary["profit"] is not None

        def net(plan: Mapping[str, Any], key: str = "gain") -> float:
            extra = plan["total"] - plan.get("reference_total", summary["reference_total"])
            return plan.get(key, np.nan) - (extra if has_profit else 0.0)

        others = others or [("This plan", summary)]
        names = distinct([*(name for name, _ in others), "Usual spend"], Units())
        plans = [
            {"name": name, "total": plan["total"]}
            | {key: net(plan, key) for key in ("gain", "gain_low", "gain_high")}
            for name, (_, plan) in zip(names, others)
        ]
        plans.append({"name": names[-1], "total": summary["reference_total"], "gain": 0.0})
        best = [*summary["frontier"], *([summary] if words.price(summary) is not None else [])]
        curve = pd.DataFrame([{"total": plan["total"], "gain": net(plan)} for plan in best])
        # Two solves of nearly one total would put a kink in the line.
        step = (curve["total"] / np.ptp(curve["total"]) * 25).round()
        curve = curve[~step.duplicated(keep="last")].sort_values("total")
        what = "Profit" if has_profit else words.sentence(words.outcome_name(summary))
        heading = Heading(
            f"{what} against spend",
            "Over usual spend. The line is each total's best plan, and bars are 90% intervals.",
        )
        symbols = self._units.symbol, self._units.outcome_symbol
        return charts.frontier(curve, pd.DataFrame(plans), heading, symbols)

    @cached_property
    def levers(self) -> list[str]:
        """From the largest budget down."""
        sizes = self.cells.groupby("lever")["budget"].sum().abs()
        return list(sizes.sort_values(ascending=False, kind="stable").index)

    def _curves(self, levers: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        assert self.points is not None
        sums = self.cells.groupby("lever")[["reference", "budget"]].sum()
        return marked(self.points, levers, sums, self._units)


def curves(
    points: pd.DataFrame, marks: pd.DataFrame, outcome: str, dots: str, units: Units
) -> Chart:
    """The curves that `marked` gives. `dots` says what their marks are."""
    key = f"{dots} Thick lines are spend that has been seen. Bands are 90% intervals."
    heading = Heading(f"What spend adds to {outcome}", key)
    return charts.curves(points, marks, heading, (units.symbol, units.outcome_symbol))


def returns(levers: pd.DataFrame, readouts: pd.DataFrame | None, at: str, units: Units) -> Chart:
    """Marginal returns `at` some spend, from a summary's rows for its `levers`, and their tests."""
    levers = levers[:MOST_ROWS]
    drawn = []
    for (lever, row), label in zip(levers.iterrows(), distinct(levers.index, units)):
        ends = [row[f"marginal_return{end}"] for end in ("", "_low", "_high")]
        drawn.append((label, f"at {at}", *ends, False))
        tests = pd.DataFrame() if readouts is None else readouts[readouts["lever"] == lever]
        for name, value, error in _tests(tests, row["evidence"]):
            drawn.append((label, name, value, value - Z90 * error, value + Z90 * error, True))
    table = pd.DataFrame(drawn, columns=["lever", "name", "value", "low", "high", "is_other"])
    tested = "Diamonds are what tests measured. " if table["is_other"].any() else ""
    key = f"Dots are marginal ROI at {at}. {tested}Lines are 90% intervals."
    return charts.returns(table, Heading("How sure each return is", key))


def _tests(
    tests: pd.DataFrame, evidence: Mapping[str, Any] | None
) -> list[tuple[str, float, float]]:
    """Each one's name, return and error. Many are drawn as one, and then never alone too."""
    if 0 < len(tests) <= MOST_TESTS:
        return [(words.test_name(row), row.iob, row.std_error) for row in tests.itertuples()]
    if evidence and 0 < (evidence["std_error"] or 0) < np.inf:
        return [("all its evidence together", evidence["measured"], evidence["std_error"])]
    return []


def chosen(levers: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
    """The levers to draw as lines: those that were asked for, or the first that are `known`."""
    levers = [levers] if isinstance(levers, str) else levers
    for lever in levers or ():
        if lever not in known:
            raise InputError(f"There is no lever {lever!r}. {suggest(lever, known)}")
    if levers and len(levers) > MOST_LINES:
        raise InputError(f"A chart has room for {MOST_LINES} levers. Name fewer.")
    return levers or known[:MOST_LINES]


def marked(
    points: pd.DataFrame, levers: Sequence[str], sums: pd.DataFrame, units: Units
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Some `levers`' curves under their labels, and on each its `reference` and any `budget`."""
    lines = []
    marks = []
    for lever, label in zip(levers, distinct(levers, units)):
        own = points[points["lever"] == lever].assign(lever=label)
        lines.append(own)
        rising = own.sort_values("spend")
        for column, spend in sums.loc[lever].items():
            if rising["spend"].iloc[0] - 0.01 <= spend <= rising["spend"].iloc[-1] + 0.01:
                name = "the plan" if column == "budget" else "usual spend"
                figures = (float(np.interp(spend, rising["spend"], rising[key])) for key in CURVED)
                marks.append((label, name, column == "budget", spend, *figures))
    table = pd.DataFrame(marks, columns=["lever", "name", "is_planned", "spend", *CURVED])
    return pd.concat(lines, ignore_index=True), table.astype({"spend": float})


def contributions(history: Mapping[str, Any], outcome: str, units: Units) -> Chart:
    """What each lever added in each past week, from a summary's `history`."""
    parts = pd.DataFrame(history["contributions"], history["weeks"]).astype(float).fillna(0.0)
    parts = parts[parts.sum().sort_values(ascending=False).index]
    parts.columns = distinct(parts.columns, units)
    if parts.shape[1] > MOST_LAYERS:
        rest = parts.iloc[:, MOST_LAYERS - 1 :]
        parts = parts.iloc[:, : MOST_LAYERS - 1]
        parts = parts.assign(**{f"{rest.shape[1]} other levers": rest.sum(axis=1)})
    rows = parts.unstack().rename_axis(["lever", "week"]).reset_index(name="contribution")
    heading = Heading(f"What the levers added to {outcome}", "What would be lost without each.")
    return charts.layers(rows, heading, units.outcome_symbol)


def bridge(steps: pd.DataFrame, outcome: str, units: Units) -> Chart:
    """Why the outcome changed, from the rows of `History.bridge`."""
    names = steps["driver"].map(units.label).mask(steps["kind"] == "baseline", "Everything else")
    steps = steps.assign(name=distinct(names, Units()), is_rest=steps["kind"] == "baseline")
    steps = steps.sort_values(["is_rest", "change"], ascending=[True, False])
    heading = Heading(f"Why {outcome} changed", "Solid bars add to it, and hollow ones take away.")
    return charts.waterfall(steps, heading, units.outcome_symbol)


def ledger(entries: Mapping[str, Any], units: Units) -> Chart:
    """The running total of what the plans have earned."""
    keys = {"running_gain": "expected", "running_gain_low": "low", "running_gain_high": "high"}
    rows = pd.DataFrame(entries["weeks"]).rename(columns=keys)
    heading = Heading("What the plans have earned", f"The running total over usual spend. {BAND}")
    return charts.over_time(rows, heading, units.outcome_symbol, (0.0, ""), ("", "Earned"))


def forecasts(backtest: Mapping[str, Any], units: Units) -> Chart:
    """A backtest's forecasts against what happened."""
    rows = pd.DataFrame(backtest["by_week"]).rename(columns={"predicted": "expected"})
    heading = Heading("Forecasts against what happened", "Dots are actual, and dashes forecast.")
    return charts.over_time(rows, heading, units.outcome_symbol)


def calibration(business: Mapping[str, Any]) -> Chart:
    """A backtest's returns against the tests that it had not seen."""
    rows = pd.DataFrame(business["calibration_by_week"])
    reach = Z90 * rows["std_error"]
    rows = rows.assign(
        expected=rows["predicted"],
        actual=rows["measured"],
        actual_low=rows["measured"] - reach,
        actual_high=rows["measured"] + reach,
    )
    key = "Diamonds are measured, with 90% intervals. Dashes are what the model expected."
    return charts.over_time(
        rows, Heading("ROI against unseen tests", key), names=("Measured", "Expected")
    )


def distinct(names: Sequence[str], units: Units) -> list[str]:
    """Their labels. A chart would merge two that are the same, so the later ones are numbered."""
    labels = pd.Series([units.label(name) for name in names], dtype=object)
    repeats = labels.groupby(labels).cumcount()
    return [f"{label} ({count + 1})" if count else label for label, count in zip(labels, repeats)]
