"""From budgets to a `Plan`: what the posterior says of them, and what a planner should know."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, interval, ratio
from leverwise.budget.feasibility import require_feasible
from leverwise.errors import LeverwiseError
from leverwise.estimator.convergence import doubt_about
from leverwise.estimator.teacher import Forecast
from leverwise.inputs.plans import not_followed
from leverwise.planning import advice, pacing
from leverwise.planning.campaigns import campaigns_in
from leverwise.planning.changes import table_digest
from leverwise.planning.curves import from_the_plan, lasts_intervals, lever_curves
from leverwise.planning.levers import by_lever, marginal_return
from leverwise.planning.outcomes import by_outcome, forecasts_of_each
from leverwise.planning.planner import Choice, Planner
from leverwise.planning.reasons import reasons
from leverwise.planning.result import MONEY, Facts, Figure, Figures, Plan, Tables
from leverwise.planning.targets import average_return, best_for
from leverwise.tables.presentation import shown

MOST_NOW = 10.0  # of the whole return, where pull-forward takes nearly all of it back
FRONTIER_POINTS = 9


class Valuation:
    """One choice of budgets under one planner's posterior. Arrays are (markets, levers)."""

    def __init__(self, planner: Planner, choice: Choice) -> None:
        self.planner = planner
        self.choice = choice
        self.spend = choice.spend
        self.panel = planner.inputs.panel
        self.posed = planner.posed_for(choice)
        self.limits = self.posed.limits
        self.priced = replace(self.limits, rows=self.posed.unpinned.rows)  # with the outcome floors
        self.teacher = planner.student.teacher
        # A better split among campaigns does what more money would, so that is what is valued.
        yields = self.posed.yields(self.spend)
        self.effective = self.spend * yields
        iob = self.limits.pooled(self.teacher.iob(self.effective))
        draws = self.limits.pooled(self.teacher.iob_draws(self.effective))
        self.iob = iob * yields
        self.draws = draws * yields
        self.campaigns = self.posed.split and campaigns_in(
            self.posed.split, self.spend, draws, iob, self.panel.schema, planner.config
        )

    def plan(self, brief: bool = False) -> Plan:
        """A `brief` one lacks the curves, other totals and advice on tests, which take longest."""
        inputs = self.planner.inputs
        limits = self.limits
        solution = self.choice.solution
        band = self.teacher.forecast(self.effective, self.panel.is_forecast)
        forecast = self._forecast(band)
        figures = self._figures(forecast, band)
        facts = self._facts(figures)
        flags, flagged = advice.flags(limits, self.spend, self.iob, inputs)
        warnings = [*inputs.warnings, *self.choice.warnings, *flagged]
        warnings += filter(None, [doubt_about(self.teacher.status)])
        warnings += advice.cautions(self.posed, self.spend, solution, facts.outcome_floors, inputs)
        strayed = shown(not_followed(inputs.plans, self.panel), self.panel.schema)
        terms = self.planner.terms
        budgets = self._shown(self._cells())
        calendar = self.panel.schema.calendar
        levers = by_lever(self.teacher, self.spend, self.iob, self.draws, calendar)
        why = reasons(self.posed, terms, solution, self.iob, figures.marginal_return.value)
        tables = Tables(
            calendar=pacing.calendar(
                limits, self.spend, forecast, band.weekly, self._gains(figures)
            ),
            levers=levers.join(lasts_intervals(self.teacher)),
            binding_limits=advice.binding_limits(self.priced, solution),
            not_followed=strayed.drop(columns="week"),
            flags=flags,
            beliefs=self.teacher.beliefs,
            recent=pacing.recent_outcomes(self.panel),
            bookings=budgets.loc[why["hold"] == "booked", ["week", "city", "lever"]].astype(str),
            frequencies=self.teacher.frequencies,
            outcomes=by_outcome(
                self.teacher, self.effective, limits.reference, self.panel, terms.budget
            ),
            platforms=self.campaigns.levers if self.campaigns else pd.DataFrame(),
        )
        yields = ratio(self.effective, self.spend, 1.0)
        curves = None
        if not brief:
            curves = lever_curves(self.teacher, self.spend, yields)
            tables = self._with_alternatives(tables, figures, curves, warnings)
        own = figures.own_outcome
        agreed = round(
            (terms.asked_total if self.choice.total is None else facts.total) + limits.spent,
            limits.decimals,
        )
        account = pacing.account(terms, agreed, tables.calendar, own.value, own.reach)
        others = tables.frontier.reindex(columns=["own_outcome", "total"])
        others["extra"] = others.pop("total") - facts.total
        return Plan(
            cells=budgets,
            forecast=shown(forecast, self.panel.schema),
            spend=self.spend,
            yields=yields,
            decimals=limits.decimals,
            facts=facts,
            figures=figures,
            tables=tables,
            goal=pacing.goal(terms.budget.goal, account, own.value, own.reach, others),
            pacing=account,
            warnings=tuple(warnings),
            reasons=why,
            spent=pacing.spent_cells(terms),
            curves=curves,
            campaigns=self.campaigns.budgets if self.campaigns else None,
        )

    def _gains(self, figures: Figures) -> Floats:
        """Each week's part of the gain. They are made to add up to it exactly."""
        parts = self.teacher.weekly_gains(self.effective, self.limits.reference, self.teacher.iob)
        return parts + (figures.gain.value - parts.sum()) / len(parts)

    def _cells(self) -> pd.DataFrame:
        limits = self.limits
        explored = self.choice.explored
        low, high = interval(self.draws)
        share_now = ratio(limits.pooled(self.teacher.iob_now(self.effective)), self.iob, 1.0)
        share_now *= ratio(self.effective, self.spend, 1.0)
        return limits.table(
            reference=limits.reference,
            budget=self.spend,
            floor=limits.floor,
            ceiling=limits.ceiling,
            iob=self.iob,
            iob_low=low,
            iob_high=high,
            iob_now=self.iob * share_now.clip(0, MOST_NOW),
            nudge=explored.nudge if explored else np.zeros(self.spend.shape),
        )

    def _forecast(self, band: Forecast) -> pd.DataFrame:
        """With `markets.value`, three more columns give the outcome in its own unit."""
        outcome = np.where(self.panel.is_forecast, self.teacher.outcome(self.effective), np.nan)
        forecast = self.limits.index.assign(
            outcome=outcome,
            reference_outcome=self.teacher.outcome(self.limits.reference) + 0 * outcome,
            outcome_low=outcome - band.below,
            outcome_high=outcome + band.above,
        )
        for name in ("outcome", "outcome_low", "outcome_high") if self.panel.schema.value else ():
            forecast[f"own_{name}"] = ratio(forecast[name], self.panel.worth(forecast))
        return forecast.assign(**forecasts_of_each(self.teacher, self.effective, self.panel))

    def _figures(self, forecast: pd.DataFrame, band: Forecast) -> Figures:
        spend = self.spend
        reference = self.limits.reference
        outcome = float(forecast["outcome"].sum())
        before = float(forecast["reference_outcome"].sum())
        own = float(forecast.get("own_outcome", forecast["outcome"]).sum())
        own_reach = band.total * float(abs(ratio(own, outcome, 1.0)))
        gain = self.teacher.gain(self.effective, reference)
        error = self.teacher.gain_error(self.effective, reference)
        reach = Z90 * float(np.hypot(error, self.campaigns.gain_error if self.campaigns else 0.0))
        average = average_return(self.teacher, spend, self.effective)
        marginal = marginal_return(self.iob, spend, self.limits)
        figures = Figures(
            outcome=Figure(outcome, "outcome", "planned weeks").within(band.total),
            own_outcome=Figure(own, "own outcome", "planned weeks").within(own_reach),
            reference_outcome=Figure(before, "outcome", "planned weeks"),
            gain=Figure(gain, "outcome", "with later weeks", "reference").within(reach),
            average_return=Figure(average, "outcome per money", "with later weeks", "no spend"),
            marginal_return=Figure(marginal, "outcome per money", "with later weeks"),
        )
        if not self.panel.schema.knows_profit:
            return figures
        total = self._summed(spend)
        net = gain - float((spend - reference).sum())
        return replace(
            figures,
            profit=Figure(outcome - total, "money", "planned weeks"),
            whole_profit=Figure(before + gain - total, "money", "with later weeks"),
            profit_gain=Figure(net, "money", "with later weeks", "reference").within(reach),
        )

    def _facts(self, figures: Figures) -> Facts:
        inputs = self.planner.inputs
        limits = self.limits
        schema = self.panel.schema
        student = self.posed.student
        solution = self.choice.solution
        explored = self.choice.explored
        move = self.spend - limits.reference
        solver = None
        if solution:
            solver = solution.evidence() | {"marginal_return": figures.marginal_return.value}
        exploration = None
        if explored:
            exploration = {"cells": int(np.count_nonzero(explored.nudge)), "cost": explored.cost}
        distances = dict(zip(limits.index["city"], student.distance.round(5).tolist()))
        return Facts(
            week=schema.calendar.label(self.panel.week),
            period=schema.period,
            cities=limits.index["city"].nunique(),
            outcome_name=schema.outcome_name,
            own_outcome_name=schema.outcome,
            display=self.planner.config.displayed(),
            reference=self.planner.terms.reference.source,
            total=self._summed(self.spend),
            spent=limits.spent,
            reference_total=self._summed(limits.reference),
            moved=round(float(np.abs(move).sum() - abs(move.sum())) / 2, limits.decimals),
            most_seen=advice.most_seen(self.posed),
            experiments=len(inputs.evidence),
            confounding=self.teacher.confounding,
            pinned_levers=self.posed.pinned,
            commissions=inputs.knowledge.commissions,
            outcome_floors=[
                {"name": f.name, "min": f.least, "outcome": f.outcome(self.teacher, self.effective)}
                for f in self.posed.floors
            ],
            exploration=exploration,
            solver=solver,
            smoothing={
                "experiment_weight": student.experiment_weight,
                "teacher_distance": distances,
            },
            limits_digest=table_digest(inputs),
        )

    def _with_alternatives(
        self, tables: Tables, figures: Figures, curves: pd.DataFrame, warnings: list[str]
    ) -> Tables:
        """With other totals, other budgets for each lever, and the tests to run next."""
        try:
            frontier = self._frontier()
        except (LeverwiseError, ArithmeticError, ValueError) as error:  # that costs no plan
            warnings.append(f"Plans for other totals could not be worked out: {error}")
            frontier = pd.DataFrame()
        solution = self.choice.solution
        price = solution.price if solution else figures.marginal_return.value
        evidence = self.planner.inputs.evidence
        return replace(
            tables,
            frontier=frontier,
            levers=tables.levers.assign(curve=from_the_plan(curves)),
            next_experiments=advice.next_experiments(
                self.posed, self.spend, self.draws, price, evidence
            ),
        )

    def _frontier(self) -> pd.DataFrame:
        """The best plans at even steps across the range of totals that the limits allow."""
        limits = self.limits
        teacher = self.teacher
        count = FRONTIER_POINTS if teacher.is_held else FRONTIER_POINTS // 2 + 1
        counted = ratio(self.panel.is_forecast, self.panel.worth(limits.index))
        rows = []
        for total in np.unique(np.linspace(*require_feasible(self.posed.unpinned), count)):
            plan = best_for(total, self.posed, self.planner.terms).plan
            effective = self.posed.effective(plan)
            outcome = teacher.outcome(effective)
            rows.append(
                {
                    "total": self._summed(plan),
                    "outcome": float(outcome @ self.panel.is_forecast),
                    "own_outcome": float(outcome @ counted),
                    "gain": teacher.gain(effective, limits.reference),
                    "marginal_return": marginal_return(self.posed.iob(plan), plan, limits),
                    "levers": dict(zip(limits.levers, plan.sum(0).round(limits.decimals).tolist())),
                }
            )
        return pd.DataFrame(rows)

    def _summed(self, amounts: Floats) -> float:
        return round(float(amounts.sum()), self.limits.decimals)

    def _shown(self, cells: pd.DataFrame) -> pd.DataFrame:
        """A national buy's sum is rounded again."""
        cells = shown(cells, self.panel.schema)
        if self.limits.national:
            return cells.round(dict.fromkeys(MONEY, self.limits.decimals))
        return cells
