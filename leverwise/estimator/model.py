"""A trained estimator as plain arrays, and what it answers on rows of features."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats
from leverwise.config.schema import Model
from leverwise.estimator import migration
from leverwise.estimator.convergence import Status
from leverwise.estimator.forecast import Forecaster
from leverwise.estimator.grid import Grid
from leverwise.estimator.likelihoods.lift_tests import LiftTests
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Values
from leverwise.estimator.response import STEP, Array, Response
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.experiments.evidence import Evidence
from leverwise.experiments.readout import standardised
from leverwise.inputs.features import LEVEL_HALF_LIFE
from leverwise.inputs.screening import screen
from leverwise.tables.trials import KEYS


@dataclass(frozen=True)
class Days:
    """What `weekly.in_weeks` changed in a model that learned by day, so that it can be undone."""

    scaling: Scaling
    parameters: dict[str, Floats]  # the blocks that differ
    height: Floats  # (levers,) a week's amplitude over a day's


@dataclass(frozen=True)
class Estimator:
    """The posterior, and what training found beside it."""

    scaling: Scaling
    settings: dict[str, bool | int | float]  # the configuration's `model` section
    parameters: dict[str, Floats]  # the mode, by block. One that is missing is zero.
    draws: dict[str, Floats]  # deviations from it, of all but the control function
    prior_scales: dict[str, float]  # as they were learned
    unit_weights: Floats  # (levers, covariates): see `likelihoods/units.py`
    seen: pd.DataFrame  # week, city, lever, iob, leverage: the tests that it trained on
    confounding: dict[str, float]  # see `confounding_shares`
    unidentified: dict[str, str] = field(default_factory=dict)  # levers, each with the reason
    # On all its evidence: see `calibration`.
    calibration: pd.DataFrame = field(default_factory=migration.no_calibration)
    network: Network | None = None
    forecaster: Forecaster | None = None
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the network's training
    # The last quarter's outcome and spend, by which a later run sees that they were rewritten.
    latest: pd.DataFrame = field(default_factory=pd.DataFrame)
    beliefs: pd.DataFrame = field(default_factory=pd.DataFrame)  # see `beliefs_beside_results`
    credited: float = 0.0  # the share of the outcome that would be lost with no spend at all
    second: "Estimator | None" = None  # of `markets.second_outcome`
    # The levers that seem to have an effect of years, though no step and no belief says so.
    suspected: list[str] = field(default_factory=list)
    status: Status = "converged"  # of the search for the mode. Earlier formats took it to be.
    days: Days | None = None  # if it learned by day

    from_format_1 = staticmethod(migration.estimator_of_format_1)
    from_format_2 = staticmethod(migration.estimator_of_format_2)
    from_format_3 = staticmethod(migration.estimator_of_format_3)

    @property
    def last_week(self) -> pd.Timestamp:
        """The last week that it trained on."""
        return pd.Timestamp(self.scaling.last_week)

    def on(self, features: pd.DataFrame) -> "Predictions":
        """Its answers on rows of `features`. Where spend is blank, it is the city's usual."""
        rows = screen(features, self.scaling.schema).rows
        columns = self.scaling.schema.spend_columns
        by_city = rows.sort_values("week").groupby("city")[columns]
        usual = by_city.ewm(halflife=LEVEL_HALF_LIFE).mean().droplevel(0).fillna(0)
        return Predictions(self, rows.fillna(usual), features.reset_index(drop=True))


