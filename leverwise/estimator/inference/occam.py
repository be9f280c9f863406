"""The Occam factor of the modifiers: the effects that multiply a lever's lift.

There are hundreds of them. The joint mode would inflate a lift, or steepen its curve, since that
makes them all cheaper under their priors. Integrating them out cancels that, by a factor of

    product over modifiers of (1 + data's precision / prior's precision)^(-1/2)

The data's precision is proportional to the variance of the derivative by the modifier, so the
factor is a function of that variance.

It cancels just enough where the modifiers are as large as their priors say. Where they are smaller,
as when cities prove alike, it would take that for a sign of a small lift. So it is weakened, by a
`power`, toward what they really cost over what they were expected to.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from leverwise.estimator.algebra import TINY, recent_weights
from leverwise.estimator.predictor import Predictor
from leverwise.estimator.response import convolve

STEP = 0.01  # of a finite difference in the saturation offset
AS_EXPECTED = 6.0  # imagined modifiers that cost what they should, since a few real ones say little


class Occam(NamedTuple):
    """The factor near the parameters at which a Hessian was taken.

    It must be the present step's. An older one pushes too hard after a rise and too softly after a
    fall, so that the amplitudes swing from step to step.
    """

    precision_ratios: Tensor  # see `EmpiricalBayes.precision_ratios`
    power: Tensor  # (2, levers)
    variances: Tensor  # `derivative_variances` at those parameters
    noise_sd: Tensor  # (heads,)

    @classmethod
    def of(cls, ratios: Tensor, costs: Tensor | None, variances: Tensor, noise_sd: Tensor) -> Self:
        """At full strength, unless the modifiers' `costs` (2, levers) are known."""
        expected = (ratios / (1 + ratios)).sum(0)
        found = expected if costs is None else costs.minimum(expected)
        return cls(ratios, (found + AS_EXPECTED) / (expected + AS_EXPECTED), variances, noise_sd)

    def penalty(self, variances: Tensor) -> Tensor:
        """Minus twice the log of the factor, were the derivatives to have these `variances`."""
        now, then = (each @ self.noise_sd**-2 for each in (variances, self.variances))
        return (self.power * (self.precision_ratios * now / (then + TINY)).log1p()).sum()


def derivative_variances(
    predictor: Predictor, stock: Tensor, saturation: Tensor, used: Tensor
) -> Tensor:
    """Sums of squares of the lifts' derivatives by the log multiplier and by the offset.

    Each week is taken less a mean of the earlier ones, which is about what whitening leaves. Plain
    differences would leave too little of a slow effect, and so reward carry-over.

    Args:
        predictor: At some values of the parameters.
        stock: Its stock, as (levers, cities, weeks).
        saturation: That of the stock.
        used: The rows that count, as (heads, cities, weeks).

    Returns:
        (2, levers, heads)
    """
    response = predictor.response
    wider = replace(response, saturation_offset=response.saturation_offset + STEP)
    both = torch.stack([saturation, wider.saturation(stock) - saturation])
    derivatives = predictor.lifts(both[:, None])
    innovations = derivatives - convolve(pad(recent_weights(), (1, 0))[None], derivatives)
    return (innovations.square() * used[:, None]).sum((-2, -1)).mT
