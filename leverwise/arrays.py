"""Names for the arrays that the method passes around. Docstrings give their shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Z90 = 1.6449  # standard deviations either side of a 90% interval


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, with `otherwise` where `bottom` is zero."""
    top, bottom = np.asarray(top), np.asarray(bottom)
    filled = np.full(np.broadcast(top, bottom).shape, float(otherwise))
    return np.divide(top, bottom, out=filled, where=bottom != 0)


def interval(draws: Floats) -> Floats:
    """The ends (2, ...) of the central 90% of the `draws` (draws, ...), however few they are."""
    return np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
