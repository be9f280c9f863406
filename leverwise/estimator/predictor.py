"""The linear predictor's parts, at some values of the parameters."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from leverwise.estimator.response import Response


@dataclass(frozen=True)
class Predictor:
    """Series are (heads, cities, periods), on the link's scale."""

    baseline: Tensor
    control: Tensor  # the demand that spend followed, which no plan can cause
    response: Response

    def of_cities(self, cities: Tensor) -> Self:
        """With only the `cities` at these positions."""
        return replace(
            self,
            baseline=self.baseline[:, cities],
            control=self.control[:, cities],
            response=self.response.of_cities(cities),
        )

    def lifts(self, saturation: Tensor) -> Tensor:
        """What each lever adds to each head in history: (heads, levers, cities, periods)."""
        return self.response.loading * self.response.lifts(saturation)

    def heads(self, spend: Tensor, saturation: Tensor) -> Tensor:
        """All that the model explains of history, given the `saturation` of its `spend`."""
        caused = self.lifts(saturation).sum(-3) + self.response.crowding(spend)
        return self.baseline + self.control + caused
