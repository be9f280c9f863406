"""The Gauss-Newton Hessian of both likelihoods, from the shards' parts of it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.inference.laplace import Arrow, Pair
from leverwise.estimator.inference.shard import Curvature
from leverwise.estimator.likelihoods.shocks import Shocks


class Hessian:
    """An `arrow`, and the `wide` rows of tests in several cities.

    The shocks follow the shared parameters, in a basis where their precision is 1.

    Args:
        parts: Every shard's, in the cities' order.
        shocks: Each factor's.
        sites: The test and the city of each of the parts' sites, as (2, sites).
        test_weights: One for each test.
    """

    def __init__(
        self, parts: list[Curvature], shocks: list[Shocks], sites: Tensor, test_weights: Tensor
    ) -> None:
        self.arrow = _of_history(parts, shocks)
        count = len(parts[0].history.shared)
        rows = torch.cat([part.sites for part in parts])
        self._site_test, self._site_city = sites
        self._site_rows = rows[:, count:]
        self._test_rows = rows.new_zeros(len(test_weights), count)  # no test depends on a shock
        self._test_rows.index_add_(0, self._site_test, rows[:, :count])
        self.wide = self._add_tests(test_weights.sqrt())

    def rows_of(self, chosen: Tensor) -> Pair:
        """The derivatives of the `chosen` tests' returns."""
        city = self._site_rows.new_zeros(len(chosen), *self.arrow.border.shape[:2])
        row, site = (chosen[:, None] == self._site_test).nonzero().T
        city[row, self._site_city[site]] = self._site_rows[site]
        shocks = len(self.arrow.shared) - self._test_rows.shape[1]
        return pad(self._test_rows[chosen], (0, shocks)), city

    def _add_tests(self, root: Tensor) -> Pair:
        """Add the tests of one city to the arrow, and return the rows of the others."""
        local = torch.bincount(self._site_test, minlength=len(root)) <= 1
        rows = self._test_rows * root[:, None]
        count = rows.shape[1]
        self.arrow.shared[:count, :count] += rows[local].T @ rows[local]
        sites = local[self._site_test]
        test = self._site_test[sites]
        own = self._site_rows[sites] * root[test, None]
        city = self._site_city[sites]
        shared = rows[test]
        for i, column in enumerate(own.T):
            self.arrow.border[:, i, :count].index_add_(0, city, column[:, None] * shared)
            self.arrow.blocks[:, i].index_add_(0, city, column[:, None] * own)
        wide = (~local).nonzero()[:, 0]
        by_shared, by_city = self.rows_of(wide)
        return by_shared * root[wide, None], by_city * root[wide, None, None]


def _of_history(parts: list[Curvature], shocks: list[Shocks]) -> Arrow:
    shared = torch.stack([part.history.shared for part in parts]).sum(0)
    border = [torch.cat([part.history.border for part in parts])]
    blocks = torch.cat([part.history.blocks for part in parts])
    count = len(shared)
    couplings = [shared.new_zeros(count, 0)]
    for factor, own in enumerate(shocks):
        of_shared = torch.stack([part.shared_with_shocks[factor] for part in parts]).sum(0)
        of_cities = (part.own_with_shocks[factor].flatten(0, 1) for part in parts)
        condensed = own.condensed(torch.cat([of_shared, *of_cities]))
        couplings.append(condensed[:count])
        border.append(condensed[count:].unflatten(0, blocks.shape[:2]))
    coupling = torch.cat(couplings, 1)
    shared = torch.block_diag(shared, torch.eye(coupling.shape[1], dtype=shared.dtype))
    shared[:count, count:] = coupling
    shared[count:, :count] = coupling.T
    return Arrow(shared, torch.cat(border, -1), blocks)
