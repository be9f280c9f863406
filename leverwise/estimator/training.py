"""From rows and tests to an `Estimator`: choose the link, fit the terms, then try the network."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Z90
from leverwise.config.schema import Marketplace, Model
from leverwise.estimator.calibration import calibration
from leverwise.estimator.diagnostics import confounding_shares, credited_share, unidentified
from leverwise.estimator.forecast import Forecaster
from leverwise.estimator.inference.draws import posterior_draws
from leverwise.estimator.inference.gauss_newton import Solution
from leverwise.estimator.likelihoods.beliefs import beliefs_beside_results
from leverwise.estimator.likelihoods.units import unit_weights
from leverwise.estimator.model import Estimator, Predictions
from leverwise.estimator.parameters import Values
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.search import Search
from leverwise.estimator.weekly import in_weeks
from leverwise.experiments.days import by_day
from leverwise.experiments.evidence import Evidence
from leverwise.inputs.days import day_rows
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.inputs.following import followers
from leverwise.inputs.knowledge import Knowledge
from leverwise.inputs.screening import screen
from leverwise.runtime import workers
from leverwise.tables.markets import Schema
from leverwise.tables.trials import KEYS

DRAWS = 400
MANY_CITIES = 100  # with more, a quarter of the draws are kept
THREADED_FROM = 100_000  # rows times levers
SECONDS_PER_CELL = 1e-5  # of a fit in one process, for each row and lever


def train(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    knowledge: Knowledge,
    settings: Model,
    marketplace: Marketplace | None,
    days: pd.DataFrame | None = None,
) -> Estimator:
    """Fit the model.

    Args:
        features: Rows as `feature_frame` makes them. Those with no outcome are left out.
        schema: Their columns.
        evidence: Tests. Those that end after the last outcome are left out.
        knowledge: Beliefs, dated changes and commissions.
        settings: The configuration's `model` section.
        marketplace: Its `marketplace` section, if it has one.
        days: The panel's. With them the model learns by day, and still answers by week.
    """
    reported = features[features["outcome"].notna()].reset_index(drop=True)
    rows = screen(reported, schema).rows
    tests = evidence.readouts
    finished = (tests["week"] <= rows["week"].max()) | (tests["kind"] == "typical")
    used = evidence.where(finished & settings.experiment_loss)
    weeks = Scaling.fit(rows, schema, knowledge, marketplace)
    weeks = replace(weeks, followers=followers(rows, schema, knowledge), has_tests=len(used) > 0)
    with torch.random.fork_rng():
        generator = torch.manual_seed(settings.seed)
        if days is None:
            fit, curves = _searched(rows, weeks, used, settings, generator)
            estimator = _posterior(fit, used, generator)
        else:
            daily = replace(schema, period="day")
            odd_weeks = rows["discounted"].astype(float)
            own = screen(day_rows(rows.assign(ignored=odd_weeks), days, schema), daily).rows
            scaling = Scaling.fit(own, daily, knowledge, marketplace)
            scaling = replace(scaling, followers=weeks.followers, has_tests=weeks.has_tests)
            fit, curves = _searched(own, scaling, by_day(used, own, schema), settings, generator)
            estimator = in_weeks(_posterior(fit, used, generator), fit, weeks)
    fitted = Predictions(estimator, rows, reported)
    unfitted = fit.hyper.history.unfitted(fit.hyper.priors.fitted_freedom)
    latest = rows["week"].isin(fitted.grid.weeks[-RECENT_WEEKS:])
    with _threads_for(len(rows) * len(schema.levers)):
        return replace(
            estimator,
            calibration=calibration(fitted, evidence.where(finished)),
            forecaster=Forecaster.fit(
                fitted.grid, fitted.structure.kernels, fitted.residuals, unfitted
            ),
            curves=pd.DataFrame(curves),
            second=_second(reported, schema, evidence, knowledge, settings),
            latest=reported.loc[latest, ["week", "city", "outcome", *schema.spend_columns]],
        )


def _searched(
    rows: pd.DataFrame,
    scaling: Scaling,
    evidence: Evidence,
    settings: Model,
    generator: torch.Generator,
) -> tuple[Solution, list[dict[str, float]]]:
    """The best fit to screened `rows`, on Ray where that pays; and any network's training curve."""
    cells = len(rows) * len(scaling.schema.levers)
    is_large = cells >= THREADED_FROM or settings.ray == "always"
    on_ray = is_large and workers.wants_ray(settings.ray, SECONDS_PER_CELL * cells)
    with _threads_for(cells), workers.pool((), on_ray) as pool:
        return Search(rows, evidence, settings, pool).best(scaling, generator)


def _second(
    rows: pd.DataFrame, schema: Schema, evidence: Evidence, knowledge: Knowledge, settings: Model
) -> Estimator | None:
    """The model of a second outcome, if the rows have one. Tests and beliefs are not of it."""
    if "second" not in rows:
        return None
    schema = replace(schema, outcome=str(schema.second), second=None, sides=[], value=None)
    schema = replace(schema, outcomes={}, steps=[])
    rows = rows.assign(outcome=rows["second"]).drop(columns="second")
    none = evidence.where(np.zeros(len(evidence), bool))
    return train(rows, schema, none, replace(knowledge, beliefs={}), settings, None)


def _posterior(fit: Solution, evidence: Evidence, generator: torch.Generator) -> Estimator:
    structure = fit.objective.structure
    grid = structure.grid
    count = DRAWS if len(grid.cities) <= MANY_CITIES else DRAWS // 4
    draws = posterior_draws(fit, count, generator)
    drawn = [block.name for block in structure.layout.blocks if block.slot != "control"]
    tests = slice(len(evidence))  # beliefs follow them
    returns = fit.fitted.returns.numpy()
    leverage = fit.leverage().numpy()
    levers = grid.scaling.schema.levers
    predictor = structure.predictor(fit.values)
    tested = set[str]().union(*evidence.members("lever"))
    errors = draws["amplitude"].std(0)[0]
    return Estimator(
        scaling=grid.scaling,
        settings=structure.settings.model_dump(exclude={"ray"}),
        parameters={name: value.numpy() for name, value in fit.values.items()},
        draws={name: draws[name].float().numpy() for name in drawn},
        prior_scales=fit.hyper.priors.scales,
        network=structure.network,
        unit_weights=unit_weights(
            evidence, returns[tests], fit.objective.tests.recency.numpy()[tests], levers
        ),
        seen=evidence.readouts[[*KEYS, "iob"]].assign(leverage=leverage[tests]),
        confounding=confounding_shares(grid, predictor),
        credited=credited_share(grid, predictor.response),
        beliefs=beliefs_beside_results(
            fit.objective.tests,
            returns,
            fit.hyper.test_weights.numpy(),
            leverage,
            predictor.response,
        ),
        suspected=_suspected(grid.scaling, fit.values, draws),
        status=fit.status,
        unidentified=unidentified(grid, tested, fit.values["amplitude"][0], errors),
    )


def _suspected(scaling: Scaling, values: Values, draws: Values) -> list[str]:
    """The levers of whose effect most may well last, though nobody said that it does."""
    if "lasting" not in values:
        return []
    high = values["lasting"][0] + Z90 * draws["lasting"].std(0)[0]
    may_last = (high > 0.5).numpy() & np.isnan(scaling.believed("lasts")) & scaling.causes
    levers = np.array(scaling.schema.levers)[may_last].tolist()
    return [lever for lever in levers if lever in scaling.lasting]


@contextmanager
def _threads_for(cells: int) -> Iterator[None]:
    """On small tensors more threads only spin."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if cells >= THREADED_FROM else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
