"""Small inputs, and ways to run the product on them."""

import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import leverwise
from benchmarks.operation import weekly as weekly
from leverwise.cli.main import app
from leverwise.config import parse_config
from leverwise.inputs.reading import read_inputs
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario
from leverwise.tables.table import Findings

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
QUICK = {"model": {"steps": 10, "members": 1}, "watch": {"settle_seconds": 0}}
ODD_NAMES = ["007", "<img src=x onerror=alert(1)>", "=1+1", "NA", "São Paulo", "[red]"]


def small(**changes):
    sizes = {"cities": 10, "weeks": 48, "levers": 2, "experiments": 90, "spare_weeks": 3}
    return Marketplace(Scenario(**sizes | changes))


def configuration(world, **sections):
    return files.configuration(world) | QUICK | sections


def write(world, folder, **sections):
    return files.write(world, folder, **QUICK | sections)


def read(world, markets=None, **sections):
    """The inputs and the configuration, without files."""
    config = parse_config(configuration(world, **sections))
    frames = {"markets": world.markets() if markets is None else markets}
    frames |= {"experiments": files.experiments(world)}
    return read_inputs(config, Findings(), frames), config


def fit(world, markets=None, units=None, limits=None, plans=None, **sections):
    if units is None and world.scenario.experiments:
        units = files.experiments(world)
    markets, config = (
        world.markets() if markets is None else markets,
        configuration(world, **sections),
    )
    return leverwise.fit(markets, config, experiments=units, limits=limits, plans=plans)


def changed(model, section, **changes):
    """The model with other settings, on which no training depends."""
    return under(model, config=model._fitted.config.changed(section, **changes))


def under(model, inputs=None, config=None):
    """The same posterior, with other limits, plans or settings for the same weeks."""
    fitted = model._fitted
    parts = {"load_estimator": lambda: fitted.estimator, "load_teacher": lambda: fitted.teacher}
    other = replace(fitted, inputs=inputs or fitted.inputs, config=config or fitted.config, **parts)
    return leverwise.Model(other)


def replanned(model, section, **changes):
    return changed(model, section, **changes).plan()


def column(panel, name):
    """What a panel calls the user's column of that name."""
    return {label: own for own, label in panel.schema.labels().items()}[name]


def shared(path):
    if not (found := ROOT.parent / "shared" / path).exists():
        pytest.skip(f"{path} is not in a folder `shared` beside the project")
    return found


def command(*arguments, status=0, **options):
    """The installed command, in its own process."""
    line = [BIN / "leverwise", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def invoke(*arguments):
    """A command in this process. Returns its standard output, or raises its error."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def as_printed(line):
    """A `leverwise` command that a message has advised."""
    program, *arguments = shlex.split(line)
    assert program == "leverwise"
    return invoke(*arguments)


def read_csv(path):
    return pd.read_csv(path, dtype={"city": str}, keep_default_na=False)


def assert_sound(plan, total):
    assert (plan["budget"] * 100).round().sum() == round(total * 100)
    assert plan["budget"].between(plan["floor"], plan["ceiling"]).all()
