"""Whatever happens in a period, in whatever order, what was decided holds everywhere."""

import itertools
import re
import shutil
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from leverwise.errors import InputError
from tests.support import stores
from tests.support.teams import Team

THRESHOLD = 0.05
KEYS = ["week", "city", "lever"]
REFUSALS = "No plan is waiting|have changed since|replaced no champion"
# Of a command's writes from its first to the store, the one before which it is killed.
KILLS = st.none() | st.integers(0, 45)


class Period(RuleBasedStateMachine):
    """It keeps its own account of what was agreed, and reads only what people read."""

    def __init__(self, start, folder):
        super().__init__()
        self.team = Team(shutil.copytree(start, folder / "team"), approval=THRESHOLD)
        self.team.registry.versions()  # MLflow follows the copy
        self.backup = folder / "backup"
        self.in_force = self.team.summary()["run"]
        self.plan = self.team.plan()
        self.agreed = {self.in_force: (self.team.total, None)}  # each plan's total and fixed budget
        self.proposed = None
        self.is_signed = False  # whether a person has just chosen what is in force
        self.back_up()

    def attempt(self, work, kill):
        def refusable():
            try:
                work()
            except InputError as error:
                assert re.search(REFUSALS, str(error)), error

        writes = itertools.count()
        began = []

        def when(_, what):
            began.extend(re.findall("/plans/|/state/[^.]|/state/.leverwise.json", what))
            return bool(began) and next(writes) == kill

        if kill is None:
            refusable()
        else:
            stores.killed(refusable, self.team.folder, when)

    @property
    def weeks_done(self):
        return self.team.world.now - self.team.first

    @rule(kill=KILLS)
    def run(self, kill):
        self.attempt(self.team.run, kill)

    @precondition(lambda self: self.team.world.now + 1 < len(self.team.world.weeks))
    @rule(loses_the_last=st.booleans())
    def live_a_week(self, loses_the_last):
        if loses_the_last and self.weeks_done:
            self.team.missing = {self.team.weeks[self.weeks_done - 1]}
        self.team.live()

    @rule(share=st.sampled_from([0.9, 0.98, 1.08]), fixes=st.booleans(), kill=KILLS)
    def propose(self, share, fixes, kill):
        team = self.team
        usual = 6 * float(team.world.spend[:, team.first - 1, 0].sum())
        self.proposed = round(share * team.total), round(share * usual) if fixes else None
        bound = {"bound": "exactly", "amount": self.proposed[1]} if fixes else {"bound": "none"}
        rules = [{"lever": team.world.levers[0], **bound}]
        self.attempt(lambda: team.propose(figure=self.proposed[0], rules=rules), kill)

    @precondition(lambda self: (self.team.folder / "out/pending").exists())
    @rule(approves=st.sampled_from([True, True, False]), kill=KILLS)
    def decide(self, approves, kill):
        self.is_signed = approves
        line = ["approve", "--despite-changes"] if approves else ["reject", "--reason", "no"]
        self.attempt(lambda: self.team.do(*line), kill)

    @rule(kill=KILLS)
    def roll_back(self, kill):
        self.is_signed = True
        self.attempt(lambda: self.team.do("models", "rollback", "--publish"), kill)

    @rule(again=st.booleans())
    def restore_or_back_up(self, again):
        if again:
            self.back_up()
            return
        shutil.rmtree(self.team.project.home)
        shutil.copytree(self.backup, self.team.project.home)
        self.is_signed = True

    def back_up(self):
        with suppress(FileNotFoundError):
            shutil.rmtree(self.backup)
        shutil.copytree(self.team.project.home, self.backup)

    @invariant()
    def holds(self):
        team = self.team
        record = team.decisions()  # any command brings the copies into line
        summary = team.summary()
        plan = team.plan()
        assert [entry["run"] for entry in record if entry["is_in_force"]] == [summary["run"]]
        assert (team.folder / "out/pending").exists() == (record[0]["act"] == "proposed")
        assert not [*team.folder.glob("out/.*"), *team.folder.glob("out/*.edited.*")]
        assert summary["model_version"] in (None, team.registry.champion().version)
        rows = team.table().query("week >= @summary['week']").reset_index(drop=True)
        assert set(rows["run"]) == {summary["run"]}
        pd.testing.assert_frame_equal(rows[[*KEYS, "budget"]], plan[[*KEYS, "budget"]])

        for folder in ("out", "out/pending")[: 1 + (record[0]["act"] == "proposed")]:
            if team.summary(folder)["run"] not in self.agreed:
                self.keeps_the_decision(folder)
        if summary["run"] != self.in_force and not self.is_signed:
            before = self.plan[self.plan["week"] >= summary["week"]].set_index(KEYS)["budget"]
            change = plan.set_index(KEYS)["budget"] - before
            moved = max(change.clip(lower=0).sum(), -change.clip(upper=0).sum())
            assert moved <= THRESHOLD * before.sum()
        self.in_force = summary["run"]
        self.plan = plan
        self.proposed = None
        self.is_signed = False

    def keeps_the_decision(self, folder):
        """Of a plan that has just been made. A missing week counts as it was published."""
        team = self.team
        total, fixed = self.proposed or self.agreed[self.in_force]
        self.agreed[team.summary(folder)["run"]] = total, fixed
        markets = pd.read_csv(team.folder / "markets.csv")
        money = markets[markets["week"] >= team.weeks[0]][team.world.levers].sum()
        table = team.table()
        cells = pd.concat([team.plan(folder), table[table["week"].isin(team.missing)]])
        money += cells.groupby("lever")["budget"].sum()
        assert money.sum() == pytest.approx(total, abs=0.01)
        assert fixed is None or money.iloc[0] == pytest.approx(fixed, abs=0.01)


@pytest.mark.services
def test_the_copies_agree_the_decision_holds_and_nothing_large_goes_out_unapproved(
    first_week, tmp_path_factory
):
    team = Team(shutil.copytree(first_week, tmp_path_factory.mktemp("start") / "team"))
    team.save()
    assert team.run()["status"] == "promoted"  # so there is a champion to roll back to
    team.publishing["approval"] = THRESHOLD
    team.save()
    briefly = settings(
        max_examples=4,
        stateful_step_count=12,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(
        lambda: Period(team.folder, tmp_path_factory.mktemp("period")), settings=briefly
    )
