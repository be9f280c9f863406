"""What history cannot say of a lever, and how far it would mislead."""

import torch
from torch import Tensor

from leverwise.arrays import Z90
from leverwise.estimator.algebra import TINY, centred, ridge, weighted_mean
from leverwise.estimator.grid import Grid
from leverwise.estimator.inference.gauss_newton import Iterate
from leverwise.estimator.link import from_link
from leverwise.estimator.predictor import Predictor, from_usual_start
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.response import Response
from leverwise.estimator.terms.confounding import STEADY
from leverwise.estimator.terms.lasting import Fading
from leverwise.estimator.terms.term import on_heads

COLLINEAR = 0.97  # the share of its variance that one other lever, or context and season, explains
SUSPICIOUS = 1.5  # standard errors: a sign of a lasting effect that is worth another fit
MATERIAL = 0.25  # of the effect that has been found already


def unidentified(
    grid: Grid, tested: set[str], amplitudes: Tensor, errors: Tensor
) -> dict[str, str]:
    """The levers whose spend has no variation of its own, each with the reason.

    Args:
        grid: The rows of the fit.
        tested: The levers with tests. These need none, nor does one with a believed return.
        amplitudes: Each lever's elasticity at its typical spend, as (levers,).
        errors: Their posterior standard deviations.
    """
    levers = grid.scaling.schema.levers
    tested = tested | grid.scaling.knowledge.believed
    mean = weighted_mean(grid.spend.abs(), grid.observed, -1)
    scale = mean.mean(0).clamp(min=TINY)  # large and small cities count alike
    spend = centred(grid.spend / scale, grid.observed)[:, grid.observed]
    sizes = ((mean / scale).square() * grid.observed).sum((1, 2)).sqrt()
    steady = spend.norm(dim=1) <= STEADY * sizes
    unit = spend / spend.norm(dim=1, keepdim=True).clamp(min=TINY) * ~steady[:, None]
    closest, twin = (unit @ unit.T).square().fill_diagonal_(0).max(1)
    calendar = grid.weekly(torch.cat([grid.harmonics(2), grid.weekdays()]))
    context = torch.cat([grid.numbers, grid.categories, calendar])
    context = centred(context, grid.observed)[:, grid.observed]
    unfitted = max(1 - len(context) / int(grid.observed.sum()), TINY)
    own = (unit - ridge(context, unit) @ context).square().sum(1) / unfitted
    # A return that might be zero, and whose error exceeds what the whole budget returns.
    typical = torch.tensor(grid.scaling.typical)
    at_common_return = amplitudes.sum().abs() * typical / typical.sum()
    is_vague = (Z90 * errors > amplitudes) & (errors > at_common_return)

    reasons = {}
    for i, lever in enumerate(levers):
        # One that was never used is flagged cell by cell.
        if lever in tested or sizes[i] == 0 or not grid.causes[i]:
            continue
        if steady[i]:
            reasons[lever] = "its spend has hardly varied"
        elif lever in grid.scaling.followers and is_vague[i]:
            reasons[lever] = "its spend rises and falls with demand"
        elif closest[i] >= COLLINEAR and levers[twin[i]] not in tested:
            reasons[lever] = f"its spend always moves with that of {levers[twin[i]]!r}"
        elif own[i] <= 1 - COLLINEAR:
            reasons[lever] = "its spend always follows the season or the context"
    return reasons


def credited_share(grid: Grid, response: Response) -> float:
    """The share of history's outcome that would be lost with no spend at all."""
    link = grid.scaling.link
    lost = (response(grid.spend) - response(0 * grid.spend))[0].numpy()
    without = grid.size.numpy() * from_link(link, grid.heads.values[0].numpy() - lost)
    return 1 - float(without[grid.observed].sum() / grid.outcome[grid.observed].sum())


def confounding_shares(grid: Grid, predictor: Predictor) -> dict[str, float]:
    """How far history alone would overstate each lever's return, as a share of that return.

    It is the regression of the weekly changes in the control function on those in the lifts.
    """
    response = predictor.response
    both = grid.observed[:, 1:] & grid.observed[:, :-1]
    lifts = response.lifts(response.saturation(response.stock(grid.spend)))
    lifts = (lifts * response.loading[0]).diff()[:, both]
    sizes = lifts.norm(dim=1).clamp(min=1e-12)
    shares = ridge(lifts / sizes[:, None], predictor.control[0].diff()[both]) / sizes
    return dict(zip(grid.scaling.schema.levers, shares.tolist()))


def signs_of_lasting(fit: Iterate) -> Tensor:
    """The mask of the levers with whose last months the outcome's residuals rise.

    In a large table the least misfit is significant, so the rise must be large enough to matter.
    """
    structure = fit.objective.structure
    grid = structure.grid
    history = fit.hyper.history
    response = structure.predictor(fit.values).response
    kernel = Fading(grid)(torch.tensor(PRIORS.lasting_days).log())
    stocks = from_usual_start(kernel[None], response.saturation(response.stock(grid.spend)))
    residuals = history.whitener.innovations(fit.fitted.residuals)
    residuals -= history.common_part(residuals)
    scores = []
    variances = []
    for stock in stocks * grid.causes:
        on_outcome = on_heads(stock[None], 0, len(grid.heads)) * grid.heads.measured
        own = history.whitener.innovations(on_outcome)
        variances.append(history.chi_squared(on_outcome).clamp(min=TINY))
        scores.append((own * residuals * history.weights).sum())
    variance = torch.stack(variances)
    heights = torch.stack(scores) / variance
    quick = response.height.mean((1, 2)).abs()
    return (heights > SUSPICIOUS * variance.rsqrt()) & (heights > MATERIAL * quick)
