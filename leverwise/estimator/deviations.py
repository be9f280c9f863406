"""How steady markets' effects differ under each posterior draw, from a few evaluations in all.

A draw lies only a small step from the mode, so an effect is linear in that step. And a cell's
effect depends on about a dozen numbers: its own height, its lever's power, and so on. So each of
those is probed once, in all cells together, and a draw is a weighted sum of the probes.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from leverwise.arrays import Floats, ratio
from leverwise.estimator.response import Response


@dataclass(frozen=True)
class Deviations:
    """The `probes` that are alike in all markets come first."""

    probes: Response  # with an axis in front: the mode, and then the mode with one number moved
    of_levers: Floats  # (levers, draws, probes) each draw's weight on those probes
    of_markets: Floats  # (probes, draws, levers, markets) and on the others

    @classmethod
    def between(cls, mode: Response, perturbed: Response) -> Self:
        """Both are on a time axis of one week, and the `perturbed` one has an axis of draws.

        They have one `unit`, through which alone a cell would depend on another lever's numbers.
        """
        mode = _steady(mode)
        perturbed = _steady(perturbed)
        levers, markets, _ = mode.height.shape
        draws = len(perturbed.height)
        moves = []  # a field, a place on its last axis, the probe's step there, and the weights
        for name, array in perturbed.arrays().items():
            steps = array - getattr(mode, name)
            if steps.ndim == getattr(mode, name).ndim:
                continue
            for place, step in enumerate(np.moveaxis(steps, -1, 0)):
                size = np.abs(step).max(axis=0)
                if size.any():
                    moves.append((name, place, size, ratio(step, size).reshape(draws, levers, -1)))
        moves.sort(key=lambda move: move[-1].shape[-1])

        names = {"height", *(name for name, *_ in moves)}
        probes: dict[str, Any] = {
            name: np.stack([getattr(mode, name)] * (1 + len(moves))) for name in names
        }
        for number, (name, place, size, _) in enumerate(moves, start=1):
            probes[name][number, ..., place] += size
        shared = [weights for *_, weights in moves if weights.shape[-1] == 1]
        own = [weights for *_, weights in moves[len(shared) :]]
        return cls(
            replace(mode, **probes),
            np.reshape(shared, (-1, draws, levers)).T,
            np.reshape(own, (-1, draws, levers, markets)),
        )

    def of_effects(self, before: Floats, after: Floats) -> Floats:
        """`Response.effects` in each draw less the mode's, as (draws, levers, markets).

        Spend is (markets, levers).
        """
        effects = self.probes.effects(before.T[..., None], after.T[..., None])[..., 0]
        shared, own = np.split(effects[1:] - effects[0], [self.of_levers.shape[-1]])
        deviations = np.einsum("pdlm,plm->dlm", self.of_markets, own)
        return deviations + (self.of_levers @ shared.swapaxes(0, 1)).swapaxes(0, 1)


def _steady(response: Response) -> Response:
    """With only what an effect on the outcome depends on. Of a kernel, that is its sum."""
    return replace(
        response,
        adstock=response.adstock.sum(-1, keepdims=True),
        lag_kernel=response.lag_kernel.sum(-1, keepdims=True),
        loading=response.loading[..., :1, :, :, :],
        overlap=response.overlap[..., :1, :, :],
    )
