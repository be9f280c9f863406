"""`init` on tables under other people's names. Each is judged by what `check` then reads."""

import os
import pty
import subprocess

import numpy as np
import pandas as pd
import pytest

from leverwise.config import load_config
from leverwise.errors import InputError
from tests.support.tables import LEVERS, by_channel, check, panel, save, totals
from tests.support.worlds import BIN, invoke

pytestmark = pytest.mark.usefixtures("folder")
ROWS = panel(40)
NOISE = np.random.default_rng(1).lognormal(0, 0.05, (4, len(ROWS)))
ISO = ROWS["week"].dt.isocalendar()


def named(rows, *names):
    return rows.set_axis([*names, *rows.columns[len(names) :]], axis=1)


def init(files, *flags):
    save(files)
    return " ".join(invoke("init", *files, *flags).split())


def spent(rows=ROWS):
    return rows.rename(columns={lever: f"{lever}_spend" for lever in LEVERS})


def summed(rows, key, **name):
    return pd.concat(
        [rows, rows.groupby(key, as_index=False).sum(numeric_only=True).assign(**name)]
    )


HOLDINGS = {
    "German": {"m.csv": named(ROWS, "Woche", "Filiale", "Funkkosten", "Suche Kosten", "Umsatz")},
    "bare media": {"m.csv": named(ROWS, "when", "outlet", "Radio", "Search", "policies")},
    "numbered stores": {
        "m.csv": spent()
        .assign(city=np.tile([7, 12, 40], 40), n=range(120))
        .rename(columns={"city": "k"})
    },
    "year and week": {"m.csv": spent().assign(week=ISO["week"], Year=ISO["year"])},
    "Robyn's suffixes": {
        "m.csv": named(ROWS, "week", "city", "a_S", "b_S").assign(
            a_I=(90 * ROWS["radio"] * NOISE[0]).round(), c_P=(9000 * NOISE[2]).round()
        )
    },
    "sums, prices, plans and costs of goods": {
        "m.csv": spent().assign(
            working_spend=ROWS["radio"] + ROWS["search"],
            cost_per_click=NOISE[0],
            radio_budget=ROWS["radio"].round(-2),
            product_cost=0.4 * ROWS["sales"],
        )
    },
    "a roll-up": {"m.csv": summed(spent(), "week", city="Isles")},
    "long": {"m.csv": named(by_channel(ROWS), "Period", "Territory", "Bookings", "Line", "Amount")},
    "long, with a total": {
        "m.csv": summed(by_channel(ROWS), ["week", "city", "sales"], channel="Both")
    },
    "long, by device": {
        "m.csv": pd.concat(
            by_channel(ROWS).assign(device=device, spend=lambda rows, s=share: s * rows["spend"])
            for device, share in (("phone", 0.75), ("session", 0.25))
        )
    },
    "long, with a subtotal of devices": {
        "m.csv": pd.concat(
            by_channel(ROWS).assign(device=device, spend=lambda rows, s=share: s * rows["spend"])
            for device, share in (("phone", 0.75), ("session", 0.25), ("All devices", 1))
        )
    },
    "a summary row with no label": {
        "m.csv": pd.concat([spent().sum(numeric_only=True).to_frame().T, spent()])[[*spent()]]
    },
    "a forecast among the rows": {
        "m.csv": pd.concat([spent().assign(v="Actual"), spent(panel(40, seed=1)).assign(v="Plan")])
    },
    "converted already": {
        "m.csv": named(ROWS, "week", "city", "radio_cost_usd", "search_cost_usd").assign(
            currency=["GBP", "SEK", "EUR"] * 40
        )
    },
    "an export, with its totals": {
        "m.csv": pd.concat(
            [
                named(by_channel(ROWS), "Week", "Region", "Weekly Sales", "Ad platform", "Cost"),
                pd.DataFrame({"Week": ["Total : compte", "Total - all campaigns"], "Cost": 1}),
            ]
        )
    },
    "costs that dwarf their spots": {
        "m.csv": named(ROWS, "week", "city", "cost_radio", "cost_search").assign(
            runs_radio=(ROWS["radio"] / 30).round()
        )
    },
    "a file for each year": {"a.csv": spent()[:60], "b.csv": spent()[60:]},
    "a file for each platform": {
        "radio.csv": named(ROWS[["week", "city", "radio"]], "Date", "Region", "Cost"),
        "search.csv": named(ROWS[["week", "city", "search"]], "Date", "Region", "Cost"),
        "shop.csv": named(ROWS[["week", "city", "sales"]], "ordered", "ship_to", "net_sales"),
    },
}


