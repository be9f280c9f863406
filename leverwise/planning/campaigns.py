"""A plan's campaigns as people act on them: budgets, daily amounts, returns and reasons."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from leverwise.arrays import Z90, Floats, ratio
from leverwise.budget.verifier import verify_campaigns
from leverwise.campaigns.mix import Mix
from leverwise.campaigns.sharing import sums
from leverwise.config import Config
from leverwise.planning.split import Split
from leverwise.tables.panel import Schema
from leverwise.tables.presentation import shown
from leverwise.tables.shapes.campaigns import CAMPAIGN

FAINT = 0.25  # of trust, or of reliability: figures with less are no reason
ALIKE = 0.05  # a smaller difference of returns, or change of a budget, is none either


class Campaigns(NamedTuple):
    """What a split adds to a plan. Money is in the plan's currency, unless it is `local`.

    `budgets` has the columns of `campaigns.csv`, for each campaign that runs and each week:

        week, city, lever, campaign   a national buy's are in the city "all"
        reference, budget             they add up to their lever's
        iob, iob_low, iob_high        its marginal return at that budget, with a 90% interval
        daily                         the budget for each day of the period
        floor, ceiling                as its own limits and `max_change` set them
        booked                        whether a dated row of the limits table fixes it
        worth                         its return over its lever's, both at the reference
        reported_return               what its platform reports for each unit of money; or NaN
        reason                        a sentence or two
        currency, rate                that it is billed in, and one unit's worth in the plan's;
                                      `display.currency` or "", and 1, where nothing is converted
        local_reference, local_budget, local_daily     in that currency

    `levers` has a row for each lever with campaigns:

        lever, campaigns              how many run
        trust                         the share of the reported differences that is believed
        elasticity                    of a campaign's figures to its spend
        moved                         the money that changes campaign within the lever
        gain                          what that is expected to add, which is part of the plan's
    """

    budgets: pd.DataFrame
    levers: pd.DataFrame
    gain_error: float  # the standard deviation that doubt about the campaigns adds to the gain


def campaigns_in(
    split: Split, plan: Floats, draws: Floats, iob: Floats, schema: Schema, config: Config
) -> Campaigns:
    """The verified campaigns of a `plan` (markets, levers).

    `iob` is the marginal return of each cell's effective spend, and `draws` are the posterior's.
    """
    budgets = split.budgets(plan)
    verify_campaigns(budgets, plan, split.limits)
    table = _budgets(split, split.mix(plan.sum()), budgets, draws, iob)
    decimals = split.limits.decimals
    days = (schema.calendar.shift(table["week"], 1) - table["week"]).dt.days
    table.insert(table.columns.get_loc("floor"), "daily", (budgets / days).round(decimals))
    currency = split.rows["currency"]
    rates = {code.upper(): rate for code, rate in config.markets.rates.items()}
    table["currency"] = currency.where(currency.notna(), config.display.currency or "")
    table["rate"] = currency.map(rates).astype(float).fillna(1.0)
    for name in ("reference", "budget", "daily"):
        table[f"local_{name}"] = (table[name] / table["rate"]).round(decimals)
    table = table.sort_values(["week", *CAMPAIGN], ignore_index=True)
    table["week"] = shown(table[["week"]], schema)["week"]
    return Campaigns(table, *_levers(split, plan, budgets, iob))


def _budgets(split: Split, mix: Mix, budgets: Floats, draws: Floats, iob: Floats) -> pd.DataFrame:
    """Each one with its return, in which its lever's doubt and its own add up."""
    rows = split.rows
    slopes = mix.slopes(budgets)
    returns = split.in_rows(iob) * slopes
    of_lever = Z90 * split.in_rows(draws.std(axis=0)) * slopes
    # Only its difference from the others is in doubt, so a lever's only campaign has none.
    apart = np.sqrt(1 - 2 * mix.share + sums(mix.group, mix.share**2)[mix.group] + 1e-12)
    own = Z90 * apart * rows["doubt"].to_numpy()
    return rows[["week", *CAMPAIGN, "reference"]].assign(
        budget=budgets,
        iob=returns,
        iob_low=returns - np.hypot(of_lever, returns * np.expm1(-own)),
        iob_high=returns + np.hypot(of_lever, returns * np.expm1(own)),
        floor=np.minimum(mix.low, budgets),
        ceiling=np.maximum(mix.high, budgets),
        booked=rows["is_booked"],
        worth=rows["worth"],
        reported_return=rows["reported_return"],
        reason=_reasons(split, budgets, mix.low, mix.high),
    )


