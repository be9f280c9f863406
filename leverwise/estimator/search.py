"""The choices that no gradient makes: the link, the prior on lags, and whether a network helps."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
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

TRIAL_ROUNDS = 4  # of Gauss-Newton, for each link
ROUNDS = 12  # after those
MOST_ROUNDS = 40  # where it has not converged by then
LAST_ROUNDS = 2  # after more cities or a network are added, and more if it has not converged
REVEALING = 3.0  # the merit of a network that takes an eighth of the noise, and so changes the fit
FEW_CITIES = 6
SAMPLE_ROWS = 12_000  # at least so many, of at least so many cities, make a sample
SAMPLE_CITIES = 30


@dataclass(frozen=True)
class Search:
    """Fits to the same screened `rows` and `evidence`, whose cities a `pool` holds."""

    rows: pd.DataFrame
    evidence: Evidence
    settings: Model
    pool: Pool

    def best(
        self, scaling: Scaling, generator: torch.Generator
    ) -> tuple[Solution, list[dict[str, float]]]:
        """The fit, and the training curve of any network that was tried.

        A large table leaves the choices, and most of the way to the mode, to a sample of cities.
        """
        sample = self._sample()
        likeliest = (sample or self)._likeliest(scaling)
        fit: Iterate = likeliest
        if sample:
            whole = Grid(likeliest.objective.structure.grid.scaling, self.rows)
            fit = likeliest.widened_to(self._objective(whole))
        curve: list[dict[str, float]] = []
        if self.settings.tries_network(len(self.rows) // 7 if scaling.by_day else len(self.rows)):
            fit, curve = self._with_network(fit, generator)
        return likeliest if fit is likeliest else solve(fit, LAST_ROUNDS, MOST_ROUNDS), curve

    def _likeliest(self, scaling: Scaling) -> Solution:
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

    def _with_network(
        self, fit: Iterate, generator: torch.Generator
    ) -> tuple[Iterate, list[dict[str, float]]]:
        """The `fit` with a network, if held-out weeks say that it helps; and its training curve."""
        from leverwise.estimator.learner import train_trunk

        grid = fit.objective.structure.grid

        def extended(fit: Iterate, trunks: list[Trunk]) -> Iterate:
            network = Network.of(trunks, grid, self.settings.positional_encoding)
            return fit.carried_to(self._objective(grid, network))

        pilot = train_trunk(fit, Trunk(grid), generator)
        if pilot.merit >= 1:
            fit = extended(fit, [pilot.trunk])
        if pilot.merit >= (REVEALING if self.settings.members == 1 else 1):
            # What the pilot found had passed for noise. The members learn with the noise put right.
            fit = solve(fit, 1)
            starts = (deepcopy(pilot.trunk) for _ in range(self.settings.members))
            fit = extended(fit, [train_trunk(fit, start, generator).trunk for start in starts])
        return fit, pilot.curve

    def _sample(self) -> "Search | None":
        """On every so many cities, with the tests that lie in them; None if that saves little."""
        cities = self.rows["city"].drop_duplicates().sort_values()
        every = min(len(self.rows) // SAMPLE_ROWS, len(cities) // SAMPLE_CITIES)
        if every < 3:
            return None
        chosen = {*cities[::every]}
        within = [chosen.issuperset(own) for own in self.evidence.members("city")]
        rows = self.rows[self.rows["city"].isin(chosen)].reset_index(drop=True)
        return replace(self, rows=rows, evidence=self.evidence.where(np.array(within, bool)))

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