@pytest.mark.parametrize("holding", HOLDINGS)
def test_the_same_history_is_found_in_each_holding(holding):
    init(HOLDINGS[holding])
    found = check()
    assert (found["cities"], found["weeks"], found["context"]) == (3, 40, {})
    assert sorted(found["totals"].values()) == sorted(totals(ROWS).values())


def test_a_column_of_events_is_no_city():
    rows = spent(panel(40, ["x"])).drop(columns="city")
    said = init({"m.csv": rows.assign(events=["na"] * 30 + ["fair", "gala"] * 5)})
    assert "history of one market" in said
    assert (check()["cities"], list(check()["context"])) == (1, ["events"])


def test_results_are_never_context_and_each_column_has_its_reason():
    rows = spent().assign(
        clicks=(ROWS["search"] * NOISE[0]).round(),
        footfall=(100 * NOISE[1]).round(),
        till=1.2 * ROWS["sales"],
        t=np.repeat(range(40), 3),
        rain=NOISE[2],
        discount=np.tile([0, 5, 10, 20], 30),
    )
    said = init({"m.csv": rows})
    assert set(check()["context"]) == {"rain", "discount"}
    assert "clicks, footfall (spend moves it)" in said
    assert "till (it moves with the outcome or spend)" in said
    assert "t (a counter" in said


def test_a_value_a_national_buy_and_a_partial_week_get_their_keys():
    rows = spent().rename(columns={"sales": "orders"}).assign(margin_per_order=NOISE[0])
    rows["radio_spend"] = rows.groupby("week")["radio_spend"].transform("sum")
    rows.loc[117:, ["orders", "radio_spend", "search_spend"]] *= 0.3
    init({"m.csv": rows})
    found = check()
    assert (found["value"], found["national"], found["weeks"]) == (
        "margin_per_order",
        ["radio_spend"],
        39,
    )


DOUBTS = {
    "outcome": (spent().assign(orders=(ROWS["sales"] / 50).round()), "sales, orders", "orders"),
    "levers": (named(ROWS, "week", "city", "x1", "x2"), "x1, x2", "x1,x2"),
    "city": (
        pd.concat([spent().assign(state="A"), spent(panel(40, seed=1)).assign(state="B")]),
        "city, state",
        "state",
    ),
}


@pytest.mark.parametrize("key", DOUBTS)
def test_a_doubt_stays_open_until_a_flag_settles_it(key, folder):
    rows, options, answer = DOUBTS[key]
    init({"m.csv": rows})
    with pytest.raises(InputError, match=f"markets.{key} is still open.* of: {options}"):
        check()
    (folder / "leverwise.yaml").unlink()
    init({"m.csv": rows}, f"--{key}", answer)
    assert np.ravel(getattr(load_config("leverwise.yaml").markets, key)).tolist() == answer.split(
        ","
    )
    assert check()["weeks"] == 40


def test_a_flag_that_names_no_column():
    with pytest.raises(InputError, match=r"--outcome names 'sale'.*Did you mean 'sales'"):
        init({"m.csv": spent()}, "--outcome", "sale")


def test_on_a_terminal_it_asks():
    save({"m.csv": DOUBTS["outcome"][0]})
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"7\n2\ny\n")
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    subprocess.run([BIN / "leverwise", "init", "m.csv"], check=True, timeout=120, **streams)
    os.close(terminal)
    os.close(keyboard)
    config = load_config("leverwise.yaml")
    assert (config.markets.outcome, config.gate.allow_observational) == ("orders", True)


