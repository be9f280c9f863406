import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from leverwise import records
from leverwise.errors import LeverwiseError
from leverwise.smoothing.distil import Student
from tests.support import worlds

FOLDERS = ["leverwise", "cli", "components", "feature_repo", "model_registry", "pipelines"]


def test_the_wheel_holds_every_source_file_and_works_outside_the_checkout(tmp_path):
    source, ignore = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    for folder in FOLDERS:
        shutil.copytree(worlds.ROOT / folder, source / folder, ignore=ignore)
    names = (str(file.relative_to(source)) for file in source.rglob("*") if file.is_file())
    expected = {"leverwise/" + name.removeprefix("leverwise/") for name in names}
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(worlds.ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    wheel = zipfile.ZipFile(next(source.glob("dist/*.whl")))
    assert {name for name in wheel.namelist() if name.startswith("leverwise/")} == expected

    wheel.extractall(tmp_path / "site")
    script = "from leverwise.pipelines import trigger; print(trigger.__file__)"
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert subprocess.check_output(
        [sys.executable, "-c", script], env=env, cwd=tmp_path, text=True
    ).startswith(str(tmp_path))


def test_the_manuals_example_runs(world, tmp_path, monkeypatch):
    (example,) = re.findall(
        r"```python\n(.*?)```", (worlds.ROOT / "docs/python.md").read_text(), re.S
    )
    worlds.write(worlds.small(levers=3), tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    exec(example, names := {})
    assert names["larger"].summary["outcome"] > names["plan"].summary["outcome"]


def test_a_record_comes_back_whole_and_a_later_format_is_refused(model, tmp_path):
    records.save(student := model._fitted.student, tmp_path)
    loaded = records.load(Student, tmp_path)
    assert (loaded.surfaces.coefficients == student.surfaces.coefficients).all()
    assert (
        loaded.teacher.iob_draws(student.surfaces.low)
        == student.teacher.iob_draws(student.surfaces.low)
    ).all()
    (tmp_path / "record.json").write_text(f'{{"format": {records.FORMAT + 1}}}')
    with pytest.raises(LeverwiseError, match="Upgrade"):
        records.load(Student, tmp_path)