def _levers(split: Split, plan: Floats, budgets: Floats, iob: Floats) -> tuple[pd.DataFrame, float]:
    """The `levers` and the `gain_error` of `Campaigns`."""
    rows = split.rows
    limits = split.limits
    moves = budgets - rows["share"].to_numpy() * sums(split.group, budgets)[split.group]
    stakes = moves * split.in_rows(iob) * rows["worth"]
    of_campaigns = (stakes * rows["doubt"]).groupby([rows[key] for key in CAMPAIGN]).sum()
    by_lever = rows.assign(moved=abs(moves) / 2, stake=stakes).groupby("lever")
    levers = by_lever.agg({"trust": "max", "trust_error": "max", "moved": "sum", "stake": "sum"})
    of_trust = levers.pop("stake") * ratio(levers.pop("trust_error"), levers["trust"])
    gains = (iob * plan * (split.yields(plan) - 1)).sum(axis=0)
    levers = levers.assign(
        campaigns=rows.drop_duplicates(CAMPAIGN).groupby("lever").size(),
        elasticity=by_lever["elasticity"].first(),
        moved=levers["moved"].round(limits.decimals),
        gain=pd.Series(gains, limits.levers),
    )[["campaigns", "trust", "elasticity", "moved", "gain"]]
    # The platforms' trust errs together, as their tracking does.
    error = np.hypot(np.linalg.norm(of_campaigns), of_trust.sum())
    return levers.reset_index(), float(error)


def _reasons(split: Split, budgets: Floats, floor: Floats, ceiling: Floats) -> pd.Series:
    """What is believed of each campaign, what stops it, and what its lever does."""
    rows = split.rows
    group = split.group
    near = 1.5 * split.limits.cent
    edge = rows["worth"] - 1
    has_figures = rows["reported_return"].notna()
    is_believed = has_figures & (rows["trust"] >= FAINT) & (rows["reliability"] >= FAINT)
    beliefs = {
        "It is its lever's only campaign.": np.bincount(group)[group] == 1,
        "It was not running, so it is taken as typical of its lever.": rows["share"] == 0,
        "It keeps its share, since its lever is held or returns nothing.": ~split.may_move,
        "It keeps its share, since its platform reports nothing to compare.": (
            sums(group, has_figures.to_numpy(float))[group] == 0
        ),
        "Its platform's figures look like noise, so they count for little.": (
            has_figures & (rows["trust"] < FAINT)
        ),
        "Its figures do not yet tell it from the others, so it is taken as typical.": ~is_believed,
        "It returns about what its lever does.": edge.abs() < ALIKE,
    }
    compared = "It returns about " + _percent(edge) + np.where(edge > 0, " more", " less")
    belief = np.select([*beliefs.values()], [*beliefs], compared + " than its lever does.")

    is_limited = (rows["least"] > 0) & (budgets <= rows["least"] + near)
    is_limited |= budgets >= rows["most"] - near
    is_chosen = split.may_move & is_believed & (floor < ceiling)
    stops = {
        " A limit that names it holds it here.": is_limited,
        " It rises as far as it may.": is_chosen & (budgets >= ceiling - near),
        " It falls as far as it may.": is_chosen & (budgets <= floor + near),
    }
    before = sums(group, rows["reference"].to_numpy())
    change = pd.Series(ratio(sums(group, budgets), before, 1.0)[group] - 1)
    lever = " Its lever " + np.where(change > 0, "rises", "falls").astype(object) + " by "
    lever = (lever + _percent(change) + ".").where(change.abs() >= ALIKE, "")
    return belief + np.select([*stops.values()], [*stops], "").astype(object) + lever


def _percent(shares: pd.Series) -> pd.Series:
    return (100 * shares.abs()).round().astype(int).astype(str) + "%"
