"""Each planned budget's campaigns, with their references and the limits that name them.

The optimizer chooses levers' budgets. So a campaign's limit narrows its lever's range, and a rule
on several budgets of one campaign is shared among them as their references are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, Ints
from leverwise.budget.limits import Limits
from leverwise.budget.overrides import layers
from leverwise.budget.ranges import Ranges
from leverwise.budget.rules import (
    Scope,
    covered,
    require_room,
    scope_of,
    subject,
    with_single_budgets,
)
from leverwise.campaigns.running import running
from leverwise.campaigns.sharing import in_cents, shared, sums
from leverwise.config.scenario import Rule
from leverwise.config.schema import Budget
from leverwise.errors import InputError, listing, suggest
from leverwise.tables.horizon import period_of
from leverwise.tables.panel import Panel
from leverwise.tables.shapes.campaigns import CAMPAIGN
from leverwise.tables.shapes.rows import UNNAMED


@dataclass(frozen=True)
class CampaignTerms:
    """`rows` has one for each campaign in each planned week, in the order of the buys.

    week, city, lever, campaign, currency
    buy, group          its lever's place among all buys, and among those that have campaigns
    share, reference    of that buy's reference, and in money; 0 for one that a limit starts
    daily               what it has spent a day lately
    least, most         what the user's limits allow
    is_booked           whether a dated row of the limits table fixes it
    frees_floor, frees_ceiling    whether such a limit takes the place of `max_change`
    """

    rows: pd.DataFrame
    scopes: list[Scope]  # of the rules that name a campaign, over those rows
    warnings: list[str]

    @classmethod
    def of(
        cls,
        panel: Panel,
        budget: Budget,
        blank: Limits,
        table: pd.DataFrame | None,
        asked: Sequence[Rule],
    ) -> Self | None:
        """None for a history with no campaigns.

        Args:
            panel: The history.
            budget: The section that holds.
            blank: The markets and the reference.
            table: The limits table.
            asked: The rules that are new, and so do not give way to money that is spent.
        """
        rules = [rule for rule in budget.rules if rule.campaign]
        if panel.campaigns is None:
            if rules:
                raise InputError(
                    f"A limit names the campaign {rules[0].campaign!r}, and the history has no "
                    "campaigns. Name their column as `markets.campaign`."
                )
            return None
        if table is not None:
            table = table.dropna(subset="campaign") if "campaign" in table else None
        rows, warnings = _rows(panel, budget, blank, table, rules)
        ranges = _by_table(rows, table)
        scopes = _scopes(rules, rows, panel, budget)
        ranges = with_single_budgets(ranges, scopes, blank.decimals, blank.period)
        for scope in (scope for scope in scopes if scope.chosen.any() and not scope.is_one_budget):
            ranges = _by_sum(ranges, scope, rows, blank, scope.rule in asked, warnings)
        rows = rows.assign(
            least=ranges.floor,
            most=ranges.ceiling,
            is_booked=ranges.is_booked,
            frees_floor=ranges.floor_is_stated,
            frees_ceiling=ranges.ceiling_is_stated,
        )
        return cls(rows, scopes, warnings)

    def narrowing(self, ranges: Ranges, blank: Limits) -> Ranges:
        """The levers' `ranges`, as the limits on their campaigns leave them."""
        rows = self.rows
        is_limited = (rows["least"] > 0) | np.isfinite(rows["most"]) | rows["frees_floor"]
        rows = rows[rows["buy"].isin(rows["buy"][is_limited])]
        if rows.empty:
            return ranges
        at, group = np.unique(rows["buy"], return_inverse=True)
        usual = (
            rows["share"].to_numpy() * side[at][group] for side in (ranges.floor, ranges.ceiling)
        )
        low, high = (sums(group, side) for side in box(rows, *usual))
        least, most = (sums(group, rows[side].to_numpy()) for side in ("least", "most"))
        floor = np.where(ranges.floor_is_stated[at], ranges.floor[at], -np.inf)
        ceiling = np.where(ranges.ceiling_is_stated[at], ranges.ceiling[at], np.inf)
        slack = blank.cent / 2
        for place in np.flatnonzero((floor > most + slack) | (ceiling < least - slack)):
            side, amount = ("at most", most) if floor[place] > most[place] else ("at least", least)
            own = np.clip(amount[place], floor[place], ceiling[place])
            name = blank.cell_name(blank.buys.first[at[place]], dated=True)
            raise InputError(
                f"The limits on the campaigns of {name} make {side} {blank.money(amount[place])}, "
                f"and its own limit is {blank.money(own)}. Loosen one of them."
            )
        floor = np.maximum(floor, least)
        ceiling = np.minimum(ceiling, most)
        sides = {
            "floor": np.where(ranges.floor_is_stated[at], floor, low.clip(floor, ceiling)),
            "ceiling": np.where(ranges.ceiling_is_stated[at], ceiling, high.clip(floor, ceiling)),
            "least": least,
            "most": most,
        }
        changed = {
            name: np.broadcast_to(getattr(ranges, name), ranges.floor.shape).copy()
            for name in sides
        }
        for name, values in sides.items():
            changed[name][at] = values
        return replace(ranges, **changed)


