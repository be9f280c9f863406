"""The posterior's mode, with the noise and the priors' widths improved between steps."""

from copy import copy, deepcopy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.curve import link_slope
from leverwise.estimator.inference.jacobian import Curvature
from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.prior import Occam, Prior
from leverwise.estimator.inference.prior_widths import PriorWidths
from leverwise.estimator.likelihoods.history import History
from leverwise.estimator.likelihoods.tests import Tests
from leverwise.estimator.parameters import Values
from leverwise.estimator.structure import Structure
from leverwise.estimator.terms.term import convolve
from leverwise.experiments.evidence import Evidence
from leverwise.runtime import machine

SETTLED = 0.3  # a step's gain, in units of chi-squared, for each hundred degrees of freedom
HALVINGS = 10
# From so many rows on, the Hessian is dear and steady. It is then kept after a step that gained
# less than one unit for each degree of freedom, which is a move within the posterior's own spread.
STEADY_FROM = 30_000
STRETCH = 0.01  # the step of a finite difference
CHUNK = 100_000  # rows times levers that are answered at once
FADING = 0.6  # a week's weight in a forecast of the noise, over that of the next nearer week


class Answers(NamedTuple):
    leftovers: Tensor  # (heads, cities, weeks)
    returns: Tensor  # (tests,)
    # (2, levers): the squared innovations of what a city's strength, and its stretch, multiply
    motion: Tensor


class Fit:
    def __init__(self, structure: Structure, evidence: Evidence) -> None:
        self.structure, self.values = structure, structure.layout.zeros()
        self.tests = Tests(structure.grid, evidence, structure.settings.experiment_half_life)
        self.history = History(structure, self.tests.read_from)
        self.priors = PriorWidths(structure.layout)
        self.losses: list[float] = []
        self._steady = False
        self._chunks = structure.grid.chunks(CHUNK // structure.grid.levers)
        self.fitted = self.answers(self.values)  # kept in step with them
        self._occam = Occam(torch.zeros(()), self.fitted.motion)
        self.prior: Prior  # these three are the last step's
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
        self.history.updates, self._steady = 1, False
        self.fitted = self.answers(self.values)

    def answers(self, values: Values) -> Answers:
        leftovers, returns, motion = zip(*(self._answers_in(values, at) for at in self._chunks))
        return Answers(torch.cat(leftovers, 1), *(torch.stack(v).sum(0) for v in (returns, motion)))

    def improve(self, rounds: int) -> None:
        for _ in range(rounds):
            leftovers, predicted, _ = self.fitted
            self.history.update(leftovers, self.priors.used)
            self.priors.noise = self.history.size()
            if self.losses:
                self.tests.update(predicted)
            gain = self._step()
            if len(self.losses) > 1:  # the first step starts where most derivatives are zero
                self.priors.learn(self.values, self.posterior)
            self._steady = gain < self.priors.used and self.history.counted.numel() >= STEADY_FROM
            if gain < SETTLED * (1 + self.priors.used / 100):
                break

    def log_evidence(self) -> float:
        """Laplace's approximation to the marginal likelihood, on the outcome's own scale."""
        grid, (leftovers, predicted, _) = self.structure.grid, self.fitted
        volume = self.prior.log_determinant() - self.posterior.log_determinant
        rest = self.prior.penalty(*self.structure.layout.flat(self.values)) - volume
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

    def _answers_in(self, values: Values, at: slice) -> Answers:
        """Some cities' leftovers, and their part of the other answers."""
        parts = self.structure.parts(self.structure.of_cities(values, at), at)
        stock = parts.stock()
        lifts = parts.lifts(parts.saturated(stock))
        wider = copy(parts)
        wider.stretch, wider.strength = parts.stretch + STRETCH, parts.strength + STRETCH / 2
        moved = torch.stack([lifts, wider.lifts(wider.saturated(stock)) - lifts])
        return Answers(
            self.history.leftovers(parts, lifts, at),
            self.tests.predicted(parts, stock, self.tests.of_cities(at)),
            (_innovations(moved).square() * self.history.counted[at]).sum((2, 3)),
        )

    def _loss(self, shared: Tensor, city: Tensor, answers: Answers) -> Tensor:
        """Minus twice the log posterior, given the `answers` at those parameters."""
        misfit = self.history.misfit(answers.leftovers) + self.tests.misfit(answers.returns)
        return misfit + self.prior.penalty(shared, city) + self._occam.penalty(answers.motion)

    def _gradient(self) -> tuple[float, Tensor, Tensor]:
        """The loss, and its gradient by the shared parameters and by the cities'.

        The chain rule is split at the answers, so that only one chunk's graph is held at a time.
        """
        layout = self.structure.layout
        shared, city = (part.requires_grad_() for part in layout.flat(self.values))
        answers = Answers(*(part.detach().requires_grad_() for part in self.fitted))
        loss = self._loss(shared, city, answers)
        slope, city_slope, *through = torch.autograd.grad(loss, (shared, city, *answers))
        for at in self._chunks:
            own = self._answers_in(layout.named(shared, city), at)
            pairs = zip(own, (through[0][:, at], *through[1:]))
            linear = torch.stack([(answer * weight).sum() for answer, weight in pairs]).sum()
            more, city_more = torch.autograd.grad(linear, (shared, city), materialize_grads=True)
            slope, city_slope = slope + more, city_slope + city_more
        return float(loss.detach()), slope, city_slope

    def _laplace(self, on_products: bool = False) -> Laplace:
        arrow = deepcopy(self.curvature.arrow)
        self.prior.add_to(arrow, on_products)
        return Laplace(arrow, self.curvature.wide)

    def _step(self) -> float:
        layout, count = self.structure.layout, self.structure.layout.shared_size
        self.prior = self.priors.prior(self.values)
        vars(self).pop("posterior", None)  # it and the curvature are most of the memory
        if not self._steady:
            vars(self).pop("curvature", None)
            self.curvature = Curvature(self.structure, self.history, self.tests, self.values)
        if len(self._chunks) > 1:  # another large fit may be running beside this one
            machine.return_memory()
        self.posterior = self._laplace()
        if self.losses:  # before the first step there are no lifts
            motion = self._occam.motion if self._steady else self.fitted.motion
            self._occam = Occam(self.priors.signal(self.posterior), motion)
        before, slope, city_slope = self._gradient()
        self.losses.append(before)
        pull = pad(slope, (0, len(self.curvature.arrow.shared) - count))[None], city_slope[None]
        step, city_step = (part[0] / -2 for part in self.posterior.solve(pull))
        shared, city = layout.flat(self.values)
        best = 0.0  # the Hessian lacks the Occam factor's, so a whole step may overshoot
        for length in 0.5 ** torch.arange(HALVINGS):
            moved = shared + length * step[:count], city + length * city_step
            answers = self.answers(values := layout.named(*moved))
            if (gain := before - float(self._loss(*moved, answers))) > best:
                self.values, self.fitted, best = values, answers, gain
            elif best:
                break
        return best


def _innovations(series: Tensor) -> Tensor:
    """Each week less a fading mean of the earlier ones: about what the noise's whitening leaves.

    Plain differences would leave too little of a slow effect, so that the Occam factor would
    reward carry-over for smoothing the lifts.
    """
    weights = FADING ** torch.arange(8, dtype=series.dtype)
    return series - convolve(pad(weights / weights.sum(), (1, 0))[None], series)
