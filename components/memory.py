"""What earlier runs saw of the tables: which cities and levers there were, and the vintages.

It is kept in `memory/<name>`. Without it a run only knows less, so a damaged file starts afresh.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import pandas as pd

from leverwise import records
from leverwise.config import Config
from leverwise.inputs.reading import Inputs, read_inputs
from leverwise.runtime import storage
from leverwise.runtime.layout import Own
from leverwise.tables.maturity import VINTAGES
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings

Part = TypeVar("Part")
NAMES, OUTCOMES = "names.json", "vintages.parquet"


@dataclass(frozen=True)
class Memory:
    """One configuration's former names, and its newest outcomes as each run saw them."""

    folder: str
    names: dict[str, set[str]]  # of every "city" and "lever" that a run has had
    vintages: pd.DataFrame | None  # see `tables.maturity`
    warnings: list[str]

    @classmethod
    def of(cls, home: str, name: str) -> Self:
        folder = Own.MEMORY.of(home, name)
        warnings = []

        def recall(file: str, read: Callable[[str], Part]) -> Part | None:
            try:
                return read(f"{folder}/{file}")
            except FileNotFoundError:
                return None
            except ValueError:
                warnings.append(f"{folder}/{file} is damaged, so its memory of past runs is lost.")
                return None

        stored = recall(NAMES, storage.read_json) or {"format": records.FORMAT}
        records.require_format(stored["format"], "The memory of past runs")
        names = {kind: set(stored.get(kind, ())) for kind in ("city", "lever")}
        vintages = recall(OUTCOMES, lambda file: pd.read_parquet(io.BytesIO(storage.read(file))))
        return cls(folder, names, vintages, warnings)

    def read_inputs(self, config: Config, to_plan: bool = True) -> Inputs:
        """The configuration's tables, in the light of what is remembered."""
        former = {kind: {*names} for kind, names in self.names.items()}
        findings = Findings(warnings=[*self.warnings], former=former)
        return read_inputs(config, findings, to_plan=to_plan, vintages=self.vintages)

    def add(self, panel: Panel) -> None:
        """Store the `panel`'s names, and its vintage if it is the first of its week."""
        present = {"city": panel.cities, "lever": panel.schema.levers}
        names = {kind: sorted({*self.names[kind], *own}) for kind, own in present.items()}
        storage.write_json(f"{self.folder}/{NAMES}", {"format": records.FORMAT, **names})
        assert panel.vintage is not None
        as_of = panel.vintage["as_of"].max()
        if self.vintages is not None and (self.vintages["as_of"] == as_of).any():
            return
        vintages = pd.concat([self.vintages, panel.vintage])
        kept = vintages["as_of"][vintages["as_of"] <= as_of].drop_duplicates().nlargest(VINTAGES)
        content = vintages[vintages["as_of"].isin(kept)].to_parquet(index=False)
        storage.write(f"{self.folder}/{OUTCOMES}", content)
