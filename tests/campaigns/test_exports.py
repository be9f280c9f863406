"""From platforms' own files, through `init`, to campaigns that are published and served."""

import json

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
import yaml

from leverwise.campaigns.running import running
from leverwise.components.job import Project, Snapshot
from leverwise.config import load_config
from leverwise.errors import InputError
from leverwise.model_registry.registry import Registry
from tests.support import worlds
from tests.support.advertisers import Advertiser
from tests.support.tables import check, save, warned

pytestmark = pytest.mark.usefixtures("folder")
WORLD = Advertiser(1, weeks=60, running=10, is_daily=True, channels=("search", "social"))
TABLE = WORLD.table()
LAST = TABLE["week"].max()
DAY = pd.Timedelta(days=1)


def exports(table=TABLE):
    search, social = (
        table.loc[table["channel"] == name, ["week", "campaign", "spend", "claimed"]]
        for name in WORLD.channels
    )
    search.columns = ["Day", "Campaign", "Cost", "Conv. value"]
    search["Campaign type"] = search["Campaign"].str.len().map("Type {}".format)
    search["All conv. value"] = 2 * search["Conv. value"]
    social.columns = ["Day", "Campaign name", "Amount spent (USD)", "Purchases"]
    social["Campaign ID"] = social["Campaign name"].factorize()[0] + 10**15
    social["Purchases"] = (social["Purchases"] // 80).where(lambda count: count > 0)
    shop = TABLE.groupby("week")["revenue"].first().rename("Net sales").rename_axis("Day")
    return {"shop.csv": shop.reset_index(), "search.csv": search, "social.csv": social}


def init(files, *flags):
    save(files)
    worlds.invoke("init", *files, *flags)
    return load_config("leverwise.yaml").markets


def test_init_finds_each_platforms_campaigns_and_its_own_figure():
    search, social = init(exports()).join
    assert (search.campaign, search.reported) == ("Campaign", "Conv. value")
    assert (social.campaign, social.reported) == ("Campaign name", "Purchases")
    assert (search.reported_is_money, social.reported_is_money) == (None, False)
    found = check()
    for name, rows in TABLE.groupby("channel"):
        assert found["totals"][name] == pytest.approx(rows["spend"].sum())
        assert found["campaigns"][name]["had"] == rows["campaign"].nunique()


def test_flags_overrule_it(folder):
    assert init(exports(), "--reported", "All conv. value").join[0].reported == "All conv. value"
    (folder / "leverwise.yaml").unlink()
    search = init(exports(), "--campaign", "none").join[0]
    assert (search.campaign, search.reported, search.summed_over) == (None, None, ["Campaign"])


def test_in_one_table_the_repeated_result_is_the_outcome():
    markets = init({"m.csv": TABLE.rename(columns={"claimed": "platform_revenue"})})
    assert (markets.outcome, markets.reported) == ("revenue", "platform_revenue")
    assert (markets.levers, markets.campaign) == (["search", "social"], "campaign")


def test_a_lone_platforms_many_campaigns_are_no_levers():
    files = exports()
    del files["social.csv"]
    files["search.csv"].pop("Campaign type")
    markets = init(files)
    assert (len(markets.levers), markets.join[0].campaign) == (1, "Campaign")


def test_figures_without_campaigns_are_refused(folder):
    (folder / "leverwise.yaml").write_text("markets: {path: a.csv, levers: [a], reported: b}")
    with pytest.raises(InputError, match="name their column as `campaign`"):
        check()


def test_which_campaigns_still_run_and_at_what_daily_spend():
    days = pd.Series(pd.date_range(LAST - 90 * DAY, LAST + 2 * DAY))
    habits = {
        "weekdays": days[(days.dt.weekday < 5) & (days <= LAST)],
        "mondays": days[(days.dt.weekday == 0) & (days <= LAST)],
        "stopped on Wednesday": days[days <= LAST - 4 * DAY],
        "since Saturday": days[days.between(LAST - DAY, LAST)],
        "since the last whole week": days[days > LAST],
    }
    more = (
        pd.DataFrame({"week": dates, "channel": "search", "campaign": name, "spend": 70.0})
        for name, dates in habits.items()
    )
    init(exports(pd.concat([TABLE, *more])))
    found = running(Snapshot.take(Project.at("leverwise.yaml")).inputs.panel)
    daily = found.set_index("campaign")["daily"].filter(habits).to_dict()
    assert daily == {"weekdays": 50, "mondays": 10} | dict.fromkeys([*habits][3:], 70)


def test_a_name_that_a_word_processor_has_touched_is_warned_of():
    names = TABLE["campaign"] + np.where(TABLE.index == 0, " \u2013 UK", " - UK")
    init(exports(TABLE.assign(campaign=names)))
    assert warned(check(), "these are taken as different: 'c0 - UK'")


def test_campaigns_with_equal_budgets_add_up():
    dates = TABLE["week"].dt
    table = TABLE.assign(spend=10.0 + dates.day.where(TABLE["channel"] == "search", dates.month))
    init(exports(table))
    spent = table.groupby("channel")["spend"].sum()
    assert {name: check()["totals"][name] for name in spent.index} == spent.to_dict()


@pytest.mark.services
def test_campaigns_are_published_decided_on_and_served(folder, monkeypatch):
    init(exports() | {"tests.csv": WORLD.tests()})
    config = folder / "leverwise.yaml"
    content = yaml.safe_load(config.read_text()) | {"publishing": {"approval": 0.06}}
    config.write_text(yaml.safe_dump(content))

    def published():
        cells, rows = (worlds.read_csv(folder / "out" / f) for f in ("plan.csv", "campaigns.csv"))
        assert rows.groupby("lever")["budget"].sum().tolist() == pytest.approx(cells["budget"])
        return cells, rows.set_index("campaign")["budget"]

    worlds.command("run", config)
    waiting = json.loads((folder / "out/pending/summary.json").read_text())
    assert waiting["status"] == "promoted"
    rows = worlds.read_csv(folder / "out/pending/campaigns.csv")
    rises = (rows["budget"] - rows["reference"]).clip(lower=0).sum()
    assert waiting["share_moved"] == pytest.approx(rises / waiting["total"])
    assert all(lever["reported_return"] > 0 for lever in waiting["levers"])
    worlds.command("approve", config, "--by", "Ann")
    cells, budgets = published()

    uri = Registry("leverwise", f"{folder}/.leverwise").connection.tracking_uri
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    student = mlflow.pyfunc.load_model("models:/leverwise@champion")
    asked = cells.pivot(index="city", columns="lever", values="budget").reset_index()
    answer = student.predict(pd.concat([asked, asked.assign(search=0.0)])).iloc[0]
    served = json.loads(answer["campaigns"])
    assert served["search"] | served["social"] == pytest.approx(budgets.to_dict(), abs=0.011)
    assert answer["outcome"] == pytest.approx(waiting["outcome"], rel=1e-3)

    paused = budgets.idxmax()
    (folder / "pause.yaml").write_text(
        f"rules: [{{campaign: {paused}, bound: exactly, amount: 0}}]"
    )
    worlds.command("propose", config, "--scenario", folder / "pause.yaml", "--by", "Ann")
    worlds.command("approve", config, "--by", "Ann")
    assert published()[1][paused] == 0
    worlds.command("run", config)
    assert published()[1][paused] == 0
    assert not (folder / "out/pending/plan.csv").exists()


@pytest.mark.services
def test_a_held_plan_keeps_each_campaigns_reference(folder):
    init(exports())
    worlds.command("run", folder / "leverwise.yaml")
    rows = worlds.read_csv(folder / "out/campaigns.csv")
    assert rows["budget"].to_numpy() == pytest.approx(rows["reference"], abs=0.011)
