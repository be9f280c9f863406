"""A decision holds: a period is run as it was agreed, and who agreed it is on record."""

import json
import shutil

import pandas as pd
import pytest

from leverwise.components import alerts
from leverwise.components.job import Snapshot
from leverwise.components.store import OvertakenError
from leverwise.errors import InputError
from leverwise.pipelines import trigger
from tests.support import apis, stores, worlds
from tests.support.teams import Team

CUT = 0.88


def copied(folder, target, **publishing):
    return Team(shutil.copytree(folder, target / "team"), **{"approval": 0.1} | publishing)


@pytest.fixture(scope="module")
def started(first_week, tmp_path_factory):
    """The period's first plan is in force."""
    team = copied(first_week, tmp_path_factory.mktemp("started"))
    team.save()
    team.do("models", "publish")
    return team.folder


@pytest.fixture(scope="module")
def proposed(started, tmp_path_factory):
    """Ann's cut, which also fixes a lever's budget, waits."""
    team = copied(started, tmp_path_factory.mktemp("proposed"))
    team.propose("--by", "Ann", "--reason", "a lean quarter", **cut_of(team))
    return team.folder


@pytest.fixture
def team(started, tmp_path):
    return copied(started, tmp_path)


@pytest.fixture
def waiting(proposed, tmp_path):
    return copied(proposed, tmp_path)


@pytest.fixture
def decided(waiting):
    waiting.do("approve", "--by", "Bo", "--reason", "agreed")
    return waiting


def cut_of(team):
    usual = 6 * float(team.world.spend[:, team.first - 1, 0].sum())
    rule = {"lever": team.world.levers[0], "bound": "exactly", "amount": round(CUT * usual, -2)}
    return {"figure": round(CUT * team.total, -2), "rules": [rule]}


def over_the_period(team, folder="out"):
    """Each lever's money, spent and planned."""
    return team.spent() + team.plan(folder).groupby("lever")["budget"].sum()


def assert_cut(team, folder="out"):
    money = over_the_period(team, folder)
    cut = cut_of(team)
    assert money.sum() == pytest.approx(cut["figure"], abs=0.01)
    assert money[team.world.levers[0]] == pytest.approx(cut["rules"][0]["amount"], abs=0.01)


def test_the_next_weeks_run_keeps_the_cut_and_its_fixed_budget(decided):
    assert_cut(decided)
    decided.live()
    decided.publishing["approval"] = 0.25
    decided.save()
    summary = decided.run()
    assert (summary["pending"], summary["week"]) == (False, decided.weeks[1])
    assert_cut(decided)
    assert summary["decision"].startswith("Ann's decision 'The cut'")
    causes = summary["changes"]["causes"]
    assert abs(causes["limits"]) < 0.05 * summary["total"]


def test_a_run_carries_a_proposal_that_still_waits_and_publishes_nothing(waiting):
    in_force = waiting.plan()
    waiting.live()
    assert worlds.weekly(waiting.config)["pending"]
    assert waiting.plan().equals(in_force)
    assert_cut(waiting, "out/pending")
    waiting.do("approve", "--by", "Bo")
    waiting.live()
    assert "Ann's decision" in worlds.weekly(waiting.config)["decision"]
    assert_cut(waiting)


def test_a_scenario_that_is_asked_again_later_gets_only_what_is_left(decided):
    decided.live()
    decided.do("plan", "--scenario", decided.folder / "The cut.yaml")
    assert_cut(decided, "out/what_if")


def test_a_cut_just_after_an_approval_waits(decided):
    decided.propose(figure=round(0.82 * cut_of(decided)["figure"]), rules=[lifted(decided)])
    assert decided.summary("out/pending")["share_moved"] >= 0.179
    assert_cut(decided)


def lifted(team):
    return {"lever": team.world.levers[0], "bound": "none"}


def test_a_total_that_spent_money_has_put_out_of_reach_cannot_be_decided(team):
    team.live()
    with pytest.raises(InputError, match=r"out of reach.*Ask for a total that can be kept"):
        team.propose(figure=round(0.3 * team.total))
    assert not team.store.state().waiting


def test_a_move_between_weeks_waits(team):
    before = team.plan()
    half = {"start": team.weeks[0], "end": team.weeks[2], "bound": "exactly"}
    team.propose(rules=[half | {"amount": round(0.35 * team.total)}])
    assert team.summary("out/pending")["share_moved"] > 0.14
    pd.testing.assert_frame_equal(team.plan(), before)


