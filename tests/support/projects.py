"""A few small projects, which between them use every key of the configuration.

Each function writes its tables to a folder, and returns the configuration's content.
"""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

from leverwise.simulation import files
from tests.support import shops, their_features, worlds

WEEKS = 60
NEXT = pd.date_range("2023-01-02", periods=WEEKS + 8, freq="7D")[WEEKS:].strftime("%Y-%m-%d")
QUICK = {"model": {"steps": 10}, "backtest": {"weeks": 3}}


def marketplace(folder):
    """Week by week, with experiments, and with every setting of the method and the platform."""
    world = worlds.small()
    first, second = world.levers
    files.write(world, folder)
    units = pd.read_csv(folder / "experiments.csv")
    units["arm"] = units.pop("treated").map({0: "holdout", 1: "offer"})
    units.to_csv(folder / "experiments.csv", index=False)
    their_features.repository(folder / "theirs", their_features.readings(world.markets()))
    content = files.configuration(world)
    content["markets"] |= {"context": ["zone", "density", "holiday"], "region": "zone"}
    content["experiments"] |= {"control": "holdout", "columns": {"treated": "arm"}}
    content["experiments"] |= {"in_money": False}
    content["budget"] |= {
        "change": 0.05,
        "weeks": 1,
        "risk": 0.4,
        "discount": 0.1,
        "weights": {world.cities[0]: 1.2},
        "frozen": [{"cities": [world.cities[1]], "levers": [first]}],
        "constraints": [
            {"name": "mix", "levers": [second], "min_share": 0.05, "max_share": 0.95},
            {"name": "presence", "each_city": True, "min": 10},
        ],
        "penalty": {"weight": 0.04, "cities": {world.cities[2]: 2}, "levers": {first: 1.5}},
    }
    bounds = [
        {"lever": first, "cities": [world.cities[0]], "spend": 1000, "max": 50},
        {"lever": second, "min": 0.01},
    ]
    learning = dict.fromkeys(["experiment_loss", "confounding", "positional_encoding"], True)
    toleration = {"key": "batch", "operator": "Equal", "value": "yes", "effect": "NoSchedule"}
    return content | {
        "name": "rides",
        "feast": {"path": "theirs", "context": ["weather:temperature"]},
        "exploration": {"enabled": True, "max_cost": 0.03},
        "model": {"seed": 1, "members": 1, "steps": 10, "experiment_half_life": 80}
        | {"carryover": False, "network": False, "ray": "never", **learning},
        "smoothing": {"experiment_weight": 0.1, "tolerance": 0.01, "solver": "cvxopt"}
        | {"slope_bounds": bounds},
        "optimizer": {"solver": "cvxopt", "max_rounds": 3000, "max_seconds": 200, "ray": "never"},
        "backtest": {"weeks": 3, "refit_every": 3},
        "gate": {"weeks": 8, "tolerance": 0.2, "max_wmape": 0.3, "trusted_levers": [first]},
        "display": {"currency": "GBP", "labels": {first: "Offers"}},
        "monitor": {"weeks": 3},
        "watch": {"poll_seconds": 5, "settle_seconds": 0, "min_reported": 0.6, "attempts": 2},
        "mlflow": {"experiment": "budgets", "artifacts": str(folder / "artifacts")},
        "publishing": {"approval": 0.9, "approvers": ["Ann"], "table": "budgets"}
        | {"url": f"sqlite:///{folder}/plans.db", "connect_args": {"timeout": 30}},
        "alerts": {"data_days": 10_000, "approval_days": 3},
        "cluster": {"sizes": {"train": {"processors": 2, "gigabytes": 4}}}
        | {"pull_secrets": ["registry"], "tolerations": [toleration], "variables": ["PROXY"]}
        | {"node_selector": {"pool": "batch"}, "rayjob_from_seconds": 100},
    }


