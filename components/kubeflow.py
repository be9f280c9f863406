"""One Kubeflow component for each step. A body runs alone, so it holds its own imports."""

from kfp import dsl
from kfp.dsl import HTML, Artifact, Dataset, Input, Metrics, Model, Output

IMAGE = "leverwise:latest"
component = dsl.component(base_image=IMAGE, install_kfp_package=False)


@component
def validate(config: str, home: str, out: str, plans: bool, job: Output[Dataset]) -> None:
    from pathlib import Path

    from leverwise.components import steps
    from leverwise.components.job import Project

    steps.validate(Project.at(config, out, home), Path(job.path), plans)


@component
def features(job: Input[Dataset], rows: Output[Dataset]) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.features(*unpack(job, rows))


@component
def train(job: Input[Dataset], rows: Input[Dataset], estimator: Output[Model]) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.train(*unpack(job, rows, estimator))


@component
def smooth(job: Input[Dataset], estimator: Input[Model], student: Output[Model]) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.smooth(*unpack(job, estimator, student))


@component
def optimize(job: Input[Dataset], student: Input[Model], solution: Output[Artifact]) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    steps.optimize(*unpack(job, student, solution))


@component
def backtest(
    job: Input[Dataset], rows: Input[Dataset], trial: Output[Dataset], metrics: Output[Metrics]
) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    metrics.metadata.update(steps.backtest(*unpack(job, rows, trial)).metrics())


@component
def register(
    job: Input[Dataset], estimator: Input[Model], student: Input[Model], trial: Input[Dataset]
) -> int:
    from leverwise.components import registration
    from leverwise.components.job import unpack

    return registration.register(*unpack(job, estimator, student, trial))


@component
def drift(job: Input[Dataset], findings: Output[Dataset], page: Output[HTML]) -> None:
    import shutil

    from leverwise.components import monitoring
    from leverwise.components.job import unpack

    monitoring.drift(*unpack(job, findings))
    shutil.copyfile(f"{findings.path}/drift.html", page.path)


@component
def publish(
    job: Input[Dataset],
    student: Input[Model],
    solution: Input[Artifact],
    trial: Input[Dataset],
    findings: Input[Dataset],
    version: int,
    page: Output[HTML],
) -> None:
    from leverwise.components import publishing
    from leverwise.components.job import unpack

    publishing.publish(*unpack(job, student, solution, trial, findings, page, version))


@component
def replay(
    job: Input[Dataset],
    rows: Input[Dataset],
    weeks: int,
    metrics: Output[Metrics],
    page: Output[HTML],
) -> None:
    from leverwise.components import steps
    from leverwise.components.job import unpack

    metrics.metadata.update(steps.replay(*unpack(job, rows, page, weeks)).metrics())


@component
def monitor(
    job: Input[Dataset], findings: Input[Dataset], metrics: Output[Metrics], page: Output[HTML]
) -> None:
    from leverwise.components import monitoring
    from leverwise.components.job import unpack

    metrics.metadata.update(monitoring.monitor(*unpack(job, findings, page)))
