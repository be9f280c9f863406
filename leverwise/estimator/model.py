"""A trained estimator as plain arrays, and what it answers on rows of features."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from leverwise.arrays import Floats
from leverwise.config.schema import Model
from leverwise.estimator import migration
from leverwise.estimator.curve import from_link, to_link
from leverwise.estimator.extrapolation import beyond_draws
from leverwise.estimator.forecast import Forecaster, blend_weights
from leverwise.estimator.grid import Grid
from leverwise.estimator.likelihoods.tests import Tests
from leverwise.estimator.network import Network
from leverwise.estimator.parameters import Values
from leverwise.estimator.scaling import Scaling
from leverwise.estimator.structure import Structure
from leverwise.estimator.teacher import STEP, Teacher
from leverwise.estimator.terms.term import Parts
from leverwise.experiments.evidence import COLUMNS, Evidence, no_rows
from leverwise.experiments.readout import standardised
from leverwise.tables.trials import KEYS

PLAIN_FORECASTS = ["median_outcome", "last_outcome"]


@dataclass(frozen=True)
class Estimator:
    scaling: Scaling
    settings: dict[str, Any]
    parameters: dict[str, Floats]  # by block. One that is missing is zero.
    draws: dict[str, Floats]  # posterior deviations of the blocks that shape returns
    spreads: dict[str, float]  # the priors' learned widths
    unit: Floats  # (levers, covariates): see `unit_weights`
    seen: pd.DataFrame  # week, city, lever, iob, leverage: the tests that it trained on
    confounding: dict[str, float]  # see `confounding_shares`
    unidentified: dict[str, str] = field(default_factory=dict)  # levers, each with the reason
    calibration: pd.DataFrame | None = None  # on all its evidence: see `calibration`
    network: Network | None = None
    forecaster: Forecaster | None = None
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the network's training
    # The last quarter's outcome and spend, by which a later run sees that they were rewritten.
    latest: pd.DataFrame = field(default_factory=pd.DataFrame)
    familiar: float = 0.0  # the quantile of a cell's spend below which a cut is deep, if any is

    from_format_1 = staticmethod(migration.estimator)

    @property
    def last_week(self) -> pd.Timestamp:
        """The last week that it trained on."""
        return pd.Timestamp(self.scaling.last_week)

    @property
    def unmeasured(self) -> list[str]:
        """The levers whose returns rest on correlations."""
        table = self.calibration
        return [] if table is None else list(table.loc[~table["informative"], "lever"])

    def on(self, features: pd.DataFrame) -> "Predictions":
        return Predictions(self, features)


class Predictions:
    """An estimator applied to rows of features. Each row's answers use only earlier results."""

    def __init__(self, model: Estimator, features: pd.DataFrame) -> None:
        self.model, self.rows = model, features.reset_index(drop=True)
        spend = model.scaling.schema.spend_columns
        usual = self.rows[[f"usual_{column}" for column in spend]].fillna(0).set_axis(spend, axis=1)
        self.usual = usual
        self.grid = Grid(model.scaling, self.rows.fillna(usual))
        # Foresight explains history. What is asked of a model is what spend causes.
        settings = Model(**model.settings | {"confounding": False})
        self.structure = Structure(self.grid, settings, model.network)
        self.values = self.structure.layout.zeros()
        for block in self.structure.layout.blocks:
            if block.name in model.parameters:
                value = torch.tensor(model.parameters[block.name])
                self.values[block.name] = self._known(value) if block.scope == "city" else value

    @cached_property
    def parts(self) -> Parts:
        return self.structure.parts(self.values)

    @cached_property
    def forecaster(self) -> Forecaster:
        """The model's own, or else one fitted now to the weeks that it trained on."""
        if self.model.forecaster:
            return self.model.forecaster
        grid, kernels = self.grid, self.structure.kernels
        fitted = Forecaster.fit(grid, kernels, self._leftovers, self._trained)
        counted = grid.rows(self._trained & grid.has_past) > 0
        rivals = self._rivals(self._linked(fitted), slice(None))
        rivals = grid.rows(grid.level)[:, None] * from_link(grid.scaling.link, rivals)
        actual = self.rows["outcome"].to_numpy()
        blend = blend_weights(rivals[counted], actual[counted], grid.at[1][counted])
        return replace(fitted, blend=blend)

    def forecast(self) -> pd.DataFrame:
        """The outcome, and demand and supply if given, at each row's spend.

        As with history, the spend is taken to be the planners' own choice, foresight and all.
        """
        grid, heads = self.grid, self._heads(self.forecaster)
        linked = self._rivals(self._linked(self.forecaster), slice(None)) @ self.forecaster.blend
        forecast = self.rows[["week", "city"]].assign(
            outcome=grid.rows(grid.level) * from_link(grid.scaling.link, linked),
            **dict(zip(["demand", "supply"], grid.rows(heads[1:].exp()).T)),
        )
        return forecast[grid.rows(grid.has_past)]

    def iob(self, evidence: Evidence) -> Floats:
        """The return that the model says each test would have measured."""
        return self.tests(evidence).predicted(self.parts, self.parts.stock()).numpy()

    def teacher(self, planned: pd.Series, evidence: Evidence | None = None) -> Teacher:
        """The response of the `planned` rows (a mask), with its misses on any `evidence`."""
        chosen, grid, parts = np.flatnonzero(planned), self.grid, self.parts
        alone = Predictions(self.model, self.rows.iloc[chosen])

        def at(values: Tensor) -> Floats:
            return grid.rows(values.expand_as(grid.x))[chosen]

        overlap = np.zeros((grid.levers, grid.levers))
        overlap[tuple(parts.pairs.numpy())] = parts.overlap[:, 0].numpy()
        least, most = map(at, grid.range_seen())
        _, stretch, curves = alone._response(alone.values)
        height_draws, stretch_draws, curve_draws = alone._response_draws()
        teacher = Teacher(
            index=self.rows.loc[chosen, ["week", "city"]].reset_index(drop=True),
            levers=grid.scaling.schema.levers,
            link=grid.scaling.link,
            level=grid.rows(grid.level)[chosen],
            offset=self._linked(self.forecaster)[chosen],
            scale=at(grid.scale),
            usual=at(grid.x),
            least=least,
            most=most,
            height=at(parts.height() * parts.loading[0, ..., None]),
            stretch=stretch.numpy(),
            curves=curves.numpy(),
            knots=grid.scaling.knots,
            overlap=overlap + overlap.T,
            carried=at(parts.stock() - parts.adstock[:, :1, None] * grid.x),
            adstock=parts.adstock.numpy(),
            echo=parts.echo.numpy(),
            height_draws=height_draws,
            stretch_draws=stretch_draws,
            curve_draws=curve_draws,
            beyond_draws=beyond_draws(len(height_draws), grid.levers),
            residuals=self._residuals(evidence or Evidence.of(no_rows(COLUMNS))),
            confounding=self.model.confounding,
            pinned=self.model.unidentified,
            calibration=self.model.calibration,
        )
        usual = self.usual.to_numpy()[chosen]
        if self.model.familiar:
            teacher = teacher.wary_below(at(grid.quantile_seen(self.model.familiar).clamp(min=0)))
        own = to_link(teacher.link, teacher.outcome(usual) / teacher.level)
        offset = self._rivals(own, chosen) @ self.forecaster.blend
        return replace(teacher, usual=usual / teacher.scale, offset=offset)

    def wholes(self) -> Floats:
        """Each lever's whole effect over its effect within the week."""
        return (self.parts.echo.sum(1) / self.parts.adstock[:, 0]).numpy()

    def unit_effects(self, units: pd.DataFrame, evidence: Evidence) -> Floats:
        """Each unit's extra outcome of its own for a unit of cost; NaN outside the `evidence`."""
        readouts = evidence.readouts.assign(mean=self.iob(evidence) * evidence.readouts.unit_scale)
        mean = readouts.groupby(KEYS)["mean"].mean()
        covariates = units.filter(like="covariate_").to_numpy()
        effects = np.full(len(units), np.nan)
        for key, at in units.groupby(KEYS, observed=True).indices.items():
            if key in mean.index:
                slopes = self.model.unit[self.model.scaling.schema.levers.index(key[2])]
                traits = standardised(covariates[at])[:, : len(slopes)]
                effects[at] = mean[key] * (1 + traits @ slopes)
        return effects

    def deviations(self) -> Values:
        """The posterior's draws for these cities. A new city's come from the prior."""
        generator, draws = torch.Generator().manual_seed(self.model.settings["seed"]), {}
        for block in self.structure.layout.blocks:
            if block.name in self.model.draws:
                draws[block.name] = value = torch.tensor(self.model.draws[block.name]).double()
                if block.scope == "city":
                    own = self._known(value.transpose(0, 1))
                    fresh = torch.randn(own.shape, generator=generator, dtype=own.dtype)
                    new = torch.tensor(self.grid.known < 0)
                    own[new] = self.model.spreads.get(block.name, 0.0) * fresh[new]
                    draws[block.name] = own.transpose(0, 1)
        return draws

    def _known(self, by_city: Tensor) -> Tensor:
        """From the training's cities to these, with zeros for a new one."""
        return torch.cat([by_city, torch.zeros_like(by_city[:1])])[self.grid.known]

    @cached_property
    def _trained(self) -> Tensor:
        return self.grid.observed & (self.grid.age >= 0)

    @cached_property
    def _explained(self) -> Tensor:
        return self.parts.heads(self.parts.lifts())

    @cached_property
    def _leftovers(self) -> Tensor:
        return (self.grid.heads - self._explained) * self.grid.observed

    def _heads(self, forecaster: Forecaster) -> Tensor:
        known = self.grid, self.structure.kernels, self._leftovers, self._trained
        return self._explained + forecaster.expected(*known)

    def _linked(self, forecaster: Forecaster) -> Floats:
        """Each row's forecast outcome on the link's scale. With no past, it is at its level."""
        grid = self.grid
        return grid.rows((self._heads(forecaster)[0] - grid.origin) * grid.has_past)

    def _rivals(self, own: Floats, rows: Any) -> Floats:
        """`own` and the plain forecasts of some rows, on the link's scale, as (rows, 3)."""
        level = self.grid.rows(self.grid.level)[:, None]
        plain = to_link(self.grid.scaling.link, self.rows[PLAIN_FORECASTS].to_numpy() / level)[rows]
        return np.column_stack([own, np.where(np.isnan(plain), own[:, None], plain)])

    def tests(self, evidence: Evidence) -> Tests:
        return Tests(self.grid, evidence, self.model.settings["experiment_half_life"])

    def _residuals(self, evidence: Evidence) -> pd.DataFrame:
        evidence = evidence.where(evidence.readouts["kind"] == "marginal")
        tests, readouts = self.tests(evidence), evidence.readouts
        iob = tests.predicted(self.parts, self.parts.stock())
        seen = readouts[KEYS].merge(self.model.seen.drop_duplicates(KEYS), on=KEYS, how="left")
        return readouts[["city", "lever"]].assign(
            residual=readouts["iob"] - iob.numpy(),
            variance=(tests.variance(iob) / tests.fade).numpy(),
            leverage=seen["leverage"].astype(float).fillna(0.0).clip(0, 0.99),
        )

    def _response(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's height over all lags and its stretch, and the levers' curves."""
        parts, (city, week) = self.structure.parts(values), self.grid.at
        whole = parts.height() * (parts.loading[0] * parts.echo.sum(1, keepdim=True))[..., None]
        curve = parts.curve
        curves = torch.cat([curve.half.log()[None], curve.power.log()[None], curve.bends])
        return whole[:, city, week].T, parts.stretch[:, city, 0].T, curves[..., 0, 0]

    def _response_draws(self) -> list[Floats]:
        def moved(draw: Values) -> tuple[Tensor, Tensor, Tensor]:
            near = {name: self.values[name] + STEP * step for name, step in draw.items()}
            return self._response(self.values | near)

        mode = self._response(self.values)
        draws = [(a - b) / STEP for a, b in zip(torch.func.vmap(moved)(self.deviations()), mode)]
        return [part.float().numpy() for part in draws]
