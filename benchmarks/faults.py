"""Ways in which an operator's week goes wrong. Each spoils the tables or the settings in place."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LEVERS = ["driver_bonuses", "rider_coupons"]


@dataclass
class Week:
    markets: pd.DataFrame
    units: pd.DataFrame
    config: dict

    def latest(self, count=1):
        """The rows of the last weeks that have results."""
        weeks = self.markets.dropna()["week"].unique()
        return self.markets["week"].isin(weeks[-count:])


def a_lever_turns_to_cents(week):
    week.markets.loc[week.latest(), "rider_coupons"] *= 100


def a_lever_is_restated_in_cents(week):
    week.markets["rider_coupons"] *= 100


def the_outcome_is_restated_in_thousands(week):
    week.markets["bookings"] /= 1000


def a_quarter_is_restated_net_of_tax(week):
    week.markets.loc[week.latest(13), "bookings"] *= 0.8


def two_levers_are_swapped(week):
    week.markets[LEVERS] = week.markets[LEVERS[::-1]].to_numpy()


def two_levers_are_swapped_for_a_month(week):
    rows = week.latest(4)
    week.markets.loc[rows, LEVERS] = week.markets.loc[rows, LEVERS[::-1]].to_numpy()


def outcomes_are_sorted_alone(week):
    rows = week.latest()
    week.markets.loc[rows, "bookings"] = np.sort(week.markets.loc[rows, "bookings"])


def results_are_joined_a_week_late(week):
    rows, results = week.latest(10_000), ["bookings", "sessions", "supply_hours"]
    late = week.markets[rows].groupby("city")[results].shift().fillna(week.markets[results])
    week.markets.loc[rows, results] = late


def the_last_week_is_half_in(week):
    week.markets.loc[week.latest(), "bookings"] /= 2


def some_cities_report_late(week):
    week.markets.drop(week.markets.index[week.latest()][::3], inplace=True)


def the_safeguards_are_turned_off(week):
    week.config["model"] = {"confounding": False, "experiment_loss": False}
    week.config["smoothing"] = {"experiment_weight": 0}


def the_sides_are_mixed_up(week):
    sides = week.config["marketplace"]["sides"]
    sides |= {"driver_bonuses": "demand", "rider_coupons": "supply"}


def the_marketplace_is_left_out(week):
    del week.config["marketplace"]


def max_change_is_typed_in_percent(week):
    week.config["budget"]["max_change"] *= 100


def arms_are_swapped(week):
    rows = week.units["lever"] == "rider_coupons"
    cost = week.units.groupby(["week", "city", "lever"])["cost"].transform("max")
    week.units.loc[rows, "cost"] = cost - week.units["cost"]
    week.units.loc[rows, "treated"] = 1 - week.units["treated"]


def costs_are_in_cents(week):
    week.units.loc[week.units["lever"] == "rider_coupons", "cost"] *= 100


def activity_is_in_minutes(week):
    week.units.loc[week.units["lever"] == "driver_bonuses", ["activity", "activity_before"]] *= 60


def labels_are_swapped(week):
    week.units["lever"] = week.units["lever"].replace(dict(zip(LEVERS, LEVERS[::-1])))


OF_ANY_WEEK = [
    a_lever_turns_to_cents,
    a_lever_is_restated_in_cents,
    the_outcome_is_restated_in_thousands,
    a_quarter_is_restated_net_of_tax,
    two_levers_are_swapped,
    two_levers_are_swapped_for_a_month,
    outcomes_are_sorted_alone,
    results_are_joined_a_week_late,
    the_last_week_is_half_in,
    some_cities_report_late,
    the_safeguards_are_turned_off,
    the_sides_are_mixed_up,
    the_marketplace_is_left_out,
    max_change_is_typed_in_percent,
]
OF_EXPERIMENTS = [arms_are_swapped, costs_are_in_cents, activity_is_in_minutes, labels_are_swapped]