def test_a_week_that_the_table_lacks_is_not_spent_again(decided):
    decided.live()
    decided.missing = {decided.weeks[0]}
    decided.live()
    assert "Its money is counted as it was planned" in decided.do("review")
    printed = decided.do("models", "publish")
    assert_cut(decided)
    assert any("counted as it was planned" in said for said in decided.summary()["warnings"])
    assert "The model learns nothing from missing weeks" in printed
    assert "kept_champion" not in printed


def test_a_week_with_spend_and_no_outcome_is_not_spent_again(decided):
    decided.live()
    markets = decided.world.markets()
    results = ["bookings", "sessions", "supply_hours", "utilization"]
    markets.loc[markets["week"] == decided.weeks[0], results] = None
    markets.to_csv(decided.folder / "markets.csv", index=False)
    decided.do("models", "publish")
    plan = decided.plan()
    to_come = plan["budget"][plan["week"] > decided.weeks[0]].sum()
    assert decided.spent().sum() + to_come == pytest.approx(cut_of(decided)["figure"], abs=0.01)


def test_a_monthly_cap_counts_what_the_month_has_cost_with_no_fixed_period(team):
    team.live()
    markets = team.world.markets()
    month = team.weeks[1][:7]
    spent = markets[markets["week"].str.startswith(month)][team.world.levers].sum().sum()
    weeks = sum(week.startswith(month) for week in team.weeks[1:5])
    assert spent > 0
    usual = team.total / 6
    cap = round(float(spent + 0.75 * weeks * usual))
    rule = {"name": "cap", "per": "month", "max": cap}
    team.budget = {"weeks": 4, "total": round(3.2 * usual), "constraints": [rule]}
    team.budget |= {"reference_weeks": 1, "max_change": 0.4}
    team.save()
    team.do("plan")
    plan = team.plan("out/what_if")
    assert spent + plan["budget"][plan["week"].str.startswith(month)].sum() <= cap + 0.01


def test_after_the_first_plan_is_rejected_another_can_be_asked_for(tmp_path):
    team = Team(tmp_path, approval=True)
    team.save()
    assert team.run()["pending"]
    team.do("plan")
    team.do("reject", "--reason", "too much")
    assert team.registry.champion() is None
    team.propose(**cut_of(team))
    team.do("approve")
    assert_cut(team)
    assert team.registry.champion().version == 1


def test_a_scenario_of_some_weeks_leaves_the_rest_of_the_period(team):
    team.budget["goal"] = 1e6
    team.publishing["approval"] = True
    team.save()
    rest = team.plan().query("week > @team.weeks[1]")["budget"].sum()
    team.propose(weeks=2, figure=(figure := round(0.3 * team.total)))
    team.do("approve")
    weeks = team.plan().groupby("week")["budget"].sum()
    assert [*weeks.index] == team.weeks
    assert weeks[:2].sum() == pytest.approx(figure, abs=0.01)
    assert weeks[2:].sum() == pytest.approx(rest, rel=0.01)
    assert team.summary()["goal"] == 1e6


def test_a_run_that_an_approval_overtakes_publishes_nothing_and_is_made_again(waiting):
    proposal = waiting.summary("out/pending")["run"]
    with pytest.raises(OvertakenError, match="published after this run began"):
        trigger.look_locally(waiting.project, lambda _: waiting.run(lambda: waiting.do("approve")))
    assert (waiting.summary()["run"], waiting.registry.champion().version) == (proposal, 1)
    again = []
    assert trigger.look_locally(waiting.project, again.append) is None
    assert again[0].config.budget.total == cut_of(waiting)["figure"]


def test_the_table_and_the_files_follow_a_restored_backup(waiting, tmp_path):
    before = waiting.table(), waiting.plan()
    backup = shutil.copytree(waiting.project.home, tmp_path / "backup")
    waiting.do("approve")
    assert set(waiting.table()["run"]) == {waiting.summary()["run"]} != set(before[0]["run"])
    shutil.rmtree(waiting.project.home)
    shutil.copytree(backup, waiting.project.home)
    waiting.do("reject", "--reason", "on second thoughts")
    pd.testing.assert_frame_equal(waiting.table(), before[0])
    pd.testing.assert_frame_equal(waiting.plan(), before[1])


