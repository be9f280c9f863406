"""Simulation-based calibration: how often the 90% intervals hold, on the model's own terms.

Parameters are drawn from the priors and outcomes from the likelihood, so the model is right by
construction. A share far from 0.9 is then a fault of the inference, and no prior will mend it. If
these hold and a simulator's do not, the fault is in the priors or the terms.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from benchmarks.measure import in_parallel, print_table
from leverwise.arrays import Z90
from leverwise.config import parse_config
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.inference.gauss_newton import Iterate, solve
from leverwise.estimator.inference.objective import Objective
from leverwise.estimator.likelihoods.noise import Noise
from leverwise.estimator.priors import HEAVY, PRIORS
from leverwise.estimator.response import STEP
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.search import ROUNDS, TRIAL_ROUNDS
from leverwise.estimator.structure import Structure
from leverwise.estimator.training import DRAWS
from leverwise.inputs.features import feature_frame
from leverwise.inputs.reading import read_inputs
from leverwise.inputs.screening import screen
from leverwise.simulation import files
from leverwise.simulation.marketplace import Marketplace, Scenario
from leverwise.tables.table import Findings

# Cities, weeks, and the standard deviation of a week's noise.
DESIGNS = {
    "12 cities, 78 weeks, 3% noise": (12, 78, 0.03),
    "One market, 156 weeks, 3% noise": (1, 156, 0.03),
    "One market, 156 weeks, 15% noise": (1, 156, 0.15),
}


def template(seed, cities, weeks):
    """The model on a simulated marketplace's spend and context, and its empty evidence."""
    world = Marketplace(Scenario(seed, cities, weeks, experiments=0))
    content = files.configuration(world) | {"marketplace": None}
    config = parse_config(content)
    inputs = read_inputs(config, Findings(), {"markets": world.markets()})
    schema = inputs.panel.schema
    rows = screen(feature_frame(inputs.panel).dropna(subset="outcome"), schema).rows
    grid = Grid(replace(Scaling.fit(rows, schema, inputs.knowledge, None), link="identity"), rows)
    return Structure(grid, config.model), inputs.evidence


def from_the_prior(layout, noise, rng):
    """Values of every block, at the priors' stated scales."""
    priors, values = EmpiricalBayes.stated(layout), layout.zeros()
    priors = replace(priors, noise_sd=noise * priors.noise_sd)
    for block in layout.blocks:
        prior, shape = block.prior, values[block.name].shape
        own = rng.standard_t(HEAVY, shape) if prior.heavy else rng.normal(size=shape)
        common = prior.pooled * rng.normal(size=(*shape[:-1], 1))
        drawn = returns(shape, rng) if block.name == "amplitude" else common + prior.scale * own
        values[block.name] = priors.mean(block) + torch.tensor(drawn) * priors.unit(block)
    return values


def returns(shape, rng):
    prior = PRIORS.returns
    common = prior.common * np.exp(prior.common_spread * rng.normal())
    positive = rng.lognormal(0, rng.choice(prior.spreads), shape)
    return common * np.where(
        rng.random(shape) < prior.either_sign, rng.normal(0, 2, shape), positive
    )


def quantities(structure, values):
    """What plans and reports are made of, each as a flat tensor."""
    spend, response = structure.grid.spend, structure.predictor(values).response
    cities = torch.arange(spend.shape[1])
    held = response.held(cities, torch.full_like(cities, -1))
    usual = held.centre * held.unit
    return {
        "A cell's marginal return": held.effects(usual, 1.01 * usual).flatten(),
        "The loss from a cut of 30%": held.effects(usual, 0.7 * usual).sum((1, 2)),
        "A lever's contribution": response.effects(spend, 0 * spend).sum((1, 2)),
        "Its long-run multiplier": response.long_run_multiplier,
    }


def trial(name, seed):
    cities, weeks, noise = DESIGNS[name]
    rng, (structure, evidence) = np.random.default_rng(seed), template(seed, cities, weeks)
    truth, grid = from_the_prior(structure.layout, noise, rng), structure.grid
    predictor = structure.predictor(truth)
    variances = noise**2 * np.array([[1.0] + [0.1] * (len(structure.kernels.names) - 1)])
    process = Noise(np.eye(1), variances).filter(structure.kernels, 0, grid.observed[:1])
    errors = process.series(torch.tensor(rng.normal(size=(cities, weeks))))
    grid.heads = predictor.baseline + predictor.control + predictor.response(grid.spend) + errors

    fit = solve(solve(Iterate.first(Objective(structure, evidence)), TRIAL_ROUNDS), ROUNDS)

    def toward(draw):
        return quantities(structure, {k: value + STEP * draw[k] for k, value in fit.values.items()})

    moved = torch.func.vmap(toward)(
        structure.layout.named(*fit.posterior.draws(DRAWS, torch.manual_seed(seed)))
    )
    true, mode = quantities(structure, truth), quantities(structure, fit.values)
    inside = {k: (true[k] - mode[k]).abs() <= Z90 * moved[k].std(0) / STEP for k in true}
    return {"design": name, **{k: float(each.double().mean()) for k, each in inside.items()}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="for each design")
    tasks = [(name, seed) for name in DESIGNS for seed in range(parser.parse_args().runs)]
    trials = pd.DataFrame(in_parallel(trial, tasks))
    print_table(trials.groupby("design", sort=False).mean().T, "{:.2f}")
