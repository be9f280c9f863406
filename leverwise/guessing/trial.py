"""Trial readings of a draft, for the faults that show only in the whole panel."""

import pandas as pd

from leverwise.config import parse_config
from leverwise.errors import InputError, listing
from leverwise.guessing.draft import Draft
from leverwise.inputs.reading import check, read_inputs
from leverwise.tables import completeness, guards
from leverwise.tables.panel import Schema
from leverwise.tables.shapes.reading import read_rows
from leverwise.tables.table import Findings


def refine(draft: Draft) -> None:
    """Add the keys that answer each guard. A table that cannot be read is left to `problems`."""
    markets = draft.content["markets"]
    try:
        schema, rows = _read(draft)
        if doubles := _counted_twice(rows, schema, draft.remarks):
            # A platform's file that was downloaded twice goes whole.
            copies = [
                own for own in markets.get("join", []) if {*own.get("columns", [""])} <= {*doubles}
            ]
            for copy in copies:
                markets["join"].remove(copy)
            gone = {lever for copy in copies for lever in copy["columns"]}
            markets["exclude"] = markets.get("exclude", []) + [n for n in doubles if n not in gone]
            markets["levers"] = [lever for lever in markets["levers"] if lever not in doubles]
            for lever in doubles:
                markets.get("exposure", {}).pop(lever, None)
            schema, rows = _read(draft)
    except InputError:
        return
    history = rows[rows["outcome"].notna()]
    if history["week"].nunique() < 5:
        return
    bought = [n for n in guards.same_everywhere(history, schema) if n not in schema.national]
    if bought:
        markets["national"] = bought
        draft.remarks.append(
            f"{listing(bought)}: the same in every city, so taken as one national buy. If each "
            "city spends that much, take it out of `national`."
        )
    if partial := completeness.partial_period(rows, schema):
        markets["partial_period"] = "set_aside"
        draft.remarks.append(f"{partial[1]} It is set aside.")


def problems(draft: Draft) -> tuple[str, ...]:
    """All that `check` would refuse, with each open choice at its stand-in."""
    try:
        config = parse_config(draft.content)
        check(read_inputs(config, Findings(), to_plan=False), config)
    except InputError as error:
        return error.problems
    return ()


def _read(draft: Draft) -> tuple[Schema, pd.DataFrame]:
    config = parse_config({"markets": draft.content["markets"]})
    schema, rows = read_rows(config, Findings(), None)
    return schema, rows.frame.sort_values(["city", "week"], ignore_index=True)


def _counted_twice(rows: pd.DataFrame, schema: Schema, remarks: list[str]) -> list[str]:
    history = rows[rows["outcome"].notna()]
    sums = guards.roll_ups(history, schema) | guards.lever_totals(history, schema)
    remarks += [
        f"{name!r} {guards.repeating(parts)}, so it is excluded." for name, parts in sums.items()
    ]
    return list(sums)
