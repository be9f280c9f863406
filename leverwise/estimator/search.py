"""The choices that no gradient makes: the link, the prior on lags, and whether a network helps."""

from copy import deepcopy
from dataclasses import dataclass, replace

import pandas as pd
import torch

from leverwise.config.schema import Model
from leverwise.estimator.diagnostics import signs_of_lasting
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.gauss_newton import Iterate, Solution, solve
from leverwise.estimator.inference.objective import Objective
from leverwise.estimator.link import Link
from leverwise.estimator.network import Network, Trunk
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.estimator.terms.term import RICH_UP_TO
from leverwise.experiments.evidence import Evidence
from leverwise.runtime.workers import Pool

TRIAL_ROUNDS = 4  # of Gauss-Newton: for each link, and after a network is added
ROUNDS = 12  # after those
MOST_ROUNDS = 40  # where it has not converged by then
FEW_CITIES = 6


@dataclass(frozen=True)
class Search:
    """Fits to the same screened `rows` and `evidence`, whose cities a `pool` holds."""

    rows: pd.DataFrame
    evidence: Evidence
    settings: Model
    pool: Pool

    def best(self, scaling: Scaling) -> Solution:
        """The fit with the link and the prior on lags that make the data likeliest."""
        # A marketplace's equilibrium is in log changes, so there the levers multiply.
        links: list[Link] = ["log"] if scaling.schema.sides else ["log", "identity"]
        trials = (self._tried(replace(scaling, link=link)) for link in links)
        fit = solve(max(trials, key=lambda trial: trial.log_evidence), ROUNDS, MOST_ROUNDS)
        scaling = fit.objective.structure.grid.scaling
        if not self.settings.carryover:
            return fit
        # From the prior that effects are quick, a search cannot reach one that peaks late: the
        # first week's looks nil or negative. Many cities lead there anyway.
        if len(scaling.cities) <= FEW_CITIES:
            fit = self._better(fit, replace(scaling, slow=True), PRIORS.slow_log_odds)
        if len(scaling.schema.levers) <= RICH_UP_TO and signs_of_lasting(fit).any():
            scaling = fit.objective.structure.grid.scaling
            quick = {k for k, belief in scaling.knowledge.beliefs.items() if "lasts" in belief}
            lasting = sorted({*scaling.schema.levers} - quick | {*scaling.lasting})
            fit = self._better(fit, replace(scaling, lasting=lasting), PRIORS.lasting_log_odds)
        return fit

    def with_network(
        self, fit: Solution, generator: torch.Generator
    ) -> tuple[Solution, list[dict[str, float]]]:
        """The `fit` with a network, if held-out weeks say that it helps; and its training curve."""
        from leverwise.estimator.learner import train_trunk

        grid = fit.objective.structure.grid

        def extended(fit: Solution, trunks: list[Trunk], at_most: int = 0) -> Solution:
            network = Network.of(trunks, grid, self.settings.positional_encoding)
            return solve(fit.carried_to(self._objective(grid, network)), TRIAL_ROUNDS - 1, at_most)

        pilot = train_trunk(fit, Trunk(grid), generator)
        if pilot.merit >= 1:
            # What the pilot found had passed for noise. The members learn with the noise put right.
            fit = extended(fit, [pilot.trunk])
            starts = (deepcopy(pilot.trunk) for _ in range(self.settings.members))
            fit = extended(fit, [train_trunk(fit, s, generator).trunk for s in starts], MOST_ROUNDS)
        return fit, pilot.curve

    def _better(self, fit: Solution, scaling: Scaling, log_odds: float) -> Solution:
        """That `fit`, or its rival with the priors of another `scaling` and these `log_odds`."""
        rival = solve(self._tried(scaling), ROUNDS)
        # The evidence goes on rising as the noise and the scales settle, so steps must be equal.
        while fit.steps < rival.steps:
            fit = solve(fit, 1)
        while rival.steps < fit.steps:
            rival = solve(rival, 1)
        chosen = rival if rival.log_evidence + log_odds > fit.log_evidence else fit
        return chosen if chosen.status == "converged" else solve(chosen, 1, MOST_ROUNDS)

    def _tried(self, scaling: Scaling) -> Solution:
        return solve(Iterate.first(self._objective(Grid(scaling, self.rows))), TRIAL_ROUNDS)

    def _objective(self, grid: Grid, network: Network | None = None) -> Objective:
        return Objective(Structure(grid, self.settings, network), self.evidence, self.pool)
