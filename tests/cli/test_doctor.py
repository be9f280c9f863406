import importlib
import json

import pytest
from typer.testing import CliRunner

from leverwise.cli.main import app
from leverwise.components import pod
from tests.support import apis, services, worlds


def doctor(*arguments):
    """The checks that failed, with their advice, and the names of those that passed."""
    result = CliRunner().invoke(app, ["doctor", "--json", *map(str, arguments)])
    checks = json.loads(result.stdout)
    failed = {check["name"]: check["advice"] for check in checks if not check["passed"]}
    assert result.exit_code == bool(failed)
    return failed, {check["name"] for check in checks if check["passed"]}


@pytest.fixture(scope="module")
def config(world, tmp_path_factory):
    return worlds.write(world, tmp_path_factory.mktemp("doctor"))


def test_a_sound_machine_passes_and_nothing_is_published(config):
    lines = worlds.invoke("doctor", config).splitlines()
    assert {line.split()[0] for line in lines} == {"ok"}
    assert any("model registry" in line for line in lines)
    assert not (config.parent / "out").exists()


def test_every_fault_is_told_at_once_with_its_remedy(config, tmp_path, monkeypatch):
    load = importlib.import_module

    def without_openmp(name, *rest):
        if name == "lightgbm":
            raise OSError("libgomp.so.1: cannot open shared object file")
        return load(name, *rest)

    monkeypatch.setattr(importlib, "import_module", without_openmp)
    monkeypatch.setenv(pod.RAYJOB, (worlds.ROOT / "manifests/base/rayjob.yaml").read_text())
    monkeypatch.setenv(pod.IMAGE, "ours:1")
    with apis.Kubernetes() as api:
        monkeypatch.setenv("KUBECONFIG", api.write_config(tmp_path / "kubeconfig"))
        api.faults = {"DELETE": [403]}
        failed, passed = doctor(config, "--host", f"http://127.0.0.1:{services.free_port()}")
    assert set(failed) == {"libraries", "KubeRay", "Kubeflow"}
    assert "Install OpenMP" in failed["libraries"]
    assert "leverwise-rayjobs" in failed["KubeRay"]
    assert "object storage" in failed["Kubeflow"]
    assert {"tables", "model registry"} <= passed
