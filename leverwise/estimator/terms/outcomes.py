"""Several outcomes: where each lever's effect on their valued sum falls.

    share of the effect on outcome k = usual share[k, c] x loading[k, l, c]
    loading = 1 + tilt[k, l] - sum over j of usual share[j, c] x tilt[j, l]

So the shares add up to 1. A test of one outcome measures only its share, and the history of the
others says how much fell elsewhere.
"""

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import Symbols, Term, on_heads


class Outcomes(Term):
    """With one outcome it does nothing."""

    def build(self, grid: Grid, settings: Model) -> None:
        self.first = grid.heads.first_part
        self.heads = len(grid.heads)
        self.by_city["shares"] = grid.heads.shares[:, None]
        if len(grid.heads.shares):
            # A small outcome may get far more of an effect than its size would suggest.
            unit = grid.heads.shares.mean(1).clamp(min=0.01).rsqrt()
            self.blocks.append(Block("tilt", "lever", len(unit), PRIORS.tilt, unit))

    def symbols(self, values: Values) -> Symbols:
        if not self.blocks:
            return []
        shares = self.by_city["shares"]
        tilt = values["tilt"][..., None, None]
        beyond = tilt - (shares * tilt).sum(0)
        loading = on_heads((shares * beyond)[:-1], self.first, self.heads)
        return [("outcome_loadings", 1 + beyond), ("loading", loading)]
