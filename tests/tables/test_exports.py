"""Platforms', shops' and warehouses' exports as they come, through `init` and then `check`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from leverwise.errors import InputError
from tests.support.tables import LEVERS, check, checked, panel, refused, save, totals, warned
from tests.support.worlds import invoke

pytestmark = pytest.mark.usefixtures("folder")
DAYS = pd.date_range("2025-01-06", periods=140)


def export(campaigns=("Brand", "Generic"), seed=0, days=DAYS, money="Cost"):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([days, campaigns], names=["Day", "Campaign"])
    rows = rows.to_frame(index=False)
    return rows.assign(**{money: rng.uniform(100, 400, len(rows)).round(2)})


SHOP = pd.DataFrame({"Day": DAYS, "Net sales": np.random.default_rng(9).integers(7000, 9000, 140)})
GOOGLE = export(seed=1)
META = export(["Brand", "Video", "Feed"], seed=2)


def read(files, *flags):
    save(files)
    invoke("init", *files, *flags)
    return check()


def beside(meta, shop=SHOP):
    return read({"shop.csv": shop, "google.csv": GOOGLE, "meta.csv": meta})


def assert_whole(found, meta=META, sales=SHOP["Net sales"]):
    assert (found["cities"], found["weeks"]) == (1, 20)
    expected = [sales.sum(), GOOGLE["Cost"].sum(), meta["Cost"].sum()]
    assert list(found["totals"].values()) == pytest.approx(expected)


def split(rows, **labels):
    """Each row as several, one for each of the labels, that add up to it."""
    count = len(next(iter(labels.values())))
    shares = np.random.default_rng(3).dirichlet(np.full(count, 9.0), len(rows)).ravel()
    parts = rows.loc[rows.index.repeat(count)].reset_index(drop=True)
    parts["Cost"] *= shares
    return parts.assign(**{name: np.tile(values, len(rows)) for name, values in labels.items()})


def summed(rows, keys, **labels):
    return rows.groupby(keys, as_index=False)["Cost"].sum().assign(**labels)


def with_total(rows, at, **labels):
    total = pd.DataFrame([{"Cost": rows["Cost"].sum(), **labels}])
    return pd.concat([rows[:at], total, rows[at:]])[list(rows)]


BY_DAY = summed(META, "Day")
HOURS = split(BY_DAY, hour=range(24))
ADS = split(META, Ad=["a", "b", "c"])
LINKS = ["https://a.example/1", "https://a.example/2"]
FINER = {
    "campaigns that another platform has too": META,
    "campaigns of its own": META.assign(Campaign=META["Campaign"] + " M"),
    "times": HOURS.assign(Day=HOURS["Day"] + pd.to_timedelta(HOURS["hour"], "h"))[["Day", "Cost"]],
    "a spreadsheet's times": HOURS.assign(Day=45663 + HOURS.index / 24)[["Day", "Cost"]],
    "each campaign's schedule": META.assign(
        Starts=np.tile(DAYS[:3], 140), Ends=np.tile(DAYS[[-9, -5, -1]], 140)
    ),
    "a column of hours": HOURS.rename(columns={"hour": "Hour of day"}),
    "spans of hours": split(BY_DAY, Time=["00:00 - 11:59", "12:00 - 23:59"]),
    "links": split(BY_DAY, Site=LINKS),
    "ids": split(BY_DAY, id=[2385001, 2385002]),
    "objectives": split(META, Objective=["Reach", "Sales"]),
    "budgets and ids beside the cost": META.assign(
        **{
            "Ad set budget": np.tile([300, 400, 500], 140),
            "Campaign ID": np.tile([71, 72, 73], 140),
        }
    ),
    "ads of one name": split(META, Ad=["a", "a", "b"]),
    "a total that names no campaign": with_total(META, 0, Day=DAYS[0]),
    "a total that looks like a day": with_total(BY_DAY, 0, Day=DAYS[0]),
    "a total in Finnish": with_total(META, len(META), Day="Yhteensä"),
    "a total among the rows": with_total(META, 99, Campaign="Account"),
    "each day's total": pd.concat([META, BY_DAY]),
    "each day's total, under any name": pd.concat([META, BY_DAY.assign(Campaign="Kaikki")]),
    "each campaign's total": pd.concat([META, summed(META, "Campaign")]),
    "totals at two levels": pd.concat(
        [ADS, META.assign(Ad="All"), BY_DAY.assign(Campaign="All", Ad="All")]
    ),
}


@pytest.mark.parametrize("form", FINER)
def test_a_platforms_rows_add_up_to_one_lever_and_its_totals_are_skipped(form):
    found = beside(FINER[form])
    assert found["levers"] == ["google", "meta"]
    assert_whole(found)


def test_a_total_that_is_not_the_sum_of_its_rows_is_refused():
    with pytest.raises(InputError, match=r"row 2, column 'Campaign'.*looks like a total"):
        beside(with_total(META, 0, Day=DAYS[0])[:-30])


def test_a_platform_whose_dates_cannot_be_read_is_not_left_out():
    with pytest.raises(InputError, match=r"meta\.csv: no column has dates"):
        beside(BY_DAY.assign(Day=BY_DAY["Day"].dt.strftime("day %j of %y")))


def test_a_short_weekly_report_with_starts_and_ends_is_no_media_plan():
    weeks = pd.DataFrame({"Reporting starts": DAYS[70::7], "Reporting ends": DAYS[76::7]})
    weeks["Cost"] = 900 + np.arange(10) ** 2 % 7 * 100
    assert_whole(beside(weeks), weeks)


def test_the_platforms_own_screens():
    google = GOOGLE.assign(
        **{
            "Campaign status": np.tile(["Enabled", "Paused"], 140),
            "Budget": np.tile([300, 450], 140),
            "Currency code": "USD",
            "Impr.": (GOOGLE["Cost"] * 70).round(),
            "Conv. value": (GOOGLE["Cost"] * 3 + GOOGLE.index % 90).round(2),
        }
    )
    google = pd.concat([google, pd.DataFrame([{"Day": "Total: Account", "Cost": 1}])])
    title = 'Campaign report\n"January 6, 2025 - May 25, 2025"\n'
    text = google.to_csv(index=False, sep="\t", na_rep=" --", float_format="{:,.2f}".format)
    Path("google.csv").write_text(title + text, encoding="utf-16")
    meta = META.assign(Delivery="active", Results=(META["Cost"] // 40).mask(META.index % 9 == 0))
    meta = with_total(meta, 0, Day=DAYS[0]).rename(columns={"Cost": "Amount spent (USD)"})
    assert_whole(read({"shop.csv": SHOP, "meta.csv": meta}, "google.csv"))


def orders(prices):
    rng = np.random.default_rng(4)
    day = np.repeat(DAYS, rng.integers(8, 14, len(DAYS)))
    rows = pd.DataFrame(
        {
            "Order ID": [f"#{1000 + i}" for i in range(len(day))],
            "Created at": day + pd.to_timedelta(rng.integers(0, 86_400, len(day)), "s"),
            "Payment": rng.choice(["card", "cash"], len(day)),
        }
    )
    lines = rows.loc[rows.index.repeat(rng.choice([1, 1, 1, 1, 1, 2, 3], len(rows)))]
    product = rng.integers(0, len(prices), len(lines))
    return lines.assign(Product=[f"p{i}" for i in product], Revenue=np.take(prices, product))


LINES = orders(np.arange(300.5, 900, 20))
BY_ORDER = LINES.groupby("Order ID")["Revenue"].transform("sum")
ORDERS = {
    "lines": LINES,
    "lines by day": LINES.assign(**{"Created at": LINES["Created at"].dt.normalize()}),
    "lines with no id": LINES[["Created at", "Revenue"]],
    "the order's total on each line": LINES.assign(Revenue=BY_ORDER),
    "the order's total on its first line": LINES.assign(
        Revenue=BY_ORDER.mask(LINES["Order ID"].duplicated())
    ),
}


@pytest.mark.parametrize("form", ORDERS)
def test_order_lines_add_up(form):
    assert_whole(beside(META, ORDERS[form]), sales=LINES["Revenue"])


def test_orders_at_one_price_are_no_repeated_figure():
    rows = orders([599.0]).drop_duplicates("Order ID")
    assert_whole(beside(META, rows), sales=rows["Revenue"])


def test_rows_that_were_pasted_twice_do_not_add_up():
    with pytest.raises(InputError, match=r"meta\.csv, row 422 is a duplicate"):
        beside(pd.concat([META, META[:200]]))


def test_files_that_overlap_are_refused_even_where_repeats_add_up():
    rows = panel()
    markets = {"also": ["later.csv"], "add_repeats": True}
    assert "is a duplicate" in refused(rows[:39], markets, {"later.csv": rows[36:]})[0]


@pytest.mark.parametrize(
    ("kept", "named"),
    [
        ("Day >= '2025-03-19'", "2025-01-06 to 2025-03-18"),
        ("Day < '2025-03-19'", "2025-03-19 to 2025-05-25"),
        ("Day < '2025-02-05' or Day > '2025-02-20'", "2025-02-05 to 2025-02-20"),
    ],
)
@pytest.mark.parametrize("rows", [META, BY_DAY])
def test_a_platform_may_begin_late_pause_or_stop(rows, kept, named):
    rows = rows.query(kept)
    found = beside(rows)
    assert_whole(found, rows)
    assert warned(found, f"meta.csv has no rows for {named}.")


def test_a_flight_that_has_just_ended_costs_no_week_of_history():
    rows = BY_DAY.query("Day < '2025-02-03' or '2025-04-07' <= Day < '2025-05-12'")
    assert_whole(beside(rows), rows)


def test_a_city_that_is_switched_off_for_a_test_spent_nothing():
    shop, meta = (
        rows.merge(pd.DataFrame({"City": ["Hull", "York"]}), how="cross") for rows in (SHOP, BY_DAY)
    )
    meta = meta.query("not (City == 'York' and '2025-03-03' <= Day < '2025-03-31')")
    found = read({"shop.csv": shop, "meta.csv": meta})
    assert list(found["totals"].values()) == pytest.approx(
        [shop["Net sales"].sum(), meta["Cost"].sum()]
    )
    assert warned(found, "in York (2025-03-03 to 2025-03-30)")


def test_spend_is_unknown_before_the_first_export_and_after_one_that_is_a_little_stale():
    earlier = SHOP.assign(Day=DAYS - pd.Timedelta(weeks=20))
    found = beside(META.query("Day < '2025-05-22'"), pd.concat([earlier, SHOP]))
    assert (found["first_week"], found["last_week"]) == ("2025-01-06", "2025-05-12")


@pytest.mark.parametrize("rows", [META, BY_DAY])
def test_a_platform_leaves_blanks_for_none(rows):
    rows = rows.assign(Cost=rows["Cost"].mask(rows.index % 11 == 3))
    found = beside(rows)
    assert_whole(found, rows)
    assert warned(found, "read as 0")


def test_a_campaigns_blank_result_is_none_but_a_spreadsheets_error_is_not():
    rows = META.assign(Revenue=(3 * META["Cost"] + META.index % 50).mask(META.index % 5 == 0))
    rows.loc[30:32, "Revenue"] = None  # a whole day
    assert read({"meta.csv": rows})["totals"]["Revenue"] == pytest.approx(rows["Revenue"].sum())
    save({"meta.csv": rows.assign(Revenue=rows["Revenue"].mask(rows.index == 7, "#REF!"))})
    with pytest.raises(InputError, match="row 9, column 'Revenue': '#REF!'"):
        check()


def test_each_platforms_impressions_are_its_own():
    files = {"google.csv": GOOGLE, "meta.csv": META}
    files = {name: rows.eval("Impressions = Cost * 90") for name, rows in files.items()}
    found = read({"shop.csv": SHOP, **files}, "--channel", "Campaign")
    assert set(found["exposure"]) == {"Brand", "Feed", "Generic", "Video"}
    assert not warned(found, "or the reverse")


def test_one_platforms_files_for_each_period_are_one_lever():
    files = {"meta 1.csv": META[:210], "meta 2.csv": META[210:]}
    assert_whole(read({"shop.csv": SHOP, "google.csv": GOOGLE, **files}))


ZONES = ["Europe/Berlin", "Europe/London", "America/New_York", "Asia/Kolkata", "Pacific/Auckland"]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("freq", ["MS", "7D"])
def test_a_midnight_that_is_printed_in_utc_keeps_its_day(zone, freq):
    rows = panel(freq=freq)
    in_utc = rows["week"].dt.tz_localize(zone).dt.tz_convert("UTC")
    assert checked(rows.assign(week=in_utc)) == checked(rows)


def test_each_city_may_have_its_own_midnight():
    rows = panel()
    zones = rows["city"].map({"Ayr": "Asia/Tokyo", "Bude": "Europe/Paris", "Cork": "America/Lima"})
    in_utc = [day.tz_localize(zone).tz_convert("UTC") for day, zone in zip(rows["week"], zones)]
    assert checked(rows.assign(week=in_utc)) == checked(rows)


def test_a_blank_date_does_not_hide_the_others_midnights():
    result = {"lever": "radio", "spend": 900, "lift": 2000, "std_error": 500}
    dates = {"start": ["2024-03-03T15:00:00Z", None], "end": ["2024-03-23T15:00:00Z", None]}
    files = {"t.csv": pd.DataFrame(result | dates)}
    tests = checked(panel(), files=files, readouts={"path": "t.csv"})["tests"]
    assert {test["start"] for test in tests} == {"2024-03-04", None}


def test_a_midnight_that_lost_its_zone_is_known_by_summer_time():
    rows = panel()
    bare = rows["week"].dt.tz_localize("Europe/Berlin").dt.tz_convert(None)
    assert checked(rows.assign(week=bare)) == checked(rows)


@pytest.mark.parametrize("time", ["T12:00:00Z", " 23:59:59", "T18:00:00+01:00", " 9:30 AM"])
def test_another_time_of_day_is_that_days(time):
    rows = panel()
    found = checked(rows.assign(week=rows["week"].dt.strftime("%Y-%m-%d") + time))
    assert found["first_week"] == "2024-01-01"


def test_an_evening_with_no_zone_is_warned_of_until_the_setting_settles_it():
    rows = panel()
    rows["week"] -= pd.Timedelta(hours=9)
    assert warned(checked(rows), "may be the next one's midnight")
    assert checked(rows, {"time_zone": "Asia/Tokyo"}) == checked(panel())


def test_hours_in_utc_are_summed_into_the_owners_days():
    rows = panel(140, ["x"], freq="D").drop(columns="city")
    hours = pd.concat(rows.assign(week=rows["week"] + pd.Timedelta(hours=h)) for h in (0, 23))
    hours[["sales", *LEVERS]] *= np.repeat([0.25, 0.75], 140)[:, None]
    hours["week"] = hours["week"].dt.tz_localize("America/Denver").dt.tz_convert("UTC")
    assert checked(hours, {"time_zone": "America/Denver"}) == checked(rows)


PLANS = {
    "flights": {"Channel": "radio", "Start date": "2024-03-04", "End date": "2024-03-24"},
    "flights by city": {
        "Channel": "radio",
        "Market": "Ayr",
        "From": "2024-03-04",
        "To": "2024-03-24",
    },
    "weeks": {"week": pd.date_range("2024-03-04", periods=30, freq="7D"), "lever": "radio"},
    "months": {"Month": pd.date_range("2024-01-01", periods=12, freq="MS"), "Channel": "radio"},
}


@pytest.mark.parametrize("plan", PLANS)
def test_a_media_plan_is_neither_tests_nor_history(plan):
    rows = pd.DataFrame(PLANS[plan] | {"Budget": 5000}, None if "flights" not in plan else [0])
    save({"m.csv": panel(), "2024.csv": rows})
    assert "2024.csv is a media plan" in invoke("init", "m.csv", "2024.csv")
    found = check()
    assert (found["tests"], found["totals"]) == ([], totals(panel()))


def test_flights_are_a_media_plan_whatever_else_they_have():
    starts = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(20) * 14, "D")
    rows = pd.DataFrame(
        {"Medium": LEVERS * 10, "Flight start": starts, "Net cost": 900, "GRPs": 80}
    )
    save({"m.csv": panel(), "q.csv": rows.assign(**{"Flight end": starts + pd.Timedelta(days=9)})})
    assert "q.csv is a media plan" in invoke("init", "m.csv", "q.csv")


def test_a_test_that_is_still_to_be_read_is_no_media_plan():
    test = {"lever": "radio", "city": "Ayr", "start": "2024-06-03", "end": "2024-06-30"}
    assert len(read({"m.csv": panel(), "geo.csv": pd.DataFrame([test])})["tests_waiting"]) == 1


def test_a_media_plan_that_is_named_as_readouts_is_refused():
    files = {"2024.csv": pd.DataFrame([PLANS["flights"] | {"Budget": 5000}])}
    assert "as a media plan has" in refused(panel(), files=files, readouts={"path": "2024.csv"})[0]


def test_discounts_below_zero_are_no_lever():
    shop = SHOP.assign(Discounts=-np.random.default_rng(0).integers(0, 900, 140))
    found = beside(META, shop)
    assert_whole(found)
    assert found["context"] == {}


def test_the_same_money_in_two_columns_counts_once():
    rows = panel().eval("radio_cell_2 = radio")
    assert warned(checked(rows, {"levers": [*LEVERS, "radio_cell_2"]}), "has the figures of radio")
    Path("leverwise.yaml").unlink()
    assert read({"m.csv": rows})["totals"] == totals(rows)


def test_a_commission_is_asked_about():
    with pytest.raises(InputError, match=r"markets.levers is still open.*affiliate_spend"):
        read({"m.csv": panel().eval("affiliate_spend = 0.03 * sales")})


def test_no_name_decides_whether_the_outcome_is_converted():
    rows = panel().rename(columns={"sales": "gross_bookings"})
    with pytest.raises(InputError, match="several currencies"):
        read({"m.csv": rows.assign(currency=["GBP", "SEK", "EUR"] * 24)}, "--unchecked")
    config = yaml.safe_load(Path("leverwise.yaml").read_text())
    assert not config["budget"]
    rates = {"rates": {"GBP": 1, "SEK": 0.1, "EUR": 0.9}}
    assert "Should it convert 'gross_bookings'" in refused(None, config["markets"] | rates)[0]


def test_a_currency_in_a_header_is_converted_too():
    rows = panel()
    markets = {
        "join": [{"path": "s.csv", "columns": {"search": "Amount spent (USD)"}}],
        "rates": {"EUR": 1, "USD": 0.5},
        "outcome_is_money": True,
    }
    dollars = rows[["week", "city"]].assign(**{"Amount spent (USD)": 2 * rows["search"]})
    assert checked(rows.drop(columns="search"), markets, {"s.csv": dollars}) == checked(rows)


def test_an_outcome_may_be_local_where_spend_is_converted_already():
    rows = panel().rename(columns={lever: f"{lever}_usd" for lever in LEVERS})
    markets = {"levers": ["radio_usd", "search_usd"]}
    local = rows.assign(
        code=["USD", "SEK", "USD"] * 24, sales=rows["sales"] * np.tile([1, 8, 1], 24)
    )
    assert warned(checked(local, markets), "several currencies")
    rates = {"currency": "code", "rates": {"USD": 1, "SEK": 1 / 8}, "outcome_is_money": True}
    assert checked(local, markets | rates) == checked(rows, markets)


def test_a_cost_below_zero_is_asked_about():
    with pytest.raises(InputError, match=r"markets.levers is still open.*tv_cost"):
        read({"m.csv": panel().assign(tv_cost=-np.random.default_rng(0).integers(9, 900, 72))})


def test_a_platforms_cost_below_zero_is_asked_about():
    with pytest.raises(InputError, match="levers is still open"):
        beside(META.eval("Cost = -Cost"))


def test_a_dash_in_a_flag_is_no():
    rows = panel().assign(fair=[1, " - ", " - ", " - "] * 18)
    assert checked(rows, {"context": ["fair"]})["context"] == {"fair": {"mean": 0.25}}


@pytest.mark.parametrize("title", ["", "Report, all cities\n3 March, 2025\n\n"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_the_separator_is_found_beside_commas_in_figures_and_bars_in_names(separator, title):
    rows = panel(cities=["UK|North|A|1|x", "UK|South|B|2|y"])
    rows[["sales", *LEVERS]] *= 10_000
    text = rows.to_csv(index=False, sep=separator, float_format="{:,.0f}".format)
    Path("markets.csv").write_text(title + text)
    assert checked()["totals"] == totals(rows)


def test_a_setting_overrules_the_separator():
    panel().to_csv("markets.csv", index=False, sep="~")
    assert checked(markets={"separator": "~"})["totals"] == totals(panel())
    assert "one sign" in refused(markets={"separator": "comma"})[0]


def test_a_campaigns_own_dates_and_worded_levels_make_no_test_or_media_plan():
    meta = META.assign(
        **{"Delivery level": "ad", "Starts": "2024-11-02", "Ends": "Ongoing"},
        **{"Result type": np.where(META.index % 4, "Purchase", ""), "Reporting ends": META["Day"]},
    )
    ends = np.tile(["6/26/2025", "12/31/2025"], 140)
    google = GOOGLE.rename(columns={"Day": "Start Date (in UTC)"}).assign(
        **{"Campaign End Date": ends, "Last Year Spend": export(seed=7)["Cost"]}
    )
    found = read({"shop.csv": SHOP, "google.csv": google, "meta.csv": meta})
    assert_whole(found)
    assert (found["context"], found["tests"]) == ({}, [])


def payments():
    rows = orders([490.0, 990.0, 2490.0]).drop_duplicates("Order ID").reset_index(drop=True)
    rng = np.random.default_rng(5)
    currency = rng.choice(["usd", "eur"], len(rows))
    return pd.DataFrame(
        {
            "id": "ch_" + rows["Order ID"].str[1:],
            "Created date (UTC)": rows["Created at"],
            "Refunded date (UTC)": (rows["Created at"] + pd.Timedelta(days=9))[::3],
            "Amount": rows["Revenue"],
            "Currency": currency,
            "Converted Amount": rows["Revenue"] * np.where(currency == "eur", 1.25, 1),
            "Converted Currency": "usd",
            "Fee": 0.03 * rows["Revenue"],
            "Status": rng.choice(["Paid", "Paid", "Paid", "Failed"], len(rows)),
            "Card Country": rng.choice(["US", "DE", "GB"], len(rows)),
        }
    )


def test_payments_are_results_alone_and_those_that_failed_are_none():
    rows = payments()
    files = {"stripe.csv": rows, "google.csv": GOOGLE, "meta.csv": META}
    found = read(files, "--outcome", "Converted Amount")
    assert_whole(found, sales=rows.query("Status == 'Paid'")["Converted Amount"])
    assert found["context"] == {}


def test_an_open_outcome_leaves_its_currency_open():
    with pytest.raises(InputError, match=r"(?s)currency is still open.*outcome is still open"):
        beside(META, payments())


def test_a_header_may_say_that_its_times_are_in_utc():
    rows = panel(140, ["x"], freq="D").drop(columns="city")
    hours = pd.concat(rows.assign(week=rows["week"] + pd.Timedelta(hours=h)) for h in (0, 23))
    hours[["sales", *LEVERS]] *= np.repeat([0.25, 0.75], 140)[:, None]
    hours["At (UTC)"] = hours.pop("week").dt.tz_localize("America/Denver").dt.tz_convert(None)
    assert checked(hours, {"week": "At (UTC)", "time_zone": "America/Denver"}) == checked(rows)


def test_micros_beside_money_are_money():
    micros = META.assign(Cost=1e6 * META["Cost"]).rename(columns={"Cost": "metrics.cost_micros"})
    assert_whole(beside(micros))


def test_a_file_that_was_downloaded_twice_counts_once():
    found = read({"shop.csv": SHOP, "google.csv": GOOGLE, "meta.csv": META, "meta (1).csv": META})
    assert_whole(found)


def test_a_media_plan_may_have_a_column_for_each_month():
    plan = 'Acme\'s plan\n\nChannel,Jul-24,Aug-24,Total\nRadio,"$5,000",,"$5,000"\n'
    Path("plan.csv").write_text(plan + "Search,1000,800,1800\nTotal,6000,800,6800\n")
    budget = {"reference": "plan.csv", "start": "2024-07-01", "end": "2024-09-01"}
    assert checked(panel(), budget=budget)["total"] == pytest.approx(6800)


def test_a_currencys_own_sign_is_no_second_currency():
    rows = panel()
    signed = rows.assign(Currency="CAD", radio="CA$" + rows["radio"].astype(str))
    assert checked(signed, {"currency": "Currency"})["totals"] == totals(rows)


def test_an_orders_return_may_have_a_later_date_and_its_buyers_region_is_no_city():
    sold = ORDERS["lines by day"].reset_index(drop=True)
    sold["Region"] = np.take(["Ohio", "Utah"], sold["Order ID"].factorize()[0] % 2)
    returned = sold[:-200:9].eval("Revenue = -Revenue")
    returned["Created at"] += pd.Timedelta(days=6)
    rows = pd.concat([sold, returned])
    assert_whole(beside(META, rows), sales=rows["Revenue"])
