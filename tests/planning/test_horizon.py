"""Plans over time on planted curves, against SLSQP on a formula of the test's own."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import leverwise
from leverwise.budget.verifier import breaches
from leverwise.inputs.frames import read_frames
from leverwise.optimizer.admm import solve
from leverwise.planning.policy import Policy
from tests.support import shops

WEEKS, LAGS = 6, 26
DATES = pd.date_range("2023-10-09", periods=WEEKS, freq="7D")  # four in October, two in November
ADSTOCK = np.array([0.3 * 0.7 ** np.arange(LAGS), np.eye(LAGS)[0]])  # radio lasts
KERNEL = np.array([np.eye(LAGS)[0], np.eye(LAGS)[0] - 0.3 * np.eye(LAGS)[1]])  # search borrows
HEIGHT = np.array([[0.08, 0.05], [0.05, 0.09]])  # (levers, cities)
PEAK = 0.6 * np.exp(-0.5 * (np.arange(WEEKS + LAGS) - 4.0) ** 2)  # from the week before the plan
BUDGET = {"weeks": WEEKS, "reference_weeks": 8, "max_change": 0.8, "risk": 0.5}
BUDGET["penalty"] = {"weight": 0}


@pytest.fixture(scope="module")
def rows():
    rows = shops.spent(40, 2)
    return shops.sold(rows.assign(radio=rows.groupby("week")["radio"].transform("mean")))


@pytest.fixture(scope="module")
def fitted(rows):
    return leverwise.fit(rows, shops.config() | {"budget": BUDGET})._fitted.student.teacher


class Case:
    """A budget's limits, the planted teacher, and the truth. Plans are (cities, weeks, levers)."""

    def __init__(self, rows, teacher, table=None, national=False, **budget):
        config = shops.config(national=["radio"] * national) | {"budget": BUDGET | budget}
        table = None if table is None else pd.DataFrame(table)
        self.inputs, self.config = read_frames(rows, config, limits=table)
        self.limits = self.inputs.limits(self.config.budget)
        self.reference = self.limits.reference.reshape(2, WEEKS, 2)
        self.sizes, ones = teacher.sizes, np.ones((2, 2, WEEKS + LAGS))
        response = replace(
            teacher.response,
            unit=shops.USUAL * ones,
            height=HEIGHT[..., None] * ones,
            saturation_offset=0 * ones[..., :1],
            half_saturation=ones[:, :1, :1],
            power=ones[:, :1, :1],
            bends=0 * teacher.response.bends,
            adstock=ADSTOCK,
            lag_kernel=KERNEL,
            overlap=0 * teacher.response.overlap,
            carried=0 * ones,
        )
        self.teacher = replace(
            teacher,
            link="log",
            response=response,
            perturbed=replace(response, height=response.height[None].repeat(2, 0)),
            base_spend=self.reference[:, 0].T[..., None] * ones,
            base_forecast=PEAK * ones[0],
            most=10 * teacher.most,
            later_weeks=15,
        )

    def outcomes(self, plan):
        usual = self.reference[:, :1].repeat(LAGS, 1)
        x = np.concatenate([usual, usual[:, :1], plan, usual], 1) / shops.USUAL
        lift = 0
        for lever in range(2):
            stock = np.array([np.convolve(own, ADSTOCK[lever], "valid") for own in x[..., lever]])
            hill = 4 * stock / (stock + 1)
            rise = HEIGHT[lever][:, None] * (hill - hill[:, :1])[:, 1 : 1 + len(PEAK)]
            lift += np.array([np.convolve(own, KERNEL[lever])[: len(PEAK)] for own in rise])
        return self.sizes[:, None] * np.exp(PEAK + lift)

    def gain(self, plan):
        return (self.outcomes(plan) - self.outcomes(self.reference)).sum()

    def planned(self, **optimizer):
        policy = Policy.of(self.config, self.inputs.panel)
        self.posed = policy.pose(policy.smooth(self.teacher, self.limits), self.limits)
        self.solution = solve(self.posed.problem, policy.optimizer.model_copy(update=optimizer))
        assert breaches(self.solution.plan, self.limits) == []
        return self.solution.plan.reshape(self.reference.shape)

    def best(self, kept=lambda plan: [1.0], equal=lambda plan: [], box=None, value=None):
        """The most that SLSQP gains where `kept` is at least zero, and `equal` is zero."""
        low, high = (0.2 * self.reference, 1.8 * self.reference) if box is None else box
        unit = shops.USUAL

        def plan(x):
            return unit * x.reshape(low.shape)

        def zeros(x):
            return np.append(equal(plan(x)), plan(x).sum() - self.reference.sum()) / unit

        found = minimize(
            lambda x: -(value or self.gain)(plan(x)) / unit,
            np.clip(self.reference, low, high).ravel() / unit,
            method="SLSQP",
            bounds=np.column_stack([low.ravel(), high.ravel()]) / unit,
            constraints=[
                {"type": "eq", "fun": zeros},
                {"type": "ineq", "fun": lambda x: np.ravel(kept(plan(x))) / unit},
            ],
        )
        return -found.fun * unit if found.success else -np.inf


