"""From the `budget` section, the reference and the limits table to `Limits`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from leverwise.arrays import Bools, Floats
from leverwise.budget.campaigns import CampaignTerms, wanted
from leverwise.budget.constraints import rows_of, selected
from leverwise.budget.easing import after_spending, following, in_whole_lots
from leverwise.budget.feasibility import holds_total, total_range
from leverwise.budget.limits import Limits, Row, decimals_for
from leverwise.budget.lots import with_lots
from leverwise.budget.nearest import nearest_point
from leverwise.budget.overrides import Given, layers
from leverwise.budget.ranges import Ranges
from leverwise.budget.reference import Reference
from leverwise.budget.rules import Scope, require_room, scope_of, subject, with_single_budgets
from leverwise.budget.spending import spending
from leverwise.config.scenario import Rule
from leverwise.config.schema import Budget
from leverwise.tables.panel import EVERYWHERE, Panel
from leverwise.tables.trials import KEYS


@dataclass(frozen=True)
class Terms:
    """All that limits a plan but its total, so that the limits for many totals are quick to make.

    Attributes:
        panel: The history, and the markets to plan.
        budget: The configuration's section, as a scenario has changed it.
        reference: What the business would spend anyway.
        overrides: The limits table.
        plans: Earlier ones, from the last of which `max_step` holds too.
        untracked: Cities that keep their reference, unless `overrides` open them.
        commissions: Likewise levers.
        asked: Those of the budget's rules that a scenario has just added.
    """

    panel: Panel
    budget: Budget
    reference: Reference
    overrides: pd.DataFrame | None
    plans: pd.DataFrame | None = None
    untracked: Sequence[str] = ()
    commissions: Sequence[str] = ()
    asked: Sequence[Rule] = ()

    def limits(self, total: float | None = None, any_total: bool = False) -> Limits:
        """The allowed plans. They may be none: see `require_feasible`.

        Without a `max_change`, the user's own limits alone say which plans are possible.

        Args:
            total: Of the planned weeks. By default, what is left of the one that `budget` asks for.
            any_total: If the other limits do not allow that total, take the nearest that they do.
        """
        blank = self._blank
        if total is None:
            total = self.asked_total
        has_default_ranges = self.budget.max_change is None

        # First, what the user has set: ranges, rules and constraints, less the money that is spent.
        ranges = self._ranges
        if has_default_ranges and not blank.reference.any():
            ranges = ranges.reaching(self._sizes > 0, total, np.inf, self._sizes)
        limits = blank.with_ranges(ranges.floor, ranges.ceiling, total)
        if self.campaigns:
            limits = replace(limits, campaigns=self.campaigns.rows)
        rows, counting, idle = self._rows(limits)
        steps = self._steps(ranges)
        limits = replace(limits, rows=rows, steps=steps if self._has_several_weeks else None)
        if counting or blank.spent:
            limits = after_spending(limits, counting)

        # Then the default ranges, which lie within those and so refuse nothing.
        span = total_range(limits) if any_total or has_default_ranges else None
        if any_total and span:
            limits = replace(limits, total=float(np.clip(limits.total, *span)), missed_total="")
        if has_default_ranges and holds_total(limits, span):
            ranges = self._default_ranges(ranges, limits)
            limits = limits.with_ranges(ranges.floor, ranges.ceiling, limits.total)
            follows = (~ranges.floor_is_stated & ~ranges.ceiling_is_stated)[limits.buys.of_cell]
            limits = replace(limits, possible_totals=span, follows_total=follows)

        # Last, what is eased where it would leave no plan: lots, and the step from the last plan.
        limits = replace(limits, booked=ranges.is_booked)
        limits = with_lots(limits, ranges, self._lots("min_buy"), self._lots("round_to"))
        if steps is not None and self.plans is not None:
            limits = following(limits, self._last_budgets(self.plans), steps)
        if limits.has_lots:
            limits = in_whole_lots(limits, counting)
        idle += self.campaigns.warnings if self.campaigns else []
        return replace(limits, warnings=[*self.spending_warnings, *idle, *limits.warnings])

    def _default_ranges(self, widest: Ranges, possible: Limits) -> Ranges:
        """Around the reference, scaled to the total.

        Where the rows of the `possible` plans need more than that, they lie around the nearest of
        those instead. So a default range refuses nothing.
        """

        def around(limits: Limits) -> Ranges:
            centre = limits.buys.summed(nearest_point(wanted(limits))).round(limits.decimals)
            return widest.narrowed(centre, self.budget.move, self._reference)

        scaled = around(replace(possible, rows=[], steps=None))
        within = possible.with_ranges(scaled.floor, scaled.ceiling, possible.total)
        return scaled if holds_total(within, total_range(within)) else around(possible)

    @cached_property
    def campaigns(self) -> CampaignTerms | None:
        return CampaignTerms.of(self.panel, self.budget, self._blank, self.overrides, self.asked)

    @cached_property
    def scopes(self) -> list[Scope]:
        """What each rule on levers covers. With no start of its own, it has the period's."""
        rules = [rule for rule in self.budget.rules if not rule.campaign]
        if not rules:
            return []
        schema = self.panel.schema
        spent = self._spending[0]
        starts = [schema.calendar.day(r.start, "A limit's start") for r in rules if r.start]
        spent = spent[spent["in_period"] | (spent["week"] >= min(starts, default=self.panel.week))]
        spent = spent.melt(["week", "city", "in_period"], schema.spend_columns, "lever", "spend")
        spent["lever"] = spent["lever"].map(dict(zip(schema.spend_columns, schema.levers)))
        spent["city"] = spent["city"].mask(spent["lever"].isin(schema.national), EVERYWHERE)
        return [
            scope_of(
                rule,
                self._blank.budgets,
                spent if rule.start else spent[spent["in_period"]],
                schema.calendar,
            )
            for rule in rules
        ]

    @cached_property
    def spent(self) -> pd.DataFrame:
        """`week, city` and the spend, in the weeks of a fixed period that are over."""
        rows = self._spending[0]
        return rows[rows["in_period"]]

    @property
    def spending_warnings(self) -> list[str]:
        """Of money that is counted as spent, though the table lacks it."""
        return self._spending[1]

    @cached_property
    def _spending(self) -> tuple[pd.DataFrame, list[str]]:
        return spending(self.panel, self.budget, self.plans, self.reference)

    @cached_property
    def _exact(self) -> Floats:
        """The reference before it is rounded, (markets, levers). A national buy's is its whole."""
        markets = self.panel.future
        is_national = np.isin(self.panel.schema.levers, self.panel.schema.national)
        return np.where(
            is_national, self.reference.everywhere(markets["week"]), self.reference.at(markets)
        )

    @cached_property
    def _blank(self) -> Limits:
        """The markets, the reference and the unit of money, with no limits yet."""
        schema = self.panel.schema
        index = self.panel.future[["week", "city"]]
        decimals = decimals_for(self.reference.at(index))
        national = {lever: self.panel.shares(index).to_numpy() for lever in schema.national}
        zeros = np.zeros(self._exact.shape)
        limits = Limits(index, schema.levers, zeros, zeros, zeros, 0.0, [], decimals, national)
        wholes = self._exact.flat[limits.buys.first].round(decimals)
        signed = {*self.reference.signed}
        if self.overrides is not None:
            is_negative = (self.overrides[["floor", "ceiling"]] < 0).any(axis=1)
            signed.update(self.overrides["lever"][is_negative])
        signed.update(np.array(schema.levers)[(self._exact < 0).any(axis=0)].tolist())
        return replace(
            limits,
            reference=limits.buys.split(wholes, decimals).reshape(zeros.shape),
            period=schema.period,
            spent=round(float(self.spent[schema.spend_columns].to_numpy().sum()), decimals),
            signed=sorted(signed),
        )

    @cached_property
    def _reference(self) -> Floats:
        """(buys,)"""
        return self._blank.buys.summed(self._blank.reference)

    @cached_property
    def _sizes(self) -> Floats:
        """(buys,) in proportion to their cities' sizes, for sharing money that has no reference."""
        shares = self.panel.shares(self._blank.index).to_numpy()
        return self._blank.buys.summed(np.repeat(shares, len(self._blank.levers)))

    @property
    def _has_several_weeks(self) -> bool:
        return bool(self._blank.index["week"].nunique() > 1)

    @property
    def asked_total(self) -> float:
        """What the budget's total leaves for the planned weeks."""
        blank = self._blank
        over = self.reference.everywhere(self.spent["week"].drop_duplicates()).sum()
        whole = self.budget.whole_total(float(blank.reference.sum() + over))
        is_typed = self.budget.change is None and (self.budget.total, self.budget.figure) != (
            None,
            None,
        )
        return whole if is_typed and not blank.spent else round(whole - blank.spent, blank.decimals)

    @cached_property
    def given(self) -> list[Given]:
        """The limits table's layers, for each buy."""
        blank = self._blank
        found = layers(self.overrides, blank.index, blank.levers, [*blank.national])
        return [Given(*(figure.flat[blank.buys.first] for figure in layer)) for layer in found]

    @cached_property
    def _ranges(self) -> Ranges:
        """Each layer overrides those before it: the default, the table, `frozen`, dates, rules."""
        blank = self._blank
        budget = self.budget
        first = blank.buys.first
        lever = blank.budgets["lever"]
        is_signed = lever.isin(self.reference.signed).to_numpy()
        ranges = Ranges.around(
            self._exact.flat[first], blank.decimals, budget.max_change, is_signed
        )
        is_kept = lever.isin(self.commissions) | blank.budgets["city"].isin(self.untracked)
        ranges = ranges.fixing(is_kept.to_numpy(), self._reference)
        undated, *dated = self.given
        ranges = ranges.stating(undated.floor, undated.ceiling)
        for cells in budget.frozen:
            is_frozen = selected(cells, blank.index, blank.levers).flat[first]
            if cells.cities:
                is_frozen &= ~lever.isin(blank.national).to_numpy()
            ranges = ranges.fixing(is_frozen, self._reference)
        for layer in dated:
            ranges = ranges.stating(layer.floor, layer.ceiling, books=True)

        ranges = with_single_budgets(ranges, self.scopes, blank.decimals, blank.period)
        if self.campaigns:
            ranges = self.campaigns.narrowing(ranges, blank)
        sums = [(scope.chosen, *scope.sides(blank.decimals)) for scope in self.scopes]
        if budget.max_change is None:
            sums += self._sums_of_constraints(ranges)
        for chosen, least, most in sums:
            # A cent for each budget, since floors and ceilings are rounded inward.
            room = blank.cent * chosen.sum()
            is_short = ranges.ceiling[chosen].sum() < least + room
            is_over = ranges.floor[chosen].sum() > most - room
            if is_short or is_over:
                ranges = ranges.reaching(chosen, least + room, most - room, self._sizes)
        return ranges

    def _sums_of_constraints(self, ranges: Ranges) -> list[tuple[Bools, float, float]]:
        """For each row that holds a sum of money up: which buys, and its least and most."""
        if not any(rule.min or rule.total for rule in self.budget.constraints):
            return []
        limits = self._blank.with_ranges(ranges.floor, ranges.ceiling, 0.0)
        buys = np.arange(len(limits.buys))
        return [
            (np.isin(buys, limits.buys.of_cell[row.cells]), row.lower, row.upper)
            for row, _ in self._constraints(limits)[0]
            if row.lower > limits.ceiling.flat[row.cells].sum() and set(row.weights) == {1}
        ]

    def _constraints(self, limits: Limits) -> tuple[list[tuple[Row, bool]], list[str]]:
        """Each row with whether spent money counts in it, and warnings for those that are idle."""
        schema = self.panel.schema
        box = np.array([limits.floor.ravel(), limits.ceiling.ravel()])
        rows = []
        idle = []
        for rule in self.budget.constraints:
            own = [*rows_of(rule, limits.index, self._spending[0], schema, box)]
            rows += own
            if not own and (rule.start or rule.end):
                idle.append(
                    f"The constraint {rule.name!r} has no planned {schema.calendar.noun} that "
                    "starts in its dates, so it does nothing. Check them, or take it out."
                )
        return rows, idle

    def _rows(self, limits: Limits) -> tuple[list[Row], list[int], list[str]]:
        """The constraints' and the rules' rows, the places of those that count spent money, and
        warnings."""
        rows, warnings = self._constraints(limits)
        for scope in self.scopes:
            if scope.chosen.any() and not scope.is_one_budget:
                rule = scope.rule
                name = f"{subject(rule, limits.period)}, {rule.bound} {limits.money(rule.amount)}"
                cells = np.flatnonzero(scope.chosen[limits.buys.of_cell]).tolist()
                if self._is_new(scope):
                    require_room(scope, name, limits)
                row = Row(repr(name), cells, [1.0] * len(cells), *scope.sides(limits.decimals))
                rows.append((row, scope.spent is not None and not self._is_new(scope)))
        if not (self.budget.total or self.budget.figure or limits.reference.any()):
            warnings.append(
                f"The reference has no spend in the planned {self.panel.schema.calendar.noun}s, so "
                "the budget to split comes out as 0. Set `budget.total`."
            )
        counting = [place for place, (_, counts) in enumerate(rows) if counts]
        return [row for row, _ in rows], counting, warnings

    def _is_new(self, scope: Scope) -> bool:
        """A rule that was agreed earlier gives way to money spent since. A new one does not."""
        return scope.rule in self.asked

    def _lots(self, figure: str) -> Floats:
        """Each buy's `min_buy` or `round_to` by the last layer that gives one; zero for none."""
        amounts = np.zeros(len(self._reference))
        for layer in self.given:
            given = getattr(layer, figure)
            amounts = np.where(np.isnan(given), amounts, given)
        return amounts

    def _steps(self, ranges: Ranges) -> Floats | None:
        """Each buy's largest step. One with no reference goes by its highest ceiling."""
        if self.budget.max_step is None:
            return None
        blank = self._blank
        size = np.abs(self._reference)
        tops = pd.Series(np.where(size > 0, size, np.abs(ranges.ceiling)))
        highest = tops.groupby([blank.budgets["city"], blank.budgets["lever"]]).transform("max")
        size = np.where(size > 0, size, highest)
        steps = np.floor(self.budget.max_step * size / blank.cent + 1e-6) * blank.cent
        # A change between fixed budgets is the user's own, and a flight starts and ends at once.
        is_fixed = ranges.floor == ranges.ceiling
        is_off = is_fixed & ~ranges.ceiling_is_stated
        later, earlier = replace(blank, steps=steps).successions
        is_free = (is_fixed[later] & is_fixed[earlier]) | is_off[later] | is_off[earlier]
        steps[later[is_free]] = np.inf
        return steps

    def _last_budgets(self, plans: pd.DataFrame) -> Floats:
        """Each buy's budget of the week before, (buys,); NaN where it follows none."""
        week = self.panel.week
        last = plans[plans["week"] == self.panel.schema.calendar.shift(week, -1)].assign(week=week)
        cells = self._blank.table().merge(last[[*KEYS, "budget", "reference"]], how="left")
        budgets = self._blank.buys.summed(cells["budget"].to_numpy())
        was_off = self._blank.buys.summed(cells["reference"].to_numpy()) == 0
        return np.where(was_off & (budgets == 0) & (self._reference != 0), np.nan, budgets)
