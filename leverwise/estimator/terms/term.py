"""What a term is, and the one formula in which all of them meet.

For lever l, city c and week t, on the scale of the link:

    stock = adstock[l] * x                                    (* is a convolution over weeks)
    lift = echo[l] * (amplitude[l] exp(strength) (curve[l](stock / exp(stretch)) - usual))
    head = baseline + interaction + foresight + sum over levers of loading x lift

`usual` is the curve at the city's mean spend, so that a change of strength moves no baseline.
"""

from copy import copy
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.config.schema import Model
from leverwise.estimator.curve import Curve, squash
from leverwise.estimator.grid import At, Grid
from leverwise.estimator.parameters import Block, Slot, Values

RICH_UP_TO = 12  # levers. With more, each has too little data to vary with context and time.


@dataclass
class Parts:
    """The symbols of the formula, for some cities. Each term fills in or adds to its own."""

    x: Tensor  # (levers, cities, weeks)
    centre: Tensor  # (levers, cities, 1)
    loading: Tensor  # (heads, levers, cities)
    baseline: Tensor  # (heads, cities, weeks)
    foresight: Tensor  # likewise: what planners saw coming, which no plan can cause
    strength: Tensor  # (levers, cities, weeks)
    stretch: Tensor  # (levers, cities, 1)
    amplitude: Tensor = field(init=False)  # (levers, 1, 1), like the curve's parameters
    curve: Curve = field(init=False)
    adstock: Tensor = field(init=False)  # (levers, lags), which sum to 1
    echo: Tensor = field(init=False)  # (levers, lags), of which the first is 1
    pairs: Tensor = field(init=False)  # (2, pairs) of levers
    overlap: Tensor = field(init=False)  # (pairs, heads)

    def of_cities(self, at: At) -> "Parts":
        some = copy(self)
        for name in ("x", "centre", "baseline", "foresight", "strength", "stretch"):
            setattr(some, name, getattr(self, name)[:, at])
        some.loading = self.loading[..., at]
        return some

    def stock(self) -> Tensor:
        return convolve(self.adstock, self.x)

    def saturated(self, stock: Tensor) -> Tensor:
        shrink = (-self.stretch).exp()
        return self.curve(stock * shrink) - self.curve(self.centre * shrink)

    def height(self) -> Tensor:
        return self.amplitude * self.strength.clamp(-6, 4).exp()

    def lifts(self, saturated: Tensor | None = None) -> Tensor:
        """(levers, cities, weeks)."""
        saturated = self.saturated(self.stock()) if saturated is None else saturated
        return convolve(self.echo, self.height() * saturated)

    def interaction(self) -> Tensor:
        return weighted(self.overlap, squash(self.x[self.pairs]).prod(0))

    def heads(self, lifts: Tensor) -> Tensor:
        """All but the foresight, as (heads, cities, weeks)."""
        return (
            self.baseline + self.interaction() + torch.einsum("hlc,lct->hct", self.loading, lifts)
        )


class Term:
    """A named part of the model. A linear one needs only to call `regress` as it is built."""

    def __init__(self, grid: Grid, settings: Model) -> None:
        self.blocks: list[Block] = []
        # Covariances over weeks of what differs by city, and is integrated out: see `Noise`.
        self.kernels: dict[str, Tensor] = {}
        self._linear: list[tuple[Slot, Block, Tensor]] = []
        self.build(grid, settings)

    def build(self, grid: Grid, settings: Model) -> None:
        raise NotImplementedError

    def regress(
        self, slot: Slot, design: Tensor, name: str, spread: float, **prior: object
    ) -> None:
        """Add `weights @ design` to a slot, with a weight for each regressor and each owner.

        `design` is (n, cities, weeks), or (n, levers, cities, weeks) where levers have their own.
        """
        prior.setdefault("scope", "head" if slot in ("baseline", "foresight") else "lever")
        if slot in ("strength", "stretch"):
            prior["scaled_by"] = "amplitude"
        if len(design):
            self.blocks.append(Block(name, size=len(design), spread=spread, slot=slot, **prior))  # type: ignore[arg-type]
            self._linear.append((slot, self.blocks[-1], design))

    def add(self, parts: Parts, values: Values, at: At) -> None:
        """Write this term into `parts`, which are of the cities `at`."""
        for slot, block, design in self._linear:
            weights, design = values[block.name], design[..., at, :]
            if block.scope == "city":
                value = torch.einsum("cnl,nct->lct", weights, design)
            elif design.ndim == 4:
                value = torch.einsum("nl,nlct->lct", weights, design)
            else:
                value = weighted(weights, design)
            setattr(parts, slot, getattr(parts, slot) + value)

    def scaled(self, values: Values, share: Tensor) -> Values:
        """If it may be wholly absent: the shared blocks that set its size, at a `share` of that."""
        return {}


def weighted(weights: Tensor, design: Tensor) -> Tensor:
    """From (n, owners) and (n, cities, weeks) to (owners, cities, weeks)."""
    return (weights.T @ design.flatten(1)).unflatten(1, design.shape[1:])


def lag_matrix(kernel: Tensor, weeks: int) -> Tensor:
    """From (n, lags) to (n, weeks, weeks): the weight of each row's week in each column's."""
    lag = torch.arange(weeks) - torch.arange(weeks)[:, None]
    padded = pad(kernel, (0, 1))
    return padded[:, torch.where((lag >= 0) & (lag < kernel.shape[1]), lag, -1)]


def convolve(kernel: Tensor, values: Tensor) -> Tensor:
    """Each lever's `values` (levers, cities, weeks), as if the first week had always been so.

    A block of weeks as long as the kernel hears only from itself and the block before, which keeps
    the cost linear in the weeks.
    """
    first, weeks, size = values[..., :1], values.shape[-1], kernel.shape[1]
    blocks = pad(values - first, (size, -weeks % size)).unflatten(-1, (-1, size))
    heard = torch.cat([blocks[..., :-1, :], blocks[..., 1:, :]], -1).flatten(-3, -2)
    moved = (heard @ lag_matrix(kernel, 2 * size)[..., size:]).reshape(*values.shape[:-1], -1)
    return moved[..., :weeks] + first * kernel.sum(1)[:, None, None]
