"""From a model to the `Account` of its outcome: the levers, the unpaid drivers and the season."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Bools, Floats, ratio
from leverwise.estimator.account import Account
from leverwise.estimator.contributions import Contributions, outcome_lost
from leverwise.estimator.forecast import ROUNDS
from leverwise.estimator.likelihoods.noise import Noise
from leverwise.estimator.likelihoods.state_space import Kernels, Process
from leverwise.estimator.model import Predictions


def account(predictions: Predictions, past: Bools, levers: Contributions) -> Account:
    """Of the rows that are `past`, summed over their cities, given the `levers`' contributions."""
    grid = predictions.grid
    reported = grid.placed(past).numpy()
    outcome = grid.placed(predictions.reported["outcome"] * past).numpy().sum(axis=0)
    drivers = [(lever, "lever") for lever in grid.scaling.schema.levers]
    # The posterior's mode comes first, and then each draw's deviation from it.
    parts = [np.concatenate([levers.weekly[None], levers.deviations])]
    for name, block, place, design in _context(predictions):
        weights = predictions.values[block].numpy()[place, 0]
        lost, slope = outcome_lost(predictions, past, np.tensordot(weights, design, 1))
        unknown = np.full((1, *predictions.values[block].shape), np.nan)  # in an older format
        draws = predictions.model.draws.get(block, unknown)[: len(levers.deviations), place, 0]
        draws = draws - draws.mean(axis=0)
        deviations = np.broadcast_to(draws @ (slope * design).sum(axis=1), parts[0][1:, 0].shape)
        drivers.append((name, "context"))
        parts.append(np.vstack([lost.sum(axis=0), deviations])[:, None])

    rest = -np.concatenate(parts, axis=1).sum(axis=1)
    rest[0] += outcome
    season = _season(predictions, rest, (grid.size.numpy() * reported).sum(axis=0))
    drivers += [("season", "season"), ("baseline", "baseline")]
    weeks = reported.any(axis=0)
    whole = np.concatenate([*parts, season[:, None], (rest - season)[:, None]], axis=1)[..., weeks]
    return Account(
        pd.DataFrame(drivers, columns=["driver", "kind"]),
        pd.DataFrame({"week": grid.weeks[weeks]}),
        whole[0],
        whole[1:],
        grid.calendar.period,
    )


def _context(predictions: Predictions) -> Iterator[tuple[str, str, slice, Floats]]:
    """Each column's name, block, place in it, and regressors (n, cities, weeks) less its reference.

    That is zero for a flag or a count that is sometimes zero, the city's mean for another number,
    and the city's commonest value for a category. One that never changes in a city is no driver.
    """
    grid = predictions.grid
    schema = grid.scaling.schema
    observed = grid.observed.numpy()

    def city_means(values: Floats) -> Floats:
        return ratio((values * observed).sum(-1), observed.sum(-1))[..., None]

    for i, name in enumerate(schema.numbers):
        values = grid.numbers.numpy()[i, None]
        is_count = predictions.rows[f"number_{i}"].min() == 0
        if np.ptp(values, axis=-1).any():
            reference = values.min() if is_count else city_means(values)
            yield name, "base context", slice(i, i + 1), values - reference
    for block, design in predictions.structure.designs.items():
        if block.name == "holidays":
            yield "holidays", block.name, slice(None), design.numpy()[:, 0]
    ends = np.cumsum([0, *map(len, grid.scaling.levels)])
    for name, first, last in zip(schema.categories, ends, ends[1:]):
        flags = grid.categories.numpy()[first:last]
        if np.ptp(flags, axis=-1).any():
            commonest = np.arange(len(flags))[:, None, None] == city_means(flags).argmax(axis=0)
            yield name, "base category", slice(first, last), flags - commonest


def _season(predictions: Predictions, rest: Floats, sizes: Floats) -> Floats:
    """The part of the `rest` that comes back each year, around its mean.

    Over the `sizes` (weeks,) of the cities that reported, the rest is a Gaussian process, and the
    season is the posterior of its periodic kernels. `rest` and the result are (1 + draws, weeks).
    """
    grid = predictions.grid
    waves = grid.harmonics(2).T
    smooth = Process(waves, {"waves": torch.ones_like(waves[0])})
    kernels = Kernels([smooth, *predictions.structure.processes])
    observed = grid.observed.any(0, keepdim=True) & torch.tensor(sizes > 0)
    relative = ratio(rest, sizes)
    series = torch.tensor(relative[0] - relative[0, observed[0]].mean())[None, None]
    noise = Noise.guessed(kernels, series, observed[None])
    noise = noise.refined(kernels, series, observed[None], 2 * ROUNDS, unfitted=1.0)

    # The season is `waves` times states that are standard normal before the data.
    periodic = [name == "waves" or name.startswith("peaks") for name in kernels.names[:-1]]
    variances = torch.tensor(noise.variances[0, 1:] * periodic) @ kernels.spectra[:-1]
    waves = (kernels.features * variances.sqrt()).T
    whitener = noise.filter(kernels, 0, observed)
    whitened = whitener.innovations(waves)
    states = (whitener.innovations(torch.tensor(relative)) @ whitened.T).numpy()
    doubts, axes = np.linalg.eigh(np.eye(len(waves)) - (whitened @ whitened.T).numpy())
    root = axes * np.sqrt(doubts.clip(min=0)) @ axes.T
    states[1:] += np.random.default_rng(0).normal(size=states[1:].shape) @ root
    season = states @ waves.numpy()
    return (season - season[:, observed[0]].mean(axis=1, keepdims=True)) * sizes
