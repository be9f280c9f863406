"""The week's place in the year: smooth waves, and sharp peaks that come back each year.

    baseline += waves(t) @ (shared + category's + city's) + peak[c, place in the year]
    strength += first wave(t) @ (lever's + lever's in the category)

This is the periodic half of the paper's positional encoding; `Drift` is the other.
"""

import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.terms.term import RICH_UP_TO, Term

PEAK_WIDTH = 0.4  # periods: a date comes back a day or two later in its week each year


class Season(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        if not settings.positional_encoding:
            return
        waves = grid.harmonics(2)
        local = (grid.categories[:, None] * waves[:2, None]).flatten(0, 1)
        self.regress("baseline", grid.weekly(waves), "base season", 0.04, heavy=True)
        self.regress("baseline", local, "base local season", 0.02)
        self.regress("strength", grid.weekly(waves[:2]), "season", 0.1)
        if grid.levers <= RICH_UP_TO:
            self.regress("strength", local, "local season", 0.04)

        apart = grid.age[:, None] - grid.age
        chord = (torch.pi * apart).sin() * grid.calendar.per_year / torch.pi
        self.kernels["city season"] = waves[:2].T @ waves[:2] + waves[2:].T @ waves[2:] / 4
        self.kernels["peaks"] = (-0.5 * (chord / PEAK_WIDTH) ** 2).exp()
