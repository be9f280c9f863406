"""Each budget's reason in words, and what each limit costs over the whole period."""

import numpy as np
import pandas as pd

from leverwise.planning.reasons import LEVEL
from leverwise.planning.result import Plan
from leverwise.report import words
from leverwise.report.units import Units

# For each `limit` that can bound or fix a budget: what it is, and how to ease it.
SETTERS = {
    "range": ("the largest move from usual spend", "Allow a larger move (`max_change`)"),
    "step": ("the largest step from the last plan", "Allow a larger step (`max_step`)"),
    "table": ("the limits table", "Change its row in the limits table"),
    "rule": ("a limit on this budget", "Change or lift that limit"),
    "frozen": ("a freeze", "Lift the freeze (`frozen`)"),
    "unused": ("its having no usual spend", "Give it a ceiling in the limits table"),
    "untracked": ("its city's having no results", "Give it a range in the limits table"),
    "commission": ("its being a commission", "It follows the outcome"),
}
PLAIN = {
    "booked": "It is booked, so the plan cannot change it.",
    "level": "Here it is level with the rest of the plan, so moving it would gain nothing.",
    "smoothed": "It is level with the rest, on the simpler curve that plans are chosen by.",
    "campaigns": "It is level with the rest, counting only the campaigns that may still move.",
    "steadied": "It stays near the plan in force, since changing it would win almost nothing.",
}
STOPS = {
    "evidence": "the evidence ends here",
    "lots": "it is bought in minimum or round amounts",
    "caution": "caution stops it, since a larger move is less sure",
}
PRICED = ("ceiling", "floor", "fixed", "booked", "rule")


def sentences(plan: Plan) -> pd.DataFrame:
    """For each of the cells: why it made its `move`, and the `reason` that it stops there."""
    reasons = plan.reasons
    causes = reasons.assign(lever=plan.cells["lever"].where(reasons["hold"] == "pinned", ""))
    causes = causes[["hold", "limit", "wants", "lever"]]
    distinct = causes.drop_duplicates()
    said = [_hold(plan, *cause) for cause in distinct.itertuples(index=False)]
    holds = causes.merge(distinct.assign(said=said), how="left")["said"]
    nudges = np.where(plan.cells["nudge"] != 0, " Part of it is a random change, as a test.", "")
    return pd.DataFrame({"move": _moves(plan), "reason": holds + nudges})


def _hold(plan: Plan, hold: str, limit: str, wants: int, lever: str) -> str:
    if hold in PLAIN:
        return PLAIN[hold]
    if hold == "given":
        is_held = plan.summary.get("status") == "held"
        return "The plan is held, so no model chose it." if is_held else "It was set by hand."
    if hold == "pinned":
        why = plan.facts.pinned_levers[lever]
        return f"It stays as near usual spend as the total and the limits allow, since {why}."
    if hold == "fixed":
        return f"It is fixed by {SETTERS[limit][0]}."
    if hold == "rule":
        stop = f"{_rule(plan, limit)} stops it"
    else:
        stop = STOPS.get(hold) or f"{SETTERS[limit][0]} stops it"
    return f"It would go {'higher' if wants > 0 else 'lower'}, but {stop}."


def _rule(plan: Plan, name: str) -> str:
    if name == "step":
        return f"the largest step between {words.noun(plan.summary)}s"
    return f"the limit {Units.of(plan.summary).labelled(name)}"


def _moves(plan: Plan) -> pd.Series:
    """A move is put down to its return only where the two agree, and nothing forced it."""
    reasons = plan.reasons
    price = words.price(plan.summary)
    if price is None:
        return pd.Series("", reasons.index)
    way = np.sign((plan.cells["budget"] - plan.cells["nudge"] - plan.cells["reference"]).round(6))
    is_chosen = ~reasons["hold"].isin(["booked", "fixed", "pinned"]) & (reasons["wants"] != -way)
    edge = way * (reasons["iob_before"] - price)
    is_earned = is_chosen & (edge > LEVEL * abs(price))
    said = {
        "It rises, as its marginal ROI at usual spend beats the plan's. ": is_earned & (way > 0),
        "It falls, as its marginal ROI at usual spend trails the plan's. ": is_earned & (way < 0),
    }
    return pd.Series(np.select([*said.values()], [*said], ""), reasons.index, object)


def limit_costs(plan: Plan, by: str) -> pd.DataFrame:
    """The limits that bind on each lever or city, over the whole period, from the costliest down.

    Returns:
        Rows of `name, limit, remedy, budgets, money, each, gain`. Easing it would win `each` for
        one unit of money, and `gain` for a hundredth of all the `money` that it holds.
    """
    cells = plan.cells.join(plan.reasons)
    cells = cells[cells["hold"].isin(PRICED) & (cells["wants"] != 0) & (cells["budget"] != 0)]
    cells = cells.assign(money=cells["budget"].abs(), gain=cells["cost"] * cells["budget"].abs())
    table = cells.groupby([by, "hold", "limit"], as_index=False).agg(
        budgets=("money", "size"), money=("money", "sum"), gain=("gain", "sum")
    )
    named = [_named(plan, hold, limit) for hold, limit in zip(table["hold"], table["limit"])]
    table = table.rename(columns={by: "name"}).assign(
        limit=[name for name, _ in named],
        remedy=[remedy for _, remedy in named],
        each=table["gain"] / table["money"],
        gain=table["gain"] / 100,
    )
    return table.sort_values("gain", ascending=False, kind="stable")


def _named(plan: Plan, hold: str, limit: str) -> tuple[str, str]:
    """A limit in words, and how to ease it."""
    if hold == "booked":
        return "Booked", "Change the booking in the limits table"
    if hold == "rule":
        remedy = SETTERS["step"][1] if limit == "step" else "Change or lift that limit"
        return words.sentence(_rule(plan, limit)), remedy
    setter, remedy = SETTERS[limit]
    verb = {"ceiling": "Capped", "floor": "Held up", "fixed": "Fixed"}[hold]
    return f"{verb} by {setter}", remedy
