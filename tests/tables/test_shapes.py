"""Every shape of one history reads as the same panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import leverwise
from leverwise.config import load_config
from leverwise.tables.markets import read_markets
from leverwise.tables.table import Findings
from tests.support.tables import (
    CITIES,
    LEVERS,
    MARKETS,
    by_channel,
    checked,
    panel,
    refused,
    totals,
    warned,
)
from tests.support.worlds import QUICK

pytestmark = pytest.mark.usefixtures("folder")
DAY = pd.Timedelta(days=1)
LAST_WEEK = {"reference_weeks": 1}  # so that the total shows how the newest rows were read
LONG = {"channel": "channel"}


def divided(rows, amounts, count, rng):
    """Each row as `count` rows, numbered in `part`, whose `amounts` add up to its own."""
    parts = rows.loc[rows.index.repeat(count)].assign(part=np.tile(range(count), len(rows)))
    for column in amounts:
        shares = rng.dirichlet(np.full(count, 5.0), len(rows))
        parts[column] = rng.multinomial(rows[column].astype(int), shares).ravel()
    return parts.reset_index(drop=True)


def daily(rows, rng):
    days = divided(rows, [c for c in ("sales", *LEVERS) if c in rows], 7, rng)
    return days.assign(week=days["week"] + days.pop("part") * DAY)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 99),
    cities=st.integers(1, 3),
    weekday=st.integers(0, 6),
    steps=st.sets(st.sampled_from(["daily", "long", "devices", "files", "years"])),
)
def test_reshaping_a_panel_never_changes_what_is_read(seed, cities, weekday, steps):
    rng, first = np.random.default_rng(seed), pd.Timestamp("2024-10-07") + weekday * DAY
    rows = panel(18, CITIES[:cities], start=first, seed=seed)
    rows["rain"] = rng.integers(0, 40, len(rows))
    markets = {"context": ["rain"], "week_starts": first.day_name().lower()}
    expected = checked(rows, markets)
    assert expected["totals"] == totals(rows)

    rows, layout, files = daily(rows, rng) if "daily" in steps else rows, {}, {}
    results = rows.drop(columns=LEVERS)
    if "long" in steps:
        rows, layout = by_channel(rows), dict(LONG)
    if "devices" in steps:
        rows = divided(rows, ["spend"] if "long" in steps else LEVERS, 2, rng)
        layout["summed_over"] = ["part"]
    if "files" in steps:
        files["spend.csv"] = rows.drop(columns=["sales", "rain"]).sample(frac=1, random_state=seed)
        rows, layout = results, {"join": [{"path": "spend.csv", **layout}]}
    if "years" in steps:
        late = rows["week"].dt.year == 2025
        rows, files["later.csv"], layout["also"] = rows[~late], rows[late], ["later.csv"]
    assert checked(rows.sample(frac=1, random_state=seed), markets | layout, files) == expected


def test_without_a_city_column_it_is_one_market():
    found = checked((rows := panel(cities=["x"])).drop(columns="city"))
    assert (found["city_names"], found["totals"]) == (["all"], totals(rows))


def test_partial_weeks_at_either_end_of_daily_rows_are_set_aside():
    rows = panel(20)
    days = daily(rows, np.random.default_rng(0))
    found = checked(days[days["week"].between("2024-01-03", "2024-05-15")], budget=LAST_WEEK)
    whole = rows[rows["week"].between("2024-01-08", "2024-05-06")]
    assert (found["weeks"], found["totals"]) == (18, totals(whole))
    assert found["total"] == whole.tail(3)[LEVERS].to_numpy().sum()


def test_a_week_with_a_missing_day_is_left_out_and_named():
    days = daily(rows := panel(), np.random.default_rng(0))
    found = checked(days[(days["week"] != "2024-02-07") | (days["city"] != "Bude")])
    assert warned(found, "'Bude' in the week of 2024-02-05")
    assert found["totals"] == totals(
        rows[(rows["week"] != "2024-02-05") | (rows["city"] != "Bude")]
    )


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m", "%b %Y", "%Y%m", "%d/%m/%Y", "%Y年%m月"])
def test_months(form):
    rows = panel(freq="MS")
    found = checked(rows.assign(week=rows["week"].dt.strftime(form)))
    assert (found["period"], found["plan_week"], found["gaps"]) == ("month", "2026-01-01", [])
    assert found["totals"] == totals(rows)


@pytest.mark.parametrize("form", ["KW %V/%G", "Week %V, %G", "%G W%V", "%G_%V", "%G.%V"])
def test_iso_weeks(form):
    rows = panel(start="2020-10-05")
    assert checked(rows.assign(week=rows["week"].dt.strftime(form))) == checked(rows)


def test_other_periods_are_never_taken_for_weeks_in_silence():
    assert "a quarter apart" in refused(panel(freq="QS"))[0]
    assert warned(checked(panel(freq="28D")), "28 days apart")
    numbered = panel().assign(week=np.repeat(range(24), 3))
    assert "numbers days" in refused(numbered.rename(columns={"week": "day"}), {"week": "day"})[0]


def test_numbered_weeks_keep_their_numbers():
    found = checked(panel().assign(week=np.repeat(range(101, 125), 3)))
    assert (found["first_week"], found["plan_week"]) == (101, 125)


def test_weeks_within_years_and_weeks_by_their_last_day():
    rows = panel(start="2020-10-05")  # 2020 has 53 weeks
    expected, iso = checked(rows), rows["week"].dt.isocalendar()
    assert checked(rows.assign(week=iso["week"], year=iso["year"]), {"year": "year"}) == expected
    assert checked(rows.assign(week=rows["week"] + 6 * DAY), {"week_ending": True}) == expected


@pytest.mark.parametrize(
    ("lost", "named"),
    [
        ("channel == 'radio' and week >= '2024-06-10'", "in Cork (2024-06-10 to 2024-06-16)"),
        ("city == 'Bude' and week == '2024-03-06'", "'radio' in Bude (2024-03-06)"),
        ("'2024-04-01' <= week <= '2024-04-21'", "in Cork (2024-04-01 to 2024-04-21)"),
        ("channel == 'radio' and week.dt.weekday > 4", None),
        ("channel == 'radio' and week.dt.day > 20", None),
        ("channel == 'radio' and week < '2024-02-01'", None),
    ],
)
def test_a_break_in_an_exports_steady_channel_is_named_and_its_habits_are_not(lost, named):
    export = by_channel(daily(rows := panel(), np.random.default_rng(0)).drop(columns="sales"))
    export = export.drop(index=export.query(lost, engine="python").index)
    joined = {"join": [{"path": "ads.csv", **LONG}]}
    found = checked(rows.drop(columns=LEVERS), joined, {"ads.csv": export})
    assert found["totals"]["radio"] == export["spend"][export["channel"] == "radio"].sum()
    assert warned(found, "read as no spend") == bool(named)
    assert not named or warned(found, named)


def test_a_channel_missing_from_the_last_week_is_named():
    found = checked(by_channel(panel()).iloc[:-1], LONG)
    assert warned(found, "no rows for 'search' in Cork (2024-06-10)")


def test_an_outcome_that_differs_by_channel_is_summed():
    rows = by_channel(panel()).assign(sales=lambda rows: 3 * rows["spend"])
    assert checked(rows, LONG)["totals"]["sales"] == rows["sales"].sum()


def test_one_row_that_breaks_a_repeated_outcome_is_refused():
    rows = by_channel(panel())
    rows.loc[80, "sales"] += 1
    assert "row 82, column 'sales'" in refused(rows, LONG)[0]


def test_rows_with_no_match_in_the_other_file_are_named():
    rows = panel()
    spend = rows.drop(columns="sales").drop(index=7)
    spend.loc[0, "city"] = "Deal"
    found = checked(rows.drop(columns=LEVERS), {"join": [{"path": "s.csv"}]}, {"s.csv": spend})
    assert warned(found, "(Ayr 2024-01-01, Bude 2024-01-15)")
    assert warned(found, "(Deal 2024-01-01)")


def test_blanks_before_a_launch_and_dashes_are_zero_and_other_blanks_are_not():
    rows = panel()
    rows.loc[:14, "radio"], rows.loc[40, "search"] = 0, 0
    written = rows.astype(object)
    written.loc[:14, "radio"], written.loc[40, "search"] = None, " --"
    assert checked(written)["totals"] == totals(rows)
    written.loc[31, "radio"] = None
    (problem,) = refused(written)
    assert "row 33, column 'radio'" in problem
    assert "Bude, 2024-03-11" in problem


def test_a_value_turns_the_outcome_and_its_tests_into_money():
    rows = panel().assign(margin=lambda rows: rows["city"].map({"Ayr": 2, "Bude": 5, "Cork": 9}))
    test = {"week": "2024-03-04", "city": "Bude", "lever": "radio", "iob": [2], "std_error": 0.5}
    found = checked(
        rows, {"value": "margin"}, {"t.csv": pd.DataFrame(test)}, readouts={"path": "t.csv"}
    )
    assert found["totals"]["sales"] == rows["sales"] @ rows["margin"]
    assert (found["tests"][0]["iob"], found["tests"][0]["std_error"]) == (10, 2.5)


def with_national_radio(weeks=24):
    rows = panel(weeks)
    return rows.assign(radio=rows.groupby("week")["radio"].transform("sum"))


def test_a_national_buy_counts_once_in_each_of_its_forms():
    rows = with_national_radio()
    found, buys = checked(rows, {"national": ["radio"]}), rows[["week", "radio"]].drop_duplicates()
    total = checked(rows, {"national": ["radio"]}, budget=LAST_WEEK)["total"]
    assert found["totals"]["radio"] == pytest.approx(buys["radio"].sum())
    assert total == buys["radio"].iloc[-1] + rows["search"].tail(3).sum()
    assert (
        checked(rows.drop(columns="radio"), {"join": [{"path": "r.csv"}]}, {"r.csv": buys}) == found
    )
    apart = pd.concat([rows.assign(radio=0), buys.assign(city="National", search=0, sales=0)])
    assert checked(apart, {"national": ["radio"]}) == found
    local = by_channel(rows).query("channel == 'search'")
    buys = buys.rename(columns={"radio": "spend"}).assign(city="National", channel="radio")
    assert checked(pd.concat([local, buys]), LONG) == found


def test_a_national_buy_is_one_row_of_the_plan_within_its_own_limits():
    rows = with_national_radio(40).assign(week=np.repeat(range(1, 41), 3))
    markets = MARKETS | {"national": ["radio"]}
    before = rows["radio"].iloc[-1]
    limits = pd.DataFrame({"city": ["all"], "lever": "radio", "floor": before + 100})
    config = {"markets": markets, "budget": LAST_WEEK} | QUICK
    plan = leverwise.fit(rows, config, limits=limits).plan()
    (buy,) = plan.cells[plan.cells["lever"] == "radio"].to_dict("records")
    assert (buy["week"], buy["city"], buy["reference"]) == (41, "all", before)
    assert before + 100 <= buy["budget"] <= 1.3 * before
    assert plan.cells["budget"].sum() == pytest.approx(
        before + rows["search"].tail(3).sum(), abs=1e-6
    )


def test_currencies_stop_the_check_until_they_have_rates():
    rows = panel()
    rate = rows["city"].map({"Ayr": 1, "Bude": 4, "Cork": 128})
    local = rows.assign(money=rate.map({1: "GBP", 4: "PLN", 128: "JPY"}))
    local[["sales", *LEVERS]] = rows[["sales", *LEVERS]].mul(rate, axis=0)
    assert warned(checked(local), "several currencies (GBP, JPY, PLN; see the column 'money')")
    markets = {"currency": "money"}
    assert "markets.rates" in refused(local, markets)[0]
    markets["rates"] = {"GBP": 1, "PLN": 1 / 4, "JPY": 1 / 128}
    assert "outcome_is_money" in refused(local, markets)[0]
    assert checked(local, markets | {"outcome_is_money": True}) == checked(rows)


def monthly_radio(rows):
    """The same each day of a month: the table by month, and what each week then holds."""
    months = pd.date_range("2024-01-01", "2024-06-01", freq="MS")
    daily = dict(zip(months, [100, 300, 0, 250, 400, 50]))
    table = pd.DataFrame(
        [(f"{m:%b %Y}", city, daily[m] * m.days_in_month) for m in months for city in CITIES],
        columns=["week", "city", "radio"],
    )
    days = [rows["week"] + i * DAY for i in range(7)]
    return table, sum(day.dt.to_period("M").dt.start_time.map(daily) for day in days)


def test_spend_by_month_is_spread_over_the_days_of_the_outcomes_weeks():
    rows = panel()
    table, weekly = monthly_radio(rows)
    markets = {"join": [{"path": "radio.csv"}]}
    found = checked(rows.drop(columns="radio"), markets, {"radio.csv": table})
    assert (found["period"], found["weeks"]) == ("week", 24)
    assert warned(found, "spread evenly")
    history = read_markets(load_config("leverwise.yaml"), Findings()).history
    expected = rows.assign(radio=weekly).sort_values(["city", "week"])["radio"]
    assert history["spend_0"].tolist() == pytest.approx(expected.tolist())


def test_spend_by_week_is_summed_into_the_outcomes_months():
    months = panel(18, freq="MS").drop(columns="radio")
    weeks = panel(90, start="2023-12-25")[["week", "city"]].assign(radio=70.0)
    found = checked(months, {"join": [{"path": "radio.csv"}]}, {"radio.csv": weeks})
    days = (pd.Timestamp("2025-07-01") - pd.Timestamp("2024-01-01")).days
    assert found["totals"]["radio"] == pytest.approx(10 * days * len(CITIES))


def test_a_months_total_that_is_booked_in_one_week_is_pointed_out():
    rows = panel(40)
    assert not warned(checked(rows), "one week of each month")
    rows.loc[rows["week"].dt.day > 7, "radio"] = 0
    assert warned(checked(rows), "'radio' is spent in just one week of each month")


@pytest.mark.parametrize("apart", [False, True])
def test_context_may_cover_only_part_of_the_history(apart):
    rows = panel().assign(rain=np.arange(72.0), fair=["a", "b"] * 36)
    rows.loc[:29, ["rain", "fair"]] = None
    markets, files = {"context": ["rain", "fair"]}, {}
    if apart:
        markets["join"] = [{"path": "weather.csv"}]
        files["weather.csv"] = rows[["week", "city", "rain", "fair"]].dropna()
    found = checked(rows.drop(columns=["rain", "fair"] * apart), markets, files)
    assert found["totals"] == totals(rows)
    assert found["context"] == {"rain": {"mean": rows["rain"].mean()}, "fair": {"values": 3}}
    assert warned(found, "'rain' has no value in 30 rows, from 2024-01-01 to 2024-03-04")


def test_a_flag_that_is_marked_only_when_on_is_zero_elsewhere():
    rows = panel().assign(fair=["yes", None, None, None] * 18)
    assert checked(rows, {"context": ["fair"]})["context"] == {"fair": {"mean": 0.25}}


def test_blank_spend_is_zero_where_that_is_set_but_a_spreadsheets_error_never_is():
    rows = panel().astype({"radio": object})
    rows.loc[[20, 31, 50], "radio"] = None
    found = checked(rows, {"blank_spend_is_zero": True})
    assert found["totals"]["radio"] == rows["radio"].sum()
    rows.loc[20, "radio"] = "#REF!"
    (problem,) = refused(rows, {"blank_spend_is_zero": True})
    assert "'#REF!' is a spreadsheet's error" in problem


def test_blank_spend_is_zero_in_a_table_that_holds_nothing_else():
    rows = panel()
    rows.loc[30:38, "radio"] = None
    markets = {"join": [{"path": "radio.csv", "blank_spend_is_zero": True}]}
    files = {"radio.csv": rows[["week", "city", "radio"]]}
    assert checked(rows.drop(columns="radio"), markets, files)["totals"] == totals(rows)


def test_a_calendar_that_lists_only_its_events_is_never_given_their_mean():
    rows = panel()
    events = rows[["week"]].drop_duplicates()[::4]
    markets = {"context": ["fair"], "join": [{"path": "fairs.csv"}]}
    found = checked(rows, markets, {"fairs.csv": events.assign(fair=1)})
    assert found["context"] == {"fair": {"mean": 0.25}}
    (problem,) = refused(rows, markets, {"fairs.csv": events.assign(fair=range(10, 16))})
    assert "'fair' has a value in only 18 of the 63 rows" in problem


def test_days_beside_months_are_planned_by_week_where_that_is_asked():
    days = panel(540, freq="D").drop(columns="radio")
    files = {"radio.csv": panel(18, freq="MS")[["week", "city", "radio"]]}
    markets = {"join": [{"path": "radio.csv"}]}
    found = checked(days, markets, files)
    assert found["period"] == "month"
    assert warned(found, "markets.week_starts: monday")
    found = checked(days, markets | {"week_starts": "monday"}, files)
    assert (found["period"], found["weeks"]) == ("week", 77)


def test_a_rank_is_no_amount_of_money_and_the_yuan_is():
    rows = panel().assign(tier=["TOP 10", "TOP 50"] * 36, unit=["RMB", "USD", "USD"] * 24)
    found = checked(rows, {"context": ["tier"]})
    assert found["context"] == {"tier": {"values": 2}}
    assert warned(found, "several currencies (RMB, USD")


def history():
    return read_markets(load_config("leverwise.yaml"), Findings()).history


def test_a_monthly_survey_keeps_its_level_in_each_week():
    survey = panel(6, freq="MS")[["week", "city"]].assign(aware=np.repeat(range(40, 46), 3))
    markets = {"through": ["aware"], "join": [{"path": "survey.csv"}]}
    checked(panel(), markets, {"survey.csv": survey})
    weeks = history().groupby("week")["step_0"].mean()
    assert weeks[["2024-01-08", "2024-01-29", "2024-02-05"]].tolist() == pytest.approx(
        [40, 40 + 4 / 7, 41]
    )
    misspelt = {"survey.csv": survey.replace("Bude", "Bdue")}
    assert warned(checked(panel(), markets, misspelt), "Bdue")


def test_a_week_of_a_daily_step_that_is_only_partly_in_is_blank():
    installs = panel(7 * 23 + 2, freq="D").eval("installs = radio")[["week", "city", "installs"]]
    checked(panel(), {"through": ["installs"], "join": [{"path": "i.csv"}]}, {"i.csv": installs})
    assert history().groupby("week")["step_0"].count().tolist() == [3] * 23 + [0]


def test_reach_times_frequency_is_all_the_rows_impressions():
    rows = panel()
    ads = divided(rows, LEVERS, 2, np.random.default_rng(0))
    ads = ads.assign(reach=[900, 100] * 72, often=[1, 11] * 72)
    markets = {"reach": {"radio": "reach"}, "frequency": {"radio": "often"}}
    checked(ads, markets | {"summed_over": ["part"]})
    assert history()["frequency_0"].tolist() == pytest.approx([2] * 72)


def test_a_countrys_name_is_answered_with_its_form():
    assert "ISO code" in refused(panel(), {"country": "Britain"})[0]
