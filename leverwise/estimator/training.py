"""From rows and tests to an `Estimator`: choose the link, fit the terms, then try the network."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from leverwise.config.schema import Marketplace, Model
from leverwise.estimator.calibration import calibration
from leverwise.estimator.diagnostics import confounding_shares, credited_share, unidentified
from leverwise.estimator.forecast import Forecaster
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.gauss_newton import CHUNK, GaussNewton
from leverwise.estimator.likelihoods.beliefs import beliefs_beside_results
from leverwise.estimator.likelihoods.units import unit_weights
from leverwise.estimator.link import Link
from leverwise.estimator.model import Estimator, Predictions
from leverwise.estimator.network import Network, Trunk
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.experiments.evidence import Evidence
from leverwise.inputs.features import RECENT_WEEKS
from leverwise.inputs.knowledge import Knowledge
from leverwise.inputs.screening import screen
from leverwise.tables.markets import Schema
from leverwise.tables.trials import KEYS

TRIAL_ROUNDS = 4  # of Gauss-Newton: for each link, and after a network is added
ROUNDS = 12  # at most, with the better link
DRAWS = 100
FEW_CITIES = 6


def train(
    features: pd.DataFrame,
    schema: Schema,
    evidence: Evidence,
    knowledge: Knowledge,
    settings: Model,
    marketplace: Marketplace | None,
) -> Estimator:
    """Fit the model.

    Args:
        features: Rows as `feature_frame` makes them. Those with no outcome are left out.
        schema: Their columns.
        evidence: Tests. Those that end after the last outcome are left out.
        knowledge: Beliefs, dated changes and commissions.
        settings: The configuration's `model` section.
        marketplace: Its `marketplace` section, if it has one.
    """
    reported = features[features["outcome"].notna()].reset_index(drop=True)
    rows = screen(reported, schema).rows
    tests = evidence.readouts
    finished = (tests["week"] <= rows["week"].max()) | (tests["kind"] == "typical")
    used = evidence.where(finished & settings.experiment_loss)
    with _threads_for(len(rows) * len(schema.levers)), torch.random.fork_rng():
        generator = torch.manual_seed(settings.seed)
        fit = _best_fit(rows, Scaling.fit(rows, schema, knowledge, marketplace), settings, used)
        curves = _add_network(fit, generator) if settings.tries_network(len(rows)) else []
        estimator = _posterior(fit, used, generator)
        fitted = Predictions(estimator, rows, reported)
        unfitted = fit.history.unfitted(fit.priors.fitted_freedom)
        forecaster = Forecaster.fit(fitted.grid, fit.structure.kernels, fitted.residuals, unfitted)
        latest = rows["week"].isin(fitted.grid.weeks[-RECENT_WEEKS:])
        return replace(
            estimator,
            calibration=calibration(fitted, evidence.where(finished)),
            forecaster=forecaster,
            curves=pd.DataFrame(curves),
            second=_second(reported, schema, evidence, knowledge, settings),
            latest=reported.loc[latest, ["week", "city", "outcome", *schema.spend_columns]],
        )


def _second(
    rows: pd.DataFrame, schema: Schema, evidence: Evidence, knowledge: Knowledge, settings: Model
) -> Estimator | None:
    """The model of a second outcome, if the rows have one. Tests and beliefs are not of it."""
    if "second" not in rows:
        return None
    schema = replace(schema, outcome=str(schema.second), second=None, sides=[], value=None)
    rows = rows.assign(outcome=rows["second"]).drop(columns="second")
    none = evidence.where(np.zeros(len(evidence), bool))
    return train(rows, schema, none, replace(knowledge, beliefs={}), settings, None)


def _best_fit(
    rows: pd.DataFrame, scaling: Scaling, settings: Model, evidence: Evidence
) -> GaussNewton:
    """The fit with the link and the prior on lags that make the data likeliest.

    From the prior that effects are quick, a search cannot reach one that peaks late: the first
    week's effect looks nil or negative. Many cities lead there anyway.
    """

    def tried(link: Link, slow: bool) -> GaussNewton:
        grid = Grid(replace(scaling, link=link, slow=slow), rows)
        fit = GaussNewton(Structure(grid, settings), evidence)
        fit.improve(TRIAL_ROUNDS)
        return fit

    # A marketplace's equilibrium is in log changes, so there the levers multiply.
    links: list[Link] = ["log"] if scaling.schema.sides else ["log", "identity"]
    best = max((tried(link, slow=False) for link in links), key=GaussNewton.log_evidence)
    best.improve(ROUNDS)
    if not settings.carryover or len(scaling.cities) > FEW_CITIES:
        return best
    slow = tried(best.structure.grid.scaling.link, slow=True)
    slow.improve(ROUNDS)
    # The evidence goes on rising as the noise and the scales settle, so steps must be equal.
    while best.steps != slow.steps:
        min(best, slow, key=lambda fit: fit.steps).improve(1)
    return slow if slow.log_evidence() + PRIORS.slow_log_odds > best.log_evidence() else best


def _posterior(fit: GaussNewton, evidence: Evidence, generator: torch.Generator) -> Estimator:
    structure = fit.structure
    grid = structure.grid
    draws = fit.draws(DRAWS, generator)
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
        settings=structure.settings.model_dump(),
        parameters={name: value.numpy() for name, value in fit.values.items()},
        draws={name: draws[name].float().numpy() for name in drawn},
        prior_scales=fit.priors.scales,
        network=structure.network,
        unit_weights=unit_weights(
            evidence, returns[tests], fit.tests.recency.numpy()[tests], levers
        ),
        seen=evidence.readouts[[*KEYS, "iob"]].assign(leverage=leverage[tests]),
        confounding=confounding_shares(grid, predictor),
        credited=credited_share(grid, predictor.response),
        beliefs=beliefs_beside_results(fit.tests, returns, leverage, predictor.response),
        unidentified=unidentified(grid, tested, fit.values["amplitude"][0], errors),
    )


@contextmanager
def _threads_for(cells: int) -> Iterator[None]:
    """On small tensors more threads only spin."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if cells >= CHUNK else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _add_network(fit: GaussNewton, generator: torch.Generator) -> list[dict[str, float]]:
    """Extend the fit with a network if held-out weeks say that it helps. Returns its curves."""
    from leverwise.estimator.learner import train_trunk

    grid = fit.structure.grid
    settings = fit.structure.settings

    def extend(trunks: list[Trunk]) -> None:
        network = Network.of(trunks, grid, settings.positional_encoding)
        fit.extend(Structure(grid, settings, network))
        fit.improve(TRIAL_ROUNDS - 1)

    pilot = train_trunk(fit, Trunk(grid), generator)
    if pilot.merit >= 1:
        # What the pilot found had passed for noise. The members learn with the noise put right.
        extend([pilot.trunk])
        starts = (deepcopy(pilot.trunk) for _ in range(settings.members))
        extend([train_trunk(fit, start, generator).trunk for start in starts])
    return pilot.curve
