"""Tables that parse and mislead, and faults that once passed without a word."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import leverwise
from leverwise.config import load_config
from leverwise.errors import InputError
from leverwise.inputs.reading import read_inputs, with_budget
from leverwise.tables.table import Findings
from tests.support.tables import LEVERS, check, checked, panel, refused, totals, warned
from tests.support.worlds import invoke

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_table_raises_no_doubt(seed):
    rows = panel(seed=seed).assign(rain=np.random.default_rng(seed).random(72))
    rows["radio"] *= np.random.default_rng(seed).choice([0, 0.02, 1, 1], 72)  # in bursts
    usual, untested = checked(rows, {"context": ["rain"], "max_jump": 99})["warnings"]
    assert "usual for the time of year" in usual
    assert "no experiments" in untested


@pytest.mark.parametrize("parts", [["Ayr", "Bude"], ["Ayr", "Bude", "Cork"]])
def test_a_roll_up_among_the_cities(parts):
    rows = panel()
    whole = rows[rows["city"].isin(parts)].groupby("week", as_index=False).sum()
    doubled = pd.concat([rows, whole.assign(city="West")])
    assert warned(checked(doubled), f"'West' looks like a roll-up of {', '.join(parts)},")
    assert checked(doubled, {"exclude": ["West"]}) == checked(rows)


def test_an_excluded_city_that_is_named_elsewhere_is_not_called_unknown():
    test = {"week": "2024-03-04", "city": "cork", "lever": "radio", "iob": 2, "std_error": 0.5}
    limit = {"city": "Cork", "lever": "radio", "floor": 0}
    problems = refused(
        panel(),
        {"exclude": ["Cork"]},
        {"tests.csv": pd.DataFrame([test]), "limits.csv": pd.DataFrame([limit])},
        readouts={"path": "tests.csv"},
        budget={"limits": "limits.csv", "frozen": [{"cities": ["Cork"]}]},
    )
    assert ["is listed in `markets.exclude`" in problem for problem in problems] == [True] * 2

    # A run that has its tables cached reads only the budget again.
    later = load_config("leverwise.yaml")
    checked(panel(), {"exclude": ["Cork"]})
    with pytest.raises(InputError, match="listed in `markets"):
        with_budget(read_inputs(load_config("leverwise.yaml"), Findings()), later)


def test_a_roll_up_that_holds_a_little_more_than_its_cities():
    whole = panel().groupby("week")[["sales", *LEVERS]].sum().mul(1.05).reset_index()
    doubled = pd.concat([panel(), whole.assign(city="Isles")])
    assert warned(checked(doubled), "'Isles' looks like a roll-up")
    checked(doubled, {"exclude": ["Isles"]})
    assert "'Isles' are left out" in read_inputs(load_config("leverwise.yaml"), Findings()).notes[0]


@pytest.mark.parametrize(
    ("at", "columns", "factor", "said"),
    [
        (range(69, 72), LEVERS, 0.2, "Spend in the week of 2024-06-10 is"),
        ([70], ["sales", *LEVERS], 0.2, "far below any before in Bude"),
        (range(3), ["sales", *LEVERS], 0.3, "The first week, 2024-01-01"),
        (range(63, 72), ["sales", *LEVERS], 0, "From 2024-05-27 on, every outcome is 0"),
        ([30, 31, 32, 69, 70, 71], ["sales", *LEVERS], 0.3, "2024-06-10, seems only partly in"),
    ],
)
def test_other_ways_to_be_partly_in(at, columns, factor, said):
    rows = panel()
    rows.loc[at, columns] *= factor
    assert warned(checked(rows), said)


def test_a_city_that_was_renamed():
    rows = panel()
    rows.loc[40::3, "city"] = "Budehaven"
    assert warned(checked(rows), "begins: 'Bude' and 'Budehaven'")
    rows.loc[0, "city"] = "<b>Ayr</b>"
    assert warned(checked(rows), "only one row of '<b>Ayr</b>'")


@pytest.mark.parametrize(
    ("levers", "more", "said"),
    [
        (["radio_sek", "search_usd"], {}, "several currencies (SEK, USD"),
        (LEVERS, {"Währung": ["Euro", "Pfund", "Euro"] * 24}, "several currencies (EURO, PFUND"),
        (["radio_local", "search_local"], {"fx_rate": [1, 9, 4] * 24}, "own currency"),
        (["radio (000s)", "search"], {}, "in thousands, and other spend"),
        (["radio_micros", "search_micros"], {}, "is in micros"),
    ],
)
def test_money_that_the_headers_show_to_be_in_other_units(levers, more, said):
    rows = panel().rename(columns=dict(zip(LEVERS, levers))).assign(**more)
    assert warned(checked(rows, {"levers": levers}), said)


def test_a_total_among_the_levers():
    rows = panel().eval("media = radio + search")
    assert warned(
        checked(rows, {"levers": [*LEVERS, "media"]}), "'media' is the sum of radio, search"
    )


def test_a_lever_that_is_the_same_in_every_city():
    rows = panel().assign(radio=lambda rows: rows.groupby("week")["radio"].transform("sum"))
    assert warned(checked(rows), "'radio' is the same in every city")


def test_a_last_week_that_is_only_partly_in():
    rows = panel()
    rows.loc[69:, ["sales", *LEVERS]] *= 3 / 7
    assert warned(checked(rows), "2024-06-10, seems only partly in")
    assert checked(rows, {"partial_period": "set_aside"})["totals"] == totals(rows[:69])


def test_context_that_is_a_result():
    rows = panel().eval("till = 1.2 * sales")
    assert warned(checked(rows, {"context": ["till"]}), "'till' moves in step with 'sales'")


@pytest.mark.parametrize(("factor", "cities"), [(100, ["Bude"]), (0.01, ["Ayr", "Bude", "Cork"])])
def test_a_unit_that_changed_long_ago(factor, cities):
    rows = panel(40)
    rows.loc[(rows["week"] >= "2024-03-04") & rows["city"].isin(cities), "radio"] *= factor
    (said,) = (warning for warning in checked(rows)["warnings"] if "'radio' steps to" in warning)
    assert float(said.split()[3]) == pytest.approx(factor, rel=0.3)
    assert (
        "size in Bude in" if len(cities) == 1 else "size in"
    ) + " the week of 2024-03-04" in said


def test_a_lever_that_has_always_been_in_cents():
    assert warned(checked(panel().eval("radio = 100 * radio")), "More was spent on 'radio' than")


@pytest.mark.parametrize("stored", ["#REF!", "#N/A", ""])
def test_a_failed_formula_does_not_lift_a_limit(stored):
    with xlsxwriter.Workbook("limits.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["city", "lever", "ceiling"])
        sheet.write_row(1, 0, ["Ayr", "radio"])
        sheet.write_formula(1, 2, "=Gone!A1", None, stored)
    (problem,) = refused(panel(), budget={"limits": "limits.xlsx"})
    assert "limits.xlsx, row 2, column 'ceiling'" in problem
    assert "spreadsheet's error" in problem


def test_limits_under_other_common_names():
    limits = pd.DataFrame({"Market": ["Ayr"], "Channel": "radio", "Max spend": 10**6})
    budget = {"limits": "caps.csv", "reference_weeks": 1, "max_change": 0.3}
    found = checked(panel(), files={"caps.csv": limits}, budget=budget)
    others = panel().tail(3)[LEVERS].to_numpy().ravel()[1:]
    assert found["feasible_range"][1] == pytest.approx(10**6 + 1.3 * others.sum())


def test_a_row_in_another_code_page_does_not_split_a_city():
    expected = checked(panel(cities=["Ayr", "Zürich"]))
    *lines, last = Path("markets.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    Path("markets.csv").write_bytes("".join(lines).encode() + last.encode("cp1252"))
    assert check() == expected


def test_a_misspelt_lever_is_not_a_curve_of_one_point():
    curves = pd.DataFrame(
        [(city, "search", x, x**0.5) for city in ("Ayr", "Bude") for x in (0, 50, 100)],
        columns=["city", "lever", "spend", "outcome"],
    )
    curves.loc[5, "lever"] = "serach"
    with pytest.raises(InputError, match=r"row 6, column 'lever'.*Did you mean 'search'"):
        leverwise.allocate(curves, 120)


def test_a_command_advises_its_own_flag_and_takes_it():
    Path("u.csv").write_text("treated;cost;outcome\n0;0;1,100\n0;0;1,300\n1;2;2,100\n1;2;2,300\n")
    with pytest.raises(InputError, match="Pass --decimal"):
        invoke("readout", "u.csv")
    assert float(
        invoke("readout", "u.csv", "--decimal", ",").split()[1].split(",")[3]
    ) == pytest.approx(0.5)


def test_a_no_break_space_in_the_configuration_is_named_on_its_own_line():
    Path("c.yaml").write_text("markets:\n\u00a0 path: m.csv\n  levers: [a]\n", encoding="utf-8")
    with pytest.raises(InputError, match="line 2, character 1: this is a no-break space"):
        load_config("c.yaml")


@pytest.mark.parametrize("name", ["wide.xlsx", "wide.parquet"])
def test_too_many_columns_are_refused_in_every_format(name, monkeypatch):
    monkeypatch.setattr("leverwise.tables.files.MAX_COLUMNS", 4)
    getattr(panel(), "to_excel" if name.endswith("xlsx") else "to_parquet")(name, index=False)
    assert "over the limit of 4 columns" in refused(markets={"path": name})[0]


def test_one_cause_gives_one_message():
    rows = panel().astype(object)
    rows.loc[10:, "radio"] = "tbc"
    (problem,) = refused(rows)
    assert "62 rows have this problem" in problem


def test_too_many_levers_are_refused_in_plain_words():
    (problem,) = refused(panel(), {"levers": [f"lever_{i}" for i in range(61)]})
    assert "has 61 entries, and Leverwise takes at most 60" in problem
