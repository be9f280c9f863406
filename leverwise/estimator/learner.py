"""The network's training in Lightning, on the same likelihoods as the other terms."""

import copy
import logging
import warnings
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor
from torch.utils.data import DataLoader

from leverwise.estimator.grid import At
from leverwise.estimator.inference.gauss_newton import Fit
from leverwise.estimator.network import Trunk, inputs

VALIDATION_SHARE = 0.15  # the latest weeks, which decide when to stop and whether it helped
BATCH_ROWS, CHECK_EVERY, PATIENCE = 3500, 20, 2
PROGRESS = 5.0  # in chi-squared on the held-out weeks


class SLearner(lightning.LightningModule):
    """A trunk on top of `fit`, which is held still. A batch is a set of whole cities."""

    def __init__(self, fit: Fit, trunk: Trunk) -> None:
        super().__init__()
        self.fit, self.trunk, grid = fit, trunk, fit.structure.grid
        self.dense, self.codes = inputs(grid, fit.structure.settings.positional_encoding)
        self.parts = fit.structure.parts(fit.values)
        self.stock = self.parts.stock()
        self.saturated = self.parts.saturated(self.stock)
        self.shocks = fit.history.errors(fit.answers(fit.values)[0])[1]
        reported = grid.observed.any(0)
        self.earlier = reported.cumsum(0) <= (1 - VALIDATION_SHARE) * reported.sum()
        self.curve: list[dict[str, float]] = []
        self.best: tuple[float, dict[str, Any]] = (0.0, copy.deepcopy(trunk.state_dict()))
        with torch.no_grad():
            self.start = self._misfits(torch.arange(len(grid.cities)), with_trunk=False)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        cities, *rest = self.trunk.parameters()
        # Each city's own level and strength are terms already: its embedding must earn its size.
        groups: list[dict[str, Any]] = [
            {"params": [cities], "weight_decay": 10.0, "lr": 2e-3},
            {"params": rest},
        ]
        return torch.optim.AdamW(groups, lr=1e-2, weight_decay=0.05)

    def training_step(self, cities: Tensor) -> Tensor:
        return self._misfits(cities)[0] / len(cities)

    def validation_step(self, cities: Tensor) -> None:
        earlier, later = (self._misfits(cities) - self.start).tolist()
        self.curve.append(
            {"step": self.global_step, "training_loss": earlier, "validation_loss": later}
        )
        if later < self.best[0]:
            self.best = later, copy.deepcopy(self.trunk.state_dict())
        self.log("validation_loss", later, batch_size=1)

    def on_fit_end(self) -> None:
        self.trunk.load_state_dict(self.best[1])

    def _misfits(self, at: At, with_trunk: bool = True) -> Tensor:
        """Chi-squared of some cities, on the earlier weeks and on the held-out ones."""
        history, tests = self.fit.history, self.fit.tests
        baseline, strength = self.trunk(self.dense[at], self.codes[at]) if with_trunk else (0, 0)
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
    everything: Any = [torch.arange(cities)]
    learner = SLearner(fit, trunk)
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
            callbacks=[EarlyStopping("validation_loss", min_delta=PROGRESS, patience=PATIENCE)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(
            learner, DataLoader(batches, batch_size=None), DataLoader(everything, batch_size=None)
        )
    return learner