@pytest.mark.parametrize("is_killed", [False, True])
def test_approving_twice_is_one_approval_and_one_alert(waiting, monkeypatch, is_killed):
    with apis.Webhook() as hook:
        monkeypatch.setenv(alerts.ADDRESSES, hook.address)
        if is_killed:
            late = lambda _, what: "rename" in what and "/out/.plan.csv" in what  # noqa: E731
            assert stores.killed(lambda: waiting.do("approve"), waiting.folder, late)
        for _ in range(2):
            assert "Approved and published" in waiting.do("approve")
    assert [title.split()[-1] for title in hook.titles()] == ["published"]
    assert [entry["act"] for entry in waiting.decisions()].count("approved") == 1
    assert_cut(waiting)


def test_every_proposal_and_verdict_is_on_record(waiting):
    waiting.do("reject", "--by", "Bo", "--reason", "too deep")
    waiting.propose("--by", "Ann", "--name", "Second try", **cut_of(waiting))
    waiting.do("approve", "--by", "Cy", "--reason", "the board said so")
    record = waiting.decisions()
    assert [(e["act"], e["decision"], e["by"], e["reason"]) for e in record[:4]] == [
        ("approved", "Second try", "Cy", "the board said so"),
        ("proposed", "Second try", "Ann", ""),
        ("rejected", "The cut", "Bo", "too deep"),
        ("proposed", "The cut", "Ann", "a lean quarter"),
    ]
    assert [entry["is_in_force"] for entry in record] == [True] + [False] * 5
    assert record[0]["total"] == record[0]["terms"]["total"] == cut_of(waiting)["figure"]
    listed = waiting.do("decisions")
    assert "approved, in force" in listed and "too deep" in listed


def test_an_edit_after_a_decision_says_which_of_the_two_holds(decided):
    def after(**edits):
        decided.budget |= edits
        decided.save()
        snapshot = Snapshot.take(decided.project)
        said = [line for line in snapshot.inputs.table_warnings if "Ann's decision" in line]
        return snapshot.config.budget, " ".join(said)

    budget, said = after()
    assert (budget.total, said) == (cut_of(decided)["figure"], "")
    budget, said = after(total=0.95 * decided.total)
    assert (budget.total, len(budget.rules)) == (0.95 * decided.total, 1)
    assert "`budget.total`. There the configuration now holds, and elsewhere the decision" in said
    assert "There the configuration now holds" in json.dumps(
        json.loads(decided.do("check", "--json"))["warnings"]
    )
    budget, said = after(end=decided.weeks[4])
    assert budget.rules == []
    assert "The configuration now holds, and that decision does not" in said


def test_approvers_do_not_approve_their_own_proposal(waiting):
    waiting.publishing["approvers"] = ["Ann", "Bo"]
    waiting.save()
    for name, said in ((" ann", "put this plan forward"), ("Cy", "not among those")):
        with pytest.raises(InputError, match=said):
            waiting.do("approve", "--by", name, "--despite-changes")
    assert waiting.store.state().waiting
    waiting.do("approve", "--by", "Bo", "--despite-changes")
    assert_cut(waiting)


def test_the_review_follows_the_tables_to_the_periods_end(team):
    team.budget |= {"end": team.weeks[1], "total": (total := round(team.total / 3))}
    team.save()
    team.do("models", "publish")
    for done in (1, 2):
        team.live()
        account = json.loads(team.do("review", "--json"))
        assert (account["weeks_done"], account["weeks_left"]) == (done, 2 - done)
        assert account["spent"] == pytest.approx(team.spent().sum())
        assert account["spent"] + account["still_planned"] == pytest.approx(total)
        markets = team.world.markets()
        so_far = markets["bookings"][markets["week"] >= team.weeks[0]].sum()
        assert account["outcome_so_far"] == pytest.approx(so_far)
    assert f"The next period of that length is {team.weeks[2]} to" in team.do("review")
    with pytest.raises(InputError, match="leverwise review"):
        team.run()
    team.propose(start=team.weeks[2], end=team.weeks[3], figure=total)
    if team.store.state().waiting:
        team.do("approve")
    assert sorted(set(team.plan()["week"])) == team.weeks[2:4]


def test_there_is_no_review_without_a_fixed_period(published):
    with pytest.raises(InputError, match="No plan for a fixed period"):
        worlds.invoke("review", published)
