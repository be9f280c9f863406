"""Of two writers that read the same file, exactly one replaces it."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from leverwise.errors import StorageError
from leverwise.runtime import storage
from tests.support import services

FORK = multiprocessing.get_context("fork")


def follow_the_rules(file):
    assert storage.read_versioned(file) is None
    assert storage.swap(file, b"one", None)
    assert not storage.swap(file, b"two", None)
    content, token = storage.read_versioned(file)
    assert content == b"one"
    assert storage.swap(file, b"two", token)
    assert not storage.swap(file, b"three", token)
    content, token = storage.read_versioned(file)
    assert content == b"two"
    storage.remove(file)
    assert not storage.swap(file, b"three", token)


def test_a_swap_needs_the_present_token(tmp_path):
    follow_the_rules(f"{tmp_path}/new/pointer")
    follow_the_rules(f"memory://{tmp_path.name}/pointer")


def test_racing_processes_lose_no_update_on_a_disk(tmp_path):
    file = f"{tmp_path}/count"
    start = FORK.Barrier(2)

    def count():
        for _ in range(30):
            content, token = storage.read_versioned(file) or (b"", None)
            start.wait(30)
            if storage.swap(file, content + b"x", token):
                with (tmp_path / "wins").open("ab") as wins:
                    wins.write(b"x")
            start.wait(30)

    writers = [FORK.Process(target=count) for _ in range(2)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert storage.read(file) == (tmp_path / "wins").read_bytes() == b"x" * 30


def test_a_writer_killed_under_the_lock_changes_nothing_and_blocks_nobody(tmp_path):
    file = f"{tmp_path}/pointer"

    def die():
        storage.move = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        storage.swap(file, b"lost", None)

    writer = FORK.Process(target=die)
    writer.start()
    writer.join()
    assert writer.exitcode == -signal.SIGKILL
    follow_the_rules(file)


def test_a_refusal_is_not_taken_for_a_lost_race(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("Access denied")

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", refuse)
    with pytest.raises(StorageError, match="Access denied"):
        storage.swap("memory://refusing/pointer", b"one", None)


@pytest.mark.services
def test_one_of_two_racing_writers_wins_on_s3(monkeypatch):
    file = "s3://state/pointer"
    with services.s3("state") as aws, ThreadPoolExecutor(2) as pool:
        for name, value in aws.items():
            monkeypatch.setenv(name, value)
        from s3fs import S3FileSystem

        S3FileSystem.clear_instance_cache()
        follow_the_rules(file)
        both_have_compared = threading.Barrier(2)
        in_turn = threading.Lock()  # unlike S3, moto checks and writes in two steps
        files, path = storage.locate(file)
        put = files.pipe_file

        def late(*given, **named):
            both_have_compared.wait(30)
            with in_turn:
                put(*given, **named)

        monkeypatch.setattr(files, "pipe_file", late)
        monkeypatch.setattr(storage, "locate", lambda _: (files, path))
        token = None
        for contents in ([b"a", b"b"], [b"c", b"d"]):
            won = list(pool.map(storage.swap, [file] * 2, contents, [token] * 2))
            content, token = storage.read_versioned(file)
            assert sorted(won) == [False, True]
            assert content == contents[won.index(True)]
        S3FileSystem.clear_instance_cache()
