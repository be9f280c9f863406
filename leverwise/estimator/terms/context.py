"""What is known before the week starts.

baseline += numbers @ weights + categories @ weights
strength += (numbers, log size) @ lever's weights + categories @ lever's weights
"""

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.terms.term import RICH_UP_TO, Term


class Context(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        self.regress("baseline", grid.numbers, "base context", 0.05, heavy=True)
        self.regress("baseline", grid.categories, "base category", 0.05)
        self.regress("strength", grid.size, "size", 0.12)
        if grid.levers <= RICH_UP_TO:
            self.regress("strength", grid.numbers, "context", 0.12, heavy=True)
            self.regress("strength", grid.categories, "category", 0.15)
