"""Object storage that is missing, unknown or out of reach."""

import json
import re

import pytest
from fsspec.implementations.memory import MemoryFileSystem
from typer.testing import CliRunner

from leverwise.cli.main import app
from leverwise.config import load_config
from leverwise.errors import InputError, StorageError
from leverwise.runtime import storage
from leverwise.tables.files import list_files


@pytest.fixture
def refusing(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("The key is not known")

    monkeypatch.setattr(MemoryFileSystem, "info", refuse)
    return "memory://budgets/leverwise.yaml"


@pytest.mark.parametrize("read", [load_config, list_files])
def test_a_store_that_refuses_is_not_taken_for_a_missing_file(refusing, read):
    with pytest.raises(StorageError, match=r"cannot be reached.*key is not known.*keys"):
        read(refusing)


def test_the_doctor_goes_on_without_its_configuration(refusing):
    checks = json.loads(CliRunner().invoke(app, ["doctor", "--json", refusing]).stdout)
    assert {c["name"]: c["passed"] for c in checks} == {"libraries": True, "configuration": False}


@pytest.mark.parametrize(
    ("scheme", "remedy"),
    [
        ("gs", "pip install gcsfs"),
        ("abfs", "pip install adlfs"),
        ("abfss", "pip install adlfs"),
        ("s4", "no kind of storage"),
    ],
)
def test_a_scheme_with_no_driver_says_what_to_install(scheme, remedy):
    with pytest.raises(InputError, match=remedy):
        load_config(f"{scheme}://budgets/leverwise.yaml")


class Azure(MemoryFileSystem):
    """As in adlfs, a path starts with its container and lacks the account."""

    protocol = "abfs"
    root_marker = ""

    @classmethod
    def _strip_protocol(cls, path):
        return re.sub(r"^abfs://|@[^/]*", "", path).rstrip("/")


@pytest.mark.parametrize("root", ["abfs://data@acme.dfs.core.windows.net", "abfs://data"])
@pytest.mark.parametrize("place", ["weeks", "weeks/*.csv"])
def test_the_files_of_a_folder_keep_its_account(monkeypatch, root, place):
    monkeypatch.setattr(Azure, "store", {})
    monkeypatch.setattr(storage, "locate", lambda url: (Azure(), Azure._strip_protocol(url)))
    storage.put(f"{root}/weeks/1.csv", b"week")
    assert list_files(f"{root}/{place}") == [f"{root}/weeks/1.csv"]
