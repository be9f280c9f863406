"""From rows and tests to an `Estimator`: choose the link, fit the terms, then try the network."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace

import pandas as pd
import torch

from leverwise.config import Config
from leverwise.estimator.calibration import calibration
from leverwise.estimator.curve import Link
from leverwise.estimator.diagnostics import confounding_shares, unidentified
from leverwise.estimator.extrapolation import FAMILIAR
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.averaging import average_out
from leverwise.estimator.inference.gauss_newton import Fit
from leverwise.estimator.likelihoods.units import unit_weights
from leverwise.estimator.model import Estimator
from leverwise.estimator.network import Network, Trunk
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.experiments.evidence import Evidence
from leverwise.tables.markets import Schema
from leverwise.tables.trials import KEYS

TRIAL_ROUNDS, ROUNDS, LAST_ROUNDS = 4, 12, 3
LATEST = 13  # weeks
THREADS_FROM = 100_000  # rows times levers
DRAWS, MOST_DRAWN = 200, 2e7  # fewer where the cells are many, to this number of values


def train(features: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config) -> Estimator:
    """Fit to the rows of `features` that have an outcome, and to the tests among them."""
    settings, rows = config.model, features[features["outcome"].notna()]
    tests = evidence.readouts
    finished = (tests["week"] <= rows["week"].max()) | (tests["kind"] == "typical")
    known, evidence = evidence.where(finished), evidence.where(finished & settings.experiment_loss)
    with _threads_for(len(rows) * len(schema.levers)), torch.random.fork_rng():
        generator = torch.manual_seed(settings.seed)
        fit = _better_link(rows, schema, evidence, config)
        fit.improve(ROUNDS)
        curves = _add_network(fit, generator) if settings.tries_network(len(rows)) else []
        for term in fit.structure.terms:
            average_out(fit, term)
        estimator = _frozen(fit, evidence, generator)
        fitted, latest = estimator.on(rows), rows["week"].isin(fit.structure.grid.weeks[-LATEST:])
        return replace(
            estimator,
            calibration=calibration(fitted, known),
            forecaster=fitted.forecaster,
            curves=pd.DataFrame(curves),
            latest=rows.loc[latest, ["week", "city", "outcome", *schema.spend_columns]],
        )


def _better_link(rows: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config) -> Fit:
    # A marketplace's equilibrium is in log changes, so there the levers multiply.
    links: list[Link] = ["log"] if schema.sides else ["log", "identity"]
    grids = (Grid(Scaling.fit(rows, schema, config, link), rows) for link in links)
    fits = [Fit(Structure(grid, config.model), evidence) for grid in grids]
    for fit in fits:
        fit.improve(TRIAL_ROUNDS)
    return max(fits, key=Fit.log_evidence)


def _frozen(fit: Fit, evidence: Evidence, generator: torch.Generator) -> Estimator:
    structure, blocks = fit.structure, fit.structure.layout.blocks
    grid, levers = structure.grid, structure.grid.scaling.schema.levers
    count = min(max(MOST_DRAWN / (len(grid.cities) * grid.levers), 40), DRAWS)
    draws = fit.draws(2 * int(count / 2), generator)
    of_returns = [block.name for block in blocks if block.slot not in ("baseline", "foresight")]
    tested = {lever for named in evidence.members("lever") for lever in named}
    return Estimator(
        scaling=grid.scaling,
        settings=structure.settings.model_dump(),
        parameters={name: value.numpy() for name, value in fit.values.items()},
        draws={name: draws[name].float().numpy() for name in of_returns},
        spreads={block.name: fit.priors.spread[block.name] for block in blocks},
        network=structure.network,
        unit=unit_weights(evidence, fit.fitted.returns.numpy(), fit.tests.fade.numpy(), levers),
        seen=evidence.readouts[[*KEYS, "iob"]].assign(leverage=fit.leverage().numpy()),
        confounding=confounding_shares(grid, structure.parts(fit.values)),
        unidentified=unidentified(grid, tested),
        familiar=FAMILIAR,
    )


@contextmanager
def _threads_for(cells: int) -> Iterator[None]:
    """On small tensors more threads only spin."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if cells >= THREADS_FROM else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _add_network(fit: Fit, generator: torch.Generator) -> list[dict[str, float]]:
    """Extend the fit with a network if held-out weeks say that it helps. Returns its curves."""
    from leverwise.estimator.learner import train_trunk

    grid, settings = fit.structure.grid, fit.structure.settings
    pilot = train_trunk(fit, Trunk(grid), generator)
    if pilot.merit < 1:
        return pilot.curve

    def extend(trunks: list[Trunk]) -> None:
        network = Network.of(trunks, grid, settings.positional_encoding)
        fit.extend(Structure(grid, settings, network))
        fit.improve(LAST_ROUNDS)

    # What the pilot found had passed for noise. The members learn with the noise put right.
    extend([pilot.trunk])
    members = [train_trunk(fit, deepcopy(pilot.trunk), generator) for _ in range(settings.members)]
    extend([member.trunk for member in members])
    return pilot.curve
