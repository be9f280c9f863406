"""Can these data answer the question? Three trials on the user's own table.

1. Planted returns. Outcomes are simulated on the real spend and context, with known returns, fresh
   noise, and as much confounding as the priors allow. The model is fitted to each, and should find
   what was planted.
2. A placebo. A lever that does nothing is added, and should get no credit.
3. Earlier cut-offs. The model is fitted without the last weeks, and returns should hold steady.

A return here is a lever's marginal one at its reference, since that is what plans act on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from leverwise.arrays import Z90, Floats, ratio
from leverwise.config import Config
from leverwise.config.schema import Model
from leverwise.estimator.algebra import weighted_mean
from leverwise.estimator.likelihoods.noise import Noise
from leverwise.estimator.model import Estimator, Predictions
from leverwise.estimator.structure import Structure
from leverwise.estimator.teaching import with_later_weeks
from leverwise.estimator.training import train
from leverwise.evaluation.verdicts import Audit, judged
from leverwise.experiments.days import by_day
from leverwise.experiments.evidence import Evidence
from leverwise.inputs.days import day_rows
from leverwise.inputs.features import feature_frame
from leverwise.inputs.knowledge import Knowledge
from leverwise.inputs.plans import plan_columns
from leverwise.inputs.reading import Inputs
from leverwise.planning.levers import mean_by_lever
from leverwise.tables.markets import Schema

PLANTED = np.geomspace(0.5, 2, 6)  # each lever's planted returns, over the fitted one
DROPPED = (0.1, 0.2, 0.3)  # shares of the history
FITS = 2 + len(PLANTED) + len(DROPPED)


def audit(inputs: Inputs, config: Config, progress: Callable[[], None] = lambda: None) -> Audit:
    """Run the trials, and call `progress` after each of the `FITS`.

    Beliefs about returns are left out, since the question is what the data say.
    """
    beliefs = {
        lever: {key: value for key, value in belief.items() if key in ("lasts", "follows_demand")}
        for lever, belief in inputs.knowledge.beliefs.items()
    }
    bench = _Bench(
        feature_frame(inputs.panel, inputs.plans).drop(columns="second", errors="ignore"),
        replace(inputs.panel.schema, second=None),
        inputs.evidence,
        replace(inputs.knowledge, beliefs=beliefs, step_beliefs={}),
        inputs.limits(config.budget).reference,
        inputs.panel.week,
        config,
        progress,
    )
    if inputs.panel.days is not None:
        bench = bench.by_day(inputs.panel.days)
    model = bench.fitted()
    returns, error = bench.returns(model)
    rng = np.random.default_rng(config.model.seed)
    factors = rng.permuted(np.tile(PLANTED, (len(returns), 1)), axis=1).T
    misses = [_miss(bench, model, own, draw, rng) for draw, own in enumerate(factors)]
    # The median of a Gaussian's size. From so few, that is steadier than their own median.
    typical_miss = ndtri(0.75) * np.sqrt(np.square(misses).mean(axis=0))
    earlier = [bench.returns(bench.fitted(dropped))[0] for dropped in DROPPED]
    levers = {
        "lever": bench.schema.levers,
        "marginal_return": returns,
        "marginal_return_low": returns - Z90 * error,
        "marginal_return_high": returns + Z90 * error,
        "planted_error": ratio(typical_miss, abs(returns), np.inf),
        "swing": ratio(abs(earlier - returns).max(axis=0), abs(returns), np.inf),
    }
    return judged(pd.DataFrame(levers), _placebo(bench), model.unidentified, inputs)


@dataclass(frozen=True)
class _Bench:
    """All that a fit needs."""

    features: pd.DataFrame
    schema: Schema
    evidence: Evidence
    knowledge: Knowledge
    reference: Floats  # (markets, levers)
    first_planned: pd.Timestamp
    config: Config
    progress: Callable[[], None]

    def by_day(self, days: pd.DataFrame) -> "_Bench":
        """On the `days` that the model learns from, which say far more than their weeks do."""
        features = day_rows(self.features, days, self.schema)
        levers = len(self.schema.levers)
        spend = features[self.schema.spend_columns].abs().to_numpy().reshape(-1, 7, levers)
        by_weekday = np.nansum(spend, axis=0)
        shares = ratio(by_weekday, by_weekday.sum(axis=0), 1 / 7)
        return replace(
            self,
            features=features,
            schema=replace(self.schema, period="day"),
            evidence=by_day(self.evidence, features[features["outcome"].notna()], self.schema),
            reference=(self.reference[:, None] * shares).reshape(-1, levers),
        )

    def fitted(self, dropped: float = 0.0) -> Estimator:
        """Without that share of the latest weeks."""
        weeks = np.unique(self.features["week"][self.features["outcome"].notna()])
        rows = self.features[self.features["week"] <= weeks[-1 - round(dropped * len(weeks))]]
        known = rows, self.schema, self.evidence, self.knowledge
        model = train(*known, self.config.model, self.config.marketplace)
        self.progress()
        return model

    def returns(self, model: Estimator) -> tuple[Floats, Floats]:
        """Each lever's return in the weeks to plan, and its posterior standard deviation."""
        planned = self.features["week"] >= self.first_planned
        is_held = self.config.budget.is_held or self.schema.period == "day"
        teacher = with_later_weeks(model.on(self.features), planned, None, is_held)
        draws = mean_by_lever(teacher.iob_draws(self.reference), self.reference)
        return mean_by_lever(teacher.iob(self.reference), self.reference), draws.std(axis=0)


