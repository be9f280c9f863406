"""One Kubeflow component for each step. A body runs alone, so it holds its own imports.

The docstrings are compiled into the YAML, and shown by Kubeflow.
"""

from kfp import dsl
from kfp.dsl import HTML, Artifact, Dataset, Input, Metrics, Model, Output

IMAGE = "leverwise:latest"
component = dsl.component(base_image=IMAGE, install_kfp_package=False)


@component
def validate(
    config: str, job: Output[Dataset], home: str = "", out: str = "", plans: bool = True
) -> None:
    """Read and check the tables, and fix them and the settings as the `job` of all later steps.

    Args:
        config: The configuration file. Its tables are found from there.
        home: The state folder. By default, `.leverwise` beside the configuration.
        out: Where results go. By default, `out` beside the configuration.
        plans: Also check what a plan needs: feasible limits, MLflow and the right to RayJobs.
    """
    from pathlib import Path

    from leverwise.components import steps
    from leverwise.components.job import Job, Project

    steps.validate(Project.at(config, out, home), Path(job.path), plans)
    if plans and (template := steps.rayjob_template(Job(Path(job.path)))):
        from leverwise.components import rayjob

        rayjob.rehearse(template)


@component
def features(job: Input[Dataset], rows: Output[Dataset]) -> None:
    """Load the job's tables into Feast, and retrieve each city's point-in-time `rows`."""
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.features(*unpack(job, rows))


@component
def train(job: Input[Dataset], rows: Input[Dataset], estimator: Output[Model]) -> None:
    """Fit the `estimator` of each lever's effect to the history and the experiments."""
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.train(*unpack(job, rows, estimator))


@component
def smooth(job: Input[Dataset], estimator: Input[Model], student: Output[Model]) -> None:
    """Distil the estimator into the `student`: a rising, concave spline for each city."""
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.smooth(*unpack(job, estimator, student))


@component
def optimize(
    job: Input[Dataset], student: Input[Model], solution: Output[Artifact], metrics: Output[Metrics]
) -> None:
    """Split the budget by ADMM: in a RayJob if it is large and there is a template, else here."""
    from pathlib import Path

    from leverwise import records
    from leverwise.components import events, steps
    from leverwise.components.job import unpack
    from leverwise.planning.planner import Choice

    steps.optimize(*unpack(job, student, solution))
    solved = records.load(Choice, Path(solution.path)).solution
    metrics.metadata.update(events.figures(solved.evidence() if solved else {}))


@component
def backtest(
    job: Input[Dataset], rows: Input[Dataset], trial: Output[Dataset], metrics: Output[Metrics]
) -> None:
    """Try a fit on held-out weeks against the champion and simple forecasts: the gate's `trial`."""
    from leverwise.components import steps
    from leverwise.components.job import unpack

    metrics.metadata.update(steps.backtest(*unpack(job, rows, trial)).metrics())


@component
def register(
    job: Input[Dataset],
    estimator: Input[Model],
    student: Input[Model],
    solution: Input[Artifact],
    trial: Input[Dataset],
) -> int:
    """Judge the trial, and register both models in MLflow with the verdict. Gives the version."""
    from leverwise.components import registration
    from leverwise.components.job import unpack

    return registration.register(*unpack(job, estimator, student, solution, trial))


@component
def drift(
    job: Input[Dataset], findings: Output[Dataset], page: Output[HTML], costs_a_plan: bool = False
) -> None:
    """Compare the last weeks' data with earlier ones, by Evidently. `page` is its report.

    Args:
        costs_a_plan: A plan waits for this step, so a failure is an alert and stops nothing.
    """
    import os
    import shutil

    from leverwise.components import monitoring
    from leverwise.components.job import unpack

    os.nice(5)  # on one machine it gives way to the fits: only the last step waits for it
    monitoring.drift(*unpack(job, findings, costs_a_plan))
    shutil.copyfile(f"{findings.path}/drift.html", page.path)


@component
def publish(
    job: Input[Dataset],
    estimator: Input[Model],
    student: Input[Model],
    solution: Input[Artifact],
    trial: Input[Dataset],
    findings: Input[Dataset],
    version: int,
    metrics: Output[Metrics],
    page: Output[HTML],
) -> None:
    """Publish the plan and promote a model that passed, or await approval. `page` is the report.

    Args:
        version: The version that `register` gave.
    """
    from leverwise.components import alerts, events, publishing
    from leverwise.components.job import unpack

    given = unpack(job, estimator, student, solution, trial, findings, page, version)
    summary = publishing.publish(*given)
    promoted = summary["status"] == "promoted" and not summary["pending"]
    metrics.metadata.update(events.figures(summary), promoted=int(promoted))
    print(*alerts.announce(given[0].project), sep="\n")


@component
def replay(
    job: Input[Dataset],
    rows: Input[Dataset],
    metrics: Output[Metrics],
    page: Output[HTML],
    weeks: int = 0,
) -> None:
    """Forecast each past week from what was known before it, and write the backtest's files.

    Args:
        weeks: How many. By default, as configured.
    """
    from leverwise.components import steps
    from leverwise.components.job import unpack

    metrics.metadata.update(steps.replay(*unpack(job, rows, page, weeks)).metrics())


@component
def monitor(
    job: Input[Dataset], findings: Input[Dataset], metrics: Output[Metrics], page: Output[HTML]
) -> None:
    """Add the champion's live accuracy to the drift `findings`, and write the monitoring files."""
    from leverwise.components import alerts, events, monitoring
    from leverwise.components.job import unpack
    from leverwise.runtime import storage

    given = unpack(job, findings, page)
    metrics.metadata.update(events.figures(monitoring.monitor(*given)))
    project = given[0].project
    print(*alerts.announce(project, storage.read_json(f"{project.out}/monitor.json")), sep="\n")


COMPONENTS = [
    *(validate, features, train, smooth, optimize, backtest, register, drift, publish),
    *(replay, monitor),
]
