"""The faults that users of other allocators report."""

import numpy as np
import pandas as pd
import pytest

from leverwise import InputError, allocate

SPEND = np.linspace(0, 100, 41)
STRENGTHS = {
    ("x", "z"): 30,
    ("x", "a"): 20,
    ("x", "m"): 25,
    ("y", "z"): 35,
    ("y", "a"): 15,
    ("y", "m"): 28,
}


def curves(shape=lambda spend: np.log1p(spend / 20)):
    parts = [
        pd.DataFrame(
            {"city": city, "lever": lever, "spend": SPEND, "outcome": strength * shape(SPEND)}
        )
        for (city, lever), strength in STRENGTHS.items()
    ]
    return pd.concat(parts, ignore_index=True)


def cells(**columns):
    return pd.DataFrame(list(STRENGTHS), columns=["city", "lever"]).assign(**columns)


def budgets(plan):
    return plan.cells.set_index(["city", "lever"])["budget"][list(STRENGTHS)].to_numpy()


@pytest.mark.parametrize(("money", "outcome"), [(1, 1), (1e6, 1), (1e-3, 1), (1, 1e-9)])
def test_the_split_is_the_closed_form_in_any_units(money, outcome):
    scaled = curves().assign(
        spend=lambda c: c["spend"] * money, outcome=lambda c: c["outcome"] * outcome
    )
    plan, strength = allocate(scaled, 200 * money), np.array(list(STRENGTHS.values()))
    assert budgets(plan) / money == pytest.approx(320 * strength / strength.sum() - 20, abs=0.2)
    assert plan.summary["solver"]["marginal_return"] == pytest.approx(
        strength.sum() / 320 * outcome / money, rel=0.01
    )


def test_limits_follow_names_in_any_order():
    limits = cells(floor=[1, 2, 3, 4, 5, 6]).assign(ceiling=lambda c: c["floor"])
    plan = allocate(
        curves().sample(frac=1, random_state=0), 21, limits=limits.sample(frac=1, random_state=1)
    )
    assert budgets(plan).tolist() == [1, 2, 3, 4, 5, 6]


def test_a_reference_of_zero_gives_a_finite_plan_and_a_flag():
    plan = allocate(curves(), 200, reference=cells(spend=[0, 40, 40, 40, 40, 40]))
    assert budgets(plan)[0] > 0
    assert plan.summary["flags"] == [{"city": "x", "lever": "z", "flag": "zero_reference"}]


@pytest.mark.parametrize("total", [30, 150, 333.33, 590])
@pytest.mark.parametrize(
    "shape",
    [
        lambda s: s**4 / (s**4 + 50**4),
        lambda s: 0 * s,
        lambda s: np.minimum(s, 10),
        lambda s: -s,
        np.square,
    ],
    ids=["S-shaped", "flat", "kinked", "falling", "convex"],
)
def test_awkward_curves_spend_the_total_and_never_lose_to_the_reference(shape, total):
    reference = np.diff((total * np.linspace(0, 1, 7)).round(2))
    plan = allocate(curves(shape), total, reference=cells(spend=reference))
    assert round(budgets(plan).sum(), 6) == total
    assert plan.summary["gain"] >= -1e-9


def test_s_shaped_curves_are_filled_one_by_one():
    plan = allocate(curves(lambda s: s**4 / (s**4 + 50**4)), 140)
    assert (budgets(plan) > 1).tolist() == [True, False, False, True, False, False]


def test_a_nan_in_a_curve_and_a_misspelt_city_name_their_rows():
    broken = curves()
    broken.loc[7, "outcome"] = np.nan
    with pytest.raises(InputError, match="curves, row 8, column 'outcome'"):
        allocate(broken, 200)
    with pytest.raises(InputError, match="limits, row 2, column 'city': 'w' is unknown"):
        allocate(curves(), 200, limits=cells(floor=1).assign(city=list("xwxyyy")))
