"""The Gauss-Newton Hessian, from differences of the terms' own formulas.

A lever's parameter moves only that lever's lift, a city's only that city's, and a head's only that
head. So one step serves every owner's copy at once, and the number of passes grows with neither
the levers nor the cities.

The gradient, which decides where a fit ends, is autograd's. Forward-mode autograd gives this same
Hessian, but torch takes seconds to import it, and runs its constants through Python.
"""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from leverwise.estimator.inference.laplace import Arrow, Pair
from leverwise.estimator.likelihoods.history import History
from leverwise.estimator.likelihoods.noise import whiten
from leverwise.estimator.likelihoods.tests import Tests, Tracks, joined
from leverwise.estimator.parameters import Block, Values
from leverwise.estimator.structure import Structure

CHUNK = 1_500_000  # entries of the Jacobian that are built at once
STEP = 1e-6  # parameters are of order 1, and a marginal return is itself a difference
Outputs = tuple[Tensor, Tensor]


def derivatives(
    structure: Structure, tests: Tests, tracks: list[Tracks], values: Values, at: slice
) -> dict[str, Outputs]:
    """For each scope, of its series (n, owners, cities, weeks) and of tracks (n, tracks)."""
    values = structure.of_cities(values, at)
    parts = structure.parts(values, at)
    stock = parts.stock()
    saturated = parts.saturated(stock)
    lifts = parts.lifts(saturated)

    def of_heads(own: Values) -> Outputs:
        moved = structure.parts(values | own, at)
        return moved.heads(lifts) + moved.foresight, tests.by_track(moved, stock, tracks)

    def of_strength(own: Values) -> Outputs:
        moved = structure.parts(values | own, at)
        return moved.lifts(saturated), tests.by_track(moved, stock, tracks)

    def of_anything(own: Values) -> Outputs:
        moved_stock = (moved := structure.parts(values | own, at)).stock()
        lifts = moved.lifts(moved.saturated(moved_stock))
        return lifts, tests.by_track(moved, moved_stock, tracks)

    # Most blocks leave the curves alone, and their steps need not pass through them.
    groups: dict[Callable[[Values], Outputs], list[Block]] = defaultdict(list)
    for block in structure.layout.blocks:
        of_levers = of_strength if block.slot == "strength" else of_anything
        groups[of_heads if block.scope == "head" else of_levers].append(block)
    found: dict[str, Outputs] = {}
    for outputs, blocks in groups.items():
        found |= _differences(outputs, blocks, values)
    scopes = {
        scope: [found[block.name] for block in structure.layout.blocks if block.scope == scope]
        for scope in structure.layout.owners
    }
    nothing = (lifts.new_zeros(0, *lifts.shape), lifts.new_zeros(0, len(joined(tracks, "test"))))
    return {
        scope: tuple(map(torch.cat, zip(*each))) if each else nothing  # type: ignore[misc]
        for scope, each in scopes.items()
    }


def _differences(
    outputs: Callable[[Values], Outputs], blocks: list[Block], values: Values
) -> dict[str, Outputs]:
    """The derivatives by each block's entries. The first direction is zero, for the start."""
    sizes, own = [block.size for block in blocks], {b.name: values[b.name] for b in blocks}
    directions = pad(torch.eye(sum(sizes), dtype=torch.float64), (0, 0, 1, 0)).split(sizes, 1)

    def along(*rows: Tensor) -> Outputs:
        return outputs({name: own[name] + STEP * row[:, None] for name, row in zip(own, rows)})

    moved = torch.func.vmap(along)(*directions)
    series, by_track = ((each[1:] - each[:1]) / STEP for each in moved)
    return dict(zip(own, zip(series.split(sizes), by_track.split(sizes))))


