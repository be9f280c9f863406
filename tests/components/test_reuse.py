"""A step's result is reused only while all that made it is the same."""

import pytest

from leverwise.components import reuse
from leverwise.model_registry import code
from tests.support import worlds


@pytest.fixture
def is_reused(tmp_path):
    def fill(name="ours"):
        reuse._code.cache_clear()
        done = []
        entry = reuse.Entry(str(tmp_path), name, "train", ["the same"])
        entry.fill(tmp_path / "result", lambda: done.append(True))
        return not done

    yield fill
    reuse._code.cache_clear()


def test_two_names_do_not_evict_each_other(is_reused):
    assert [is_reused(name) for name in ("ours", "theirs") * 2] == [False, False, True, True]


def test_another_version_of_a_library_is_another_key(is_reused, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (library := tmp_path / "lightgbm-1.0.dist-info").mkdir()
    assert [is_reused(), is_reused()] == [False, True]
    library.rename(tmp_path / "lightgbm-1.1.dist-info")
    assert not is_reused()


def test_a_change_to_the_code_is_another_key(is_reused, tmp_path, monkeypatch):
    (file := tmp_path / "steps.py").write_text("one")
    files = code.source_files() | {"leverwise/components/steps.py": file}
    monkeypatch.setattr(code, "source_files", lambda: files)
    assert [is_reused(), is_reused()] == [False, True]
    file.write_text("two")
    assert not is_reused()


def test_the_code_is_every_file_of_every_package():
    folders = [init.parent for init in worlds.ROOT.glob("*/__init__.py")]
    folders = [folder for folder in folders if folder.name not in ("tests", "benchmarks")]
    modules = {file for folder in folders for file in folder.rglob("*.py")}
    assert len(folders) > 1 and modules < set(code.source_files().values())
