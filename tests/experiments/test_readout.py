import numpy as np
import pandas as pd
import pytest

import leverwise
from leverwise.config.schema import Elasticities
from leverwise.experiments.equilibrium import pass_through
from tests.support import worlds


def units(count=400, share=0.5):
    rng = np.random.default_rng(0)
    treated, before = (rng.random(count) < share).astype(int), rng.normal(size=count)
    outcome = 3 * before + 0.8 * treated + rng.normal(size=count) * (1 + treated)
    return pd.DataFrame(
        {"treated": treated, "cost": 2.0 * treated, "outcome": outcome, "before": before}
    )


def test_without_covariates_it_is_welchs_difference_of_means():
    rows = units()
    arms, (found,) = rows.groupby("treated")["outcome"], leverwise.readout(rows).to_dict("records")
    effect, error = arms.mean().diff()[1], np.sqrt((arms.var() / arms.size()).sum())
    assert list(found.values()) == pytest.approx([effect, error, 2, effect / 2, error / 2])


def test_a_covariate_narrows_the_error_around_the_truth():
    plain, adjusted = (leverwise.readout(units(), names).iloc[0] for names in ([], ["before"]))
    assert adjusted["std_error"] < 0.6 * plain["std_error"]
    assert abs(adjusted["iob"] - 0.4) < 2 * adjusted["std_error"]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (units(share=0.1), "lopsided"),
        (units().assign(before=lambda r: r["before"] + r["treated"]), "imbalanced on 'before'"),
        (units().assign(cost=1.0), "cost gap near zero"),
    ],
)
def test_a_doubtful_design_is_warned_of(rows, said):
    with pytest.warns(UserWarning, match=said):
        leverwise.readout(rows, ["before"])


def test_an_experiment_with_one_arm_is_refused():
    with pytest.raises(leverwise.InputError, match="0 control units"):
        leverwise.readout(units().assign(treated=1))


@pytest.mark.parametrize("u", [0.3, 0.65, 0.9])
def test_pass_through_solves_the_four_equations(u):
    e = Elasticities(price=0.9, eta=0.2, supply=0.7, surge=0.3, pickup=0.8)
    system = [  # in trips, hours, fare and wait
        [1, 0, e.price, e.eta],
        [-e.supply, 1 + e.supply, -e.supply, 0],
        [-e.surge, e.surge, 1, 0],
        [-e.pickup * u / (1 - u), e.pickup / (1 - u), 0, 1],
    ]
    assert list(pass_through(u, e).values()) == pytest.approx(np.linalg.inv(system)[0, :2])


def test_corrected_readouts_match_the_simulators_truth_and_raw_ones_overstate_it():
    world = worlds.small(units=2000)
    readouts = worlds.read(world)[0].evidence.readouts
    places = zip(world.weeks.get_indexer(readouts["week"]), readouts["city"], readouts["lever"])
    truth = [
        world.iob(world.spend[:, w], w)[world.cities.index(c), world.levers.index(n)]
        for w, c, n in places
    ]
    assert readouts["iob"].mean() == pytest.approx(np.mean(truth), rel=0.05)
    assert readouts["raw_iob"].mean() > 1.5 * np.mean(truth)
    assert ((readouts["iob"] - truth) / readouts["std_error"]).std() == pytest.approx(1, abs=0.25)
