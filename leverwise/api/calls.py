"""The command line's jobs on data frames, for notebooks. Nothing here stores anything.

`config` has the keys of `leverwise.yaml`, without the paths: the frames stand for the files.
"""

import sys
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from leverwise.api.results import Model, Plan
from leverwise.budget.feasibility import require_feasible
from leverwise.config.tables import Frame
from leverwise.evaluation.backtest import Backtest, assess
from leverwise.evaluation.verdicts import Audit
from leverwise.experiments.readout import read_out, summarised
from leverwise.inputs import reading
from leverwise.inputs.features import feature_frame
from leverwise.inputs.frames import read_frames
from leverwise.planning import allocation
from leverwise.planning import design as designing
from leverwise.planning.design import Design
from leverwise.planning.model import FittedModel
from leverwise.runtime import progress
from leverwise.tables.table import Findings
from leverwise.tables.trials import read_units


def check(
    markets: pd.DataFrame, config: Mapping[str, Any], **tables: pd.DataFrame | None
) -> dict[str, Any]:
    """What `leverwise check --json` prints. The arguments are those of `fit`.

    Raises:
        InputError: With every problem found.
    """
    return reading.check(*read_frames(markets, config, False, **tables))


def fit(
    markets: pd.DataFrame,
    config: Mapping[str, Any],
    *,
    experiments: pd.DataFrame | None = None,
    readouts: pd.DataFrame | None = None,
    limits: pd.DataFrame | None = None,
    reference: pd.DataFrame | None = None,
    plans: pd.DataFrame | None = None,
) -> Model:
    """Train the estimator. The model plans as if `gate.allow_observational` were set.

    Args:
        markets: A row for each city and week, with the spend, the outcome and any context.
        config: The keys of `leverwise.yaml`, without the paths.
        experiments: A row for each unit of each experiment.
        readouts: A row for each finished test.
        limits: Floors and ceilings, by city and lever.
        reference: The team's own media plan.
        plans: The `cells` of earlier plans, concatenated.
    """
    inputs, settings = read_frames(
        markets,
        config,
        experiments=experiments,
        readouts=readouts,
        limits=limits,
        reference=reference,
        plans=plans,
    )
    require_feasible(inputs.limits(settings.budget))  # before the time is spent
    with progress.heard_by(lambda news: print(f"Leverwise: {news}.", file=sys.stderr)):
        return Model(FittedModel.fit(inputs, settings.changed("gate", allow_observational=True)))


def load(folder: str | PathLike[str]) -> Model:
    """The model that `Model.save` wrote to a `folder`."""
    return Model(FittedModel.load(Path(folder)))


def backtest(
    markets: pd.DataFrame, config: Mapping[str, Any], **tables: pd.DataFrame | None
) -> Backtest:
    """Replay the last `backtest.weeks` from a rolling origin. The arguments are those of `fit`."""
    from leverwise.evaluation.replay import replay

    inputs, settings = read_frames(markets, config, True, **tables)
    rows = feature_frame(inputs.panel, inputs.plans)
    return assess(replay(rows, inputs, settings), rows, inputs, settings.markets.region)


def audit(markets: pd.DataFrame, config: Mapping[str, Any], **tables: pd.DataFrame | None) -> Audit:
    """Which levers these data can measure. The arguments are those of `fit`."""
    from leverwise.evaluation import audit as auditing

    return auditing.audit(*read_frames(markets, config, True, **tables))


def design(
    markets: pd.DataFrame,
    config: Mapping[str, Any],
    *,
    lever: str | None = None,
    weeks: int | None = None,
    **tables: pd.DataFrame | None,
) -> Design:
    """A geo test that starts in the week to plan. Nothing is trained.

    Args:
        lever: The one to test; by default the one most worth it.
        weeks: How long the test runs. The other arguments are those of `fit`.
    """
    inputs, settings = read_frames(markets, config, True, **tables)
    return designing.design(inputs, settings.budget, settings.model.seed, lever, weeks)


def readout(units: pd.DataFrame, covariates: Sequence[str] = ()) -> pd.DataFrame:
    """One row for each experiment, as `leverwise readout` prints it.

    Args:
        units: A row for each unit of each experiment.
        covariates: Its columns that were known before treatment, which sharpen the estimates.
    """
    findings = Findings()
    rows = read_units(Frame(path="units"), covariates, findings, frame=units)
    findings.raise_problems()
    measured, design = read_out(rows, list(covariates))
    for warning in design:
        warnings.warn(warning, stacklevel=2)
    return summarised(measured)


def allocate(
    curves: pd.DataFrame,
    total: float,
    *,
    limits: pd.DataFrame | None = None,
    reference: pd.DataFrame | None = None,
) -> Plan:
    """The best split of a total over another model's response curves.

    Args:
        curves: Points on them, as `city, lever, spend, outcome`.
        total: The money to split.
        limits: Floors and ceilings, by city and lever.
        reference: A plan to compare with, as `city, lever, spend`.
    """
    tables = {"curves": curves, "limits": limits, "reference": reference}
    frames = {name: frame for name, frame in tables.items() if frame is not None}
    sources = {name: Frame(path=name) for name in frames}
    return Plan(allocation.allocate(sources, total, Findings(), frames))
