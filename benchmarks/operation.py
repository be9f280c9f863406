"""A simulated marketplace's weeks, run through the weekly steps in this process."""

import tempfile
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.faults import Week
from leverwise.components import monitoring, publishing, registration, steps
from leverwise.components.job import Job, Project
from leverwise.simulation import files


def write(world, folder, fault=None, **sections):
    """As `files.write`, with the tables or the settings spoiled by a `fault`."""
    week = Week(world.markets(), files.experiments(world), files.configuration(world) | sections)
    if fault:
        fault(week)
    week.markets.to_csv(folder / "markets.csv", index=False)
    week.units.to_csv(folder / "experiments.csv", index=False)
    (folder / "leverwise.yaml").write_text(yaml.safe_dump(week.config))
    return folder / "leverwise.yaml"


def weekly(config, before_publishing=lambda: None):
    """The weekly steps in this process, which saves each one's imports. Returns the summary."""
    project = Project.at(str(config))
    with tempfile.TemporaryDirectory() as scratch:
        first, rows, trained, student, solution, trial, drift, page = (
            Path(scratch, str(i)) for i in range(8)
        )
        steps.validate(project, first, True)
        job = Job(first)
        steps.features(job, rows)
        steps.train(job, rows, trained)
        steps.smooth(job, trained, student)
        steps.optimize(job, student, solution)
        steps.backtest(job, rows, trial)
        version = registration.register(job, trained, student, solution, trial)
        monitoring.drift(job, drift, costs_a_plan=True)
        before_publishing()
        return publishing.publish(job, trained, student, solution, trial, drift, page, version)


def published(folder):
    return pd.read_csv(folder / "out" / "plan.csv")
