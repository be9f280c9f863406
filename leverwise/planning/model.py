"""The one fitted model. `fit` returns it, the pipeline passes it on, and the workbench holds it.

    tables --fit--> FittedModel --plan(Scenario)--> Plan

Its parts are made, or read, when they are first needed. PyTorch takes seconds to import, and a
question about the configured period needs only the student.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from leverwise import records
from leverwise.budget.by_hand import read_budgets
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Limits
from leverwise.budget.verifier import breaches
from leverwise.campaigns.exaggeration import with_exaggeration
from leverwise.config import Config
from leverwise.config.scenario import Scenario
from leverwise.config.tables import Source
from leverwise.errors import InputError, listing
from leverwise.estimator.teacher import Teacher
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import Inputs
from leverwise.planning.planner import Choice, Planner
from leverwise.planning.policy import Policy
from leverwise.planning.result import Plan, Score
from leverwise.planning.retrospect import Retrospect
from leverwise.planning.valuation import Valuation
from leverwise.runtime import storage
from leverwise.smoothing.student import Student
from leverwise.tables.trials import KEYS

if TYPE_CHECKING:
    from leverwise.estimator.model import Estimator, Predictions
    from leverwise.planning.history import History

AS_CONFIGURED = Scenario()
SETTINGS = "model.json"
PARTS = ("estimator", "inputs", "teacher")


@dataclass(frozen=True)
class FittedModel:
    """An estimator, with the tables and the settings that it plans on."""

    inputs: Inputs
    config: Config
    load_estimator: Callable[[], "Estimator"]
    # Each of these gives a part that was made before, for just these tables and this period.
    load_teacher: Callable[[], Teacher] | None = None
    load_student: Callable[[], Student] | None = None
    rows: pd.DataFrame | None = None  # the tables' features, where a store has joined them

    @classmethod
    def fit(cls, inputs: Inputs, config: Config, rows: pd.DataFrame | None = None) -> Self:
        """Train on the `inputs`: on these `rows` of features, or else on those that they give."""
        from leverwise.estimator.training import train

        if rows is None:
            rows = feature_frame(inputs.panel, inputs.plans)
        estimator = train(
            rows,
            inputs.panel.schema,
            inputs.evidence,
            inputs.knowledge,
            config.model,
            config.marketplace,
            inputs.panel.days,
        )
        return cls(inputs, config, lambda: estimator, rows=rows)

    def save(self, folder: Path) -> None:
        """Write it as JSON, NumPy and Parquet files. It replaces an earlier model, and no more."""
        if folder.is_file() or (any(folder.glob("*")) and not (folder / SETTINGS).is_file()):
            raise InputError(f"{folder} holds something that is no saved model. Name a new folder.")
        for part in PARTS:
            shutil.rmtree(folder / part, ignore_errors=True)
        records.save(self.estimator, folder / "estimator")
        records.save(self.inputs, folder / "inputs")
        records.save(self.teacher, folder / "teacher")
        content = {"format": records.FORMAT, "config": self.config.model_dump()}
        storage.write_json(folder / SETTINGS, content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """What `save` wrote. All of it is read now, so the folder may go."""
        if not (folder / SETTINGS).is_file():
            raise InputError(f"{folder} holds no saved model. Name a folder that `save` wrote.")
        stored = storage.read_json(folder / SETTINGS)
        records.require_format(stored["format"], f"The model in {folder}")
        inputs = records.load(Inputs, folder / "inputs")
        model = cls.stored(folder, inputs, Config.model_validate(stored["config"]))
        estimator = model.estimator
        teacher = model.teacher
        return cls(inputs, model.config, lambda: estimator, lambda: teacher)

    @classmethod
    def stored(cls, folder: Path, inputs: Inputs, config: Config) -> Self:
        """The model in a `folder`, under other limits and settings for the same weeks."""

        def estimator() -> "Estimator":
            from leverwise.estimator.model import Estimator

            return records.load(Estimator, folder / "estimator")

        return cls(inputs, config, estimator, partial(records.load, Teacher, folder / "teacher"))

    @cached_property
    def estimator(self) -> "Estimator":
        return self.load_estimator()

    @cached_property
    def predictions(self) -> "Predictions":
        """The estimator's, on every row of the tables."""
        if self.rows is not None:
            return self.estimator.on(self.rows)
        return self.estimator.on(feature_frame(self.inputs.panel, self.inputs.plans))

    @cached_property
    def teacher(self) -> Teacher:
        """The posterior in the weeks to plan. Only tests that it trained on pull on its splines."""
        teacher = self.load_teacher() if self.load_teacher else self._taught()
        return teacher.discounted(self.config.budget.discount, self.inputs.panel.schema.calendar)

    def _taught(self) -> Teacher:
        from leverwise.estimator.teaching import coming_weeks

        evidence = self.inputs.evidence
        tests = evidence.readouts[[*KEYS, "iob"]]
        is_seen = tests["week"] <= self.estimator.last_week
        if self.estimator.settings.get("experiment_loss"):
            seen = self.estimator.seen[tests.columns]
            is_seen &= pd.MultiIndex.from_frame(tests).isin(pd.MultiIndex.from_frame(seen))
        return coming_weeks(self.predictions, evidence.where(is_seen), self.config.budget.is_held)

    @cached_property
    def limits(self) -> Limits:
        """The configured ones, with the nearest total that they allow."""
        limits = self.inputs.terms(self.config.budget).limits(any_total=True)
        require_feasible(limits)
        return limits

    @cached_property
    def student(self) -> Student:
        """Smoothed within the configured limits, so that no answer depends on an earlier one."""
        if self.load_student:
            return self.load_student()
        reference = self.inputs.reference(self.config.budget)
        cities = reference.cities.get_indexer(self.teacher.index["city"].unique())
        first = reference.weeks.get_loc(self.inputs.panel.week)
        teacher = self.teacher.around(reference.spend[:, cities, first:])
        return Policy.of(self.config).smooth(teacher, self.limits)

    @cached_property
    def history(self) -> "History":
        """For questions about the past."""
        from leverwise.planning.history import History

        is_money = self.config.markets.outcome_is_money
        beside = partial(with_exaggeration, panel=self.inputs.panel, is_money=is_money)
        return History(self.predictions, self.inputs.panel.days, beside=beside)

    @cached_property
    def retrospect(self) -> Retrospect:
        """What past spend and past plans brought."""
        from leverwise.planning.ledger import ledger

        panel = self.inputs.panel
        return Retrospect(
            schema=panel.schema,
            contributions=self.history.contributions.cells,
            levers=self.history.returns(None),
            outcomes=panel.history.groupby("week", as_index=False)["outcome"].sum(),
            ledger=ledger(self.predictions, self.inputs.plans, self.config.budget),
            account=self.history.account,
        )

    def over(self, scenario: Scenario) -> "FittedModel":
        """For a scenario's period, if that is another one. Nothing is fitted again."""
        config = self.config.under(scenario.period)
        key = config.budget.period.model_dump_json()
        if config.budget.period == self.config.budget.period:
            return self
        if key not in self._other_periods:
            self._other_periods.clear()  # a long period's posterior is large, so one is kept
            inputs = self.inputs.over(config.budget)
            self._other_periods[key] = FittedModel(inputs, config, lambda: self.estimator)
        return self._other_periods[key]

    @cached_property
    def _other_periods(self) -> dict[str, "FittedModel"]:
        return {}

    def planner(self, scenario: Scenario = AS_CONFIGURED) -> Planner:
        """What chooses the budgets for a scenario. Its `config.budget` is the one that holds.

        A scenario's period needs other rows, so it is applied first. A caller that keeps a model
        for each period has done that already. The rest of the scenario is applied here alone.
        """
        model = self.over(scenario)
        config = model.config.under(scenario)
        new = [rule for rule in scenario.rules if rule not in model.config.budget.rules]
        terms = model.inputs.terms(config.budget, new)
        return Planner(model.student, model.inputs, config, terms)

    def plan(self, scenario: Scenario = AS_CONFIGURED, brief: bool = False) -> Plan:
        """A scenario's verified plan. See `Valuation.plan` for a `brief` one."""
        planner = self.planner(scenario)
        return Valuation(planner, planner.best()).plan(brief)

    def answer(
        self, scenario: Scenario, flags: Scenario, score: Source | pd.DataFrame | None
    ) -> Plan:
        """A what-if, as the command line and Python put it.

        Args:
            scenario: Any.
            flags: A question that takes the place of the scenario's own, if it `asks` one.
            score: Budgets that were made by hand, to be valued in place of any question.
        """
        if flags.asks and score is not None:
            raise InputError(f"Ask one question at a time, not {flags.question} and score.")
        if score is not None:
            return self._score(score, scenario)
        if flags.asks:
            scenario = scenario.changed(question=flags.question, figure=flags.figure, change=None)
        return self.plan(scenario)

    def _score(self, budgets: Source | pd.DataFrame, scenario: Scenario) -> Plan:
        planner = replace(self.planner(scenario), any_total=True)
        limits = planner.pose().limits
        spend = read_budgets(budgets, limits, planner.inputs.panel, self.config.markets.exclude)
        broken = breaches(spend, limits)
        warnings = [f"This plan breaks {listing(broken)}."] if broken else []
        plan = Valuation(planner, Choice(spend, warnings=warnings)).plan()
        best = planner.pose().effective(planner.policy.plan(planner.student, limits))
        teacher = planner.student.teacher
        outcome = float(teacher.outcome(best) @ planner.inputs.panel.is_forecast)
        return replace(plan, score=Score(outcome, teacher.gain(best, limits.reference), broken))
