"""A city's past as fading means, which pass over gaps and never see the week they stand for."""

import torch
from torch import Tensor

HALF_LIVES = (0.25, 1.5, 4.0, 13.0)  # weeks


class Memory:
    """Fading means over the `observed` (cities, weeks) entries before each week."""

    def __init__(self, observed: Tensor) -> None:
        steps = torch.arange(observed.shape[1], dtype=observed.dtype)
        lag = steps[:, None] - steps
        half_lives = torch.tensor((torch.inf, *HALF_LIVES), dtype=observed.dtype)
        decay = (0.5 ** (lag.clamp(min=0) / half_lives[:, None, None])).clamp(min=1e-100)
        self._decay = decay * (lag > 0)
        self._observed = observed
        self._mass = torch.einsum("kts,cs->kct", self._decay, observed).clamp(min=1e-200)

    def contrasts(self, values: Tensor, cities: slice | Tensor = slice(None)) -> Tensor:
        """`values` (cities, weeks, n), then each fading mean, all less the city's mean so far.

        The result is (1 + half-lives, cities, weeks, n). A constant for each city cancels.
        """
        seen = values * self._observed[cities, :, None]
        means = torch.einsum("kts,csp->kctp", self._decay, seen) / self._mass[:, cities, :, None]
        return torch.cat([values[None], means[1:]]) - means[0]
