"""The step that judges the new model and records it in MLflow. It moves no alias."""

import tempfile
from dataclasses import asdict
from pathlib import Path

from leverwise import records
from leverwise.components.champion import surfaces_digest
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.evaluation.backtest import Backtest
from leverwise.model_registry.gate import judge
from leverwise.model_registry.registry import Registry, gate_tags
from leverwise.runtime import storage


@step
def register(job: Job, trained: Path, student: Path, backtest: Path) -> int:
    """Returns the new version."""
    from leverwise.model_registry.packaging import package_estimator, package_student

    config, panel = job.config, job.inputs.panel
    registry, trial = Registry(config.name, job.project.home), records.load(Backtest, backtest)
    champion, figures = registry.champion(), trial.summary
    record = champion.wmape if champion and champion.fits(panel.schema) else None
    verdicts = judge(figures, config.gate, record, panel.newest_is_set_aside)
    tags = {
        "run": job.run,
        "week": f"{panel.week:%Y-%m-%d}",
        "data_fingerprint": job.inputs.digest(),
        "run_fingerprint": job.fingerprint,
        "feature_service": panel.schema.feature_service,
        "columns": panel.schema.digest(),
        "surfaces": surfaces_digest(job.inputs, config),
        **gate_tags([asdict(verdict) for verdict in verdicts], figures["wmape"]),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        package_estimator(trained / "estimator", panel.schema, folder / "estimator")
        package_student(student, panel.schema, folder / "student")
        storage.write_json(folder / "configuration.json", config.model_dump())
        storage.write_json(folder / "backtest.json", figures)
        parameters = storage.flattened(config.model_dump(exclude={"watch"}), depth=2)
        return registry.register(folder, parameters, trial.metrics(), tags)