def retailer(folder):
    """A fixed period, with prices, a value, a second outcome and all that a team may know."""
    rng = np.random.default_rng(0)
    rows = shops.sold(shops.spent(WEEKS))
    rows["tv"] = rows["week"].map(dict(zip(rows["week"], rng.lognormal(9, 0.3, len(rows))))).round()
    rows["affiliates"] = 0.02 * rows["sales"]
    rows["impressions"] = 100 * rows["radio"] * rng.lognormal(0, 0.05, len(rows))
    rows["visits"] = 3 * rows["sales"] * rng.lognormal(0, 0.01, len(rows))
    rows["showings"] = rng.lognormal(1, 0.02, len(rows))
    rows["searchers"] = 50 * rows["search"] / rows["showings"]
    rows["footfall"] = 2 * rows["sales"] * rng.lognormal(0, 0.03, len(rows))
    rows.drop(columns="demand").round(2).to_csv(folder / "markets.csv", index=False)
    test = {"week": "2023-09-04", "city": "shop 0", "lever": "search", "ROI": 3.0}
    pd.DataFrame([test | {"low": 2.0, "high": 4.0}]).to_csv(folder / "tests.csv", index=False)
    test = {"week": "2023-10-02", "city": "shop 1", "lever": "radio", "ROI": 1, "std_error": 0.5}
    pd.DataFrame([test]).to_csv(folder / "more_tests.csv", index=False)
    cap = {"city": "shop 0", "lever": "radio", "ceiling": 4500}
    pd.DataFrame([cap]).to_csv(folder / "limits.csv", index=False)
    media = pd.DataFrame({"week": NEXT[:4], "lever": "search", "budget": 17_000})
    media.to_csv(folder / "media_plan.csv", index=False)
    booking = {"name": "launch", "levers": ["tv"], "start": NEXT[1], "end": NEXT[1], "total": 9000}
    rule = {"city": "shop 2", "lever": "search", "start": NEXT[0], "end": NEXT[2]}
    return QUICK | {
        "markets": {
            "path": "markets.csv",
            "outcome": "sales",
            "levers": ["radio", "search", "tv", "affiliates"],
            "value": 0.6,
            "second_outcome": "visits",
            "country": "GB",
            "through": ["footfall"],
            "reach": {"search": "searchers"},
            "frequency": {"search": "showings"},
            "exposure": {"radio": "impressions"},
            "national": ["tv"],
            "commissions": ["affiliates"],
            "feeds": {"tv": ["search"]},
            "changes": {"search": ["2023-07-03"]},
            "ignore": [{"start": "2023-03-06", "end": "2023-03-12", "cities": ["shop 3"]}],
            "maturity": [0.999],
            "partial_period": "set_aside",
            "max_jump": 15,
        },
        "readouts": {"path": "tests.csv", "also": ["more_tests.csv"], "columns": {"iob": "ROI"}}
        | {"confidence": 0.9, "in_money": False},
        "priors": {
            "radio": {"iob": 1, "std_error": 0.5, "lasts": 2},
            "search": {"roi": 6, "std_error": 3, "follows_demand": 0.1},
            "tv": {"iob": 0.1, "std_error": 1, "step": "footfall"},
            "footfall": {"worth": 5, "std_error": 20},
        },
        "gate": {"allow_observational": True},
        "budget": {
            "start": NEXT[0],
            "end": NEXT[3],
            "total": 200_000,
            "question": "total",
            "figure": 205_000,
            "goal": 2_000_000,
            "outcome_goals": {"footfall": 20_000},
            "max_step": 0.9,
            "limits": "limits.csv",
            "reference": "media_plan.csv",
            "rules": [rule | {"bound": "at most", "amount": 13_000}],
            "constraints": [
                booking,
                {"name": "monthly", "levers": ["radio"], "per": "month", "max": 90_000},
            ],
            "outcome_floors": [
                {"name": "footfall", "min": 1000, "cities": ["shop 1"], "outcome": "visits"}
            ],
        },
    }


def exports(folder):
    """Tables as other systems write them: by day and by channel, in two currencies, in pieces."""
    rows = shops.sold(shops.spent(WEEKS, 5))
    rows["money"] = np.where(rows["city"] == "shop 0", "EUR", "GBP")
    day = pd.Timedelta(days=1)
    days = pd.concat([rows.assign(week=rows["week"] + i * day) for i in range(7)])
    days[["sales", "radio", "search"]] /= 7
    sales = days.assign(day=days["week"].dt.strftime("%d.%m.%Y"), shop=days["city"])
    sales = sales.rename(columns={"sales": "Umsätze"})[["day", "shop", "money", "Umsätze"]]
    for name, part in {"sales.csv": sales[::2], "older_sales.csv": sales[1::2]}.items():
        part.to_csv(folder / name, index=False, sep=";", decimal=",", encoding="cp1252")
    paid = rows.melt(["week", "city"], ["search"], "medium", "cost").eval("cost = cost / 4")
    paid = pd.concat([paid.assign(campaign=name, device="phone") for name in "aabb"])
    paid["orders"] = (paid["cost"] * paid["campaign"].map({"a": 0.1, "b": 0.05})).round()
    paid["week"] = (paid["week"] + 6 * day).dt.strftime("%Y-%m-%d")
    with closing(sqlite3.connect(folder / "warehouse.db")) as connection:
        paid.to_sql("paid", connection, index=False)
    radio = rows[["city", "radio"]].join(rows["week"].dt.isocalendar()[["year", "week"]])
    radio.to_excel(folder / "radio.xlsx", sheet_name="Radio", index=False)
    queried = {"url": f"sqlite:///{folder}/warehouse.db", "query": "select * from paid"}
    queried |= {"connect_args": {"timeout": 30}, "channel": "medium", "spend": "cost"}
    queried |= {"summed_over": ["device"], "add_repeats": True, "week_ending": True}
    queried |= {"campaign": "campaign", "reported": "orders", "reported_is_money": False}
    sheet = {"path": "radio.xlsx", "sheet": "Radio", "year": "year", "blank_spend_is_zero": True}
    return QUICK | {
        "markets": {
            "path": "sales.csv",
            "also": ["older_sales.csv"],
            "separator": ";",
            "decimal": ",",
            "encoding": "cp1252",
            "date_format": "%d.%m.%Y",
            "time_zone": "Europe/Berlin",
            "week": "day",
            "week_starts": "monday",
            "city": "shop",
            "outcome": "sales",
            "columns": {"sales": "Umsätze"},
            "levers": ["radio", "search"],
            "currency": "money",
            "rates": {"GBP": 1, "EUR": 0.9},
            "outcome_is_money": True,
            "exclude": ["shop 4"],
            "join": [queried, sheet],
        },
        "gate": {"allow_observational": True},
        "budget": {"weeks": 4, "rules": [{"campaign": "a", "bound": "at most", "amount": 30_000}]},
    }