def test_tests_units_and_limits_are_noticed_among_a_workbooks_sheets():
    units = {
        "week": "2024-03-04",
        "city": "Ayr",
        "channel": "radio",
        "variant": ["control", "gift"] * 20,
    }
    sheets = {
        "About": pd.DataFrame({"Notes": ["Draft", "Ask finance"]}),
        "Media": by_channel(ROWS).drop(columns="sales"),
        "Sales": ROWS.drop(columns=LEVERS),
        "Caps": pd.DataFrame({"Market": ["Ayr"], "Channel": "radio", "Max": 10**6}),
        "Lift": pd.DataFrame({"Channel": ["search"], "Spend": 100, "Lift": 400, "SE": 50}),
        "Users": pd.DataFrame(units).assign(cost=[0, 2] * 20, sales=[9, 15, 11, 17] * 10),
    }
    with pd.ExcelWriter("book.xlsx") as book:
        for title, rows in sheets.items():
            rows.to_excel(book, sheet_name=title, index=False)
    assert "(sheet 'About') is left out" in invoke("init", "book.xlsx")
    found = check()
    assert found["totals"] == totals(ROWS)
    assert [test["iob"] for test in found["tests"]] == pytest.approx([3, 4])
    assert found["feasible_range"][1] > 10**6


def test_sixty_levers_are_read_and_more_are_refused(folder):
    spends = np.random.default_rng(0).integers(50, 150, (120, 61))
    rows = ROWS.drop(columns=LEVERS).join(pd.DataFrame(spends).add_prefix("spend_"))
    with pytest.raises(InputError, match="There are 61 levers"):
        init({"m.csv": rows})
    init({"m.csv": rows.drop(columns="spend_60")})
    totals = check()["totals"]
    assert [totals[f"spend_{i}"] for i in range(60)] == spends[:, :60].sum(axis=0).tolist()


BESIDE = {
    "derived spend": {"radio_spend_adstock": ROWS["radio"] * NOISE[0]},
    "prices": {"click_cost": NOISE[0], "return_on_ad_spend": 9 * NOISE[1], "cac": NOISE[2]},
    "overheads": {"staff_cost": 900 * NOISE[0], "cost_of_sales": 9000 * NOISE[1]},
    "plans": {"radio_planned_spend": 900 * NOISE[0], "sales_target": 9000 * NOISE[1]},
    "a count that spend moves": {"zz": (ROWS["search"] * NOISE[0] ** 5).round()},
}


@pytest.mark.parametrize("extra", BESIDE)
def test_what_only_sounds_like_a_budget_is_neither_lever_nor_context(extra):
    init({"m.csv": spent().assign(**BESIDE[extra])})
    found = check()
    assert (found["levers"], found["context"]) == (["radio_spend", "search_spend"], {})


@pytest.mark.parametrize(
    "name", ["google_cpc_spend", "pay_per_click_spend", "tvspend", "TTD spend"]
)
def test_a_lever_with_a_misleading_name(name):
    init({"m.csv": spent().rename(columns={"radio_spend": name})})
    assert name in check()["levers"]


@pytest.mark.parametrize(
    "extra",
    [
        {"radio_spend_usd": 1.1 * ROWS["radio"]},
        {"spend_so_far": ROWS["radio"].groupby(ROWS["city"]).cumsum()},
        {"agency_fee": 0.1 * (ROWS["radio"] + ROWS["search"])},
        {"free_delivery_spend": 900 * NOISE[0]},
        {"app_spend": np.repeat(4000 * 1.02 ** np.arange(40), 3)},
        {"zz": 2000 * (ISO["week"] % 8 < 3)},
    ],
)
def test_what_may_be_a_lever_is_asked_about(extra):
    init({"m.csv": spent().assign(**extra)})
    with pytest.raises(InputError, match=f"markets.levers is still open.*{min(extra)}"):
        check()


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (named(ROWS, "week", "city", "spend", "spend").assign(tv_spend=1), "2 columns named"),
        (spent().assign(tv_spend=[f"{i}.5k" for i in range(120)]), "is not a number"),
        (spent().melt(["week", "city"]), "a row for each measure"),
        (spent()[::3].astype(str).set_index("week").T.reset_index(), "a column for each date"),
    ],
)
def test_a_layout_that_cannot_be_read_is_named(rows, said):
    with pytest.raises(InputError, match=said):
        init({"m.csv": rows})


