"""The posterior's mode by Gauss-Newton. The hyperparameters are learned between its steps."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.convergence import Status
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.inference.hessian import Hessian
from leverwise.estimator.inference.laplace import Laplace
from leverwise.estimator.inference.objective import Hyperparameters, Objective
from leverwise.estimator.inference.occam import Occam
from leverwise.estimator.inference.shard import Fitted
from leverwise.estimator.likelihoods.history import History
from leverwise.estimator.parameters import Point, Values
from leverwise.runtime import machine, progress

CONVERGED = 0.3  # a step's fall in chi-squared, and as much again for each hundred parameters
HALVINGS = 10
# An amplitude that a step moves by more than this share, and than its error, is still on its way.
# Among thousands of cities' parameters, the loss would not show that.
SLIGHT = 0.05
SETTLED = 3  # steps, after which the modifiers are near their own best values
AT_ONCE = 100_000  # tests times cities, whose leverage is found together


@dataclass(frozen=True)
class Iterate:
    """Where a search stands between two steps."""

    objective: Objective
    point: Point
    fitted: Fitted
    hyper: Hyperparameters
    steps: int = 0
    is_fresh: bool = False  # whether no step has yet moved the cities' own parameters

    @classmethod
    def first(cls, objective: Objective) -> Self:
        """At the means of the priors, but with no control function."""
        layout = objective.structure.layout
        priors = EmpiricalBayes.stated(layout)
        means = {b.name: priors.mean(b) for b in layout.blocks if b.scope != "city" and not b.slot}
        return cls.at(objective, layout.flat(layout.zeros() | means), priors, steps=0)

    @classmethod
    def at(cls, objective: Objective, point: Point, priors: EmpiricalBayes, steps: int) -> Self:
        """With nothing learned of the likelihoods' hyperparameters, and no Occam factor."""
        fitted = objective.evaluate(point)
        history = History.guessed(objective.structure, objective.counted, fitted.residuals)
        nothing = torch.zeros(())
        occam = Occam(nothing, nothing, fitted.derivative_variances, priors.noise_sd)
        hyper = Hyperparameters(history, objective.tests.stated_weights, priors, occam)
        return cls(objective, point, fitted, hyper, steps, is_fresh=True)

    @property
    def values(self) -> Values:
        """The `point`, by block."""
        return self.objective.structure.layout.named(*self.point)

    def carried_to(self, objective: Objective) -> "Iterate":
        """With other terms on the same rows, and all that has been learned."""
        priors = self.hyper.priors.on(objective.structure.layout)
        point = _start(priors, self.values)
        hyper = replace(self.hyper, priors=priors, history=replace(self.hyper.history, updates=1))
        return Iterate(
            objective, point, objective.evaluate(point), hyper, self.steps, self.is_fresh
        )

    def widened_to(self, objective: Objective) -> "Iterate":
        """On more cities, with the parameters that they share and the priors' scales."""
        priors = self.hyper.priors.on(objective.structure.layout)
        start = Iterate.at(objective, _start(priors, self.values), priors, self.steps)
        return replace(
            start, hyper=_reweighted(objective, start.fitted, start.hyper, of_tests=True)
        )


