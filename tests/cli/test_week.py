"""One real run, in a folder with a space and with awkward city names, and all that follows it."""

import json
import os
import shutil

import openpyxl
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.truth import as_array
from leverwise.errors import InputError
from tests.support import worlds
from tests.support.browsers import assert_quiet_and_offline, grid, tips, visit
from tests.support.worlds import ODD_NAMES, assert_sound, command, invoke, read_csv

# Every process of the run imports this. It notes each host that is asked for, and refuses it.
WATCHMAN = """
import os, pathlib, socket

def note(what):
    with pathlib.Path(__file__).with_name("hosts").open("a") as file:
        print(what, file=file)

def refuse(host, *_, **__):
    note(host)
    raise OSError(f"{host} was asked for")

def connect(self, address, usual=socket.socket.connect):
    return usual(self, address) if self.family == socket.AF_UNIX else refuse(address)

socket.getaddrinfo = socket.gethostbyname = refuse
socket.socket.connect = socket.socket.connect_ex = connect
note("watching")
"""


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """The folder of the `WATCHMAN`, and a user's environment: MLflow keeps quiet under tests."""
    folder = tmp_path_factory.mktemp("watchman")
    kept = ("PATH", "HOME", "OMP_", "OPENBLAS_", "MKL_", "PYTHON")
    (folder / "sitecustomize.py").write_text(WATCHMAN)
    usual = {name: value for name, value in os.environ.items() if name.startswith(kept)}
    return folder, usual | {"PYTHONPATH": str(folder), "DO_NOT_TRACK": "1", "PYTHONUTF8": "1"}


@pytest.fixture(scope="module")
def week(watched, tmp_path_factory):
    world = worlds.small()
    world.cities[: len(ODD_NAMES)] = ODD_NAMES
    world.spend[1, : world.now, 0] = 0  # so that a warning names a city
    config = worlds.write(world, tmp_path_factory.mktemp("runs") / "it's python3 [100%]")
    done = command("run", config, env=watched[1])
    return world, config, config.parent / "out", done


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_files_are_those_of_the_contract(week, tmp_path):
    world, config, out, _ = week
    plan = read_csv(out / "plan.csv")
    forecast = read_csv(out / "forecast.csv")
    summary = summary_in(out)
    released = "week city lever reference budget floor ceiling iob iob_low iob_high"
    assert " ".join(plan) == f"{released} iob_now nudge"
    assert " ".join(forecast) == "week city outcome reference_outcome outcome_low outcome_high"
    assert_sound(plan, world.spend[:, world.now - 1].sum())
    truth = world.iob(as_array(world, plan, "budget"), world.now)
    low, high = (as_array(world, plan, end) for end in ("iob_low", "iob_high"))
    assert ((low <= truth) & (truth <= high)).mean() >= 0.75
    assert (summary["status"], summary["model_version"]) == ("promoted", 1)
    assert summary["solver"]["status"] == "optimal"
    now = (forecast["outcome"] - forecast["reference_outcome"]).sum()
    assert summary["outcome"] - summary["reference_outcome"] == pytest.approx(now)
    plan.assign(budget=plan["reference"]).to_csv(tmp_path / "usual.csv", index=False)
    invoke("plan", config, "--score", tmp_path / "usual.csv", "--out", tmp_path)
    slopes = [cells["iob"] - cells["iob_now"] for cells in (plan, read_csv(tmp_path / "plan.csv"))]
    later = (sum(slopes) / 2 * (plan["budget"] - plan["reference"])).sum()  # by the trapezoid rule
    assert summary["gain"] == pytest.approx(now + later, rel=0.03)
    assert not (out / "candidate_plan.csv").exists()


def test_a_run_calls_nobody(week, watched):
    assert set((watched[0] / "hosts").read_text().splitlines()) == {"watching"}


def test_progress_is_a_plain_line_for_each_step(week):
    *_, done = week
    assert len(done.stderr.strip().splitlines()) == 9
    assert "\x1b" not in done.stderr + done.stdout
    assert done.stdout.endswith("report.html\n")


def test_names_stay_text_in_tables_the_workbook_and_the_terminal(week):
    _, _, out, done = week
    for name in ("plan.csv", "forecast.csv", "experiment_returns.csv"):
        assert set(ODD_NAMES) <= set(read_csv(out / name)["city"])
    cells = openpyxl.load_workbook(out / "plan.xlsx")["plan"]["B"]
    assert set(ODD_NAMES) <= {cell.value for cell in cells}
    assert {cell.data_type for cell in cells} == {"s"}
    assert f"{ODD_NAMES[1]} / driver_bonuses" in done.stdout


