"""Small pipelines: the order of their tasks, what each is given, and how each may end."""

import sys

import pytest
from kfp import dsl

from leverwise.pipelines import graph, schedule
from tests.support import components
from tests.support.components import describe, execute, join, meet, show

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="tasks start afresh on this system")


def run(wiring, folder, libraries={}, **arguments):  # noqa: B006
    root = folder / "root"
    tasks = graph.tasks_of(dsl.pipeline(wiring), {"folder": str(folder), **arguments}, root)
    return schedule.run(tasks, components.__name__, root, libraries)


def test_independent_tasks_run_together_and_a_later_one_gets_both_outputs(tmp_path):
    def wiring(folder: str):
        one, other = (meet(folder=folder, own=a, other=b).output for a, b in ("ab", "ba"))
        join(folder=folder, one=one, other=other)

    assert run(wiring, tmp_path) is None
    assert (tmp_path / "joined").read_text() == "ab"


def test_a_failure_stops_the_tasks_beside_it_and_starts_no_more(tmp_path):
    def wiring(folder: str):
        meet(folder=folder, own="a", other="never")
        broken = meet(folder=folder, own="no/such/folder", other="a")
        join(folder=folder, one="x", other="y").after(broken)

    assert run(wiring, tmp_path) == "meet-2"
    assert not {"joined", "gave up"} & {file.name for file in tmp_path.iterdir()}


@pytest.mark.parametrize("forks", ["on", "off"])
def test_a_task_has_its_arguments_and_artifacts_and_its_callers_folder_and_environment(
    tmp_path, monkeypatch, forks
):
    def wiring(folder: str, text: str, count: int = 3):
        show(folder=folder, file=describe(text=text, count=count).output)

    (folder := tmp_path / "São Paulo").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("A", "1")
    monkeypatch.setenv(schedule.SWITCH, forks)
    assert run(wiring, folder, text="é" * 60_000) is None
    assert (folder / "shown").read_text() == f"60000 3 {folder} 1"


@on_linux
def test_a_library_is_imported_once_and_no_task_sees_anothers_changes(tmp_path, monkeypatch, capfd):
    imports = tmp_path / "imports"
    (tmp_path / "library.py").write_text(f"open({str(imports)!r}, 'a').write('.'); seen = []")
    monkeypatch.syspath_prepend(tmp_path)
    code = "import library; library.seen += {!r}; print(*library.seen, flush=True)"

    def wiring():
        first = execute(code=code.format("a"))
        execute(code=code.format("b")).after(first)

    assert run(wiring, tmp_path, {"execute": ["not_installed", "library"]}) is None
    assert capfd.readouterr().out == "a\nb\n"
    assert imports.read_text() == "."


@pytest.mark.parametrize(
    ("code", "fails", "said"),
    [
        ("import sys; sys.stderr.write('bye')", False, "bye"),
        ("raise SystemExit(3)", True, ""),
        ("raise SystemExit('no')", True, "no"),
        ("1 / 0", True, "ZeroDivisionError"),
        ("import os; os.kill(os.getpid(), 9)", True, ""),
    ],
)
def test_each_ending_is_reported(tmp_path, capfd, code, fails, said):
    def wiring():
        execute(code=code)

    assert run(wiring, tmp_path) == ("execute" if fails else None)
    assert said in capfd.readouterr().err


def test_a_condition_is_refused_and_not_passed_over(tmp_path):
    def wiring(folder: str):
        with dsl.If(folder != ""):
            join(folder=folder, one="x", other="y")

    with pytest.raises(NotImplementedError, match="condition"):
        run(wiring, tmp_path)
