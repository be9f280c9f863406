"""Whatever happens in a period, in whatever order, what was decided holds everywhere."""

import itertools
import random
import re
import shutil
from collections import Counter
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, note, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from leverwise.components import publishing
from leverwise.errors import InputError
from tests.support import stores
from tests.support.teams import Team

THRESHOLD = 0.05
KEYS = ["week", "city", "lever"]
REFUSALS = "No plan is waiting|have changed since|replaced no champion"
# Each of these must really come about. A step that is refused, or killed early, does not count.
EVENTS = {"published", "proposed", "approved", "rejected", "rolled back"}
EVENTS |= {"a run", "a decision", "a plan after a missing week", "a restore of another plan"}
EVENTS |= {"a kill before the decision", "a kill after it"}


class Period(RuleBasedStateMachine):
    """It keeps its own account of what was agreed, and reads only what people read."""

    def __init__(self, start, folder, seen):
        super().__init__()
        self.seen = seen  # how often each of the `EVENTS` has come about, in any period
        self.taken = Counter()  # this period's steps
        self.last = None  # the newest of them
        self.was_killed = False
        self.team = Team(shutil.copytree(start, folder / "team"), approval=THRESHOLD)
        self.team.registry.versions()  # MLflow follows the copy
        self.backup = folder / "backup"
        self.in_force = self.team.summary()["run"]
        self.plan = self.team.plan()
        self.agreed = {self.in_force: (self.team.total, None)}  # each plan's total and fixed budget
        self.proposed = None
        self.waiting = None  # the terms of the plan that waits, which a run keeps to
        self.is_signed = False  # whether a person has just chosen what is in force
        self.record = self.team.decisions()
        self.back_up()

    def attempt(self, work, *given):
        def refusable():
            try:
                work(*given)
            except InputError as error:
                assert re.search(REFUSALS, str(error)), error

        writes = itertools.count()
        began = []

        def when(_, what):
            began.extend(re.findall("/plans/|/state/[^.]|/state/.leverwise.json", what))
            return bool(began) and next(writes) == self.kill

        if self.kill is None:
            refusable()
        else:
            self.was_killed = stores.killed(refusable, self.team.folder, when)

    @property
    def is_waiting(self):
        return (self.team.folder / "out/pending").exists()

    @property
    def weeks_done(self):
        return self.team.world.now - self.team.first

    @initialize(seed=st.integers())
    def begin(self, seed):
        self.dice = random.Random(seed)

    @rule()
    def step(self):
        """Left to itself, Hypothesis spends its first examples on one or two kinds of step."""
        team = self.team
        steps = [self.run, self.run, self.propose, self.propose, self.roll_back]
        steps += [self.back_up, self.restore]
        if team.world.now + 1 < len(team.world.weeks):
            steps += [self.live_a_week] * 2
        if self.is_waiting:
            steps += [self.approve, self.approve, self.reject] * 3
        # Of a command's writes from its first to the store, the one before which it is killed.
        self.kill = self.dice.choice([None, self.dice.randrange(30)])
        (self.last,) = self.dice.choices(steps, [1 / (1 + self.taken[each]) for each in steps])
        self.taken[self.last] += 1
        note(f"{self.last.__name__}, with a kill at {self.kill}")
        self.last()

    def run(self):
        """Only its last step is killed: Feast's threads do not survive a fork."""
        self.proposed = self.waiting
        publish = publishing.publish
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(publishing, "publish", lambda *given: self.attempt(publish, *given))
            self.team.run()

    def live_a_week(self):
        if self.weeks_done and self.dice.random() < 0.8:
            self.team.missing = {self.team.weeks[self.weeks_done - 1]}
        self.team.live()

    def propose(self):
        team = self.team
        share = self.dice.choice([0.94, 0.99, 1.04])  # all within reach, however late
        usual = 6 * float(team.world.spend[:, team.first - 1, 0].sum())
        self.proposed = round(share * team.total), self.dice.choice([round(share * usual), None])
        total, fixed = self.proposed
        bound = {"bound": "exactly", "amount": fixed} if fixed else {"bound": "none"}
        rules = [{"lever": team.world.levers[0], **bound}]
        self.attempt(lambda: team.propose(figure=total, rules=rules))

    def approve(self):
        self.is_signed = True
        self.attempt(self.team.do, "approve", "--despite-changes")

    def reject(self):
        self.attempt(self.team.do, "reject", "--reason", "no")

    def roll_back(self):
        self.is_signed = True
        self.attempt(self.team.do, "models", "rollback", "--publish")

    def restore(self):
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
        assert self.is_waiting == (record[0]["act"] == "proposed")
        assert not [*team.folder.glob("out/.*"), *team.folder.glob("out/*.edited.*")]
        assert summary["model_version"] in (None, team.registry.champion().version)
        rows = team.table().query("week >= @summary['week']").reset_index(drop=True)
        assert set(rows["run"]) == {summary["run"]}
        pd.testing.assert_frame_equal(rows[[*KEYS, "budget"]], plan[[*KEYS, "budget"]])

        for folder in ("out", "out/pending")[: 1 + self.is_waiting]:
            if team.summary(folder)["run"] not in self.agreed:
                self.keeps_the_decision(folder)
        if summary["run"] != self.in_force and not self.is_signed:
            before = self.plan[self.plan["week"] >= summary["week"]].set_index(KEYS)["budget"]
            change = plan.set_index(KEYS)["budget"] - before
            moved = max(change.clip(lower=0).sum(), -change.clip(upper=0).sum())
            assert moved <= THRESHOLD * before.sum()
        self.count(record)
        self.in_force = summary["run"]
        self.plan = plan
        self.waiting = self.agreed[team.summary("out/pending")["run"]] if self.is_waiting else None
        self.proposed = None
        self.is_signed = False

    def count(self, record):
        """Note what the last step brought about, by the `record` of decisions after it."""
        has_changed = record != self.record
        if self.last == self.restore:
            self.seen["a restore of another plan"] += has_changed
        elif has_changed:
            self.seen[record[0]["act"]] += 1
            self.seen["a run"] += self.last == self.run
            self.seen["a decision"] += bool(record[0]["decision"]) and record[0]["is_in_force"]
        if self.was_killed:
            self.seen["a kill after it" if has_changed else "a kill before the decision"] += 1
        self.record = record
        self.was_killed = False

    def keeps_the_decision(self, folder):
        """Of a plan that has just been made. A missing week counts as it was published."""
        team = self.team
        total, fixed = self.proposed or self.agreed[self.in_force]
        self.agreed[team.summary(folder)["run"]] = total, fixed
        markets = pd.read_csv(team.folder / "markets.csv")
        money = markets[markets["week"] >= team.weeks[0]][team.world.levers].sum()
        table = team.table()
        cells = pd.concat([team.plan(folder), table[table["week"].isin(team.missing)]])
        self.seen["a plan after a missing week"] += table["week"].isin(team.missing).any()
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
        max_examples=3,
        stateful_step_count=25,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
    )
    seen = Counter()
    run_state_machine_as_test(
        lambda: Period(team.folder, tmp_path_factory.mktemp("period"), seen), settings=briefly
    )
    assert {event for event in EVENTS if not seen[event]} == set()
