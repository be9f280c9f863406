"""A registered model on today's tables, ready for questions. It never trains."""

import json
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from leverwise import records
from leverwise.budget.limits import Limits
from leverwise.components.job import Project, Reading, Snapshot
from leverwise.components.reuse import Entry, digest_of
from leverwise.components.store import Store
from leverwise.config import Config
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError, LeverwiseError
from leverwise.estimator.teacher import Teacher
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import Inputs
from leverwise.model_registry import tracking
from leverwise.model_registry.registry import Registry
from leverwise.model_registry.version import Version
from leverwise.planning.model import FittedModel
from leverwise.planning.policy import Policy
from leverwise.planning.result import Origin, Plan
from leverwise.planning.retrospect import Retrospect
from leverwise.report.trust import backtest_impact
from leverwise.smoothing.student import Student

if TYPE_CHECKING:
    from leverwise.estimator.model import Estimator

# Among the files of a version's MLflow run.
CONFIGURATION = "configuration.json"
INPUTS = "inputs"


class NoChampionError(InputError):
    """No model in use fits the tables' columns."""


@dataclass(frozen=True)
class ModelInUse:
    """A version, with the tables and the settings of one moment."""

    registry: Registry
    version: Version
    snapshot: Snapshot

    @classmethod
    def of(cls, project: Project, reading: Reading, scenario: Scenario) -> Self:
        """The champion over a scenario's period, or else the newest model that passed its gate.

        That one is no champion only because its first plan waits, or was rejected.
        """
        snapshot = Snapshot.of(project, reading, scenario.period)
        schema = snapshot.inputs.panel.schema
        registry = Registry(reading.config.name, project.home)
        version = registry.champion_for(schema)
        if version is None:
            fitting = [each for each in registry.versions() if each.passed and each.fits(schema)]
            unpublished = snapshot.state.unpublished
            version = next((v for v in reversed(fitting) if v.tags["run"] in unpublished), None)
        if version is None:
            raise NoChampionError(
                "There is no champion for these columns yet. `leverwise run` makes one if its "
                "model passes the gate. `leverwise models CONFIG promote` can overrule the gate."
            )
        return cls(registry, version, snapshot)

    @cached_property
    def model(self) -> FittedModel:
        return registered(self.registry, self.version, self.snapshot.inputs, self.snapshot.config)

    @cached_property
    def retrospect(self) -> Retrospect:
        """The `model`'s. Until a table or a setting changes, its run's serves, without PyTorch."""
        run = self.version.tags.get("run")
        entry = kept_retrospect(
            self.registry, run, self.snapshot.reading.fingerprint.run, self.model
        )
        with tempfile.TemporaryDirectory() as scratch:
            entry.fill(Path(scratch), lambda: records.save(self.model.retrospect, Path(scratch)))
            return records.load(Retrospect, Path(scratch))

    def what_if(self, plan: Plan) -> Plan:
        """One of the `model`'s plans, marked as this version's."""
        return replace(plan, origin=Origin("what_if", self.version.version, self._impact))

    @cached_property
    def _impact(self) -> dict[str, float] | None:
        """What unseen tests said of this version's past plans, if its run's plan is still kept."""
        store = Store(self.registry.home, self.registry.name)
        for event in self.snapshot.state.events:
            if event.run == self.version.tags.get("run") and store.has(event):
                return backtest_impact(store.summary(event))
        return None


def registered(registry: Registry, version: Version, inputs: Inputs, config: Config) -> FittedModel:
    """A version on these tables. Its stored parts serve for as long as they are still true.

    The stored student serves if the data and the limits are as they were. Otherwise one is smoothed
    from the stored teacher if the data are, and failing that from the estimator on today's rows.
    """

    def estimator() -> "Estimator":
        from leverwise.estimator.model import Estimator
        from leverwise.evaluation.restatement import restated_history

        found = registry.load(Estimator, version)
        if restated_history(found, feature_frame(inputs.panel, inputs.plans))[0]:
            raise InputError(
                f"The history that version {version.version} was trained on has been restated, so "
                "its returns are in other units. `leverwise run` trains a new model."
            )
        return found

    unstored = FittedModel(inputs, config, estimator)

    def teacher() -> Teacher:
        if version.tags.get("data_fingerprint") == inputs.digest():
            own = registry.load(Student, version).teacher
            if own.is_held == config.budget.is_held:
                return own
        return unstored.teacher

    model = FittedModel(inputs, config, lambda: unstored.estimator, teacher)

    def student() -> Student:
        digest = surfaces_digest(model)
        if version.tags.get("surfaces") == digest:
            return registry.load(Student, version)
        key = [version.version, version.tags.get("run"), digest]
        with tempfile.TemporaryDirectory() as scratch:
            entry = Entry(registry.home, registry.name, "champion", key)
            entry.fill(Path(scratch), lambda: records.save(model.student, Path(scratch)))
            return records.load(Student, Path(scratch))

    return replace(model, load_student=student)


def as_trained(registry: Registry, version: Version) -> FittedModel:
    """A version on the tables and the settings that its own run had."""
    from leverwise.estimator.model import Estimator

    try:
        with tracking.downloaded(registry.connection, version.run_id, INPUTS) as folder:
            inputs = records.load(Inputs, folder)
        settings = json.loads(tracking.artifact(registry.connection, version.run_id, CONFIGURATION))
    except (LeverwiseError, OSError) as error:
        raise InputError(
            f"The tables that version {version.version} was trained on cannot be read from its "
            "MLflow run. Earlier releases did not keep them there. Choose a later version."
        ) from error
    estimator = partial(registry.load, Estimator, version)
    student = partial(registry.load, Student, version)
    return FittedModel(inputs, Config.model_validate(settings), estimator, load_student=student)


def kept_retrospect(
    registry: Registry, run: str | None, fingerprint: str, model: FittedModel
) -> Entry:
    """Where the retrospect of a `run`'s model is kept, for the tables of this `fingerprint`."""
    inputs = model.inputs
    key = [run, fingerprint, inputs.digest(), inputs.plans, model.config.budget.is_held]
    return Entry(registry.home, registry.name, "retrospect", key)


def surfaces_digest(model: FittedModel) -> str:
    """Of all that a model's student depends on, besides its estimator."""
    inputs = model.inputs
    reference = inputs.reference(model.config.budget)
    settings = model.config.smoothing, model.config.budget.discount
    return digest_of([inputs.digest(), *settings, reference.spend, model.limits])


def former_student(
    registry: Registry, version: Version, limits: Limits, policy: Policy
) -> Student | None:
    """The version's returns as it last saw them, smoothed within today's limits.

    That needs none of its columns, so it can judge a plan that it could not make. None if it does
    not know these levers and cities.
    """
    teacher = registry.load(Student, version).teacher
    row_of = {city: row for row, city in enumerate(teacher.index["city"])}
    rows = [row_of.get(city) for city in limits.index["city"]]
    if teacher.levers != limits.levers or None in rows:
        return None
    held = replace(teacher.take(np.array(rows)), later_weeks=0, index=limits.index)
    return policy.smooth(held, limits)
