"""The linear predictor's parts, at some values of the parameters."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from leverwise.estimator.response import Response, convolve

START = 8  # a history is taken to have begun as its first eighth went on


@dataclass(frozen=True)
class Predictor:
    """Series are (heads, cities, periods), on the link's scale."""

    baseline: Tensor
    control: Tensor  # the demand that spend followed, which no plan can cause
    response: Response  # with the outcome's lags
    # Each head's own lag kernels, (heads, levers, lags), where effects last or go through steps.
    kernels: Tensor | None = None
    # What is left of them in history, where the `control` has the steps as they were measured.
    unexplained: Tensor | None = None
    # The loading (levers, cities, 1) and lag kernel of each of several outcomes, and of each step.
    series: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def of_cities(self, cities: Tensor) -> Self:
        """With only the `cities` at these positions."""
        return replace(
            self,
            baseline=self.baseline[:, cities],
            control=self.control[:, cities],
            response=self.response.of_cities(cities),
            series={name: (own[:, cities], lags) for name, (own, lags) in self.series.items()},
        )

    def response_of(self, name: str = "") -> Response:
        """That of one series as its only head; by default the whole outcome."""
        whole = self.response
        if not name:
            return replace(whole, loading=whole.loading[:1], overlap=whole.overlap[:1])
        loading, kernel = self.series[name]
        return replace(
            whole, loading=loading[None], overlap=0 * whole.overlap[:1], lag_kernel=kernel
        )

    def lifts(self, saturation: Tensor) -> Tensor:
        """What each lever adds to each head in history: (heads, levers, cities, periods)."""
        return self.response.loading * self.unloaded_lifts(saturation)

    def unloaded_lifts(self, saturation: Tensor) -> Tensor:
        """Those before the heads' loadings. They lack that axis where all heads' lags are alike."""
        return self._lagged(saturation, self.unexplained)

    def heads(self, spend: Tensor, saturation: Tensor) -> Tensor:
        """All that the model explains of history, given the `saturation` of its `spend`."""
        caused = self.lifts(saturation).sum(-3) + self.response.crowding(spend)
        return self.baseline + self.control + caused

    def forecast(self, spend: Tensor) -> Tensor:
        """The heads from the context and the `spend` alone."""
        saturation = self.response.saturation(self.response.stock(spend))
        lifts = self.response.loading * self._lagged(saturation, self.kernels)
        return self.baseline + lifts.sum(-3) + self.response.crowding(spend)

    def _lagged(self, saturation: Tensor, kernels: Tensor | None) -> Tensor:
        if kernels is None:
            return self.response.lifts(saturation)
        return from_usual_start(kernels, self.response.height * saturation)


def from_usual_start(kernel: Tensor, series: Tensor) -> Tensor:
    """As `convolve`, for a kernel so long that one period is too few to stand for all before."""
    before = series[..., : series.shape[-1] // START + 1].mean(-1, keepdim=True)
    return convolve(kernel, torch.cat([before, series], -1))[..., 1:]
