"""One experiment's effect, by regression on treatment and covariates with HC2 errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, Ints, ratio
from leverwise.errors import InputError
from leverwise.tables.periods import Calendar
from leverwise.tables.trials import KEYS

LABELS = [*KEYS, "experiment", "arm"]
FIGURES = ["effect", "effect_std_error", "cost", "iob", "std_error"]
MIN_ARM = 2
LOPSIDED = 0.2  # the smaller arm's share of the units
IMBALANCE = 4.0  # standard errors; high, because hundreds of experiments are checked at once
WEAK_COST = 3.0  # standard errors


@dataclass(frozen=True)
class Effect:
    """A treatment's mean effect on one measure, and what the units say of who responds most.

    Let unit i respond by `value * (1 + z_i @ b)`, with z its standardised covariates. Then the
    units' Gaussian log-likelihood of b is that of `evidence ~ N(design @ b * value, I)`, so
    these two small arrays stand for all the rows, exactly.
    """

    value: float
    std_error: float
    design: Floats  # (covariates, covariates)
    evidence: Floats  # (covariates,)


def standardised(covariates: Floats) -> Floats:
    """Z-scores within one experiment. A constant column becomes zeros."""
    spread = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(axis=0), 0.0)
    return ratio(covariates - covariates.mean(axis=0), spread)


def estimate(measures: list[Floats], treated: Floats, z: Floats) -> Iterator[Effect]:
    """Regress each measure (units,) on `treated` and the `standardised` covariates (units, k)."""
    design = np.column_stack([np.ones(len(treated)), treated, z])
    solver = np.linalg.pinv(design, rcond=1e-10)
    spare = np.maximum(1 - np.einsum("ij,ji->i", design, solver), 1e-8)  # 1 less the leverage
    modifiers = (treated - treated.mean())[:, None] * z
    modifiers -= design @ (solver @ modifiers)
    strength, directions = np.linalg.eigh(modifiers.T @ modifiers)
    strength = np.sqrt(np.where(strength > 1e-8, strength, 0.0))
    for measure in measures:
        residual = measure - design @ (solver @ measure)
        noise = np.sqrt(residual @ residual / max(len(treated) - design.shape[1], 1))
        yield Effect(
            value=float(solver[1] @ measure),
            std_error=float(np.sqrt(solver[1] ** 2 @ (residual**2 / spare))),
            design=ratio(strength[:, None] * directions.T, noise),
            evidence=ratio(directions.T @ modifiers.T @ residual, strength * noise),
        )


def read_out(
    units: pd.DataFrame, covariates: list[str], calendar: Calendar | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """One row for each arm of each experiment, and warnings about their design.

    The rows have the keys that `units` has, `effect, effect_std_error, cost, iob, std_error`,
    and an `Effect` for each measure. Where the cost gap is zero, `iob` is NaN.
    """
    keys = [key for key in LABELS if key in units]
    measures = {name: units[name].to_numpy() for name in ("outcome", "activity") if name in units}
    treated, cost = units["treated"].to_numpy(), units["cost"].to_numpy()
    before = units.filter(like="covariate_").to_numpy()
    rows, problems, warnings = [], [], []
    for key, at in _comparisons(units):
        name = _describe(key, calendar or Calendar())
        arms = int(treated[at].sum()), int((1 - treated[at]).sum())
        if min(arms) < MIN_ARM:
            problems.append(
                f"{name} has {arms[0]} treated and {arms[1]} control units. "
                f"Give it at least {MIN_ARM} of each, or delete its rows."
            )
            continue
        z = standardised(before[at])
        effects = dict(zip(measures, estimate([v[at] for v in measures.values()], treated[at], z)))
        gap, noise = _difference(cost[at, None], treated[at])
        gap[np.abs(gap) <= 1e-12 * np.abs(cost[at]).max()] = 0.0
        if min(arms) < LOPSIDED * len(at):
            warnings.append(f"{name} is lopsided: {arms[0]} treated against {arms[1]} control.")
        if abs(gap[0]) <= WEAK_COST * noise[0]:
            warnings.append(f"{name} has a cost gap near zero ({gap[0]:.3g}): its return is moot.")
        shift, error = _difference(z, treated[at])
        warnings += [
            f"{name} is imbalanced on {covariate!r}: check that it was randomised."
            for covariate, off in zip(covariates, np.abs(shift) > IMBALANCE * error + 1e-9)
            if off
        ]
        effect = effects["outcome"]
        figures = {
            "effect": effect.value,
            "effect_std_error": effect.std_error,
            "cost": gap[0],
            "iob": float(ratio(effect.value, gap[0], np.nan)),
            "std_error": float(ratio(effect.std_error, abs(gap[0]), np.nan)),
        }
        rows.append(key | figures | effects)
    if problems:
        more = f" {len(problems):,} experiments or arms have too few." * (len(problems) > 1)
        raise InputError(problems[0] + more)
    return pd.DataFrame(rows, columns=[*keys, *FIGURES, *measures]), warnings


def summarised(measured: pd.DataFrame) -> pd.DataFrame:
    """The columns of `read_out` that users see."""
    return measured[[name for name in (*LABELS, *FIGURES) if name in measured]]


def _difference(values: Floats, treated: Floats) -> tuple[Floats, Floats]:
    """Each column's mean for the treated less that for the others, and its standard error."""
    one, other = values[treated == 1], values[treated == 0]
    variance = one.var(axis=0, ddof=1) / len(one) + other.var(axis=0, ddof=1) / len(other)
    return one.mean(axis=0) - other.mean(axis=0), np.sqrt(variance)


