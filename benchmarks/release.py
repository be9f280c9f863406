"""A release, from this repository's history, on the same libraries as the present code."""

import io
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd

RELEASES = {1: "0d68b9f", 2: "b270729", 3: "2aefaa8"}  # by stored format
LAST = RELEASES[max(RELEASES)]
ROOT = Path(__file__).parents[1]
FIT = """
import pickle, sys, leverwise
markets, config, units = pickle.load(sys.stdin.buffer)
leverwise.fit(markets, config, experiments=units).plan().cells.to_csv(sys.stdout)
"""


def is_at_hand():
    """A shallow clone or a source archive does not hold it."""
    line = ["git", "cat-file", "-e", RELEASES[1]]
    return (
        shutil.which("git") and not subprocess.run(line, cwd=ROOT, capture_output=True).returncode
    )


def unpack(folder, commit=LAST):
    """Its checkout, in `folder`, and the environment in which `leverwise` imports from there."""
    source, package = folder / "release", folder / "site/leverwise"
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(source, filter="data")
    package.parent.mkdir(parents=True)
    # Its own tests import from the checkout, where a missing package would be found in ours.
    for name in ("cli", "components", "feature_repo", "model_registry", "pipelines"):
        (source / "leverwise" / name).symlink_to(source / name)
    package.symlink_to(source / "leverwise")
    (folder / "shared").symlink_to(ROOT.parent / "shared")
    # Left to itself, the release does not turn MLflow's telemetry off.
    env = os.environ | {"PYTHONPATH": str(package.parent), "MLFLOW_DISABLE_TELEMETRY": "true"}
    where = [sys.executable, "-P", "-c", "from leverwise.cli import main; print(main.__file__)"]
    assert subprocess.check_output(where, env=env, text=True).startswith(str(package))
    return source, env


def plan(markets, config, units, env):
    """The cells of its plan, by the Python interface, in the `env` from `unpack`."""
    line, given = [sys.executable, "-P", "-c", FIT], pickle.dumps((markets, config, units))
    return pd.read_csv(io.BytesIO(subprocess.check_output(line, input=given, env=env)))
