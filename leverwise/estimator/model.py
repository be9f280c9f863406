"""A trained estimator: plain arrays, and the questions that they answer."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from leverwise.arrays import Floats, ratio
from leverwise.estimator.encoding import Encoded, Encoding
from leverwise.estimator.head import Head, Weights, slopes_at_knots
from leverwise.estimator.objective import WEEKLY_SPREAD, Trials
from leverwise.estimator.teacher import Teacher, inverse_link, link
from leverwise.estimator.trunk import Ensemble
from leverwise.experiments.evidence import Evidence
from leverwise.experiments.readout import standardised
from leverwise.tables.trials import KEYS

PLAIN_FORECASTS = ["median_outcome", "last_outcome"]
BLEND_POWER = 4  # a forecast with twice the error has a sixteenth of the weight


@dataclass(frozen=True)
class Estimator:
    encoding: Encoding
    settings: dict[str, Any]
    trunks: Floats  # the ensemble's parameters, flattened
    lever: Floats  # these four are the head's `Weights`
    base: Floats
    unit: Floats
    city: Floats
    carry: Floats  # see `Noise`
    common: Floats  # forecasts a shock to all cities from their mean leftovers
    blend: Floats  # weights of the network's forecast and of `PLAIN_FORECASTS`
    city_spread: float  # of log amplitudes among like cities
    causal: Floats  # (levers,) stands for `lever[:, 0]` in plans: see `grounding`
    causal_doubt: Floats  # its standard deviation, beyond that of `lever_draws`
    lever_draws: Floats  # posterior deviations of `lever`
    city_draws: Floats  # and of the two weights in `city` that shape the response
    seen: pd.DataFrame  # week, city, lever, leverage: the experiments that it trained on

    @property
    def last_week(self) -> pd.Timestamp:
        """The last week that it trained on."""
        return pd.Timestamp(self.encoding.last_week)

    def on(self, features: pd.DataFrame) -> "Reading":
        return Reading(self, features)


class Reading:
    """An estimator applied to rows of features. Each row's answers use only earlier results."""

    def __init__(self, model: Estimator, features: pd.DataFrame) -> None:
        self.model, self.rows = model, features.reset_index(drop=True)
        self.data = data = Encoded(model.encoding, self.rows)
        self.head = head = Head(data)
        with torch.random.fork_rng():
            self.ensemble = Ensemble(data, model.settings["members"]).requires_grad_(False)
        vector_to_parameters(torch.tensor(model.trunks), self.ensemble.parameters())
        self.offsets = self.ensemble.offsets(data)
        lever, base, unit = (torch.tensor(w) for w in (model.lever, model.base, model.unit))
        city = torch.tensor(model.city)[data.known] * (data.known >= 0)[:, None, None]
        self.weights = Weights(lever, base, unit, torch.zeros_like(data.heads[0]), city)

        structure = head.structure(self.weights, self.offsets)
        leftovers = data.memory.contrasts(data.heads - structure)
        carried = -torch.einsum("kcth,khg->ctg", leftovers[1:], torch.tensor(model.carry[1:]))
        self.expected = data.heads - leftovers[0] + carried
        # Every city that has reported lately counts, whether or not it reports this week.
        active = data.has_past & (data.observed.roll(1, dims=1) > 0)
        lags = (leftovers[1:, ..., 0] * active).sum(1) / active.sum(0).clamp(min=1)
        common = torch.tensor(model.common)
        self.expected[..., 0] += common[:-1] @ lags + common[-1]
        self.linked = self.expected[..., 0] - (data.level / model.encoding.size).log()
        self.linked[~data.has_past] = 0.0

    def forecast(self) -> pd.DataFrame:
        """The outcome, and demand and supply if given, at each row's actual spend.

        As with history, the spend is taken to be the planners' own choice, foresight and all.
        """
        at = self.data.at
        linked = self._rivals(self.linked[at].numpy(), slice(None)) @ self.model.blend
        forecast = self.rows[["week", "city"]].assign(
            outcome=self.data.level[at].numpy() * inverse_link(linked)
        )
        for i, name in enumerate(["demand", "supply"][: self.expected.shape[-1] - 1], start=1):
            forecast[name] = self.expected[at][:, i].exp().numpy()
        return forecast[self.data.has_past[at].numpy()]

    def blend(self) -> Floats:
        """Weights for averaging with plain forecasts, by each one's error on these rows.

        Where shocks hit all cities at once, the network learns their common path from a few dozen
        weeks, and the average is steadier. Elsewhere the plain forecasts get almost no weight.
        """
        at = self.data.at
        rivals = inverse_link(self._rivals(self.linked[at].numpy(), slice(None)))
        errors = rivals * self.data.level[at].numpy()[:, None] - self.rows[["outcome"]].to_numpy()
        errors = np.abs(errors[self.data.has_past[at].numpy()]).sum(axis=0)
        weights = ratio(errors.min(), errors, 1.0) ** BLEND_POWER
        return weights / weights.sum()

    def teacher(self, planned: pd.Series, evidence: Evidence) -> Teacher:
        """The response of the `planned` rows (a mask), without the confounding terms."""
        data, head, weights = self.data, self.head, self.weights
        chosen = np.flatnonzero(planned)
        at = tuple(torch.tensor(axis[chosen]) for axis in data.at)
        multiplier = head.multiplier(weights, self.offsets.lever[at], at)
        amplitude, shape = weights.lever[:, 0] * multiplier, slopes_at_knots(weights.lever)

        # Take out all that the row's own spend put in, then put back what its expected spend would.
        regressors, base = head.regressors[at], weights.base[0]
        by_spend = head.columns("overlap") | head.columns("surprise")
        foresight = weights.city[at[0], :, 2] + base[head.columns("standing")]
        own = regressors[:, by_spend] @ base[by_spend] + (foresight * data.surprise[at]).sum(-1)
        own = own + (amplitude * (data.area[at] * shape).sum(-1)).sum(-1)
        centre = (amplitude * (data.centre_area[at[0]] * shape).sum(-1)).sum(-1)
        overlap = np.zeros((len(shape), len(shape)))
        overlap[np.triu_indices(len(shape), 1)] = base[head.columns("overlap")]
        draws = torch.tensor(self.model.lever_draws).double()
        teacher = Teacher(
            index=self.rows.loc[chosen, ["week", "city"]].reset_index(drop=True),
            levers=self.model.encoding.schema.levers,
            level=data.level[at].numpy(),
            offset=(self.linked[at] - own * data.has_past[at] - centre).numpy(),
            scale=data.scale[at].numpy(),
            amplitude=amplitude.numpy(),
            shape=shape.numpy(),
            overlap=overlap + overlap.T,
            amplitude_draws=(self._amplitude_draws(draws, at) * multiplier).float().numpy(),
            shape_draws=slopes_at_knots(weights.lever + draws).numpy(),
            residuals=self._residuals(evidence),
            confounding=self.confounding(),
        )
        # The forecast sets the level at the city's usual spend, and the causal slopes the rest.
        usual = self.rows.filter(like="usual_spend_").iloc[chosen].fillna(0).to_numpy()
        own_level = link(teacher.outcome(usual) / teacher.level)
        level = self._rivals(own_level, chosen) @ self.model.blend
        teacher = replace(teacher, amplitude=self.model.causal * multiplier.numpy())
        shift = level - link(teacher.outcome(usual) / teacher.level)
        return replace(teacher, offset=teacher.offset + shift)

    def iob(self, evidence: Evidence) -> Floats:
        """The model's return for each experiment, at that week's spend and outcome."""
        return self._tested(evidence)[1]

    def confounding(self) -> dict[str, float]:
        """For each lever, how far history alone would overstate its return, as a share of it."""
        base, head, at = self.weights.base[0], self.head, self.data.at
        multiplier = head.multiplier(self.weights, self.offsets.lever[at], at).mean(0).numpy()
        terms = base[head.columns("surprise")] + base[head.columns("standing")]
        naive, causal = self.model.lever[:, 0] + terms.numpy() / multiplier, self.model.causal
        shares = ratio(naive - causal, np.abs(causal), np.nan)
        return dict(zip(self.model.encoding.schema.levers, shares.tolist()))

    def unit_effects(self, units: pd.DataFrame, evidence: Evidence) -> Floats:
        """Each unit's extra outcome of its own for a unit of cost; NaN outside the `evidence`."""
        readouts = evidence.readouts.assign(mean=self.iob(evidence) * evidence.readouts.unit_scale)
        mean = readouts.groupby(KEYS)["mean"].mean()
        covariates = units.filter(like="covariate_").to_numpy()
        effects = np.full(len(units), np.nan)
        for key, at in units.groupby(KEYS, observed=True).indices.items():
            if key in mean.index:
                slopes = self.model.unit[self.model.encoding.schema.levers.index(key[2])]
                traits = standardised(covariates[at])[:, : len(slopes)]
                effects[at] = mean[key] * (1 + traits @ slopes)
        return effects

    def _rivals(self, own: Floats, rows: Any) -> Floats:
        """`own` and the plain forecasts of some rows, on the link's scale, as (rows, 3)."""
        level = self.data.level[self.data.at].numpy()[:, None]
        plain = link(self.rows[PLAIN_FORECASTS].to_numpy() / level)[rows]
        return np.column_stack([own, np.where(np.isnan(plain), own[:, None], plain)])

    def _tested(self, evidence: Evidence) -> tuple[Trials, Floats]:
        trials = Trials(self.head, evidence, self.model.settings["experiment_half_life"])
        lever = torch.tensor(np.column_stack([self.model.causal, self.model.lever[:, 1:]]))
        weights = replace(self.weights, lever=lever)
        slope = trials.predicted(self.head, weights, self.offsets.lever[trials.at])
        return trials, (slope * trials.to_iob).numpy()

    def _residuals(self, evidence: Evidence) -> pd.DataFrame:
        evidence = evidence.where(evidence.readouts["kind"] == "marginal")
        (trials, iob), readouts = self._tested(evidence), evidence.readouts
        seen = readouts[KEYS].merge(self.model.seen.drop_duplicates(KEYS), how="left")
        variance = readouts["std_error"] ** 2 + (WEEKLY_SPREAD * iob) ** 2
        return readouts[["city", "lever"]].assign(
            residual=readouts["iob"] - iob,
            variance=variance / trials.fade.numpy(),
            leverage=seen["leverage"].astype(float).fillna(0.0).clip(0, 0.99),
        )

    def _amplitude_draws(self, lever_draws: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        """Draws of each row's amplitude over its multiplier, as (draws, rows, levers)."""
        model, known = self.model, self.data.known
        generator = torch.Generator().manual_seed(model.settings["seed"])

        def normal(*shape: int) -> Tensor:
            return torch.randn(*shape, generator=generator, dtype=torch.float64)

        city = torch.tensor(model.city_draws)[:, known].double()
        new = city[:, known < 0]
        city[:, known < 0] = normal(*new.shape) * torch.tensor([model.city_spread, 0])
        logs = torch.stack([self.head.log_multiplier(*draw, at) for draw in zip(lever_draws, city)])
        members = torch.stack([t.offsets(self.data, at).lever for t in self.ensemble.trunks])
        seeds = (members - members.mean(0))[torch.arange(len(logs)) % len(members)]
        # What all rows share trades off against the lever's mean, and the Gaussian posterior
        # holds that trade-off only to first order. So move it into the mean before exponentiating.
        shared = logs.mean(1, keepdim=True)
        shrunk = torch.tensor(ratio(model.causal, model.lever[:, 0]).clip(-1, 1))
        mean = torch.tensor(model.causal) * (1 + shared) + shrunk * lever_draws[:, None, :, 0]
        mean = mean + torch.tensor(model.causal_doubt) * normal(*mean.shape)
        return mean * (logs - shared + seeds + WEEKLY_SPREAD * normal(*logs.shape)).exp()