def _comparisons(units: pd.DataFrame) -> Iterator[tuple[dict[str, Any], Ints]]:
    """The labels of each arm, and its rows together with its control's.

    A lever with no control of its own takes those of its week, city and experiment: the ones
    under no lever, or else all. So does a named experiment, from those under no name.
    """
    keys = [key for key in LABELS if key in units]
    labels, treated = units[keys].reset_index(drop=True), units["treated"].to_numpy() != 0
    columns = {key: labels[key].array for key in keys}
    codes = {key: pd.factorize(labels[key], sort=True, use_na_sentinel=False)[0] for key in keys}
    unnamed = np.asarray(labels.get("experiment") == "")
    leverless = np.asarray(pd.isna(labels.get("lever")))

    def groups(rows: Ints, *by: str) -> list[Ints]:
        found = [codes[key][rows] for key in by if key in keys]
        order = np.lexsort([rows, *found[::-1]])
        starts = np.diff(np.array(found).reshape(len(found), len(rows))[:, order]).any(axis=0)
        return np.split(rows[order], np.flatnonzero(starts) + 1) if len(rows) else []

    for place in groups(np.arange(len(labels)), "week", "city"):
        idle = controls = place[~treated[place]]
        for at in groups(place[treated[place]], "lever", "experiment", "arm"):
            own = controls
            if "experiment" in keys:
                named = codes["experiment"][own] == codes["experiment"][at[0]]
                own = own[named if named.any() else unnamed[own]]
            if "lever" in keys:
                fits = (codes["lever"][own] == codes["lever"][at[0]]) | leverless[own]
                own = own[fits] if fits.any() else own
            idle = np.setdiff1d(idle, own, assume_unique=True)
            yield {k: v[at[0]] for k, v in columns.items()}, np.sort(np.concatenate([at, own]))
        if len(idle):
            yield labels.iloc[idle[0]].dropna().to_dict(), idle


def _describe(key: dict[str, Any], calendar: Calendar) -> str:
    forms = {"experiment": "{!r}", "lever": "on {!r}", "city": "in {!r}", "arm": "(arm {!r})"}
    parts = [form.format(key[name]) for name, form in forms.items() if key.get(name)]
    if "week" in key:
        dated = isinstance(key["week"], pd.Timestamp)
        parts.append(f"of {calendar.label(key['week']) if dated else key['week']}")
    return " ".join(["The experiment", *parts])
