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
from leverwise.arrays import interval
from leverwise.config import parse_config
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.draws import posterior_draws, prior_draws
from leverwise.estimator.inference.empirical_bayes import EmpiricalBayes
from leverwise.estimator.inference.gauss_newton import Iterate, solve
from leverwise.estimator.inference.objective import Objective
from leverwise.estimator.likelihoods.noise import Noise
from leverwise.estimator.response import STEP
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.search import MOST_ROUNDS, ROUNDS, TRIAL_ROUNDS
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
    grid = structure.grid
    priors = replace(EmpiricalBayes.stated(structure.layout), noise_sd=torch.tensor([noise]))
    truth = {name: draws[0] for name, draws in prior_draws(priors, 1, rng).items()}
    predictor = structure.predictor(truth)
    variances = noise**2 * np.array([[1.0] + [0.1] * (len(structure.kernels.names) - 1)])
    process = Noise(np.eye(1), variances).filter(structure.kernels, 0, grid.observed[:1])
    errors = process.series(torch.tensor(rng.normal(size=(cities, weeks))))
    values = predictor.control + predictor.forecast(grid.spend) + errors
    grid.heads = replace(grid.heads, values=values)

    fit = solve(
        solve(Iterate.first(Objective(structure, evidence)), TRIAL_ROUNDS), ROUNDS, MOST_ROUNDS
    )

    def toward(draw):
        return quantities(structure, {k: value + STEP * draw[k] for k, value in fit.values.items()})

    moved = torch.func.vmap(toward)(posterior_draws(fit, DRAWS, torch.manual_seed(seed)))
    true, mode = quantities(structure, truth), quantities(structure, fit.values)
    inside = {}
    for quantity, value in true.items():
        low, high = torch.tensor(
            interval((mode[quantity] + (moved[quantity] - mode[quantity]) / STEP).numpy())
        )
        inside[quantity] = (low <= value) & (value <= high)
    return {"design": name, **{k: float(each.double().mean()) for k, each in inside.items()}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="for each design")
    tasks = [(name, seed) for name in DESIGNS for seed in range(parser.parse_args().runs)]
    trials = pd.DataFrame(in_parallel(trial, tasks))
    print_table(trials.groupby("design", sort=False).mean().T, "{:.2f}")
