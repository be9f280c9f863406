"""The step that judges the new model and records it in MLflow. It moves no alias."""

import json
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from leverwise import records
from leverwise.components.champion import (
    CONFIGURATION,
    INPUTS,
    former_student,
    kept_retrospect,
    registered,
    surfaces_digest,
)
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.errors import LeverwiseError
from leverwise.evaluation.backtest import Backtest, Scores
from leverwise.evaluation.review import Disagreement, against_champion, review_plan, what_changed
from leverwise.feature_repo.catalog import catalog_of, repository
from leverwise.inputs.features import feature_frame
from leverwise.model_registry import tracking
from leverwise.model_registry.gate import (
    Verdict,
    disqualified,
    judge_accuracy,
    judge_data,
    judge_fit,
    judge_returns,
)
from leverwise.model_registry.online import Lookup
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import Version, gate_tags
from leverwise.planning.planner import Choice, Planner
from leverwise.planning.result import Summary
from leverwise.runtime import storage
from leverwise.runtime.layout import Shared
from leverwise.tables.completeness import partial_period


@step
def register(job: Job, trained: Path, student: Path, solution: Path, backtest: Path) -> int:
    """Returns the new version. A retry returns the one that it made before."""
    config = job.config
    panel = job.inputs.panel
    registry = Registry(config.name, job.project.home)
    if made := registry.made_by(job.run):
        return made.version
    model = job.model(trained, student)
    trial = records.load(Backtest, backtest)
    verdicts = _verdicts(registry, model.planner(), records.load(Choice, solution), trial.summary)
    (service,) = catalog_of(panel.schema).services
    tags = {
        "format": str(records.FORMAT),
        "run": job.run,
        "week": f"{panel.week:%Y-%m-%d}",
        "data_fingerprint": job.inputs.digest(),
        "run_fingerprint": job.fingerprint,
        "feature_service": service,
        "columns": panel.schema.digest(),
        "surfaces": surfaces_digest(model),
        **gate_tags([asdict(verdict) for verdict in verdicts], trial.summary["wmape"]),
    }
    if all(verdict.passed for verdict in verdicts):
        kept_retrospect(registry, job.run, job.fingerprint, model).keep(trained / "retrospect")
    curves = pd.read_parquet(trained / "estimator" / "curves.parquet")  # of the network's training
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _package(job, registry, trained, student, folder)
        shutil.copytree(job.folder / "inputs", folder / INPUTS)
        storage.write_json(folder / CONFIGURATION, config.model_dump())
        storage.write_json(folder / "backtest.json", trial.summary)
        run = tracking.Run(
            folder,
            tags,
            parameters=storage.flattened(config.model_dump(exclude={"watch"}), depth=2),
            metrics=trial.metrics() | _gate_metrics(verdicts),
            curves=curves if len(curves) else None,
            datasets=_datasets(job),
        )
        return registry.register(tracking.log(registry.connection, config, run), tags)


def _verdicts(
    registry: Registry, planner: Planner, choice: Choice, trial: Summary
) -> list[Verdict]:
    """On the model, by its `trial`, and on the very budgets that would be published."""
    gate = planner.config.gate
    panel = planner.inputs.panel
    champion = registry.champion()
    record = None
    disagreement = None
    if champion:
        can_plan = bool(trial["champion"]) and not disqualified(trial["champion"])
        record = champion.wmape if can_plan else None
        disagreement = _disagreement(registry, champion, can_plan, planner, choice)
    _, partly_in = partial_period(panel.history, panel.schema) or (None, None)
    return [
        judge_fit(planner.student.teacher.status),
        *judge_accuracy(Scores.of(trial), gate, record),
        *judge_data(trial["suspicions"], panel.newest_is_set_aside, partly_in),
        *judge_returns(Scores.of(trial), review_plan(planner, choice), disagreement, gate),
    ]


def _disagreement(
    registry: Registry, champion: Version, can_plan: bool, planner: Planner, choice: Choice
) -> Disagreement | None:
    """The champion's view of the plan. It has no say on what the team has learned since."""
    changed = what_changed(_configuration(registry, champion), planner.config)
    if changed == "knowledge":
        return None
    limits = planner.limits(choice.total)
    student = None
    if can_plan:
        student = registered(registry, champion, planner.inputs, planner.config).student
    elif changed == "method" and not champion.fits(planner.inputs.panel.schema):
        student = former_student(registry, champion, limits, planner.policy)
    return against_champion(student, planner, choice, changed == "method") if student else None


def _configuration(registry: Registry, version: Version) -> dict[str, Any] | None:
    """The one that a version was trained with; None if its run no longer has it."""
    try:
        return dict(
            json.loads(tracking.artifact(registry.connection, version.run_id, CONFIGURATION))
        )
    except (LeverwiseError, OSError, ValueError):
        return None


def _package(job: Job, registry: Registry, trained: Path, student: Path, folder: Path) -> None:
    from leverwise.model_registry.packaging import package_estimator, package_student

    panel = job.inputs.panel
    schema = panel.schema
    views = {v.name: v.columns for v in catalog_of(schema).views.values() if v.kind != "plans"}
    lookup = Lookup(repository(registry.home, registry.name), views)
    rows = feature_frame(panel, job.inputs.plans)
    package_estimator(trained / "estimator", schema, rows, lookup, folder / "estimator")
    split = None if panel.campaigns is None else job.model(trained, student).planner().pose().split
    package_student(student, schema, split, folder / "student")


def _gate_metrics(verdicts: list[Verdict]) -> dict[str, float]:
    metrics = {"gate.passed": float(all(verdict.passed for verdict in verdicts))}
    for verdict in verdicts:
        parts = {"value": verdict.value, "threshold": verdict.threshold, "passed": verdict.passed}
        metrics |= {f"gate.{verdict.name}.{k}": float(v) for k, v in parts.items() if v is not None}
    return metrics


def _datasets(job: Job) -> dict[str, tuple[str, pd.DataFrame]]:
    """Each table as it was understood, under the user's names."""
    inputs = job.inputs
    places = {key: source.path or source.name for key, source in job.config.sources().items()}
    markets = pd.concat([inputs.panel.history, inputs.panel.future])
    tests = places.get("experiments") or places.get("readouts")
    tables = {
        "markets": (places["markets"], markets.rename(columns=inputs.panel.schema.labels())),
        "tests": (tests, inputs.evidence.readouts),
        "limits": (places.get("budget.limits"), inputs.overrides),
        "media_plan": (places.get("budget.reference"), inputs.media_plan),
        "published_plans": (Shared.PLANS.of(job.project.home), inputs.plans),
    }
    return {
        name: (place, rows)
        for name, (place, rows) in tables.items()
        if place and rows is not None and len(rows)
    }
