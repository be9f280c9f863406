"""Experiments' unit rows, with their arms."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Bools
from leverwise.config.tables import Experiments, Source
from leverwise.errors import InputError, listing, suggest
from leverwise.tables import columns, headers, spellings
from leverwise.tables.dates import is_numbered, panel_dates
from leverwise.tables.former import GONE, without_the_gone
from leverwise.tables.panel import Panel
from leverwise.tables.periods import number_of
from leverwise.tables.table import KEYS, Findings, Table, read_table
from leverwise.tables.totals import without_totals
from leverwise.tables.vocabulary import words

__all__ = ["CONTROL", "KEYS", "finer_labels", "read_units"]

CONTROL = re.compile(
    r"(control|ctrl|hold ?out|baseline|placebo|untreated|kontroll\w*|controle|temoin|bau)"
    r"( group| arm| \(.*\))?|no (?!\d)\w+"
)
_OFF = re.compile(r"none|no|false|off|0(\.0*)?")
_TRIAL = re.compile(r"(exp|experiment|test|study|trial|campaign|wave|cohort)(id|name|no)?")


def read_units(
    source: Source,
    covariates: Sequence[str],
    findings: Findings,
    panel: Panel | None = None,
    frame: pd.DataFrame | None = None,
    control: str | None = None,
) -> pd.DataFrame:
    """Unit rows: the keys, `treated, cost, outcome`, perhaps `activity`, and `covariate_0`...

    With a `panel` the keys are required and must agree with it; without, each is optional. There
    may be an `experiment`, and an `arm` where they have names. `treated` is 0 for the control,
    whose `lever` is NaN if it serves several.
    """
    measures = ["cost", "outcome"]
    if panel and any(panel.schema.sides):
        measures.append("activity")
    if reserved := set(covariates) & {"treated", *measures, *KEYS}:
        raise InputError(f"{min(reserved)!r} cannot be a covariate: use what was known beforehand.")
    given: Mapping[Any, str] = source.columns if isinstance(source, Experiments) else {}
    keys = [key for key in KEYS if panel and (key != "city" or len(panel.cities) > 1)]
    required = [*keys, "treated", *measures]
    whole = read_table(source, [*given.values(), *covariates], findings, None, frame, required)
    free = [name for name in whole.columns if name not in covariates]
    # Another name stands in only for a column that is needed: a `group` may be anything.
    patterns = {r: p if r in [*required, "experiment"] else r for r, p in headers.UNITS.items()}
    found = headers.recognise(free, patterns, given, whole.name)
    if missing := [role for role in required if role not in found]:
        raise InputError(
            *(f"{whole.name} has no column {role!r}. {suggest(role, free)}" for role in missing)
        )
    if (label := found.get("experiment")) and "experiment" not in given:
        count = len(columns.distinct(whole, label)[1])
        if count > max(len(whole) / 4, 1) and spellings.fold(label) != "experiment":
            del found["experiment"]  # it numbers the units
    table = without_the_gone(whole.renamed(found | {name: name for name in covariates}), panel)
    table = without_totals(table, measures)
    values = columns.numbers(table, [*measures, *covariates], flags=["outcome", *covariates])
    rows = _arms(table, source.control if isinstance(source, Experiments) else control)
    rows |= _keys(table, panel, rows["treated"] == 0) | {name: values[name] for name in measures}
    rows |= {f"covariate_{i}": values[name] for i, name in enumerate(covariates)}
    for role, header in finer_labels(whole, found).items():
        setting = f", or set `experiments.columns: {{{role}: {header}}}`"
        findings.warnings.append(
            f"{whole.name}: rows that differ in {header!r} are taken as one "
            f"{'arm' if role == 'treated' else role}. To tell them apart, call that column "
            f"{role!r}{setting if isinstance(source, Experiments) else ''}."
        )
    return pd.DataFrame(rows, copy=False)


def finer_labels(whole: Table, found: Mapping[str, str]) -> dict[str, str]:
    """Unread columns that split an experiment: into arms, as `treated`, or into `experiment`s."""
    free = {h: "".join(words(h)) for h in whole.columns if h not in found.values()}
    roles = {h: "experiment" for h, name in free.items() if _TRIAL.fullmatch(name)}
    roles |= {
        h: "treated" for h, name in free.items() if re.fullmatch(headers.UNITS["treated"], name)
    }
    if not roles or not len(whole):
        return {}
    keys = [found[key] for key in (*KEYS, "experiment", "treated") if key in found]
    codes = pd.DataFrame({h: columns.distinct(whole, h)[0] for h in (*keys, *roles)})
    finer = {}
    for header, role in roles.items():
        splits = (
            len(codes.drop_duplicates(keys))
            < len(codes.drop_duplicates([*keys, header]))
            < len(codes) / 4
        )
        crosses = codes.groupby(header)[found["treated"]].nunique().max() > 1
        texts = columns.distinct(whole, header)[1]
        has_control = any(CONTROL.fullmatch(spellings.fold_header(text)) for text in texts)
        if splits and (crosses if role == "experiment" else has_control and not crosses):
            finer[role] = header
    return finer


def _arms(table: Table, control: str | None) -> dict[str, Any]:
    codes, values = columns.distinct(table, "treated")
    digits = [spellings.FLAGS.get(value.casefold(), value) for value in values]
    flags = np.array([spellings.number(text, ".") for text in digits], dtype=float)
    if control is None and (np.isin(flags, (0, 1)) | (np.array(values) == "")).all():
        columns.require(table, "treated", np.isnan(flags[codes]))
        return {"treated": flags[codes]}
    arms = columns.names(table, "treated")
    plain = {arm: spellings.fold_header(arm) for arm in arms.categories}
    if control is None:
        named = [
            arm for arm, name in plain.items() if CONTROL.fullmatch(name) or _OFF.fullmatch(name)
        ]
        # Beside a `control`, `no_fee` is a treatment.
        controls = [arm for arm in named if len(named) == 1 or not plain[arm].startswith("no ")]
    else:
        controls = [arm for arm, name in plain.items() if name == spellings.fold_header(control)]
    if not controls:
        raise InputError(
            f"{table.name}, column {table.header('treated')!r}: none of the arms "
            f"{listing(map(repr, plain), 8)} is known as the control. "
            + table.source.advice("control", "as its name", "Call it 'control'.")
        )
    return {"treated": 1.0 - arms.isin(controls), "arm": arms}


def _keys(table: Table, panel: Panel | None, control: Bools) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if "week" in table.columns:
        keys["week"] = panel_dates(table, "week", panel)
        if panel is None and is_numbered(table, "week"):
            keys["week"] = number_of(keys["week"])
    if "city" in table.columns:
        keys["city"] = columns.names(table, "city", panel.cities if panel else None, otherwise=GONE)
    elif panel:
        keys["city"] = pd.Categorical(panel.cities * len(table))
    if "lever" in table.columns:
        levers = panel.schema.levers if panel else None
        shared = control & columns.matching(table, "lever", _shared(levers or []))
        keys["lever"] = columns.names(table, "lever", levers, ~shared, GONE)
        keys["lever"][shared] = np.nan
    if "experiment" in table.columns:
        names = columns.names(table, "experiment", needed=False)
        keys["experiment"] = pd.Series(names.astype(object)).fillna("")
    return keys


def _shared(levers: list[str]) -> re.Pattern[str]:
    """What a control that serves several levers has for its own."""
    unless = "".join(f"(?!{re.escape(lever)}$)" for lever in levers)
    return re.compile(
        rf"{unless}(|-+|all|none|n/?a|control|holdout|shared|.+[+;].+)", re.IGNORECASE
    )
