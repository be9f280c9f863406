"""Demand that moves spend: a control function, which fits history and which plans leave out.

    control += weights @ (quick, medium, slow, trend, gap, followers) + event[t]

Where people chose the spend, they followed this week's demand and its slower swings. Log spend is
split into three bands by its means over the weeks on both sides. A cause cannot precede its spend,
so the later side tells confounding from carry-over. Budgets also grow together with their
city, and without a weight of its own that `trend` would pass for an effect that lasts years.

Where a plan was followed, the budget was chosen from known data, nudges included, and the `gap`
from it is the only new sign of demand. The swings that people had been following do not end when
plans begin, so the slower bands fade into them.

Some spend follows demand with no one choosing it, as brand search does (`inputs/following.py`).
Such a follower's log spend is a regressor too, with a prior so wide that history says little of its
return. That then comes from its tests, or else from the prior on returns.

A rare burst of spend is made for an event, such as a holiday, and comes with it every time. So each
such week has an effect of its own, and teaches only by how the cities' spend differs within it.
"""

from dataclasses import replace

import torch
from scipy.signal import lfilter
from torch import Tensor

from leverwise.config.schema import Model
from leverwise.estimator.algebra import TINY, centred, principal_axes, ridge, weighted_mean
from leverwise.estimator.grid import BOUND, Grid
from leverwise.estimator.priors import NARROW, PRIORS
from leverwise.estimator.terms.term import Term
from leverwise.inputs.plans import followed_weeks

BANDS = (0.5, 0.82, 0.96)  # a week's weight in each mean, over that of the next nearer week
STEADY = 0.02  # a standard deviation of spend, over its mean, that counts as no variation
BURST = 2.5  # times the upper quartile of a lever's weekly totals, where it has any
RARE = 12  # at most one week in so many is an event
FACTOR_ROUNDS = 30
ALIKE_ROWS = 50  # imagined, in which each lever has as much variance of its own as the rest
LINEAR_BELOW = 0.1  # of a cell's usual spend: its log turns linear, so that zero is allowed


class Confounding(Term):
    """A regression on each band of each lever's spend, and on each band's common factor."""

    def build(self, grid: Grid, settings: Model) -> None:
        if not settings.confounding:
            return
        self.believed = torch.tensor(grid.scaling.believed("follows_demand"))
        self.heads = len(grid.heads)
        gap = (grid.spend - grid.budget) / grid.budget.abs().maximum(STEADY * grid.unit)
        known = gap.masked_fill(~(grid.planned & grid.observed), torch.nan)
        followed = torch.from_numpy(followed_weeks(known.numpy()))
        chosen = (grid.observed & ~followed).double()
        logs = _unexplained_spend(grid, chosen)
        weeks = min(grid.calendar.days / 7, 1)
        medium, slow, trend = (_two_sided_mean(logs, chosen, weight**weeks) for weight in BANDS)
        # What planners foresee does not grow with the number of levers: past three, they share it.
        among_levers = min(1, 3 / grid.levers) ** 0.5
        if chosen.any():
            own = [
                self._band("quick", (logs - medium) * chosen, chosen, 1),
                self._band("medium", medium - slow, chosen, PRIORS.slow_control_share),
                self._band("slow", slow, chosen, PRIORS.slow_control_share),
            ]
            # The growth that all cities share is `Trend`'s.
            growth = _standardised(trend - trend.mean(1, keepdim=True), chosen)
            growth = growth * self.believed.isnan()[:, None, None]
            self._common_factor("trend", growth, chosen, 1)
            prior = replace(PRIORS.own_control, learned=grid.scaling.has_tests)
            self.regress("control", among_levers * torch.cat(own), "own", prior)
        if followed.any():
            gaps = _standardised(gap * followed, followed.double())
            self.regress("control", among_levers * gaps, "gap", PRIORS.gap_control)
            self._common_factor("gap", gaps, followed.double(), 1)
        for lever, elasticity in grid.scaling.followers.items():
            self._follower(grid, lever, elasticity, logs)
        self.regress("control", grid.weekly(_events(grid, chosen)), "events", PRIORS.event)
        if sides := grid.scaling.schema.sides:
            # Foreseen demand passes through a city's market as a lever's does. Without this, the
            # cities' differences in that share would seem to prove that the lever was the cause.
            shares = grid.by_city(grid.scaling.pass_through)[[*map(sides.index, sorted({*sides}))]]
            relative = (shares / shares.mean(1, keepdim=True)).log()[:, None]
            design = relative * _standardised(logs, chosen) * (self.believed != 0)[:, None, None]
            design = design.flatten(0, 1)
            prior = replace(PRIORS.common_control, start=NARROW)
            self.regress("control", design, "pass-through", prior)

    def _follower(self, grid: Grid, lever: str, elasticity: float, logs: Tensor) -> None:
        """Regress on a `lever`'s own part of the `logs` of spend (levers, cities, weeks).

        The weight is its elasticity to demand, at 1 of which it would seem to have `elasticity`.
        """
        own = torch.arange(grid.levers) == grid.scaling.schema.levers.index(lever)
        # What it shares with other levers may be their effect on it, which is theirs to keep.
        spend = logs[own].flatten(1)
        others = logs[~own].flatten(1)
        design = (spend - ridge(others, spend) @ others).view_as(logs[own])
        self.regress("control", elasticity * design, f"follower {lever}", PRIORS.follower)

    def _band(self, name: str, band: Tensor, used: Tensor, share: float) -> Tensor:
        """Regress on what is believed of a `band` (levers, cities, weeks), and on what is common.

        Each prior has that `share` of its scale. Returns the regressors of the levers' own moves.
        """
        band = _standardised(band, used)
        if (believed := ~self.believed.isnan()).any():
            design = band[believed] * share * self.believed[believed, None, None]
            on_outcome = torch.eye(self.heads)[0]
            self.regress(
                "control", design, f"believed {name}", PRIORS.believed_control, centre=on_outcome
            )
            band = band * ~believed[:, None, None]
        self._common_factor(name, band, used, share)
        return share * band

    def _common_factor(self, name: str, band: Tensor, used: Tensor, share: float) -> None:
        """Regress on the common factor of a standardised `band`, if it has one."""
        flat = (band * used).flatten(1)
        count = used.sum((1, 2)).max()
        covariance = flat @ flat.T / count
        by_chance = (1 + (len(band) / count).sqrt()) ** 2  # Marchenko and Pastur's edge
        if (excess := float(principal_axes(covariance)[0][-1] - by_chance)) > 0:
            # The prior opens as the levers prove to share a factor, and fully once its variance is
            # half a lever's more than chance gives.
            factor = torch.tensordot(_factor_weights(covariance, float(count)), band, 1)[None]
            scale = share * PRIORS.common_control.scale * min(2 * excess, 1) ** 0.5
            prior = replace(PRIORS.common_control, scale=scale)
            self.regress("control", factor, f"common {name}", prior)