@dataclass(frozen=True, kw_only=True)
class Solution(Iterate):
    """Where a search ended, why, and the posterior around that point."""

    status: Status
    hessian: Hessian
    posterior: Laplace
    held: Hyperparameters  # during the last step: the `posterior` is under these
    has_settled: bool  # whether its last step gained next to nothing

    @cached_property
    def log_evidence(self) -> float:
        """The log of the marginal likelihood."""
        return self.objective.log_evidence(self.point, self.fitted, self.held, self.posterior)

    def leverage(self) -> Tensor:
        """How far each test pulls the model's value for it toward itself, from 0 to 1."""
        weights = self.hyper.test_weights
        batches = torch.arange(len(weights)).split(AT_ONCE // len(self.point.city) + 1)
        variances = [self.posterior.variances(self.hessian.rows_of(batch)) for batch in batches]
        return torch.cat(variances) * weights


class _Step(NamedTuple):
    point: Point
    fitted: Fitted
    gain: float  # the fall in the loss
    promised: float  # that of a whole step, were the loss quadratic


def _start(priors: EmpiricalBayes, known: Values) -> Point:
    """The `known` values of each block that has their shape, and the prior's mean of the rest."""
    layout = priors.layout
    values = layout.zeros()
    for block in layout.blocks:
        if block.name in known and known[block.name].shape == values[block.name].shape:
            values[block.name] = known[block.name]
        elif block.scope != "city":
            values[block.name] = priors.mean(block)
    return layout.flat(values)


def solve(start: Iterate, rounds: int, at_most: int = 0) -> Solution:
    """Take steps until they gain little, or for so many `rounds`, and at least one.

    A search that has not converged by then goes on until it has, for `at_most` so many in all.
    """
    state = start
    while True:
        # The last Hessian and posterior are most of the memory, so they go before the next come.
        state = Iterate(*(getattr(state, field.name) for field in fields(Iterate)))
        state = _round(state)
        taken = state.steps - start.steps
        if state.status == "out of rounds":
            if taken >= max(rounds, at_most):
                return state
        elif state.has_settled or taken >= rounds:
            return state


def _round(state: Iterate) -> Solution:
    """Learn the likelihoods' hyperparameters, take a step, and learn the priors' scales."""
    objective = state.objective
    # A first step starts far from the mode, where the posterior says little of any scale.
    is_first = state.is_fresh
    hyper = _reweighted(objective, state.fitted, state.hyper, of_tests=not is_first)
    hessian = objective.hessian(state.point, hyper)
    if len(objective.shards) > 1:  # another large fit may be running beside this one
        machine.return_memory()
    posterior = Laplace(hyper.priors.precision.added_to(hessian.arrow), hessian.wide)
    if not is_first:
        ratios = hyper.priors.precision_ratios(posterior)
        costs = hyper.priors.modifiers_costs(state.point) if state.steps >= SETTLED else None
        variances = state.fitted.derivative_variances
        occam = Occam.of(ratios, costs, variances, hyper.priors.noise_sd)
        hyper = replace(hyper, occam=occam)

    step = _line_search(objective, state.point, state.fitted, hyper, posterior)
    progress.tell(f"round {state.steps + 1} of the fit lowered its loss by {step.gain:,.1f}")
    priors = hyper.priors
    if not is_first:
        priors = priors.learned(objective.structure.layout.named(*step.point), posterior)
    is_moving = _are_amplitudes_moving(state, step.point, posterior)
    return Solution(
        objective,
        step.point,
        step.fitted,
        replace(hyper, priors=priors),
        state.steps + 1,
        status="out of rounds" if is_moving else _status(step, priors.fitted_freedom),
        hessian=hessian,
        posterior=posterior,
        held=hyper,
        has_settled=step.gain < CONVERGED * (1 + priors.fitted_freedom / 100),
    )


def _reweighted(
    objective: Objective, fitted: Fitted, hyper: Hyperparameters, of_tests: bool
) -> Hyperparameters:
    """With the likelihoods' hyperparameters estimated afresh from what is `fitted`."""
    history = hyper.history.updated(fitted.residuals, hyper.priors.fitted_freedom)
    priors = replace(hyper.priors, noise_sd=history.noise_sd())
    weights = objective.tests.weights_at(fitted.returns) if of_tests else hyper.test_weights
    return replace(hyper, history=history, priors=priors, test_weights=weights)


def _line_search(
    objective: Objective, point: Point, fitted: Fitted, hyper: Hyperparameters, posterior: Laplace
) -> _Step:
    """Newton's step, halved while that helps. The Hessian lacks the Occam factor's curvature."""
    before, gradient = objective.gradient(point, fitted, hyper)
    count = len(point.shared)
    with_shocks = pad(gradient.shared, (0, posterior.shared_size - count))
    shared, city = posterior.solve((with_shocks[None] / -2, gradient.city[None] / -2))
    direction = Point(shared[0, :count], city[0])
    promised = -sum(float((slope * move).sum()) for slope, move in zip(gradient, direction)) / 2
    best = _Step(point, fitted, 0.0, promised)
    for length in 0.5 ** torch.arange(HALVINGS):
        moved = Point(*(part + length * move for part, move in zip(point, direction)))
        there = objective.evaluate(moved)
        gain = before - float(objective.loss(moved, there, hyper))
        if gain > best.gain:
            best = _Step(moved, there, gain, promised)
        elif best.gain:
            break
        if gain > 2 / 3 * length * promised:  # on a parabola, half that step then gains less
            break
    return best


def _are_amplitudes_moving(state: Iterate, point: Point, posterior: Laplace) -> bool:
    place = state.objective.structure.layout.places["amplitude"]
    before = state.point.shared[place]
    after = point.shared[place]
    leeway = posterior.covariance(place).diagonal().sqrt().maximum(SLIGHT * after.abs())
    return bool(((after - before).abs() > leeway).any())


def _status(step: _Step, freedom: float) -> Status:
    """That of a search which ends with this `step`, and has so many effective parameters.

    A step may gain little just because the loss is far from quadratic. So convergence is judged by
    what was promised: the mode must lie well within the posterior's own spread.
    """
    if step.promised <= 1 + freedom / 4:
        return "converged"
    return "out of rounds" if step.gain else "stalled"
