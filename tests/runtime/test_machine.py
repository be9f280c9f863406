import os

import pytest

from leverwise.runtime import machine, scratch


def test_a_folder_that_outlived_every_process_goes_and_a_live_one_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch.tempfile, "tempdir", str(tmp_path))
    (dead := tmp_path / f"{scratch.PREFIX}dead").mkdir()
    (dead / "owned").touch()
    with scratch.owned() as first, scratch.owned():
        assert (dead.exists(), first.exists()) == (False, True)


@pytest.mark.parametrize(("quota", "most"), [("50000 100000", 1), ("max 100000", None)])
def test_processors_respect_a_containers_quota(tmp_path, monkeypatch, quota, most):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "CPU_QUOTA", tmp_path / "cpu.max")
    machine.CPU_QUOTA.write_text(quota)
    assert machine.processors() == (most or 64)


def test_a_users_own_thread_count_is_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    assert "OMP_NUM_THREADS" not in machine.thread_settings(2)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert machine.thread_settings(2)["OMP_NUM_THREADS"] == "2"
