"""The steps from tables to a solution and its backtest. Each imports only what it needs."""

import os
from pathlib import Path

import pandas as pd

from leverwise import records
from leverwise.components import pod, preflight
from leverwise.components.events import step
from leverwise.components.job import Job, Project, Snapshot
from leverwise.components.reuse import Entry
from leverwise.estimator.teacher import Teacher
from leverwise.evaluation.backtest import Backtest, assess
from leverwise.evaluation.review import review_data
from leverwise.feature_repo.catalog import repository
from leverwise.feature_repo.settings import DATABASE
from leverwise.inputs.plans import plan_features
from leverwise.model_registry.registry import Registry
from leverwise.optimizer.admm import solve
from leverwise.planning import posing
from leverwise.planning.retrospect import Retrospect
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student

FEATURES = "features.parquet"
CURVES = "curves.parquet"  # of the network's training: `step`, and a column for each metric
TRIALS = {"markets", "marketplace", "budget", "model", "smoothing"}  # what a backtest depends on


@step
def validate(project: Project, job: Path, plans: bool) -> None:
    snapshot = Snapshot.take(project)
    if plans:
        snapshot.require_feasible()
    preflight.require(project, snapshot.config, plans)
    Job.write(job, project, snapshot)


@step
def features(job: Job, target: Path) -> None:
    home, name, panel = job.project.home, job.config.name, job.inputs.panel
    plans = plan_features(job.inputs.plans, panel.schema)

    def retrieve() -> None:
        from leverwise.feature_repo.store import Store

        store = Store(name, home)
        store.load(panel, plans)
        store.historical(panel).to_parquet(target / FEATURES, index=False)
        store.materialize(panel)

    key = [job.folder / "inputs" / "panel", plans.to_csv(), home, os.environ.get(DATABASE)]
    entry = Entry(home, name, "features", key)
    if not storage.exists(f"{repository(home, name)}/catalog.json"):
        entry.forget()
    entry.fill(target, retrieve)


@step
def train(job: Job, features: Path, target: Path) -> None:
    """Writes the `estimator`, its `teacher` for the weeks to plan, and its `retrospect`."""

    def fit() -> None:
        from leverwise.estimator import training

        rows, inputs = pd.read_parquet(features / FEATURES), job.inputs
        estimator = training.train(rows, inputs.panel.schema, inputs.evidence, job.config)
        predictions = estimator.on(rows)
        teacher = predictions.teacher(rows["outcome"].isna(), inputs.evidence)
        if len(estimator.curves):
            estimator.curves.to_parquet(target / CURVES, index=False)
        records.save(Retrospect.of(predictions, inputs), target / "retrospect")
        records.save(estimator, target / "estimator")
        records.save(teacher, target / "teacher")

    job.entry("train", {"marketplace", "model"}, features).fill(target, fit)


@step
def smooth(job: Job, trained: Path, target: Path) -> None:
    def distil() -> None:
        teacher = posing.kept_to_the_measured(
            records.load(Teacher, trained / "teacher"), job.config
        )
        records.save(posing.smooth(teacher, job.limits, job.config), target)

    job.entry("smooth", {"budget", "smoothing", "gate"}, trained).fill(target, distil)


@step
def optimize(job: Job, student: Path, target: Path) -> None:
    def place() -> None:
        if (template := os.environ.get(pod.RAYJOB)) and job.config.optimizer.ray != "never":
            from leverwise.components.rayjob import optimize_on_kuberay

            optimize_on_kuberay(template, job, student, target)
        else:
            solve_here(job, student, target)

    job.entry("optimize", {"budget", "optimizer"}, student).fill(target, place)


def solve_here(job: Job, student: Path, target: Path) -> None:
    problem = posing.pose(records.load(Student, student), job.limits, job.config)
    records.save(solve(problem, job.config.optimizer), target)


@step
def backtest(job: Job, features: Path, target: Path) -> Backtest:
    """The gate's trial. Its summary names the champion that it was held against."""
    registry, inputs = Registry(job.config.name, job.project.home), job.inputs
    champion, rival = registry.champion(), registry.champion_for(inputs.panel.schema)

    def try_out() -> None:
        from leverwise.estimator.model import Estimator
        from leverwise.evaluation.replay import hold_out

        rows = pd.read_parquet(features / FEATURES)
        known = rows, inputs.panel.schema, inputs.evidence, job.config
        estimator = registry.load(Estimator, rival) if rival else None
        reviewed = review_data(*known, estimator)
        restated = reviewed["champion"] and reviewed["champion"]["restated"]
        trial = assess(hold_out(*known, None if restated else estimator), *known)
        trial.summary.update(reviewed)
        trial.summary["champion_version"] = champion and champion.version
        records.save(trial, target)

    identity = champion and [champion.version, champion.tags.get("run")]
    key = [features, identity, job.config.gate.weeks, job.config.gate.trusted_levers]
    job.entry("backtest", TRIALS, *key).fill(target, try_out)
    return records.load(Backtest, target)


@step
def replay(job: Job, features: Path, page: Path, weeks: int) -> Backtest:
    """The rolling backtest, of `weeks` or else the configured number. It publishes its files."""
    from leverwise.evaluation import replay as rolling
    from leverwise.report.outputs import backtest_files

    config, inputs = job.config, job.inputs
    if weeks:
        config = config.changed("backtest", weeks=weeks)
    known = pd.read_parquet(features / FEATURES), inputs.panel.schema, inputs.evidence, config
    result = assess(rolling.replay(*known), *known)
    files = backtest_files(result)
    storage.write(str(page), files["backtest.html"])
    storage.write_together(storage.under(job.project.out, files))
    return result
