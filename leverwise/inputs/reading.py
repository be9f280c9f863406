"""Everything that a configuration points to: read, checked together, and summarised."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from leverwise.budget.build import build_limits, unknown_names
from leverwise.budget.feasibility import require_feasible
from leverwise.budget.limits import Limits
from leverwise.config import Config
from leverwise.config.schema import Elasticities
from leverwise.errors import InputError
from leverwise.experiments.evidence import Evidence, gather
from leverwise.experiments.readout import read_out
from leverwise.runtime import storage
from leverwise.tables.cells import read_limits
from leverwise.tables.files import list_files
from leverwise.tables.markets import Panel, gaps_in, read_markets
from leverwise.tables.table import Findings
from leverwise.tables.trials import read_readouts, read_units

Result = TypeVar("Result")
MAX_DESIGN_WARNINGS = 10


@dataclass(frozen=True)
class Inputs:
    panel: Panel
    evidence: Evidence
    overrides: pd.DataFrame | None  # the limits table
    warnings: list[str]
    notes: list[str]  # about the form of the files

    def limits(self, config: Config) -> Limits:
        return build_limits(self.panel, config.budget, self.overrides)

    def digest(self) -> str:
        """The data fingerprint: of all that a model learns from, whatever form its files had."""
        digest = hashlib.sha256(self.panel.schema.digest().encode())
        for rows in (self.panel.history, self.panel.future, self.evidence.readouts):
            digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        return digest.hexdigest()


def read_inputs(
    config: Config, findings: Findings, frames: Mapping[str, pd.DataFrame] | None = None
) -> Inputs:
    """Read every table, or its entry in `frames`, and raise all their problems at once."""
    frames = frames or {}

    def attempt(read: Callable[..., Result], *arguments: Any) -> Result | None:
        try:
            return read(*arguments)
        except InputError as error:
            findings.problems += error.problems
            return None

    panel = attempt(read_markets, config, findings, frames.get("markets"))
    units = finished = None
    if spec := config.experiments:
        units = attempt(
            read_units, spec, spec.covariates, findings, panel, frames.get("experiments")
        )
    if source := config.readouts:
        finished = attempt(read_readouts, source, findings, panel, frames.get("readouts"))
    overrides = attempt(_read_overrides, config, panel, findings, frames.get("budget.limits"))
    findings.raise_problems()
    assert panel is not None

    measured = None
    if spec and units is not None:
        measured, design = read_out(units, spec.covariates)
        findings.warnings += design[:MAX_DESIGN_WARNINGS]
        if more := design[MAX_DESIGN_WARNINGS:]:
            findings.warnings.append(f"`leverwise readout` lists {len(more)} more such warnings.")
    elasticities = config.marketplace.elasticities if config.marketplace else Elasticities()
    evidence = gather(panel, measured, finished, elasticities, findings.warnings)
    if not len(evidence):
        findings.warnings.append(
            "There are no experiments, so returns are correlations in history, not measured causes."
        )
    return Inputs(panel, evidence, overrides, findings.warnings, findings.notes)


def with_budget(inputs: Inputs, config: Config) -> Inputs:
    """The same history and experiments, under the configuration's present limits."""
    overrides = _read_overrides(config, inputs.panel, findings := Findings(), None)
    findings.raise_problems()
    return replace(
        inputs, overrides=overrides, notes=[*dict.fromkeys(inputs.notes + findings.notes)]
    )


def _read_overrides(
    config: Config, panel: Panel | None, findings: Findings, frame: pd.DataFrame | None
) -> pd.DataFrame | None:
    if panel:
        findings.problems += unknown_names(config, panel)
    if not (source := config.budget.limits):
        return None
    return read_limits(
        source, findings, panel.cities if panel else None, config.markets.levers, frame
    )


def check(inputs: Inputs, config: Config) -> dict[str, Any]:
    """Refuse infeasible limits, and say what was understood. No file's form can change this."""
    panel, limits = inputs.panel, inputs.limits(config)
    feasible = require_feasible(limits)
    schema, rows = panel.schema, panel.reported
    totals = rows[["outcome", *schema.spend_columns]].sum().rename(schema.labels())
    tested = inputs.evidence.readouts["lever"].value_counts()
    return {
        "cities": len(panel.cities),
        "weeks": rows["week"].nunique(),
        "rows": len(rows),
        "first_week": rows["week"].min(),
        "last_week": rows["week"].max(),
        "plan_week": panel.week,
        "planned_cities": panel.future["city"].nunique(),
        "city_names": panel.cities,
        "gaps": gaps_in(rows),
        "outcome": schema.outcome,
        "levers": schema.levers,
        "totals": {name: _steady(total) for name, total in totals.items()},
        "context": {
            **{
                n: {"mean": _steady(rows[c].mean())}
                for n, c in zip(schema.numbers, schema.number_columns)
            },
            **{
                n: {"values": rows[c].nunique()}
                for n, c in zip(schema.categories, schema.category_columns)
            },
        },
        "experiments": {lever: int(tested.get(lever, 0)) for lever in schema.levers},
        "mean_measured_iob": _steady(inputs.evidence.readouts["iob"].mean()),
        "total": limits.total,
        "reference_total": round(limits.reference.sum(), limits.decimals),
        "feasible_range": list(feasible),
        "warnings": inputs.warnings,
    }


class Fingerprint(NamedTuple):
    """Digests of files' bytes and of settings. Paths play no part."""

    history: str  # of all that the panel and the evidence depend on
    run: str  # of all that can change a run's result

    @classmethod
    def of(cls, config: Config) -> "Fingerprint":
        settings, files = config.model_dump(exclude={"watch"}), {}
        for section in (*settings.values(), settings["budget"]["limits"]):
            if isinstance(section, dict):
                section.pop("path", None)
        for key, source in config.sources().items():
            files[key] = [storage.digest(location) for location in list_files(source.path)]
        tables = ("markets", "experiments", "readouts", "marketplace")
        history = [config.budget.weeks, *([settings[name], files.get(name)] for name in tables)]
        contents = map(storage.json_bytes, (history, [settings, files]))
        return cls(*(hashlib.sha256(content).hexdigest() for content in contents))


def _steady(value: float) -> float:
    """Without the last digits, which depend on the order of a sum."""
    return float(f"{value:.13g}")
