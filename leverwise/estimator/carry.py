"""From a plan to its stocks: each lever's spend, with what is left of earlier weeks'.

A stock is a weighted sum of spend. So a value that is concave in the stocks is concave in the plan.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from leverwise.arrays import Floats, Ints


class Moves(NamedTuple):
    """The stocks that some markets reach, each alone. There is a row for each such pair."""

    stock: Ints  # (pairs,) a row of the stocks
    market: Ints  # (pairs,) a place among the markets that were asked about
    weights: Floats  # (pairs, levers) of that market's spend in that stock

    def summed(self, values: Floats, markets: int) -> Floats:
        """From (pairs, ...) to (markets, ...)."""
        pairs = np.arange(len(self.market))
        adding = sparse.csr_array(
            (np.ones(len(pairs)), (self.market, pairs)), (markets, len(pairs))
        )
        return np.asarray(adding @ values)


@dataclass(frozen=True)
class Carry:
    """Stocks are (rows, levers), in money: the planned markets, then any weeks after them."""

    matrix: sparse.csr_array  # from a flattened plan to flattened stocks
    inherited: Floats  # what is left of earlier spend, and of the reference after the plan

    @classmethod
    def held(cls, shape: tuple[int, ...]) -> Self:
        """Spend that is held for ever is its own stock."""
        return cls(sparse.eye_array(int(np.prod(shape)), format="csr"), np.zeros(shape))

    def stock(self, spend: Floats) -> Floats:
        """Of a plan (markets, levers)."""
        return self.inherited + (self.matrix @ spend.ravel()).reshape(self.inherited.shape)

    def span(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each stock can be, with spend from `low` to `high`."""
        reach = (abs(self.matrix) @ (high - low).ravel()).reshape(self.inherited.shape) / 2
        middle = self.stock((low + high) / 2)
        return middle - reach, middle + reach

    def returns(self, slopes: Floats) -> Floats:
        """From derivatives by the stocks (..., rows, levers) to those by the plan."""
        flat = slopes.reshape(-1, self.inherited.size) @ self.matrix
        return np.asarray(flat).reshape(*slopes.shape[:-2], -1, slopes.shape[-1])

    def moves(self, markets: Ints) -> Moves:
        """Where the spend of these `markets` goes."""
        levers = self.inherited.shape[1]
        cells = (markets[:, None] * levers + np.arange(levers)).ravel()
        reached = self.matrix[:, cells].tocoo()
        row, lever = divmod(reached.row.astype(int), levers)
        pairs, pair = np.unique(row * len(markets) + reached.col // levers, return_inverse=True)
        weights = np.zeros((len(pairs), levers))
        weights[pair, lever] = reached.data
        stock, market = divmod(pairs, len(markets))
        return Moves(stock, market, weights)