def test_a_lever_that_lasts_is_bought_ahead_of_a_peak(rows, fitted):
    case = Case(rows, fitted)
    plan = case.planned()
    assert case.gain(plan) >= 0.99 * case.best()
    radio = plan[..., 0].sum(axis=0)
    assert radio[1] > 1.5 * radio[5]  # the peak is in the fourth week, and those are as far from it
    student, flat = case.posed.student, case.solution.plan
    assert student.teacher.gain(flat, case.limits.reference) == pytest.approx(
        case.gain(plan), rel=0.02
    )
    steps = np.eye(plan.size).reshape(-1, *plan.shape)
    slopes = [case.gain(plan + step) - case.gain(plan) for step in steps]
    assert student.teacher.iob(flat).ravel() == pytest.approx(slopes, rel=0.08)
    assert student.iob(flat).ravel() == pytest.approx(slopes, rel=0.08)


def test_cvxopt_steps_give_the_same_plan(rows, fitted):
    case = Case(rows, fitted)
    assert case.planned(solver="cvxopt", ray="never") == pytest.approx(case.planned(), abs=5)


def test_bookings_steps_sums_and_a_national_buy_together(rows, fitted):
    table = [
        {"lever": "radio", "city": "all", "week": DATES[1], "floor": 4200, "ceiling": 4200},
        {"lever": "search", "city": "shop 1", "start": DATES[4], "ceiling": 3500},
    ]
    rules = [
        {"name": "cap", "levers": ["search"], "per": "month", "max": 33_000},
        {"name": "deal", "levers": ["radio"], "per": "plan", "start": "2023-10-23", "min": 17_000},
    ]
    case = Case(rows, fitted, table, national=True, max_step=0.25, constraints=rules)
    plan, usual = case.planned(), case.reference
    shares = usual[:, :1, 0] / usual[:, 0, 0].sum()

    def kept(plan):
        steps = 0.25 * usual[:, 1:] - np.diff(plan, axis=1) * np.array([1, -1])[:, None, None, None]
        sums = [33_000 - plan[:, :4, 1].sum(), plan[:, 2:, 0].sum() - 17_000]
        return np.concatenate([steps.ravel(), sums, 3500 - plan[1, 4:, 1]])

    def equal(plan):
        tied = plan[0, :, 0] - shares[0] * plan[..., 0].sum(axis=0)
        return np.append(tied, plan[:, 1, 0].sum() - 4200)

    assert kept(plan).min() > -0.02
    assert abs(equal(plan)).max() < 0.02
    assert case.gain(plan) >= 0.99 * case.best(kept, equal)


def test_minimum_buys_and_round_amounts_against_every_choice(rows, fitted):
    table = [
        {"lever": "radio", "city": "shop 1", "floor": 0, "ceiling": 9000, "min_buy": 6000},
        {"lever": "search", "city": "shop 0", "week": DATES[3], "round_to": 2500},
    ]
    case = Case(rows, fitted, table)
    plan = case.planned()
    radio = plan[1, :, 0]
    assert ((radio == 0) | (radio >= 6000)).all()
    assert plan[0, 3, 1] % 2500 == 0
    assert case.solution.lots_cost > 0
    gains = []
    for *bought, amount in product(*[[False, True]] * 5, [plan[0, 3, 1], 2500]):
        low, high = 0.2 * case.reference, 1.8 * case.reference
        low[1, :, 0], high[1, :, 0] = np.outer([6000, 9000], [*bought, False])
        low[0, 3, 1] = high[0, 3, 1] = amount
        gains.append(case.best(box=(low, high)) if 1 <= sum(bought) <= 3 else -np.inf)
    assert case.gain(plan) >= 0.99 * max(gains)


def test_a_citys_outcome_is_kept_above_its_floor_at_the_least_cost(rows, fitted):
    free = Case(rows, fitted)

    def own(plan):
        return free.outcomes(plan)[0, 1 : 1 + WEEKS].sum()

    least = own(free.planned()) + 8000
    case = Case(rows, fitted, outcome_floors=[{"name": "f", "cities": ["shop 0"], "min": least}])
    plan = case.planned()
    assert own(plan) == pytest.approx(least + 100, abs=300)
    assert case.gain(plan) >= 0.99 * case.best(lambda other: own(other) - own(plan))


def test_a_citys_weight_counts_in_the_choice(rows, fitted):
    case = Case(rows, fitted, weights={"shop 0": 1.5})

    def weighted(plan):
        return (case.outcomes(plan) - case.outcomes(case.reference)).sum(axis=1) @ [1.5, 1]

    assert weighted(case.planned()) >= 0.99 * case.best(value=weighted)


def test_at_its_time_limit_the_plan_is_allowed_and_says_so(rows, fitted):
    case = Case(rows, fitted, max_step=0.2)
    assert case.gain(case.planned(max_seconds=1e-9)) >= 0
    assert (case.solution.status, case.solution.rounds) == ("time_limit", 1)


def test_a_served_row_is_an_alternative_for_its_week(rows, fitted):
    case = Case(rows, fitted)
    case.planned()
    plan = case.reference.copy()
    plan[1, 2] = [6000, 3000]
    asked = pd.DataFrame([{"city": "shop 1", "week": DATES[2], "radio": 6000, "search": 3000}])
    (answer,) = case.posed.student.answer(asked).itertuples()
    assert answer.outcome == pytest.approx(case.outcomes(plan)[1, 3], rel=1e-3)
    more = plan + (np.arange(plan.size) == np.ravel_multi_index((1, 2, 0), plan.shape)).reshape(
        plan.shape
    )
    assert answer.iob_radio == pytest.approx(case.gain(more) - case.gain(plan), rel=0.05)
