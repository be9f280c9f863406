"""The steps from tables to a solution and its backtest. Each imports only what it needs."""

import os
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from leverwise import records
from leverwise.components import pod, preflight
from leverwise.components.champion import surfaces_digest
from leverwise.components.events import step
from leverwise.components.job import Job, Project, Snapshot
from leverwise.components.memory import Memory
from leverwise.components.reuse import Entry
from leverwise.config.scenario import Scenario
from leverwise.evaluation.backtest import Backtest, assess, method_of
from leverwise.evaluation.review import review_data
from leverwise.feature_repo.settings import DATABASE, mend, require_readable
from leverwise.inputs.plans import plan_features
from leverwise.model_registry.registry import Registry
from leverwise.optimizer.cities import seconds_by_city
from leverwise.planning.model import FittedModel
from leverwise.planning.planner import Planner
from leverwise.planning.policy import Policy
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student

FEATURES = "features.parquet"


@step
def validate(project: Project, job: Path, plans: bool) -> None:
    """Read and check the tables and the stores, and write the job that later steps read."""
    snapshot = Snapshot.for_run(project) if plans else Snapshot.take(project, Scenario())
    if plans:
        snapshot.require_feasible()
    preflight.require(project, snapshot.config, plans)
    Memory.of(project.home, snapshot.config.name).add(snapshot.inputs.panel)
    Job.write(job, project, snapshot)


@step
def features(job: Job, target: Path) -> None:
    """Put the history into the feature store, and retrieve the training rows from it."""
    home = job.project.home
    name = job.config.name
    panel = job.inputs.panel
    plans = plan_features(job.inputs.plans, panel.schema)

    def retrieve() -> None:
        from leverwise.feature_repo.store import Store

        store = Store(name, home)
        store.load(panel, plans)
        store.historical(panel).to_parquet(target / FEATURES, index=False)
        store.materialize(panel)

    key = [job.folder / "inputs" / "panel", plans.to_csv(), home, os.environ.get(DATABASE)]
    entry = Entry(home, name, "features", key)
    require_readable(home)
    if mend(home, name):
        entry.forget()
    entry.fill(target, retrieve)


@step
def train(job: Job, features: Path, target: Path) -> None:
    """Fit the model, and save it with its `retrospect`."""

    def fit() -> None:
        model = FittedModel.fit(job.inputs, job.config, pd.read_parquet(features / FEATURES))
        model.save(target)
        records.save(model.retrospect, target / "retrospect")

    config = job.config
    known = job.inputs.plans, job.inputs.knowledge, job.inputs.panel.days
    settings = config.model, config.marketplace, config.budget.is_held, config.budget.discount
    job.reusing("train", target, fit, features, *known, *settings)


@step
def smooth(job: Job, trained: Path, target: Path) -> None:
    """Fit the student's splines to the trained model."""
    model = job.model(trained)

    def distil() -> None:
        records.save(model.student, target)

    job.reusing("smooth", target, distil, trained, surfaces_digest(model))


def rayjob_template(job: Job) -> str | None:
    """The RayJob's template, if there is one and this job's solve is to use it."""
    config = job.config
    template = os.environ.get(pod.RAYJOB)
    if not template or config.optimizer.ray == "never":
        return None
    seconds = seconds_by_city(job.inputs.limits(config.budget), config.optimizer).sum()
    pays = seconds >= config.cluster.rayjob_from_seconds
    return template if pays or config.optimizer.ray == "always" else None


@step
def optimize(job: Job, student: Path, target: Path) -> None:
    """Choose the budgets to publish, here or in a RayJob where that pays."""
    config = job.config
    limits = job.inputs.limits(config.budget)

    def place() -> None:
        if template := rayjob_template(job):
            from leverwise.components import rayjob

            try:
                rayjob.optimize_on_kuberay(template, job, student, target)
                return
            except rayjob.JobFailedError as error:
                if config.optimizer.ray == "always":
                    raise
                print(f"{error} This step solves it instead.")  # the answer is the same
        solve_here(job, student, target)

    question = config.budget.question, config.budget.figure, config.budget.max_change
    settings = Policy.of(config, job.inputs.panel), config.exploration, config.model.seed
    job.reusing(
        "optimize", target, place, student, limits, job.inputs.standing, question, *settings
    )


def solve_here(job: Job, student: Path, target: Path) -> None:
    """Choose the budgets in this process, and save the `Choice` at `target`."""
    terms = job.inputs.terms(job.config.budget)
    planner = Planner(records.load(Student, student), job.inputs, job.config, terms)
    records.save(planner.best(), target)


@step
def backtest(job: Job, features: Path, target: Path) -> Backtest:
    """The gate's trial. Its summary names the champion that it was held against."""
    inputs = job.inputs
    config = job.config
    registry = Registry(config.name, job.project.home)
    champion = registry.champion()
    rival = registry.champion_for(inputs.panel.schema)

    def try_out() -> None:
        from leverwise.estimator.model import Estimator
        from leverwise.evaluation.replay import hold_out

        rows = pd.read_parquet(features / FEATURES)
        estimator = registry.load(Estimator, rival) if rival else None
        reviewed = review_data(rows, inputs, config.gate.trusted_levers, estimator)
        is_restated = reviewed.champion and reviewed.champion["restated"]
        replayed = hold_out(rows, inputs, config, None if is_restated else estimator)
        trial = assess(replayed, rows, inputs, config.markets.region)
        verdicts = {**asdict(reviewed), "champion_version": champion and champion.version}
        records.save(replace(trial, summary=trial.summary | verdicts), target)

    identity = champion and [champion.version, champion.tags.get("run")]
    settings = method_of(config), config.gate.weeks, config.gate.trusted_levers
    job.reusing(
        "backtest",
        target,
        try_out,
        features,
        inputs.knowledge,
        inputs.panel.days,
        *settings,
        identity,
    )
    return records.load(Backtest, target)


@step
def replay(job: Job, features: Path, page: Path, weeks: int) -> Backtest:
    """The rolling backtest, of `weeks` or else the configured number. It publishes its files."""
    from leverwise.evaluation import replay as rolling
    from leverwise.report.outputs import backtest_files

    config = job.config.changed("backtest", weeks=weeks) if weeks else job.config
    rows = pd.read_parquet(features / FEATURES)
    result = assess(
        rolling.replay(rows, job.inputs, config), rows, job.inputs, config.markets.region
    )
    files = backtest_files(result)
    storage.write(str(page), files["backtest.html"])
    storage.write_together(storage.under(job.project.out, files))
    return result
