"""The registered estimator, against the estimator itself on a whole frame of features."""

import mlflow.pyfunc
import pandas as pd
import pytest

from leverwise.components import steps
from leverwise.components.job import Job, Project
from leverwise.errors import InputError
from leverwise.estimator.model import Estimator
from leverwise.inputs.features import feature_frame
from leverwise.model_registry.online import REPOSITORY
from leverwise.model_registry.registry import Registry
from tests.support import worlds


class Registered:
    def __init__(self, folder):
        registry = Registry("leverwise", f"{folder}/.leverwise")
        self.estimator = registry.load(Estimator, registry.champion())
        self.source = registry.client.get_model_version("leverwise-estimator", "1").source
        self.panel = worlds.read(worlds.small())[0].panel
        self.rows = feature_frame(self.panel)
        self.planned = self.rows["week"] == self.panel.week
        self.rows.loc[self.planned, ["spend_0", "spend_1"]] = [40_000.0, 30_000.0]
        cities = self.rows.loc[self.planned, ["city"]].reset_index(drop=True)
        self.request = cities.assign(driver_bonuses=40_000.0, rider_coupons=30_000.0)

    def predict(self, request):
        return mlflow.pyfunc.load_model(self.source).predict(request)

    def expected(self, **changes):
        rows = self.rows.copy()
        for name, value in changes.items():
            rows.loc[self.planned, worlds.column(self.panel, name)] = value
        forecast = self.estimator.on(rows).forecast()
        return pytest.approx(forecast["outcome"][forecast["week"] == self.panel.week].tolist())


@pytest.fixture(scope="module")
def registered(first_week):
    return Registered(first_week)


def refresh_features(config, markets, monkeypatch):
    markets.to_csv(config.parent / "markets.csv", index=False)
    steps.validate(Project.at(str(config)), job := config.parent / "job", False)
    steps.features(Job(job), config.parent / "rows")
    monkeypatch.setenv(REPOSITORY, f"{config.parent}/.leverwise/features/leverwise")


def test_cities_and_budgets_are_enough_for_the_planned_week(registered):
    answer = registered.predict(registered.request)
    assert answer["outcome"].tolist() == registered.expected()
    assert set(answer["week"]) == {registered.panel.week}
    assert set(answer["context"]) == {"online store"}


def test_a_frame_of_features_is_taken_whole_or_for_the_planned_week_alone(registered):
    whole, own = registered.predict(registered.rows), registered.estimator.on(registered.rows)
    pd.testing.assert_frame_equal(whole.drop(columns="context"), own.forecast())
    alone = registered.predict(registered.rows[registered.planned])
    assert alone["outcome"].tolist() == registered.expected()


def test_a_lever_left_out_is_at_its_usual_spend_and_repeats_are_alternatives(registered):
    usual = registered.rows["usual_spend_1"][registered.planned]
    both = pd.concat([registered.request, registered.request.drop(columns="rider_coupons")])
    outcomes = registered.predict(both)["outcome"].tolist()
    assert outcomes[:10] == registered.expected()
    assert outcomes[10:] == registered.expected(rider_coupons=usual)


def test_context_comes_from_the_request_then_the_online_store(registered, published, monkeypatch):
    markets = worlds.small().markets()
    markets.loc[markets["bookings"].isna(), "temperature"] = 3.0
    refresh_features(published, markets, monkeypatch)
    outcomes = registered.predict(registered.request)["outcome"].tolist()
    assert outcomes == registered.expected(temperature=3.0)
    assert outcomes != registered.expected()
    answer = registered.predict(registered.request.assign(temperature=-2.0))
    assert answer["outcome"].tolist() == registered.expected(temperature=-2.0)
    assert set(answer["context"]) == {"request"}


def test_another_weeks_context_never_stands_in(registered, published, monkeypatch):
    world = worlds.small()
    world.live_week(world.spend[:, world.now])
    refresh_features(published, world.markets(), monkeypatch)
    answer = registered.predict(registered.request)
    assert answer["outcome"].tolist() == registered.expected()
    assert set(answer["context"]) == {"model"}

    week = world.weeks[world.now]
    budgets = dict(zip(world.levers, world.spend[:, world.now].T))
    request = pd.DataFrame({"city": world.cities, "week": week, **budgets})
    later = registered.predict(request)
    assert set(later["context"]) == {"online store"}
    world.live_week(world.spend[:, world.now])
    actual = world.markets().dropna()["bookings"].tail(10)
    assert later["outcome"].tolist() == pytest.approx(actual.tolist(), rel=0.25)
    with pytest.raises(InputError, match=r"no context for .* Give .*temperature, zone"):
        registered.predict(request.assign(week=world.weeks[world.now]))


def test_without_a_store_it_has_the_context_that_it_planned_with(registered, monkeypatch):
    monkeypatch.setenv(REPOSITORY, "")
    answer = registered.predict(registered.request)
    assert answer["outcome"].tolist() == registered.expected()
    assert set(answer["context"]) == {"model"}


def test_an_unknown_city_or_a_day_that_starts_no_week_is_refused(registered):
    with pytest.raises(InputError, match="no history of 'Nowhere'"):
        registered.predict(registered.request.assign(city="Nowhere"))
    with pytest.raises(InputError, match="No week starts on 2024-12-03"):
        registered.predict(registered.request.assign(week=pd.Timestamp("2024-12-03")))
