"""Rewritten and swapped columns are noticed, and ordinary corrections are not."""

import numpy as np
import pytest

from benchmarks import faults
from leverwise.evaluation.restatement import rewritten_weeks, swapped_levers
from leverwise.inputs.features import feature_frame
from tests.support import worlds


def features_of(world, fault):
    week = faults.Week(world.markets(), None, {})
    fault(week)
    panel = worlds.read(world, week.markets)[0].panel
    return feature_frame(panel), panel.schema


def outcomes_are_filled_in(week):
    for count in (1, 2, 3):
        week.markets.loc[week.latest(count), "bookings"] *= 1.1


def outcomes_fill_in_over_eight_weeks(week):
    for count, growth in enumerate([1.14, 1.09, 1.06, 1.04, 1.03, 1.03, 1.02, 1.02], start=1):
        week.markets.loc[week.latest(count), "bookings"] *= growth


def half_a_quarter_is_restated(week):
    week.markets.loc[week.latest(6), "bookings"] *= 1.15


def half_a_quarter_is_in_another_currency(week):
    week.markets.loc[week.latest(6), "bookings"] *= 4


def money_moves_between_levers(week):
    week.markets.loc[week.latest(), faults.LEVERS] *= [0.3, 3]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (faults.results_are_joined_a_week_late, ["bookings"]),
        (faults.two_levers_are_swapped_for_a_month, faults.LEVERS),
        (faults.the_outcome_is_restated_in_thousands, []),
        (outcomes_are_filled_in, []),
        (outcomes_fill_in_over_eight_weeks, []),
        (half_a_quarter_is_restated, []),
        (half_a_quarter_is_in_another_currency, ["bookings"]),
    ],
)
def test_rewritten_weeks(world, model, fault, named):
    assert [
        *rewritten_weeks(model._fitted.predictions.model, features_of(world, fault)[0])
    ] == named


@pytest.mark.parametrize(
    ("fault", "named"),
    [(faults.two_levers_are_swapped_for_a_month, faults.LEVERS), (money_moves_between_levers, [])],
)
def test_swapped_levers_need_no_champion(fault, named):
    world = worlds.small(cities=30, levers=6, experiments=0)
    assert [*swapped_levers(*features_of(world, fault), None)] == named


def test_among_many_levers_chance_is_not_taken_for_a_swap():
    world = worlds.small(cities=7, levers=30, experiments=0)
    world.spend[:] = np.random.default_rng(0).lognormal(8, 0.5, world.spend.shape)
    assert swapped_levers(*features_of(world, lambda week: None), None) == {}