@pytest.mark.parametrize("long", [False, True])
def test_a_lever_is_paired_with_what_its_money_bought(long):
    rows = panel().rename(columns={"radio": "radio_spend", "search": "search_spend"})
    price = np.random.default_rng(0).lognormal(0, 0.05, len(rows))
    rows["search_impressions"] = (200 * rows["search_spend"] / price).round()
    rows["search_clicks"] = (rows["search_impressions"] / 50).round()
    rows["radio_impressions"] = rows["search_impressions"][::-1].to_numpy()  # not of its spend
    wanted = {"search_spend": "search_impressions"}
    if long:
        rows = rows.rename(columns=lambda name: "_".join(name.split("_")[::-1]))
        rows = pd.wide_to_long(
            rows, ["spend", "impressions"], ["week", "city"], "channel", "_", ".+"
        )
        rows, wanted = rows.drop(columns="clicks_search").reset_index(), {"search": "impressions"}
    rows.to_csv("markets.csv", index=False)
    invoke("init", "markets.csv")
    assert check()["exposure"] == wanted


def test_money_under_an_unknown_convention_is_asked_about_and_its_twins_are_no_context(folder):
    rows = named(ROWS, "week", "city", "spd_aa", "spd_bb")
    rows = rows.assign(vol_aa=90 * ROWS["radio"] * NOISE[0], vol_bb=70 * ROWS["search"] * NOISE[1])
    init({"m.csv": rows})
    with pytest.raises(InputError, match=r"markets.levers is still open.*spd_aa, spd_bb"):
        check()
    (folder / "leverwise.yaml").unlink()
    init({"m.csv": rows}, "--levers", "spd_aa,spd_bb")
    assert check()["context"] == {}


def test_money_is_known_by_a_prefix_whose_columns_each_buy_far_more():
    spends = {"aa": ROWS["radio"], "bb": ROWS["search"], "cc": 900 * NOISE[3] ** 5}
    rows = ROWS.drop(columns=LEVERS).assign(vol_dd=9000 * NOISE[0] ** 3)
    for (name, spend), noise in zip(spends.items(), NOISE):
        rows = rows.assign(**{f"spd_{name}": spend, f"vol_{name}": 90 * spend * noise})
    init({"m.csv": rows})
    assert (check()["levers"], check()["context"]) == (["spd_aa", "spd_bb", "spd_cc"], {})


def test_a_large_budget_is_not_taken_for_a_small_ones_impressions():
    rows = named(ROWS, "week", "city", "Local video", "Online video")
    rows["Online video"] = (25 * rows["Local video"] * NOISE[0]).round()
    init({"m.csv": rows})
    found = check()
    assert (found["levers"], found["exposure"]) == (["Local video", "Online video"], {})


@pytest.mark.parametrize("beside_spend", [False, True])
def test_a_patchy_amount_is_asked_about_and_so_are_its_blanks(beside_spend, folder):
    rows = (spent() if beside_spend else ROWS.drop(columns=LEVERS)).assign(zz=900 * NOISE[0])
    rows.loc[rows.index % 7 == 3, "zz"] = None
    rows.loc[50, "zz"] = -20  # a refund
    init({"m.csv": rows})
    with pytest.raises(InputError, match=r"markets.levers is still open.*zz"):
        check()
    (folder / "leverwise.yaml").unlink()
    with pytest.raises(InputError, match=r"column 'zz': the blank cell.*blank_spend_is_zero"):
        init({"m.csv": rows}, "--levers", "zz")
    init({"m.csv": rows}, "--levers", "zz", "--blank-spend-is-zero")
    assert check()["totals"]["zz"] == pytest.approx(rows["zz"].sum())


def test_a_second_measure_is_no_context_even_where_daily_noise_hides_it():
    rng = np.random.default_rng(0)
    rows = spent(panel(280, ["x"], freq="D"))
    weekly = np.repeat(rng.normal(0, 3000, 40), 7)
    rows["sales"] += weekly + rng.normal(0, 3000, 280)
    rows["asked"] = (30_000 + weekly + rng.normal(0, 2000, 280)) / 100
    assert rows["sales"].diff().corr(rows["asked"].diff()) < 0.4
    init({"m.csv": rows})
    assert check()["context"] == {}


def test_context_that_two_files_have_is_taken_once_and_may_start_late():
    rows = spent().assign(rain=np.where(ROWS.index < 30, np.nan, NOISE[0]))
    spend = rows.drop(columns="sales").rename(columns=str.title)
    init({"sales.csv": rows[["week", "city", "sales", "rain"]], "spend.csv": spend})
    assert list(check()["context"]) == ["rain"]


