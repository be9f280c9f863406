"""The posterior's mode, with the noise and the priors' widths improved between steps."""

from copy import copy, deepcopy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.curve import link_slope
from leverwise.estimator.inference.jacobian import Curvature
from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.prior_widths import PriorWidths
from leverwise.estimator.likelihoods.history import History
from leverwise.estimator.likelihoods.tests import Tests
from leverwise.estimator.parameters import Values
from leverwise.estimator.structure import Structure
from leverwise.experiments.evidence import Evidence

SETTLED = 0.3  # a step's gain, in units of chi-squared, for each hundred degrees of freedom
HALVINGS = 10
# From so many rows on, the Hessian is dear and steady. It is then kept after a step that gained
# less than one unit for each degree of freedom, which is a move within the posterior's own spread.
STEADY_FROM = 30_000
STRETCH = 0.01  # the step of a finite difference


class Answers(NamedTuple):
    leftovers: Tensor  # (heads, cities, weeks)
    returns: Tensor  # (tests,)
    # (2, levers): the squared weekly changes in what a city's strength, and its stretch, multiply
    motion: Tensor


class Fit:
    def __init__(self, structure: Structure, evidence: Evidence) -> None:
        self.structure, self.values = structure, structure.layout.zeros()
        self.tests = Tests(structure.grid, evidence, structure.settings.experiment_half_life)
        self.history = History(structure, self.tests.read_from)
        self.priors = PriorWidths(structure.layout)
        self.losses: list[float] = []
        self._motion = torch.ones(2, structure.grid.levers)  # when the priors last learned
        self._steady = False
        self.curvature: Curvature
        self.posterior: Laplace

    def extend(self, structure: Structure) -> None:
        """Go on with other terms on the same rows, from all that has been learned."""
        fresh, before = structure.layout.zeros(), self.priors
        self.values = fresh | {
            name: value
            for name, value in self.values.items()
            if name in fresh and value.shape == fresh[name].shape
        }
        self.structure, self.priors = structure, PriorWidths(structure.layout)
        self.priors.spread |= before.spread
        self.priors.tails, self.priors.used = before.tails, before.used
        self.priors.signal = before.signal
        self.history.updates, self._steady = 1, False

    def answers(self, values: Values) -> Answers:
        parts = self.structure.parts(values)
        stock = parts.stock()
        lifts = parts.lifts(parts.saturated(stock))
        wider = copy(parts)
        wider.stretch, wider.strength = parts.stretch + STRETCH, parts.strength + STRETCH / 2
        moved = torch.stack([lifts, wider.lifts(wider.saturated(stock)) - lifts])
        return Answers(
            self.history.leftovers(parts, lifts),
            self.tests.predicted(parts, stock),
            (moved.diff().square() * self.history.counted[:, 1:]).sum((2, 3)),
        )

    def improve(self, rounds: int) -> None:
        for _ in range(rounds):
            leftovers, predicted, motion = self.answers(self.values)
            self.history.update(leftovers, self.priors.used)
            self.priors.noise = self.history.size()
            if self.losses:
                self.tests.update(predicted)
            gain = self._step()
            if len(self.losses) > 1:  # the first step starts where most derivatives are zero
                self.priors.learn(self.values, self.posterior)
                self._motion = motion
            self._steady = gain < self.priors.used and self.history.counted.numel() >= STEADY_FROM
            if gain < SETTLED * (1 + self.priors.used / 100):
                break

    def log_evidence(self) -> float:
        """Laplace's approximation to the marginal likelihood, on the outcome's own scale."""
        grid, (leftovers, predicted, _) = self.structure.grid, self.answers(self.values)
        volume = self._prior.log_determinant()
        volume += self.history.shock_precision().log().sum() - self.posterior.log_determinant
        rest = self._prior.penalty(*self.structure.layout.flat(self.values)) - volume
        rest += self.tests.misfit(predicted) - self.tests.weights.log().sum()
        slope = torch.tensor(link_slope(grid.scaling.link, (grid.outcome / grid.level).numpy()))
        stretch = (grid.level * slope).log()[self.history.counted].sum()
        return self.history.log_density(leftovers) - float(rest / 2 + stretch)

    def draws(self, count: int, generator: torch.Generator) -> Values:
        """The posterior's deviations from the mode."""
        draws = self._laplace(on_products=True).draws(count, generator)
        return self.structure.layout.named(*draws)

    def leverage(self) -> Tensor:
        """How far each test pulls the model's value for it toward itself, from 0 to 1."""
        variances = [self.tests.weights.new_zeros(0)]
        for chosen in torch.arange(len(self.tests)).split(256):
            variances.append(self.posterior.variances(self.curvature.rows_of(chosen)))
        return torch.cat(variances) * self.tests.weights

    def _loss(self, shared: Tensor, city: Tensor) -> Tensor:
        """Minus twice the log posterior."""
        leftovers, predicted, motion = self.answers(self.structure.layout.named(shared, city))
        misfit = self.history.misfit(leftovers) + self.tests.misfit(predicted)
        return (
            misfit
            + self._prior.penalty(shared, city)
            + self._prior.occam(motion / (self._motion + 1e-30))
        )

    def _laplace(self, on_products: bool = False) -> Laplace:
        arrow = deepcopy(self.curvature.arrow)
        self._prior.add_to(arrow, on_products)
        return Laplace(arrow, self.curvature.wide)

    def _step(self) -> float:
        layout, count = self.structure.layout, self.structure.layout.shared_size
        self._prior = self.priors.prior(self.values)
        # These two and the gradient's graph are most of the memory, so they take turns.
        vars(self).pop("posterior", None)
        if not self._steady:
            vars(self).pop("curvature", None)
        start = [part.requires_grad_() for part in layout.flat(self.values)]
        loss = self._loss(*start)
        slope, city_slope = torch.autograd.grad(loss / -2, start)

        if not self._steady:
            self.curvature = Curvature(self.structure, self.history, self.tests, self.values)
        self.posterior = self._laplace()
        pull = pad(slope, (0, len(self.curvature.arrow.shared) - count))[None], city_slope[None]
        step, city_step = (part[0] for part in self.posterior.solve(pull))
        shared, city, before = *(part.detach() for part in start), float(loss.detach())
        self.losses.append(before)
        best = 0.0  # the Hessian lacks the Occam factor's, so a whole step may overshoot
        for length in 0.5 ** torch.arange(HALVINGS):
            moved = shared + length * step[:count], city + length * city_step
            if (gain := before - float(self._loss(*moved))) > best:
                self.values, best = layout.named(*moved), gain
            elif best:
                break
        return best
