"""The network's training in Lightning, on the same likelihoods as the other terms."""

import copy
import logging
import warnings
from typing import Any

import pytorch_lightning as lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from leverwise.estimator.grid import At
from leverwise.estimator.inference.gauss_newton import Fit
from leverwise.estimator.network import Trunk, inputs
from leverwise.estimator.structure import Structure

VALIDATION_SHARE = 0.15  # the latest weeks, which decide when to stop and whether it helped
BATCH_ROWS, CHECK_EVERY = 1700, 25
JUDGED_ROWS = 30_000  # of a larger panel, every so many cities are enough to judge by
RATE, CITY_RATE = 2e-2, 2e-3
# The fall in held-out chi-squared that keeps a network: the larger of a number and a share.
CONVINCING, CONVINCING_SHARE = 25.0, 0.04
TRIAL_STEPS = 50  # by which it must have come a third of the way


class SLearner(lightning.LightningModule):
    """A trunk on top of `fit`, which is held still. A batch is a set of whole cities."""

    def __init__(self, fit: Fit, trunk: Trunk) -> None:
        super().__init__()
        self.fit, self.trunk, grid = fit, trunk, fit.structure.grid
        self.dense, self.codes = inputs(grid, fit.structure.settings.positional_encoding)
        plain = Structure(grid, fit.structure.settings)  # without any earlier network
        self.parts = plain.parts(fit.values)
        self.stock = self.parts.stock()
        self.saturated = self.parts.saturated(self.stock)
        self.shocks = fit.history.errors(fit.fitted.leftovers)[1]
        reported = grid.observed.any(0)
        self.earlier = reported.cumsum(0) <= (1 - VALIDATION_SHARE) * reported.sum()
        self.curve: list[dict[str, float]] = []
        self.best: tuple[float, dict[str, Any]] = (0.0, copy.deepcopy(trunk.state_dict()))
        self.judged = torch.arange(0, len(grid.cities), grid.observed.numel() // JUDGED_ROWS + 1)
        with torch.no_grad():
            self.start = self._misfits(None, self.judged)

    @property
    def merit(self) -> float:
        """The best fall in held-out misfit so far, where 1 is convincing."""
        return -self.best[0] / max(CONVINCING, CONVINCING_SHARE * float(self.start[1]))

    def configure_optimizers(self) -> Any:
        cities, *rest = self.trunk.parameters()
        # Each city's own level and strength are terms already: its embedding must earn its size.
        groups: list[dict[str, Any]] = [
            {"params": [cities], "weight_decay": 10.0},
            {"params": rest},
        ]
        optimizer = torch.optim.AdamW(groups, weight_decay=0.02, betas=(0.9, 0.95))
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer,
            [CITY_RATE, RATE],
            total_steps=self.fit.structure.settings.steps + 20,
            pct_start=0.1,
            cycle_momentum=False,
            div_factor=3,
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, cities: Tensor) -> Tensor:
        return self._misfits(self.trunk, cities)[0] / len(cities)

    def validation_step(self, cities: Tensor) -> None:
        earlier, later = (self._misfits(self.trunk, cities) - self.start).tolist()
        self.curve.append(
            {"step": self.global_step, "training_loss": earlier, "validation_loss": later}
        )
        if later < self.best[0]:
            self.best = later, copy.deepcopy(self.trunk.state_dict())
        overfitting = later > self.best[0] / 2  # it has given back half of what it had won
        hopeless = overfitting or self.merit < 1 / 3
        self.trainer.should_stop = self.global_step >= TRIAL_STEPS and hopeless

    @torch.no_grad()
    def on_fit_end(self) -> None:
        self.trunk.load_state_dict(self.best[1])
        # Most of what a network wins is in the baseline. What it says of returns moves money, so
        # that part must win on the held-out weeks by itself.
        plainer, cities = self.trunk.baseline_only(), self.judged
        if self._misfits(plainer, cities)[1] <= self._misfits(self.trunk, cities)[1]:
            self.trunk = plainer

    def _misfits(self, trunk: Trunk | None, at: At) -> Tensor:
        """Chi-squared of some cities, on the earlier weeks and on the held-out ones."""
        history, tests = self.fit.history, self.fit.tests
        baseline, strength = trunk(self.dense[at], self.codes[at]) if trunk else (0, 0)
        parts = self.parts.of_cities(at)
        parts.baseline, parts.strength = parts.baseline + baseline, parts.strength + strength
        leftovers = history.leftovers(parts, parts.lifts(self.saturated[:, at]), at)
        errors = history.whitened(leftovers, at) - self.shocks
        by_week = (errors.square() * history.weights[at]).sum((0, 1))
        by_week = by_week.index_add(0, tests.week, tests.misfits_in(parts, self.stock[:, at], at))
        return torch.stack([by_week[self.earlier].sum(), by_week[~self.earlier].sum()])


def train_trunk(fit: Fit, trunk: Trunk, generator: torch.Generator) -> SLearner:
    grid, steps = fit.structure.grid, fit.structure.settings.steps
    cities, size = len(grid.cities), max(BATCH_ROWS // len(grid.weeks), 1)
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
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(learner, DataLoader(batches, batch_size=None), DataLoader(judged, batch_size=None))
    return learner
