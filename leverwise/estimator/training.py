"""Training in Lightning: fit the head, train the trunks against later weeks, refit the head."""

import copy
import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as lightning
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

from leverwise.config import Config
from leverwise.config.schema import Model
from leverwise.estimator.encoding import Encoded, Encoding, ridge
from leverwise.estimator.grounding import ground
from leverwise.estimator.head import Head, Offsets
from leverwise.estimator.model import Estimator
from leverwise.estimator.objective import Noise, Objective
from leverwise.estimator.posterior import HeadFit
from leverwise.estimator.priors import Priors
from leverwise.estimator.trunk import Ensemble
from leverwise.experiments.evidence import Evidence
from leverwise.tables.markets import Schema
from leverwise.tables.trials import KEYS

VALIDATION_SHARE = 0.12  # the latest weeks, which decide when the trunks stop
FIRST_ROUNDS, LAST_ROUNDS = 8, 8
BATCH_CITIES, STEPS_AN_EPOCH, PATIENCE = 64, 10, 3
DRAWS = 200


class SLearner(lightning.LightningModule):
    """A batch is a set of whole cities, since a week's error depends on the city's past."""

    def __init__(self, data: Encoded, evidence: Evidence, settings: Model) -> None:
        super().__init__()
        self.data = data
        self.ensemble = Ensemble(data, settings.members)
        head = Head(data)
        self.objective = Objective(head, evidence, settings)
        weights = head.zeros(evidence.unit_evidence.shape[1])
        priors = Priors(head, weights, self.objective.trials.lever, settings)
        self.head = HeadFit(self.objective, weights, priors)
        reported = data.observed.any(0)
        self.earlier = reported.cumsum(0) <= (1 - VALIDATION_SHARE) * reported.sum()
        self.later_noise: Noise
        self.best: tuple[float, dict[str, Any]] = (torch.inf, {})

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=5e-3, weight_decay=0.05)

    def on_fit_start(self) -> None:
        offsets, head = self.ensemble.offsets(self.data), self.head
        head.improve(offsets, self.earlier, FIRST_ROUNDS)
        everything = self.objective.noise(
            head.weights, offsets, head.noise, torch.ones_like(self.earlier)
        )
        self.later_noise = replace(
            head.noise,
            history=everything.history * ~self.earlier,
            readouts=everything.readouts * ~self.earlier[self.objective.trials.week],
        )
        self._validate()

    def training_step(self, cities: Tensor) -> Tensor:
        objective, weights, noise = self.objective, self.head.weights, self.head.noise
        share, losses = len(cities) / len(self.data.cities), []
        for trunk in self.ensemble.trunks:
            history = objective.history(weights, trunk.offsets(self.data, cities), noise, cities)
            tested = trunk.offsets(self.data, objective.trials.at).lever
            experiments = objective.experiments(weights, tested, noise)
            losses.append(history.square().sum() / share + experiments.square().sum())
        return torch.stack(losses).sum() / objective.targets.sum()

    def validation_step(self, _: Tensor) -> None:
        self.log("later_weeks", self._validate(), batch_size=1)

    def on_fit_end(self) -> None:
        self.ensemble.load_state_dict(self.best[1])
        everything = torch.ones_like(self.earlier)
        self.head.improve(self.ensemble.offsets(self.data), everything, LAST_ROUNDS)

    def _validate(self) -> float:
        offsets = self.ensemble.offsets(self.data)
        loss = float(self.objective.misfit(self.head.weights, offsets, self.later_noise))
        if loss < self.best[0]:
            self.best = loss, copy.deepcopy(self.ensemble.state_dict())
        return loss


def train(features: pd.DataFrame, schema: Schema, evidence: Evidence, config: Config) -> Estimator:
    """Fit to the rows of `features` that have an outcome, and to the experiments among them."""
    settings, rows = config.model, features[features["outcome"].notna()]
    in_time = evidence.readouts["week"] <= rows["week"].max()
    evidence = evidence.where(
        in_time & (evidence.readouts["kind"] == "marginal") & settings.experiment_loss
    )
    data = Encoded(Encoding.fit(rows, schema, config), rows)
    with torch.random.fork_rng():
        generator = torch.manual_seed(settings.seed)
        learner = SLearner(data, evidence, settings)
        _fit(learner, settings.steps, generator)
        shared_draws, city_draws = learner.head.laplace.draws(DRAWS, generator)

    weights, offsets = learner.head.weights, learner.ensemble.offsets(data)
    lever_draws = shared_draws[:, : weights.lever.numel()].reshape(DRAWS, *weights.lever.shape)
    causal, doubt = ground(learner.head, offsets)
    estimator = Estimator(
        encoding=data.encoding,
        settings=settings.model_dump(),
        trunks=parameters_to_vector(learner.ensemble.parameters()).detach().numpy(),
        lever=weights.lever.numpy(),
        base=weights.base.numpy(),
        unit=weights.unit.numpy(),
        city=weights.city.numpy(),
        carry=learner.head.noise.carry.numpy(),
        common=_common_shock(learner, offsets).numpy(),
        blend=np.zeros(0),
        city_spread=learner.head.priors.spread["city"],
        causal=causal if settings.confounding else weights.lever[:, 0].numpy(),
        causal_doubt=doubt * (1 - learner.head.priors.grounded.numpy()),
        lever_draws=lever_draws.float().numpy(),
        city_draws=city_draws.reshape(DRAWS, *weights.city.shape)[..., :2].float().numpy(),
        seen=evidence.readouts[KEYS].assign(leverage=learner.head.leverage(offsets).numpy()),
    )
    return replace(estimator, blend=estimator.on(rows).blend())


def _fit(learner: SLearner, steps: int, generator: torch.Generator) -> None:
    cities = len(learner.data.cities)
    batches: Any = [
        torch.randperm(cities, generator=generator)[:BATCH_CITIES] for _ in range(steps)
    ]
    once: Any = [torch.zeros(1)]
    for library in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        lightning.Trainer(
            accelerator="cpu",
            devices=1,
            precision="64-true",
            max_epochs=1,
            val_check_interval=min(STEPS_AN_EPOCH, steps),
            num_sanity_val_steps=0,
            callbacks=[EarlyStopping("later_weeks", patience=PATIENCE)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(learner, DataLoader(batches, batch_size=None), DataLoader(once, batch_size=None))


def _common_shock(learner: SLearner, offsets: Offsets) -> Tensor:
    """Forecast the shock that all cities share in a week from their mean leftovers before it.

    The last weight is a constant that centres the forecasts on the median, which wMAPE rewards.
    """
    fitted = learner.objective.targets
    leftovers = learner.objective.leftovers(learner.head.weights, offsets)
    shocks = torch.einsum("kcth,kh->ct", leftovers, learner.head.noise.carry[..., 0])
    count = fitted.sum(0).clamp(min=1)
    lags = ((leftovers[1:, ..., 0] * fitted).sum(1) / count).T
    slopes = ridge(lags, (shocks * fitted).sum(0) / count, strength=20 / len(count))
    return torch.cat([slopes, (shocks - lags @ slopes)[fitted > 0].median()[None]])