class Curvature:
    """Both likelihoods' Hessian at `values`.

    The weeks' shocks follow the shared parameters, each in units that give it a precision of 1.
    """

    def __init__(
        self, structure: Structure, history: History, tests: Tests, values: Values
    ) -> None:
        layout, grid = structure.layout, structure.grid
        self.history, self.count = history, layout.shared_size
        self.shock_units = history.shock_precision().rsqrt()
        size, new = self.count + self.shock_units.numel(), self.shock_units.new_zeros
        self.arrow = Arrow(
            new(size, size),
            new(layout.cities, layout.city_size, size),
            new(layout.cities, layout.city_size, layout.city_size),
        )
        self.test_rows = new(len(tests), self.count)
        sites, site_rows = [], []
        loading = structure.parts(values).loading
        for at in grid.chunks(CHUNK // (self.count + layout.city_size)):
            tracks = tests.of_cities(at)
            found = derivatives(structure, tests, tracks, values, at)
            self._add_history({s: each[0] for s, each in found.items()}, loading[..., at], at)

            test, lever = joined(tracks, "test"), joined(tracks, "lever")
            owners = dict.fromkeys(found, one_hot(lever, grid.levers))
            owners["head"] = one_hot(0 * lever, len(grid.heads))
            rows = {s: (found[s][1].T[..., None] * owners[s][:, None]).flatten(1) for s in found}
            shared = torch.cat([rows["lever"], rows["head"]], 1)
            self.test_rows.index_add_(0, test, shared)
            sites.append(test * layout.cities + joined(tracks, "city") + at.start)
            site_rows.append(rows["city"])

        self.arrow.shared.diagonal()[self.count :] = 1
        self.arrow = self.arrow.condensed(self.count)
        self.test_rows = pad(self.test_rows, (0, len(self.arrow.shared) - self.count))

        # A site is one test in one city.
        site, which = torch.cat(sites).unique(return_inverse=True)
        self.site_test, self.site_city = site // layout.cities, site % layout.cities
        self.site_rows = new(len(site), layout.city_size).index_add(0, which, torch.cat(site_rows))
        self.wide = self._add_tests(tests.weights.sqrt())

    def rows_of(self, chosen: Tensor) -> Pair:
        """The derivatives of some tests' returns."""
        city = self.site_rows.new_zeros(len(chosen), *self.arrow.border.shape[:2])
        row, site = (chosen[:, None] == self.site_test).nonzero().T
        city[row, self.site_city[site]] = self.site_rows[site]
        return self.test_rows[chosen], city

    def _add_history(self, series: dict[str, Tensor], loading: Tensor, at: slice) -> None:
        history, arrow, count = self.history, self.arrow, self.count
        rotation, root = torch.tensor(history.whitener.noise.rotation), history.weights[at].sqrt()
        loading, weeks = history.whitener.noise.rotated(loading), root.shape[1]
        columns = torch.cat([part.flatten(0, 1) for part in series.values()])
        columns *= history.grid.observed[at]
        for factor, inverses in enumerate(history.whitener.of_cities(at)):
            of_head = rotation[factor, :, None].expand(-1, len(root))
            loads = [
                (of_head if scope == "head" else loading[factor]).repeat(len(part), 1)
                for scope, part in series.items()
            ]
            rows = whiten(columns, inverses).mul_(torch.cat(loads)[..., None]).mul_(root)
            shared, own = rows[:count], rows[count:].transpose(0, 1)
            shocks = slice(count + factor * weeks, count + (factor + 1) * weeks)
            by_shock = root * self.shock_units[factor]
            with_shocks = torch.einsum("nct,ct->nt", shared, by_shock)
            arrow.shared[:count, :count] += shared.flatten(1) @ shared.flatten(1).T
            arrow.shared[:count, shocks] += with_shocks
            arrow.shared[shocks, :count] += with_shocks.T
            arrow.border[at, :, :count] += own @ shared.permute(1, 2, 0)
            arrow.border[at, :, shocks] += own * by_shock[:, None]
            arrow.blocks[at] += own @ own.mT

    def _add_tests(self, root: Tensor) -> Pair:
        """Add the tests of one city to the arrow, and return the rows of the others."""
        local = torch.bincount(self.site_test, minlength=len(root)) <= 1
        rows, at = self.test_rows * root[:, None], local[self.site_test]
        self.arrow.shared += rows[local].T @ rows[local]
        test, city = self.site_test[at], self.site_city[at]
        own = self.site_rows[at] * root[test, None]
        for i, column in enumerate(own.T):
            self.arrow.border[:, i].index_add_(0, city, column[:, None] * rows[test])
            self.arrow.blocks[:, i].index_add_(0, city, column[:, None] * own)
        wide = (~local).nonzero()[:, 0]
        return rows[wide], self.rows_of(wide)[1] * root[wide, None, None]
