"""Newest outcomes that are broken are found, however many, and sound ones are left alone."""

import numpy as np
import pytest

from leverwise.evaluation.suspicion import broken_outcomes
from leverwise.inputs.features import feature_frame
from tests.support import worlds


def rows_of(cities):
    world = worlds.small(cities=cities, weeks=80, experiments=0)
    panel = worlds.read(world)[0].panel
    rows = feature_frame(panel)
    behind = panel.schema.calendar.between(rows["week"], panel.history["week"].max())
    return rows.assign(behind=behind), panel.schema


def scrambled(rows, chosen, seed=0):
    factors = np.random.default_rng(seed).lognormal(0, 0.5, len(rows))
    return rows.assign(outcome=rows["outcome"] * np.where(chosen, factors, 1))


@pytest.mark.parametrize(
    ("cities", "weeks", "least"),
    [
        *((30, weeks, 20) for weeks in (1, 5, 13, 20)),
        *((4, weeks, 19) for weeks in (5, 13, 20)),
        # By chance, some of one market's few factors lie near 1.
        (1, 5, 15),
        (1, 13, 18),
        (1, 20, 18),
    ],
)
def test_scrambled_newest_weeks_are_found(cities, weeks, least):
    rows, schema = rows_of(cities)
    tries = (scrambled(rows, rows["behind"] < weeks, seed) for seed in range(20))
    assert sum("bookings" in broken_outcomes(each, schema) for each in tries) >= least


@pytest.mark.parametrize("cities", [1, 4, 30])
def test_no_sound_week_is_suspected(cities):
    rows, schema = rows_of(cities)
    assert not any(broken_outcomes(rows[rows["behind"] >= n], schema) for n in range(0, 66, 3))


@pytest.mark.parametrize("cities", [1, 30])
@pytest.mark.parametrize(
    "factors",
    [[1.8], [1.8, 1], [0.5] * 5, [0.85, 0.7, 0.58, 0.48, 0.4]],
    ids=["holiday", "after a holiday", "new level", "slide"],
)
def test_what_happens_to_a_whole_market_is_not_suspected(cities, factors):
    rows, schema = rows_of(cities)
    rows["outcome"] *= rows["behind"].map(dict(enumerate(factors[::-1]))).fillna(1)
    assert broken_outcomes(rows, schema) == {}


def test_wild_weeks_that_came_a_year_before_or_are_over_or_ignored_are_not_suspected():
    rows, schema = rows_of(1)
    season = (rows["behind"] % 52).map({0: 0.6, 1: 1.9, 2: 0.7, 3: 1.5}).fillna(1)
    assert broken_outcomes(rows.assign(outcome=rows["outcome"] * season), schema) == {}
    rows, schema = rows_of(30)
    assert broken_outcomes(scrambled(rows, rows["behind"] == 1), schema) == {}
    newest = rows["behind"] < 5
    assert broken_outcomes(scrambled(rows, newest).assign(ignored=1 * newest), schema) == {}