def _miss(
    bench: _Bench, model: Estimator, factors: Floats, draw: int, rng: np.random.Generator
) -> Floats:
    """Each return as found, less as planted: a posterior `draw`, with amplitudes x `factors`."""
    parameters = {
        name: mode + model.draws[name][draw] if name in model.draws else mode
        for name, mode in model.parameters.items()
    }
    parameters["amplitude"] = model.parameters["amplitude"] * factors
    planted = replace(model, parameters=parameters)
    truth = planted.on(bench.features)
    grid = truth.grid

    heads = truth.fitted + _demand(truth, rng)
    # Each city stays at its own level.
    heads += weighted_mean(grid.heads.values - heads, grid.heads.measured, -1)
    simulated = grid.heads.results(heads)
    observed = bench.features[[*simulated]].notna().mul(grid.rows(grid.observed), axis=0)
    features = bench.features.assign(
        **{n: bench.features[n].mask(observed[n], grid.rows(each)) for n, each in simulated.items()}
    )
    tests = truth.tests(bench.evidence)
    measured = truth.iob(bench.evidence)
    measured += rng.normal(0, tests.variance(torch.tensor(measured)).sqrt())
    evidence = replace(bench.evidence, readouts=bench.evidence.readouts.assign(iob=measured))
    world = replace(bench, features=features, evidence=evidence)
    return world.returns(world.fitted())[0] - world.returns(planted)[0]


def _demand(truth: Predictions, rng: np.random.Generator) -> torch.Tensor:
    """Fresh residuals (heads, cities, weeks), part of which spend followed."""
    grid = truth.grid
    weeks = torch.ones_like(grid.observed[:1])

    def drawn(noise: Noise, series: int) -> torch.Tensor:
        innovations = torch.tensor(rng.normal(size=(len(grid.heads), series, len(grid.weeks))))
        kernels = truth.structure.kernels
        factors = [noise.filter(kernels, i, weeks).series(own) for i, own in enumerate(innovations)]
        return torch.tensordot(noise.loadings, torch.stack(factors), 1)

    demand = drawn(truth.forecaster.common, 1) + drawn(truth.forecaster.own, len(grid.cities))
    surprise = demand.diff().flatten(1).std(1) / 2**0.5
    settings = Model.model_validate(truth.model.settings)
    for block, design in Structure(grid, settings).designs.items():
        if block.slot == "control":
            weights = torch.tensor(rng.normal(0, block.prior.scale, (block.size, 1))) + block.centre
            demand += torch.einsum("nh,nct->hct", weights * surprise, design[:, 0])
    return demand


def _placebo(bench: _Bench) -> dict[str, float]:
    """The return found for a lever whose spend is the largest one's, backward in time."""
    schema = bench.schema
    features = bench.features
    largest = int(np.abs(bench.reference).sum(axis=0).argmax())
    past = features[features["outcome"].notna()]
    spend = past.groupby("city")[f"spend_{largest}"].transform(lambda own: own.to_numpy()[::-1])
    name = max(schema.levers) + " placebo"  # which sorts last, and is no real lever's
    sides = schema.sides + schema.sides[largest : largest + 1]
    schema = replace(schema, levers=[*schema.levers, name], sides=sides)
    blank = {plan_columns(schema, kind)[-1]: np.nan for kind in ("plan", "nudge")}
    features = features.assign(**{schema.spend_columns[-1]: spend}, **blank)
    reference = np.column_stack([bench.reference, bench.reference[:, largest]])
    world = replace(bench, features=features, schema=schema, reference=reference)
    found, error = (float(each[-1]) for each in world.returns(world.fitted()))
    return {"return": found, "low": found - Z90 * error, "high": found + Z90 * error}
