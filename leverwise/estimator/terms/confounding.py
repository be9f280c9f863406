"""Demand that moves spend: control functions that fit history, and that plans leave out.

    foresight += weights @ (quick, medium, slow, gap)

Where people chose the spend, they followed this week's demand and its slower swings. Log spend is
split into three bands by its means over the weeks on both sides. A cause cannot precede its spend,
so the later side tells foresight from carry-over. Where a plan was followed, the budget was chosen
from known data, nudges included, and the `gap` from it is the only new sign of demand. The swings
that people had been following do not end when plans begin, so the slower bands fade into them.

One signal moves all levers at once, so each kind's common factor gets the widest prior. Priors are
in multiples of the noise: what planners can foresee is of the size of what the model cannot.
"""

import torch
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid, principal_axes, ridge
from leverwise.estimator.likelihoods.noise import mean_of
from leverwise.estimator.terms.term import Term, weighted
from leverwise.inputs.plans import followed_weeks

BANDS = (0.5, 0.82)  # a week's weight in each mean, over that of the next nearer week
# The priors' spreads, for each lever's own control and for their common factor.
SPREADS = {"quick": (0.3, 1.0), "medium": (0.1, 0.5), "slow": (0.15, 0.5), "gap": (1.0, 1.0)}
# A lever's own controls start narrow, so that the search sets out from spend being the cause. From
# the other end, a curve that flattens sooner than the prior's passes for a negative return.
NARROW = 0.05


class Confounding(Term):
    def build(self, grid: Grid, settings: Model) -> None:
        if not settings.confounding:
            return
        gap, followed = gaps(grid)
        free = (grid.observed & ~followed).double()
        logs = unexplained_spend(grid, free)
        steps = torch.arange(len(grid.weeks), dtype=logs.dtype)
        apart = (steps[:, None] - steps).abs().clamp(max=100)
        # The least divisor is the last free week's, so that a mean fades after that week.
        medium, slow = (
            (logs @ weight**apart) / (free @ weight**apart).clamp(min=1 / (1 - weight))
            for weight in BANDS
        )
        self._control("quick", (logs - medium) * free, free)
        self._control("medium", medium - slow, free)
        self._control("slow", slow, free)
        self._control("gap", gap * followed, followed.double())
        if sides := grid.scaling.schema.sides:
            # Foreseen demand passes through a city's market as a lever's does. Without this, the
            # cities' differences in that share would seem to prove that the lever was the cause.
            passed = grid.by_city(grid.scaling.passed)[[sides.index(s) for s in sorted({*sides})]]
            shares = (passed / passed.mean(1, keepdim=True)).log()[:, None]
            own = logs / logs.std().clamp(min=0.02)
            self.regress(
                "foresight",
                (shares * own).flatten(0, 1),
                "passed",
                1.0,
                relative="noise",
                learned=False,
                start=NARROW,
            )

    def _control(self, name: str, values: Tensor, used: Tensor) -> None:
        own, common = SPREADS[name]
        if not used.any():
            return
        count = used.sum((1, 2), keepdim=True).clamp(min=1)
        spread = ((values * used).square().sum((1, 2), keepdim=True) / count).sqrt()
        values = values / spread.clamp(min=0.02)
        own = own * min(1, 3 / len(values)) ** 0.5
        self.regress("foresight", values, name, own, relative="noise", learned=False, start=NARROW)

        flat = (values * used).flatten(1)
        sizes, directions = principal_axes(flat @ flat.T / count.max())
        chance = (1 + (len(values) / count.max()).sqrt()) ** 2  # Marchenko and Pastur's edge
        if (excess := float(sizes[-1] - chance)) > 0:
            factor = weighted(directions[:, -1:], values) / sizes[-1].sqrt()
            spread = common * min(2 * excess, 1) ** 0.5
            self.regress(
                "foresight", factor, f"common {name}", spread, relative="noise", learned=False
            )


def gaps(grid: Grid) -> tuple[Tensor, Tensor]:
    """Spend over its published budget, less 1, and where the plan was followed."""
    gap = (grid.spend - grid.budget) / grid.budget.abs().maximum(0.01 * grid.scale)
    known = gap.masked_fill(~(grid.planned & grid.observed), torch.nan)
    return gap, torch.from_numpy(followed_weeks(known.numpy()))


def unexplained_spend(grid: Grid, used: Tensor) -> Tensor:
    """Log spend less the city's mean and what context explains, in the weeks that are `used`."""

    def centred(values: Tensor, used: Tensor) -> Tensor:
        mean = (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True).clamp(min=1)
        return (values - mean) * used

    usual = mean_of(grid.spend.abs(), used * (grid.spend != 0), -1).clamp(min=1e-300)
    logs = centred((grid.spend / usual / 0.1).clamp(-1e6, 1e6).asinh(), used)
    context = torch.cat([grid.numbers, grid.categories, grid.weekly(grid.harmonics(1))])
    context = centred(context, used.amax(0)).flatten(1)
    return (logs - (ridge(context, logs.flatten(1)) @ context).view_as(logs)) * used