def _factor_weights(covariance: Tensor, count: float) -> Tensor:
    """The weights (levers,) of the sum, of unit variance, that best shows their common factor.

    A lever that does little but follow demand is its best sign. A principal component would weigh
    them all alike, and so leave that lever too much credit, and the others too little. This is
    factor analysis by maximum likelihood (Joreskog, 1967), of a `covariance` over `count` rows.
    """
    variances = covariance.diagonal()
    own = torch.full_like(variances, 0.5)  # each lever's variance beside the factor's
    for _ in range(FACTOR_ROUNDS):
        sd = own.sqrt()
        sizes, axes = principal_axes(covariance / sd / sd[:, None])
        loadings = sd * axes[:, -1] * (sizes[-1] - 1).clamp(min=TINY).sqrt()
        own = (variances - loadings.square()).clamp(min=STEADY)
        usual = weighted_mean(own, variances, 0)
        own = (count * own + ALIKE_ROWS * usual) / (count + ALIKE_ROWS)
    weights = loadings / own
    return weights / (weights @ covariance @ weights).sqrt()


def _unexplained_spend(grid: Grid, used: Tensor) -> Tensor:
    """Log spend less the city's mean and what context explains, in the weeks that are `used`."""
    usual = weighted_mean(grid.spend.abs(), used * (grid.spend != 0), -1).clamp(min=TINY)
    logs = centred((grid.spend / usual / LINEAR_BELOW).asinh(), used)
    calendar = grid.weekly(torch.cat([grid.harmonics(1), grid.weekdays()]))
    context = torch.cat([grid.numbers, grid.categories, calendar])
    context = centred(context, used.amax(0)).flatten(1)
    return (logs - (ridge(context, logs.flatten(1)) @ context).view_as(logs)) * used


def _events(grid: Grid, chosen: Tensor) -> Tensor:
    """A flag for each week in which people chose a rare burst of spend, as (events, weeks)."""
    totals = weighted_mean(grid.spend / grid.unit, chosen, 1)[:, 0]
    usual = totals.masked_fill(totals <= 0, torch.nan).nanquantile(0.75, 1, keepdim=True)
    bursts, weeks = (totals / usual).nan_to_num().amax(0).topk(len(grid.weeks) // RARE)
    return (weeks[bursts > BURST, None] == torch.arange(len(grid.weeks))).double()


def _two_sided_mean(logs: Tensor, used: Tensor, weight: float) -> Tensor:
    """An exponentially weighted mean of the weeks that are `used`, which fades after the last."""

    def summed(series: Tensor) -> Tensor:
        earlier = torch.from_numpy(lfilter([1], [1, -weight], series))
        later = torch.from_numpy(lfilter([1], [1, -weight], series.flip(-1))).flip(-1)
        return earlier + later - series

    return summed(logs) / summed(used).clamp(min=1 / (1 - weight))


def _standardised(band: Tensor, used: Tensor) -> Tensor:
    """Over each lever's root mean square. A far larger move is seldom a sign of demand."""
    mean_square = weighted_mean(band.square().flatten(1), used.flatten(1), -1)
    return (band / mean_square.sqrt().clamp(min=STEADY)[..., None]).clamp(-BOUND / 2, BOUND / 2)
