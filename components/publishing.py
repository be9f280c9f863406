"""The last step: choose the plan to act on, then change the files and the alias together."""

from dataclasses import replace
from pathlib import Path

from leverwise import records
from leverwise.components import archive
from leverwise.components.champion import current_student
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.errors import LeverwiseError
from leverwise.evaluation.backtest import Backtest
from leverwise.model_registry.registry import Registry, Version
from leverwise.optimizer.admm import nearest_plan
from leverwise.optimizer.solution import Solution
from leverwise.planning.plan import describe
from leverwise.planning.posing import pose
from leverwise.planning.what_if import Question, answer
from leverwise.report import outputs
from leverwise.runtime import storage
from leverwise.smoothing.distil import Student


@step
def publish(
    job: Job, student: Path, solution: Path, backtest: Path, drift: Path, page: Path, version: int
) -> None:
    config, inputs, limits = job.config, job.inputs, job.limits
    registry = Registry(config.name, job.project.home)
    figures = records.load(Backtest, backtest).summary
    new, champion = registry.get(str(version)), registry.champion()
    _require_same(champion, figures["champion_version"], new)

    surfaces = records.load(Student, student)
    problem = pose(surfaces, limits, config)
    candidate = describe(surfaces, problem, limits, inputs, records.load(Solution, solution))
    maker: int | None
    if new.passed:
        status, maker, plan = "promoted", new.version, candidate
    elif champion and champion.fits(inputs.panel.schema):
        status, maker = "kept_champion", champion.version
        kept = current_student(registry, champion, inputs, limits, config)
        plan = answer(Question(), kept, inputs, config)
    else:
        status, maker = "held", None
        plan = describe(surfaces, problem, limits, inputs, nearest_plan(problem.limits))
        plan.summary["solver"] = candidate.summary["solver"]
        plan.summary["warnings"] += _held_warnings(champion)

    summary = {
        "status": status,
        "model_version": maker,
        "candidate_version": new.version,
        "checks": new.checks,
        **plan.summary,
        "backtest": figures,
        "monitor": storage.read_json(drift / "monitor.json"),
        "run": job.run,
        "fingerprint": job.fingerprint,
    }
    rejected = None if new.passed else candidate
    files = outputs.plan_files(replace(plan, summary=summary), inputs.evidence.readouts, rejected)
    storage.write(str(page), files["report.html"])
    published = {
        "drift.html": (drift / "drift.html").read_bytes(),
        **outputs.side_files(inputs.evidence.readouts, rejected),
        **files,
    }
    storage.write_together(
        {
            **storage.under(job.project.out, published),
            **archive.files_to_keep(job.project.home, job.run, files),
        },
        commit=lambda: registry.promote(new) if new.passed else registry.set_challenger(new),
    )


def _require_same(champion: Version | None, judged_against: int | None, new: Version) -> None:
    """A retry may find its own version already crowned."""
    if (champion and champion.version) not in (judged_against, new.version):
        raise LeverwiseError(
            "The champion was changed while this run was in progress, so the gate's verdict is "
            "out of date. Nothing was published. Run again."
        )


def _held_warnings(champion: Version | None) -> list[str]:
    warnings = ["The returns and forecasts beside this plan are from the model that did not pass."]
    if champion:
        warnings.append(
            f"Version {champion.version} was trained on other columns, so it cannot plan."
        )
    return warnings