def test_spend_by_month_is_joined_to_outcomes_by_week():
    months = spent(panel(10, freq="MS"))[["week", "city", "radio_spend"]]
    init({"m.csv": spent().drop(columns="radio_spend"), "radio.csv": months})
    found = check()
    assert (found["weeks"], found["levers"]) == (40, ["radio_spend", "search_spend"])


def test_what_check_would_refuse_is_written_only_on_request(folder):
    year = {"m.csv": spent(panel(12, ["x"], freq="MS")).rename(columns={"sales": "policies"})}
    with pytest.raises(InputError, match="12 months: too short a history"):
        init(year)
    assert not (folder / "leverwise.yaml").exists()
    init(year, "--unchecked")
    assert load_config("leverwise.yaml").markets.outcome == "policies"


def test_a_small_budget_that_is_named_for_a_result_is_no_price():
    init({"m.csv": spent().assign(lead_gen_spend=20 * NOISE[0])})
    assert "lead_gen_spend" in check()["levers"]


GROWING = spent().assign(
    new_customers=(ROWS["search"] * NOISE[0] / 20).round(),
    brand_awareness_pct=40 * NOISE[1],
    marketplace_sales=(9000 * NOISE[2]).round(),
    gross_sales=1.2 * ROWS["sales"] * NOISE[3],
)


def test_steps_and_further_outcomes_are_asked_about_and_nothing_waits_for_them(folder):
    said = init({"m.csv": GROWING}, "--outcome", "sales")
    for text in (said, (folder / "leverwise.yaml").read_text()):
        assert "Perhaps [new_customers, brand_awareness_pct]. Set `through`" in text
        assert "Perhaps [marketplace_sales]. Set `outcome:" in text
    assert (check()["levers"], check()["context"]) == (["radio_spend", "search_spend"], {})


def test_flags_settle_them_in_any_table():
    survey = GROWING[["week", "city", "brand_awareness_pct"]]
    files = {"m.csv": GROWING.drop(columns=["brand_awareness_pct", "gross_sales"]), "s.csv": survey}
    flags = (
        "--through",
        "new_customers,brand_awareness_pct",
        "--other-outcomes",
        "marketplace_sales",
    )
    assert "Perhaps" not in init(files, *flags, "--country", "GB")
    markets = load_config("leverwise.yaml").markets
    assert markets.outcome == {"sales": 1, "marketplace_sales": 1}
    assert (markets.through, markets.country) == (["new_customers", "brand_awareness_pct"], "GB")
    assert check()["weeks"] == 40


def test_several_outcomes_may_stand_beside_a_table_of_tests():
    test = {"lever": "radio_spend", "start": GROWING["week"][30], "end": GROWING["week"][45]}
    tests = pd.DataFrame([test | {"spend": 100, "lift": 150, "std_error": 30}])
    files = {"m.csv": GROWING.drop(columns="gross_sales"), "tests.csv": tests}
    init(files, "--outcome", "sales", "--other-outcomes", "marketplace_sales")
    config = load_config("leverwise.yaml")
    assert [*config.markets.outcome] == ["sales", "marketplace_sales"]
    assert config.readouts.path.endswith("tests.csv")


def test_on_a_terminal_it_asks_about_them():
    save({"m.csv": GROWING.assign(country="IE")})
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"1\n\n\ny\n")
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    line = [BIN / "leverwise", "init", "m.csv", "--outcome", "sales"]
    subprocess.run(line, check=True, timeout=120, **streams)
    os.close(terminal)
    os.close(keyboard)
    markets = load_config("leverwise.yaml").markets
    assert (markets.through, markets.outcome, markets.country) == (["new_customers"], "sales", "IE")


@pytest.mark.parametrize(
    ("rows", "country"),
    [
        (spent().assign(Country=["GB", "IE", "GB"] * 40), "Country"),
        (spent().drop(columns="city").assign(country_code=["GB", "IE", "FR"] * 40), "country_code"),
        (spent().assign(Country=["Britain", "Ireland", "Britain"] * 40), None),
        (spent().assign(state=["CA", "DE", "CA"] * 40), None),
        (spent().assign(week=np.repeat(range(1, 41), 3), country="GB"), None),
    ],
)
def test_a_column_of_countries_codes_brings_their_holidays(rows, country):
    init({"m.csv": rows})
    assert load_config("leverwise.yaml").markets.country == country
    assert check()["cities"] == 3