def test_a_what_if_spends_its_total_and_leaves_the_published_plan(week):
    _, config, out, _ = week
    before, total = (out / "plan.csv").read_bytes(), round(1.2 * summary_in(out)["total"], 2)
    invoke("plan", config, "--total", total)
    assert_sound(read_csv(out / "what_if/plan.csv"), total)
    assert summary_in(out / "what_if")["outcome"] > summary_in(out)["outcome"]
    assert (out / "plan.csv").read_bytes() == before
    with pytest.raises(InputError, match="feasible range"):
        invoke("plan", config, "--total", 2 * total)


def test_a_what_if_reads_the_limits_as_they_are_now(week, tmp_path):
    world, config, *_ = week
    (tmp_path / "limits.csv").write_text(
        "city,lever,floor,ceiling\n007,rider_coupons,123.45,123.45"
    )
    other = config.with_name("other.yaml")
    other.write_text(
        config.read_text().replace("budget:", f"budget:\n  limits: {tmp_path}/limits.csv")
    )
    invoke("plan", other, "--out", tmp_path)
    assert_sound(plan := read_csv(tmp_path / "plan.csv"), world.spend[:, world.now - 1].sum())
    assert plan["budget"][1] == 123.45


def test_the_workbook_can_be_edited_and_scored(week, tmp_path):
    _, config, out, _ = week
    invoke("plan", config, "--score", out / "plan.xlsx", "--out", tmp_path)
    assert summary_in(tmp_path)["gain"] == pytest.approx(summary_in(out)["gain"])
    book = openpyxl.load_workbook(out / "plan.xlsx")
    for row in book["plan"].iter_rows(min_row=2):
        row[4].value = row[3].value
    book.save(tmp_path / "edited.xlsx")
    invoke("plan", config, "--score", tmp_path / "edited.xlsx", "--out", tmp_path)
    assert (summary_in(tmp_path)["gain"], summary_in(tmp_path)["broken_limits"]) == (0, [])


def test_a_copied_folder_opens_without_the_original_state(week, tmp_path):
    _, config, out, _ = week
    shutil.copytree(config.parent, tmp_path / "copy")
    artifacts = config.parent / ".leverwise/artifacts"
    hidden = artifacts.rename(tmp_path / "hidden")
    try:
        invoke("plan", tmp_path / "copy/leverwise.yaml", "--out", tmp_path)
    finally:
        hidden.rename(artifacts)
    assert (tmp_path / "plan.csv").read_bytes() == (out / "plan.csv").read_bytes()


def test_backtest_and_monitor_run_as_pipelines(week, tmp_path):
    world, config, *_ = week
    invoke("backtest", config, "--weeks", 3, "--out", tmp_path)
    rows = read_csv(tmp_path / "backtest.csv")
    assert list(rows)[:4] == ["week", "city", "actual", "predicted"]
    assert len(rows) == 3 * len(world.cities)
    wmape = (rows["predicted"] - rows["actual"]).abs().sum() / rows["actual"].sum()
    assert json.loads((tmp_path / "backtest.json").read_text())["wmape"] == pytest.approx(wmape)
    invoke("monitor", config, "--out", tmp_path)
    assert json.loads((tmp_path / "monitor.json").read_text())["model_version"] == 1
    assert {"backtest.html", "monitor.html", "drift.html"} <= {
        file.name for file in tmp_path.iterdir()
    }


def test_names_stay_text_in_the_report_which_works_offline(week, browser):
    _, _, out, _ = week
    visit(browser, out / "report.html", width=390)
    plan = read_csv(out / "plan.csv")
    browser.find_element(By.ID, "search").send_keys("são")
    assert [*grid(browser)] == ["São Paulo"]
    browser.find_element(By.ID, "search").send_keys(Keys.BACKSPACE * 3)
    Select(browser.find_element(By.NAME, "rows")).select_by_visible_text("By city")
    shown = grid(browser)
    for city in ODD_NAMES:
        assert shown[city]["Budget"] == f"{plan['budget'][plan['city'] == city].sum():,.0f}"
    assert not browser.find_elements(By.TAG_NAME, "img")
    assert "NaN" not in browser.find_element(By.TAG_NAME, "main").get_attribute("innerHTML")
    assert len(tips(browser, "#weekly-outcome")) == summary_in(out)["backtest"]["weeks"]
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert_quiet_and_offline(browser)


def test_the_drift_page_works_offline_in_a_browser(week, browser):
    visit(browser, week[2] / "drift.html")
    column = "//div[@id]//*[contains(text(), 'rider_coupons')]"
    assert WebDriverWait(browser, 30).until(lambda page: page.find_elements(By.XPATH, column))
    assert "The values are not the raw ones" in browser.find_element(By.TAG_NAME, "body").text
    assert_quiet_and_offline(browser)
