"""Models that each release trained and stored, against that release's own answers."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks import release
from leverwise import records
from leverwise.config import load_config
from leverwise.estimator.model import Estimator
from leverwise.estimator.teacher import Teacher
from leverwise.estimator.teaching import coming_weeks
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
from leverwise.tables.table import Findings
if records.FORMAT == 1:
    from leverwise.features import feature_frame
    from leverwise.inputs import read_inputs
else:
    from leverwise.inputs.features import feature_frame
    from leverwise.inputs.reading import read_inputs

for folder in map(pathlib.Path, sys.argv[1:]):
    config, rng = load_config(str(folder / "leverwise.yaml")), np.random.default_rng(0)
    given = read_inputs(config, Findings())
    rows = feature_frame(given.panel)
    settings = [config]
    if records.FORMAT == 3:
        settings = [given.knowledge, config.model, config.marketplace]
    model = train(rows, given.panel.schema, given.evidence, *settings)
    # So short a training leaves some parameters at zero, where a mistake in them would not show.
    if records.FORMAT == 1:
        trunks = model.trunks + rng.normal(0, 0.1, model.trunks.shape)
        model = dataclasses.replace(model, trunks=trunks)
    elif records.FORMAT == 2:
        for name in ("retention", "city stretch", "room", "later", "delay", "fade"):
            model.parameters[name] += rng.normal(0.1, 0.1, model.parameters[name].shape)
        model = dataclasses.replace(model, forecaster=None)
    reading = model.on(rows)
    if records.FORMAT < 3:
        teacher = reading.teacher(rows["outcome"].isna(), given.evidence)
        usual = teacher.scale
    else:
        from leverwise.estimator.teaching import coming_weeks
        teacher = coming_weeks(reading, given.evidence)
        usual = teacher.base_spend[:, teacher.city, teacher.week].T
    records.save(model, folder / "estimator")
    records.save(teacher, folder / "teacher")
    spend = usual * rng.uniform(0.6, 1.4, usual.shape)
    if records.FORMAT == 2:  # without the cautions that it counted as fact
        plain = {"doubt": 0.0, "most": 1e3 * teacher.most, "beyond_draws": 0 * teacher.beyond_draws}
        teacher = dataclasses.replace(teacher, **plain)
    np.savez(
        folder / "answers",
        spend=spend,
        outcome=teacher.outcome(spend),
        value=getattr(teacher, "value", teacher.outcome)(spend),
        iob=teacher.iob(spend),
        error=teacher.iob_draws(spend).std(axis=0),
        forecast=reading.forecast()["outcome"],
    )
"""


@pytest.fixture(scope="module", params=release.RELEASES)
def folders(world, tmp_path_factory, request):
    if not release.is_at_hand():
        pytest.skip("needs the repository's whole history")
    root = tmp_path_factory.mktemp("released")
    made = {kind: worlds.write(world, root / kind, **own).parent for kind, own in KINDS.items()}
    line = [sys.executable, "-P", "-c", THEN, *made.values()]
    subprocess.run(line, env=release.unpack(root, release.RELEASES[request.param])[1], check=True)
    return made


@pytest.fixture(params=KINDS)
def stored(folders, request):
    return folders[request.param], dict(np.load(folders[request.param] / "answers.npz"))


def test_a_teacher_gives_the_same_outcomes_and_returns(stored):
    folder, then = stored
    teacher, spend = records.load(Teacher, folder / "teacher"), then["spend"]
    assert teacher.outcome(spend) == pytest.approx(then["outcome"], rel=1e-6)
    assert teacher.steady.value(spend) == pytest.approx(then["value"], rel=1e-6)
    assert teacher.iob(spend) == pytest.approx(then["iob"], rel=1e-3)
    assert teacher.iob_draws(spend).std(axis=0) == pytest.approx(then["error"], rel=0.2)


def test_an_estimator_gives_the_same_returns_and_nearly_the_same_forecasts(stored):
    """Its returns are carried over. The forecast of a week's level is fitted anew."""
    folder, then = stored
    inputs = read_inputs(load_config(str(folder / "leverwise.yaml")), Findings())
    rows, spend = feature_frame(inputs.panel, inputs.plans), then["spend"]
    predictions = records.load(Estimator, folder / "estimator").on(rows)
    teacher = coming_weeks(predictions, None, is_held=True)
    shares = teacher.iob(spend) / teacher.steady.value(spend)[:, None] ** (teacher.link == "log")
    expected = then["iob"] / then["value"][:, None] ** (teacher.link == "log")
    assert shares == pytest.approx(expected, rel=1e-3)
    assert abs(teacher.outcome(spend) / then["outcome"] - 1).mean() < 0.02
    assert teacher.iob_draws(spend).std(axis=0) == pytest.approx(then["error"], rel=0.3)
    gaps = pd.Series(then["forecast"]) / predictions.forecast()["outcome"].to_numpy() - 1
    assert gaps.abs().mean() < 0.02