def box(rows: pd.DataFrame, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Each campaign's floor and ceiling, given those that it has with no limit of its own."""
    least = rows["least"].to_numpy()
    most = rows["most"].to_numpy()
    return (
        np.where(rows["frees_floor"], least, low.clip(least, most)),
        np.where(rows["frees_ceiling"], most, high.clip(least, most)),
    )


def wanted(limits: Limits) -> Limits:
    """With the reference as it would be if each campaign's were brought within its own limits."""
    rows = limits.campaigns
    if rows is None:
        return limits
    moves = rows["reference"].clip(rows["least"], rows["most"]) - rows["reference"]
    spread = limits.buys.spreading @ np.bincount(rows["buy"], moves, len(limits.buys))
    return replace(limits, reference=limits.reference + spread.reshape(limits.reference.shape))


def _rows(
    panel: Panel, budget: Budget, blank: Limits, table: pd.DataFrame | None, rules: list[Rule]
) -> tuple[pd.DataFrame, list[str]]:
    """The campaigns that run, and any other to which a limit gives money."""
    assert panel.campaigns is not None
    known = panel.campaigns.drop_duplicates(CAMPAIGN, keep="last")[[*CAMPAIGN, "currency"]]
    known = known.astype(object)
    buys = blank.budgets.reset_index(names="buy")
    buys = buys[buys["lever"].isin(known["lever"].unique())]
    now = running(panel, budget.reference_weeks)
    rows = buys.merge(now, how="left").fillna({"campaign": UNNAMED, "share": 1.0})

    idle = known.merge(now[CAMPAIGN], how="left", indicator=True).query("_merge == 'left_only'")
    started = [buys[:0].merge(known)]
    if table is not None:
        floors = table[table["floor"] > 0][[*CAMPAIGN, "start", "end"]].merge(idle).merge(buys)
        started.append(
            floors[~(floors["week"] < floors["start"]) & ~(floors["week"] > floors["end"])]
        )
    for rule in rules:
        _require_known(rule, known)
        if rule.bound != "at most" and rule.amount > 0:
            own = buys.merge(idle[idle["campaign"] == rule.campaign])
            is_running = covered(rule, rows, panel.schema.calendar).any()
            started.append(own[covered(rule, own, panel.schema.calendar) & (not is_running)])
    more = pd.concat([part[[*started[0]]] for part in started if len(part)] or started)
    warnings = []
    if len(more):
        rows = pd.concat([rows, more.assign(share=0.0)]).drop_duplicates(["buy", "campaign"])
        warnings.append(
            f"{listing(map(repr, more['campaign'].unique()), 3)}: a limit gives money to a "
            "campaign that is not running. If it is over, take that limit out."
        )
    rows = rows.sort_values(["buy", "campaign"], ignore_index=True)
    group: Ints = np.unique(rows["buy"], return_inverse=True)[1]
    exact = rows["share"].to_numpy() * blank.buys.summed(blank.reference)[rows["buy"]]
    return rows.assign(group=group, reference=in_cents(exact, group, blank.decimals)), warnings


def _require_known(rule: Rule, known: pd.DataFrame) -> None:
    """A campaign's name is its own platform's, so a rule must say which if two have it."""
    if rule.lever is not None:
        known = known[known["lever"] == rule.lever]
    levers = known["lever"][known["campaign"] == rule.campaign].unique()
    if not len(levers):
        within = f" of {rule.lever!r}" if rule.lever else ""
        raise InputError(
            f"A limit names the campaign {rule.campaign!r}{within}, which the history lacks. "
            f"{suggest(str(rule.campaign), known['campaign'].unique())} To start a new one, give "
            "it a row with a spend of 0."
        )
    if len(levers) > 1:
        raise InputError(
            f"A limit names the campaign {rule.campaign!r}, which {listing(map(repr, levers))} "
            "each have. Name its `lever` too."
        )


def _scopes(rules: list[Rule], rows: pd.DataFrame, panel: Panel, budget: Budget) -> list[Scope]:
    """With no start of its own, a rule has the period's. One whose campaign is over is idle."""
    assert panel.campaigns is not None
    calendar = panel.schema.calendar
    period = period_of(budget, calendar)
    past = panel.campaigns[panel.campaigns["week"] < panel.week]
    scopes = []
    for rule in rules:
        spent = past[past["campaign"] == rule.campaign]
        ever = rule.model_copy(update={"start": None, "end": None})
        is_over = covered(ever, spent, calendar).any() and not covered(ever, rows, calendar).any()
        is_over |= rule.end is not None and calendar.day(rule.end, "A limit's end") < panel.week
        if not rule.start:
            spent = spent[spent["week"] >= (period[0] if period else panel.week)]
        if is_over:
            scopes.append(Scope(rule, np.zeros(len(rows), bool), 0.0))
        else:
            scopes.append(scope_of(rule, rows, spent, calendar))
    return scopes


def _by_table(rows: pd.DataFrame, table: pd.DataFrame | None) -> Ranges:
    """What the limits table allows each of the `rows`. Its dated rows override the others."""
    zeros = np.zeros(len(rows))
    none = np.zeros(len(rows), bool)
    ranges = Ranges(zeros, zeros + np.inf, none, none, none, zeros)
    if table is None or table.empty:
        return ranges
    # Each campaign that the table names stands as a lever of its own.
    named = pd.MultiIndex.from_frame(table[["lever", "campaign"]])
    column = named.unique().get_indexer(pd.MultiIndex.from_frame(rows[["lever", "campaign"]]))
    own = table.drop(columns="campaign").assign(lever=named.unique().get_indexer(named).astype(str))
    market, markets = pd.MultiIndex.from_frame(rows[["week", "city"]]).factorize()
    index = markets.to_frame(index=False, name=["week", "city"])
    for depth, layer in enumerate(layers(own, index, [*map(str, range(named.nunique()))], [])):
        floor, ceiling = (np.where(column < 0, np.nan, side[market, column]) for side in layer[:2])
        ranges = ranges.stating(floor, ceiling, books=depth > 0)
    return ranges


def _by_sum(
    ranges: Ranges, scope: Scope, rows: pd.DataFrame, blank: Limits, is_new: bool, said: list[str]
) -> Ranges:
    """With each of a rule's budgets held to its own part of what the rule leaves."""
    floor = ranges.floor.copy()
    ceiling = ranges.ceiling.copy()
    chosen = scope.chosen
    least, most = scope.sides(blank.decimals)
    miss = max(floor[chosen].sum() - most, least - ceiling[chosen].sum())
    if miss > blank.cent / 2:
        rule = scope.rule
        name = f"{subject(rule, blank.period)}, {rule.bound} {blank.money(rule.amount)}"
        if is_new or not scope.spent:
            require_room(scope, name, replace(blank, signed=[]))
            raise InputError(
                f"The limit on {name} misses that campaign's other limits by {blank.money(miss)}. "
                "Loosen or remove one."
            )
        said.append(f"Money already spent puts {name} out of reach, by {blank.money(miss)}.")
    amount = np.array([max(least if np.isfinite(least) else most, 0)])
    one = np.zeros(chosen.sum(), int)
    weights = rows["reference"].to_numpy()[chosen]
    parts = shared(amount, one, weights, floor[chosen], ceiling[chosen])
    parts = in_cents(parts, one, blank.decimals)
    if np.isfinite(least):
        floor[chosen] = parts
    if np.isfinite(most):
        ceiling[chosen] = parts
    return replace(ranges, floor=floor, ceiling=ceiling)
