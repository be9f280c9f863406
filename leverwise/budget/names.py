"""The cities and levers that the configuration names, checked against the data."""

from leverwise.config import Config
from leverwise.tables.panel import Panel
from leverwise.tables.table import Findings


def unknown_names(config: Config, panel: Panel, findings: Findings) -> list[str]:
    """A problem for each city or lever that the configuration names and the data lacks."""
    budget = config.budget
    named: list[tuple[str, list[str] | None, list[str] | None]] = [
        ("budget.penalty", list(budget.penalty.cities), list(budget.penalty.levers)),
        ("budget.weights", list(budget.weights), None),
        *((f"The outcome floor {f.name!r}", f.cities, None) for f in budget.outcome_floors),
        *(("budget.frozen", cells.cities, cells.levers) for cells in budget.frozen),
        *((f"The constraint {c.name!r}", c.cities, c.levers) for c in budget.constraints),
        *(("smoothing.slope_bounds", b.cities, [b.lever]) for b in config.smoothing.slope_bounds),
    ]
    known = {"city": dict.fromkeys(panel.cities), "lever": dict.fromkeys(panel.schema.levers)}
    partly = [
        f"budget.frozen names cities for {lever!r}, which is one national buy. Leave them out."
        for cells in budget.frozen
        for lever in panel.schema.national
        if cells.cities and lever in (cells.levers or ())
    ]
    partly += [
        f"The outcome floor {floor.name!r} is on {floor.outcome!r}. Name that column in "
        "`markets.outcome` or `markets.through`, or as `markets.second_outcome`."
        for floor in budget.outcome_floors
        if floor.outcome not in (None, panel.schema.outcome, *panel.schema.others)
    ]
    partly += [
        f"budget.outcome_goals names {name!r}, which is not one of several outcomes or a step. "
        "Name it in `markets.outcome` or `markets.through`, or set `budget.goal` for the whole."
        for name in budget.outcome_goals
        if name not in panel.schema.series
    ]
    columns = [*panel.schema.labels().values(), *panel.cities]
    partly += [
        f"display.labels names {name!r}, which is {findings.unknown(name, columns)}"
        for name in config.display.labels
        if name not in columns
    ]
    return partly + [
        f"{place} names the {kind} {name!r}, which is {findings.unknown(name, known[kind])}"
        for place, *lists in named
        for kind, names in zip(known, lists)
        for name in names or ()
        if name not in known[kind]
    ]
