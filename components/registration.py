"""The step that judges the new model and records it in MLflow. It moves no alias."""

import tempfile
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from leverwise import records
from leverwise.components.archive import past_cells
from leverwise.components.champion import feature_rows, surfaces_digest
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.evaluation.backtest import Backtest
from leverwise.feature_repo.catalog import catalog_of, repository
from leverwise.model_registry import tracking
from leverwise.model_registry.gate import Verdict, judge
from leverwise.model_registry.online import Lookup
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import gate_tags
from leverwise.runtime import storage

CURVES = "curves.parquet"  # in the train step's folder: `step`, and a column for each metric


@step
def register(job: Job, trained: Path, student: Path, backtest: Path) -> int:
    """Returns the new version. A retry returns the one that it made before."""
    config, panel = job.config, job.inputs.panel
    registry, trial = Registry(config.name, job.project.home), records.load(Backtest, backtest)
    if made := registry.made_by(job.run):
        return made.version
    champion, figures = registry.champion_for(panel.schema), trial.summary
    record = champion.wmape if champion else None
    verdicts = judge(figures, config.gate, record, panel.newest_is_set_aside)
    (service,) = catalog_of(panel.schema).services
    tags = {
        "format": str(records.FORMAT),
        "run": job.run,
        "week": f"{panel.week:%Y-%m-%d}",
        "data_fingerprint": job.inputs.digest(),
        "run_fingerprint": job.fingerprint,
        "feature_service": service,
        "columns": panel.schema.digest(),
        "surfaces": surfaces_digest(job.inputs, config),
        **gate_tags([asdict(verdict) for verdict in verdicts], figures["wmape"]),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _package(job, registry, trained, student, folder)
        storage.write_json(folder / "configuration.json", config.model_dump())
        storage.write_json(folder / "backtest.json", figures)
        run = tracking.Run(
            folder,
            tags,
            parameters=storage.flattened(config.model_dump(exclude={"watch"}), depth=2),
            metrics=trial.metrics() | _gate_metrics(verdicts),
            curves=pd.read_parquet(trained / CURVES) if (trained / CURVES).exists() else None,
            datasets=_datasets(job),
        )
        return registry.register(tracking.log(registry.connection, config, run), tags)


def _package(job: Job, registry: Registry, trained: Path, student: Path, folder: Path) -> None:
    from leverwise.model_registry.packaging import package_estimator, package_student

    panel, schema = job.inputs.panel, job.inputs.panel.schema
    views = {v.name: v.columns for v in catalog_of(schema).views.values() if v.kind != "plans"}
    lookup = Lookup(repository(registry.home, registry.name), views)
    rows = feature_rows(registry, panel)
    package_estimator(trained / "estimator", schema, rows, lookup, folder / "estimator")
    package_student(student, schema, folder / "student")


def _gate_metrics(verdicts: list[Verdict]) -> dict[str, float]:
    metrics = {"gate.passed": float(all(verdict.passed for verdict in verdicts))}
    for verdict in verdicts:
        parts = {"value": verdict.value, "threshold": verdict.threshold, "passed": verdict.passed}
        metrics |= {f"gate.{verdict.name}.{k}": float(v) for k, v in parts.items() if v is not None}
    return metrics


def _datasets(job: Job) -> dict[str, tuple[str, pd.DataFrame]]:
    """Each table as it was understood, under the user's names."""
    config, inputs, home = job.config, job.inputs, job.project.home
    places = {key: source.path for key, source in config.sources().items()}
    markets = pd.concat([inputs.panel.history, inputs.panel.future])
    tests = places.get("experiments") or places.get("readouts")
    tables = {
        "markets": (places["markets"], markets.rename(columns=inputs.panel.schema.labels())),
        "tests": (tests, inputs.evidence.readouts),
        "limits": (places.get("budget.limits"), inputs.overrides),
        "published_plans": (f"{home}/plans", past_cells(home, config.name, inputs.panel)),
    }
    return {
        name: (place, rows)
        for name, (place, rows) in tables.items()
        if place and rows is not None and len(rows)
    }