class Predictions:
    """A `model` on screened `rows`, which were `reported` as in that other frame.

    Each row's forecast uses only earlier results.
    """

    def __init__(self, model: Estimator, rows: pd.DataFrame, reported: pd.DataFrame) -> None:
        self.model = model
        self.rows = rows
        self.reported = reported
        self.grid = Grid(model.scaling, rows)
        # The control function explains history. What is asked of a model is what spend causes.
        settings = Model.model_validate(model.settings | {"confounding": False})
        self.structure = Structure(self.grid, settings, model.network)
        self.values = self.structure.layout.zeros()
        for block in self.structure.layout.blocks:
            if block.name in model.parameters:
                value = torch.tensor(model.parameters[block.name])
                self.values[block.name] = self._known(value) if block.scope == "city" else value
        self.predictor = self.structure.predictor(self.values)
        self.name = ""  # of the series that the `response` is of: see `of`
        self.response = self.predictor.response_of(self.name)

    def of(self, name: str) -> "Predictions":
        """For one of several outcomes or a step, in place of the whole outcome."""
        own = copy(self)
        own.name = name
        own.response = self.predictor.response_of(name)
        return own

    @cached_property
    def fitted(self) -> Tensor:
        """What the terms explain of each head, as (heads, cities, weeks)."""
        return self.predictor.forecast(self.grid.spend)

    @cached_property
    def residuals(self) -> Tensor:
        """What they do not; zero where nothing was observed."""
        return (self.grid.heads.values - self.fitted) * self.grid.heads.measured

    @cached_property
    def forecaster(self) -> Forecaster:
        """The model's own. One from an earlier format has none, and gets one fitted now."""
        known = self.grid, self.structure.kernels, self.residuals
        return self.model.forecaster or Forecaster.fit(*known, unfitted=1.0)

    @cached_property
    def expected(self) -> Tensor:
        """Each head's forecast on the link's scale. A city with no past is at its size."""
        known = self.grid, self.structure.kernels, self.residuals
        heads = self.fitted + self.forecaster.expected(*known)
        heads[0] *= self.grid.has_past
        return heads

    def forecast(self) -> pd.DataFrame:
        """The outcome, and every other head's column of results, at each row's spend.

        As with history, the spend is taken to be the planners' own choice, and so a sign of demand.
        A city's first row is left out.
        """
        results = self.grid.heads.results(self.expected + self.forecaster.revealed(self.grid))
        forecast = self.rows[["week", "city"]].assign(
            **{column: self.grid.rows(own) for column, own in results.items()}
        )
        forecast[["outcome", *self.grid.scaling.schema.outcome_columns]] *= ~self.rows[
            ["untracked"]
        ].to_numpy()
        names = {column: name for name, column in self.grid.scaling.schema.series.items()}
        forecast = forecast.rename(columns=names)
        reported = self.rows["week"].where(self.rows["outcome"].notna())
        return forecast[self.rows["week"] > reported.groupby(self.rows["city"]).transform("min")]

    def tests(self, evidence: Evidence) -> LiftTests:
        """The `evidence` on these rows."""
        return LiftTests(self.grid, evidence, self.structure.settings.experiment_half_life)

    def iob(self, evidence: Evidence) -> Floats:
        """The return that the model says each test would have measured."""
        return self.tests(evidence).predicted(self.predictor).numpy()

    def unit_effects(self, units: pd.DataFrame, evidence: Evidence) -> Floats:
        """Each unit's extra outcome of its own for a unit of cost; NaN outside the `evidence`."""
        readouts = evidence.readouts.assign(mean=self.iob(evidence) * evidence.readouts.unit_scale)
        mean = readouts.groupby(KEYS)["mean"].mean()
        covariates = units.filter(like="covariate_").to_numpy()
        effects = np.full(len(units), np.nan)
        for key, at in units.groupby(KEYS, observed=True).indices.items():
            if key in mean.index:
                slopes = self.model.unit_weights[self.model.scaling.schema.levers.index(key[2])]
                traits = standardised(covariates[at])[:, : len(slopes)]
                effects[at] = mean[key] * (1 + traits @ slopes)
        return effects

    def perturbed(self, draws: slice) -> Response:
        """The response a `STEP` of the way toward some of the posterior's `draws`."""

        def toward(draw: Values) -> Values:
            near = {name: self.values[name] + STEP * step for name, step in draw.items()}
            arrays = self.structure.predictor(self.values | near).response_of(self.name).arrays()
            return {name: arrays[name] for name in arrays.keys() - {"unit", "centre", "carried"}}

        chosen = {name: values[draws] for name, values in self._draws.items()}
        if draws.start is None:  # these stand for all of them, and so must have their mean
            chosen = {name: values - values.mean(0) for name, values in chosen.items()}
        moved: dict[str, Array] = torch.func.vmap(toward)(chosen)
        return replace(self.response, **moved)

    @cached_property
    def _draws(self) -> Values:
        """Of what the response depends on, for these cities. A new city's come from the prior."""
        generator = torch.Generator().manual_seed(self.structure.settings.seed)
        draws = {}
        for block in self.structure.layout.blocks:
            if block.name not in self.model.draws or block.slot == "baseline":
                continue
            draws[block.name] = torch.tensor(self.model.draws[block.name]).double()
            if block.scope == "city":
                own = self._known(draws[block.name].transpose(0, 1))
                new = torch.tensor(self.grid.known < 0)
                scale = self.model.prior_scales.get(block.name, 0.0)
                own[new] = scale * torch.randn(own[new].shape, generator=generator, dtype=own.dtype)
                draws[block.name] = own.transpose(0, 1)
        return draws

    def _known(self, by_city: Tensor) -> Tensor:
        """From the training's cities to these, with zeros for a new one."""
        return torch.cat([by_city, torch.zeros_like(by_city[:1])])[self.grid.known]
