"""Scenarios that people have kept, each as `scenarios/<name>/<id>.json` in the state folder.

No file is ever written twice, so two people who keep one at the same time lose nothing.
"""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from leverwise import records
from leverwise.components.store import RUN_TIME
from leverwise.config.scenario import Scenario
from leverwise.errors import DamagedError, InputError, LeverwiseError
from leverwise.planning.result import Plan, Summary
from leverwise.runtime import storage
from leverwise.runtime.layout import Own

FIGURES = (
    *("status", "model_version", "week", "period", "calendar", "pacing", "outcome_name", "display"),
    *(
        "total",
        "spent",
        "reference_total",
        "moved",
        "profit",
        "whole_profit",
        "profit_gain",
        "average_return",
    ),
    *("own_outcome_name", "own_outcome", "own_outcome_low", "own_outcome_high"),
    *("outcome", "outcome_low", "outcome_high", "gain", "gain_low", "gain_high"),
)


@dataclass(frozen=True)
class Kept:
    """A scenario, with its figures as they were when it was kept."""

    id: str  # these sort by time
    name: str
    scenario: Scenario
    fingerprint: str  # of the tables and settings that it was planned on
    summary: Summary  # the `FIGURES`
    budgets: pd.DataFrame  # city, lever, budget: summed over the period


@dataclass(frozen=True)
class ScenarioStore:
    """One configuration's kept scenarios."""

    home: str
    name: str

    def keep(self, name: str, scenario: Scenario, plan: Plan, fingerprint: str) -> str:
        """Returns its id."""
        identity = f"{datetime.now(UTC):{RUN_TIME}-%f}{secrets.token_hex(2)}"
        budgets = plan.cells.groupby(["city", "lever"], as_index=False)["budget"].sum()
        content = {
            "format": records.FORMAT,
            "name": name,
            "scenario": scenario.given(),
            "fingerprint": fingerprint,
            "summary": {figure: plan.summary[figure] for figure in FIGURES},
            "budgets": budgets.to_dict("list"),
        }
        storage.write_json(self._file(identity), content)
        return identity

    def get(self, identity: str) -> Kept:
        """One that is there."""
        if identity not in self._ids():
            raise InputError("That scenario is no longer kept: someone has deleted it.")
        file = self._file(identity)
        try:
            stored: dict[str, Any] = storage.read_json(file)
        except DamagedError:
            raise DamagedError(file, "Restore that scenario from a backup, or delete it.") from None
        records.require_format(stored["format"], f"The scenario {file}")
        scenario = Scenario(**stored["scenario"])
        figures = stored["fingerprint"], stored["summary"], pd.DataFrame(stored["budgets"])
        return Kept(identity, stored["name"], scenario, *figures)

    def everything(self) -> tuple[list[Kept], list[str]]:
        """The newest first, and a warning for each that cannot be read."""
        found = []
        warnings = []
        for identity in reversed(self._ids()):
            try:
                found.append(self.get(identity))
            except LeverwiseError as error:
                warnings.append(str(error))
        return found, warnings

    def delete(self, identity: str) -> None:
        """One that has gone already is no error."""
        if identity in self._ids():
            storage.remove(self._file(identity))

    def _ids(self) -> list[str]:
        files = storage.children(Own.SCENARIOS.of(self.home, self.name))
        return [file.removesuffix(".json") for file in files if file.endswith(".json")]

    def _file(self, identity: str) -> str:
        return f"{Own.SCENARIOS.of(self.home, self.name)}/{identity}.json"
