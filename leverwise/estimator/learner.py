"""The network's training in Lightning, on the same likelihoods as the other terms."""

import copy
import logging
import warnings
from dataclasses import replace
from typing import Any

import pytorch_lightning as lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from leverwise.estimator.inference.gauss_newton import Iterate
from leverwise.estimator.likelihoods.lift_tests import by_site, joined
from leverwise.estimator.network import Trunk, inputs
from leverwise.estimator.structure import Structure

VALIDATION_SHARE = 0.15  # the latest weeks, which decide when to stop and whether it helped
BATCH_ROWS = 1700
JUDGED_ROWS = 30_000
CHECK_EVERY = 25  # steps. After two checks it must have come a third of the way to convincing.
RATE = 0.02  # of learning, and of weight decay
# Each city's own level and multiplier are terms already, so its embedding must earn its size.
CITY_SETTINGS = {"lr": 0.002, "weight_decay": 10.0}
# The fall in held-out chi-squared that keeps a network: the larger of a number and a share.
CONVINCING = 25.0
CONVINCING_SHARE = 0.04


class SLearner(lightning.LightningModule):
    """A `trunk` on top of a `fit`, which is held still. A batch is a set of whole cities."""

    def __init__(self, fit: Iterate, trunk: Trunk) -> None:
        super().__init__()
        grid = fit.objective.structure.grid
        self.fit = fit
        self.trunk = trunk
        self.dense, self.codes = inputs(grid, fit.objective.structure.settings.positional_encoding)
        structure = fit.objective.structure
        if structure.network:  # this one takes its place
            structure = Structure(grid, structure.settings)
        self.predictor = structure.predictor(fit.values)
        self.stock = self.predictor.response.stock(grid.spend)
        self.saturation = self.predictor.response.saturation(self.stock)
        self.heads = grid.heads.centred
        history = fit.hyper.history
        self.shocks = history.common_part(history.whitener.innovations(fit.fitted.residuals))
        reported = grid.observed.any(0)
        self.earlier = reported.cumsum(0) <= (1 - VALIDATION_SHARE) * reported.sum()
        self.curve: list[dict[str, float]] = []
        self.best_loss = 0.0
        self.best_state = copy.deepcopy(trunk.state_dict())
        # Of a large panel, every so many cities are enough to judge by.
        self.judged = torch.arange(0, len(grid.cities), grid.observed.numel() // JUDGED_ROWS + 1)
        with torch.no_grad():
            self.start = self._chi_squared(None, self.judged)

    @property
    def merit(self) -> float:
        """The best fall in held-out chi-squared so far, where 1 is convincing."""
        return -self.best_loss / max(CONVINCING, CONVINCING_SHARE * float(self.start[1]))

    def configure_optimizers(self) -> Any:
        cities, *rest = self.trunk.parameters()
        groups: Any = [{"params": [cities], **CITY_SETTINGS}, {"params": rest}]
        optimizer = torch.optim.AdamW(groups, RATE, betas=(0.9, 0.95), weight_decay=RATE)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer,
            [CITY_SETTINGS["lr"], RATE],
            total_steps=self.fit.objective.structure.settings.steps + CHECK_EVERY,
            pct_start=0.1,
            cycle_momentum=False,
            div_factor=3,
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, cities: Tensor) -> Tensor:
        return self._chi_squared(self.trunk, cities)[0] / len(cities)

    def validation_step(self, cities: Tensor) -> None:
        earlier, later = (self._chi_squared(self.trunk, cities) - self.start).tolist()
        self.curve.append({"step": self.global_step, "training_loss": earlier})
        self.curve[-1]["validation_loss"] = later
        if later < self.best_loss:
            self.best_loss = later
            self.best_state = copy.deepcopy(self.trunk.state_dict())
        overfitting = later > self.best_loss / 2  # it has given back half of what it had won
        self.trainer.should_stop = len(self.curve) > 1 and (overfitting or self.merit < 1 / 3)

    @torch.no_grad()
    def on_fit_end(self) -> None:
        self.trunk.load_state_dict(self.best_state)
        # Most of what a network wins is in the baseline. What it says of returns moves money, so
        # that part must win on the held-out weeks by itself.
        options = [self.trunk.baseline_only(), self.trunk]
        self.trunk = min(options, key=lambda trunk: float(self._chi_squared(trunk, self.judged)[1]))

    def _chi_squared(self, trunk: Trunk | None, cities: Tensor) -> Tensor:
        """Of some cities, on the earlier weeks and on the held-out ones."""
        history = self.fit.hyper.history
        tests = self.fit.objective.tests
        predictor = self.predictor.of_cities(cities)
        if trunk:
            baseline, log_multiplier = trunk(self.dense[cities], self.codes[cities])
            height = predictor.response.height * log_multiplier.exp()
            response = replace(predictor.response, height=height)
            predictor = replace(
                predictor, baseline=predictor.baseline + baseline, response=response
            )
        spend = tests.grid.spend[:, cities]
        fitted = predictor.heads(spend, self.saturation[:, cities])
        residuals = (self.heads[:, cities] - fitted) * history.observed[:, cities]
        errors = history.whitener.whitened(residuals, cities) - self.shocks
        by_week = (errors.square() * history.weights[:, cities]).sum((0, 1))

        # A test counts only if it lies wholly in these cities.
        sites = tests.of_cities(cities)
        here, every = (joined(s, "test").bincount(None, len(tests)) for s in (sites, tests.sites))
        each = by_site(sites, predictor, spend, self.stock[:, cities]).sum(0)
        misses = tests.measured.index_add(0, joined(sites, "test"), -each)
        of_tests = self.fit.hyper.test_weights * misses.square()
        by_week = by_week.index_add(0, tests.week, of_tests * (here == every))
        return torch.stack([by_week[self.earlier].sum(), by_week[~self.earlier].sum()])


def train_trunk(fit: Iterate, trunk: Trunk, generator: torch.Generator) -> SLearner:
    """Train the `trunk` for the settings' number of steps, or until that stops helping."""
    grid = fit.objective.structure.grid
    steps = fit.objective.structure.settings.steps
    size = max(BATCH_ROWS // len(grid.weeks), 1)
    cities = len(grid.cities)
    batches: Any = [torch.randperm(cities, generator=generator)[:size] for _ in range(steps)]
    learner = SLearner(fit, trunk)
    judged: Any = [learner.judged]
    for library in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=1,
            val_check_interval=min(CHECK_EVERY, steps),
            num_sanity_val_steps=0,
            barebones=True,
        ).fit(learner, DataLoader(batches, batch_size=None), DataLoader(judged, batch_size=None))
    return learner
