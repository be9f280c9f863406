"""Models that the first release trained and stored, against that release's own answers."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import release
from leverwise import records
from leverwise.config import load_config
from leverwise.estimator.model import Estimator
from leverwise.estimator.teacher import Teacher
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import read_inputs
from leverwise.tables.table import Findings
from tests.support import worlds

KINDS = {"marketplace": {}, "plain": {"marketplace": None}}
THEN = """
import sys, dataclasses, pathlib, numpy as np
from leverwise import records
from leverwise.config import load_config
from leverwise.estimator.training import train
from leverwise.features import feature_frame
from leverwise.inputs import read_inputs
from leverwise.tables.table import Findings

for folder in map(pathlib.Path, sys.argv[1:]):
    config, rng = load_config(str(folder / "leverwise.yaml")), np.random.default_rng(0)
    given = read_inputs(config, Findings())
    rows = feature_frame(given.panel)
    model = train(rows, given.panel.schema, given.evidence, config)
    # So short a training leaves the network at zero, where a mistake in it would not show.
    model = dataclasses.replace(model, trunks=model.trunks + rng.normal(0, 0.1, model.trunks.shape))
    reading = model.on(rows)
    teacher = reading.teacher(rows["outcome"].isna(), given.evidence)
    spend = teacher.scale * rng.uniform(0.6, 1.4, teacher.scale.shape)
    records.save(model, folder / "estimator")
    records.save(teacher, folder / "teacher")
    np.savez(
        folder / "answers",
        spend=spend,
        outcome=teacher.outcome(spend),
        iob=teacher.iob(spend),
        doubt=teacher.iob_draws(spend).std(axis=0),
        forecast=reading.forecast()["outcome"],
    )
"""


@pytest.fixture(scope="module")
def folders(world, tmp_path_factory):
    if not release.is_at_hand():
        pytest.skip("needs the repository's whole history")
    root = tmp_path_factory.mktemp("first")
    made = {kind: worlds.write(world, root / kind, **own).parent for kind, own in KINDS.items()}
    line = [sys.executable, "-P", "-c", THEN, *made.values()]
    subprocess.run(line, env=release.unpack(root)[1], check=True)
    return made


@pytest.fixture(params=KINDS)
def stored(folders, request):
    return folders[request.param], dict(np.load(folders[request.param] / "answers.npz"))


def test_a_teacher_gives_the_same_outcomes_and_returns(stored):
    folder, then = stored
    teacher, spend = records.load(Teacher, folder / "teacher"), then["spend"]
    assert teacher.outcome(spend) == pytest.approx(then["outcome"], rel=1e-6)
    assert teacher.iob(spend) == pytest.approx(then["iob"], rel=1e-3)
    assert teacher.iob_draws(spend).std(axis=0) == pytest.approx(then["doubt"], rel=0.2)


def test_an_estimator_gives_the_same_returns_and_nearly_the_same_forecasts(stored):
    """Its returns are carried over. The forecast of a week's level is fitted anew."""
    folder, then = stored
    inputs = read_inputs(load_config(str(folder / "leverwise.yaml")), Findings())
    rows, spend = feature_frame(inputs.panel, inputs.plans), then["spend"]
    predictions = records.load(Estimator, folder / "estimator").on(rows)
    teacher = predictions.teacher(rows["outcome"].isna())
    shares = teacher.iob(spend) / teacher.outcome(spend)[:, None]
    seen = spend < teacher.most * teacher.scale  # beyond that, every model's returns now taper
    assert seen.mean() > 0.8
    assert shares[seen] == pytest.approx((then["iob"] / then["outcome"][:, None])[seen], rel=1e-3)
    assert teacher.outcome(spend) == pytest.approx(then["outcome"], rel=0.03)
    fitted = replace(teacher, beyond_draws=0 * teacher.beyond_draws)  # format 1 had no such error
    assert fitted.iob_draws(spend).std(axis=0) == pytest.approx(then["doubt"], rel=0.3)
    gaps = pd.Series(then["forecast"]) / predictions.forecast()["outcome"].to_numpy() - 1
    assert gaps.abs().mean() < 0.02
