import pytest

from leverwise import records
from leverwise.components.job import Project
from leverwise.components.store import Store
from leverwise.errors import InputError, LeverwiseError
from leverwise.pipelines import trigger
from leverwise.runtime import storage
from tests.support import stores, worlds


class Watched:
    """A project whose runs do nothing but publish the reference, with their fingerprint."""

    def __init__(self, folder):
        self.world, self.folder, self.runs = worlds.small(experiments=0), folder, 0
        self.project = Project.at(str(worlds.write(self.world, folder)))

    def look(self, run=None):
        return trigger.look_locally(self.project, run or self.publish)

    def publish(self, snapshot):
        self.runs += 1
        cells = snapshot.inputs.limits(snapshot.config.budget)
        cells = cells.table(reference=cells.reference, budget=cells.reference)
        stores.publish(
            Store(self.project.home, snapshot.config.name),
            str(self.runs),
            cells.assign(week=cells["week"].dt.strftime("%Y-%m-%d")),
            status="held",
            fingerprint=snapshot.reading.fingerprint.run,
        )

    def save(self, markets):
        markets.to_csv(self.folder / "markets.csv", index=False)


@pytest.fixture
def watched(tmp_path):
    return Watched(tmp_path)


def test_one_run_for_each_change_and_none_for_a_touch(watched):
    original, restated = watched.world.markets(), watched.world.markets()
    restated.loc[5, "bookings"] += 1
    counts = []
    for markets in (original, original, restated, restated, original):
        watched.save(markets)
        watched.look()
        counts.append(watched.runs)
    assert counts == [1, 1, 2, 2, 3]
    worlds.write(watched.world, watched.folder, budget={"max_change": 0.1})
    watched.look()
    assert watched.runs == 4


def test_a_file_that_is_being_written_is_waited_for(watched, monkeypatch):
    markets = watched.world.markets()
    watched.save(markets.head(300))
    monkeypatch.setattr(trigger.time, "sleep", lambda _: watched.save(markets))
    assert "still being written" in watched.look()
    assert watched.runs == 0
    assert watched.look() is None


def test_a_week_that_most_cities_have_not_reported_is_waited_for(watched):
    markets = watched.world.markets().dropna()
    watched.save(markets.iloc[:-7])
    assert "only 3 of the usual 10" in watched.look()
    watched.save(markets.iloc[:-1])
    assert watched.look() is None


def test_failures_are_retried_a_bounded_number_of_times(watched):
    def fail(_):
        raise LeverwiseError("it broke")

    for said in ["it broke"] * 3 + ["failed 3 times"] * 2:
        with pytest.raises(LeverwiseError, match=said):
            watched.look(fail)
    watched.save(watched.world.markets().iloc[1:])
    assert watched.look() is None


def test_two_names_in_one_folder_keep_their_own_changes_and_attempts(watched):
    def fail(_):
        raise LeverwiseError("it broke")

    other = watched.folder / "other.yaml"
    other.write_text((watched.folder / "leverwise.yaml").read_text() + "name: other\n")
    projects = [watched.project, Project.at(str(other))]
    for said in ["it broke"] * 3 + ["failed 3 times"]:
        for project in projects:
            with pytest.raises(LeverwiseError, match=said):
                trigger.look_locally(project, fail)
    watched.save(watched.world.markets().iloc[1:])
    said = [trigger.look_locally(project, watched.publish) for project in projects * 2]
    assert said == [None, None, trigger.UNCHANGED, trigger.UNCHANGED]


def test_the_first_formats_attempts_still_count(watched):
    fingerprint = watched.project.fingerprint(watched.project.open()).run
    state = {"format": 1, "fingerprint": fingerprint, "change": 4, "attempts": 3}
    storage.write_json(f"{watched.project.home}/trigger.json", state)
    with pytest.raises(LeverwiseError, match="failed 3 times"):
        watched.look()


def test_bad_data_starts_nothing(watched):
    watched.save(watched.world.markets().drop(columns="bookings"))
    with pytest.raises(InputError, match="no column 'bookings'"):
        watched.look()


def test_a_later_format_is_refused(watched):
    storage.write_json(f"{watched.project.home}/trigger.json", {"format": records.FORMAT + 1})
    with pytest.raises(LeverwiseError, match="Upgrade"):
        watched.look()
