"""What is assumed beyond the spend that a cell has seen.

No data speak of it, so a curve is not taken at its word: past the most ever spent its return falls
at least as fast as 1 / spend, a cut below the familiar spend costs more than the curve says, and
where the data thin out its error grows with the distance.
"""

from collections.abc import Callable

import numpy as np

from leverwise.arrays import Floats

# The relative error of the part of a curve that lies outside: for each e-fold above, and at zero
# spend. Above, power and exponential curves differ from a fitted Hill curve by about this much.
# Below lies the foot of an S, where a cut can cost twice what a concave curve says.
ABOVE, BELOW = 0.5, 1.0
WELL_KNOWN = 0.8  # of the way from the usual spend to the least or the most
FAMILIAR = 0.25  # the quantile of a cell's weekly spend below which a cut is deep
STEP = 1e-4


def tapered(curve: Callable[[Floats], Floats], x: Floats, most: Floats) -> Floats:
    """`curve(x)`, but past `most` no higher than the logarithm that touches it there."""
    value = curve(x)
    if not (past := x > most).any():
        return value
    edge = curve(most)
    slope = np.maximum(curve(most * (1 + STEP)) - edge, 0) / STEP
    limit = edge + slope * np.log(np.maximum(x, most) / most)
    return np.where(past, np.minimum(value, limit), value)


def cut_cost(x: Floats, familiar: Floats, doubt: Floats) -> Floats:
    """What a deep cut loses beyond the curve's word, where `doubt` is its slope's standard error.

    The less is spent on a lever the less is learned of it: taken at its word, a curve drives an
    underrated lever to nothing and leaves it there. So the return is taken to be higher, by nothing
    at the `familiar` spend and by two standard errors at zero. Only the error that all of a lever's
    cities share counts, so the charge fades as tests measure the lever.
    """
    return doubt * familiar * (1 - x / np.where(familiar > 0, familiar, np.inf)).clip(0) ** 2


def well_known(usual: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Most of the way to each end of the spend seen: too few weeks lie farther out to correct a
    shape."""
    usual = usual.clip(least, most)
    return usual + WELL_KNOWN * (least - usual), usual.clip(0) + WELL_KNOWN * (most - usual.clip(0))


def spread_beyond(x: Floats, least: Floats, most: Floats) -> Floats:
    """The standard deviation of the curve's unseen part, as a share of that part."""
    below = np.maximum(least - x, 0) / np.maximum(np.abs(least), np.abs(x) + 1e-12)
    return ABOVE * np.log(np.maximum(x, most) / most) + BELOW * below


def beyond_draws(count: int, levers: int) -> Floats:
    """Standard normal errors (count, levers) in mirrored pairs. A wrong shape misleads on every
    lever at once, so half their variance is shared."""
    normal = np.random.default_rng(0).normal(size=(count // 2, 1 + levers))
    half = (normal[:, :1] + normal[:, 1:]) / np.sqrt(2)
    return np.vstack([half, -half])
