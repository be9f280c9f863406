"""The response function: from spend over levers, cities and weeks to its effect on the outcome.

For lever l, city c and week t, on the link's scale, with * a convolution over weeks:

    x        = spend / unit[l, c, t]
    stock    = adstock[l] * x
    lift     = lag_kernel[l] * (height[l, c, t] (curve[l, c](stock) - curve[l, c](centre[l, c])))
    response = sum over l of loading[l, c] lift + sum over pairs of overlap squash(x) squash(x')

Everything that asks what spend causes calls this: the likelihoods on PyTorch's tensors, and
planning on NumPy's arrays, so that it need not import PyTorch.

Before its first week, spend is taken to have been as in that week. So a time axis of one week gives
the steady state of that spend, with all of its carry-over.
"""

import sys
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.fft import next_fast_len

Array = Any  # a NumPy array or a PyTorch tensor; one `Response` holds only one kind
ORIGIN = 1e-3  # a shift of x that keeps the slope finite at zero, where the power is under 1
LONG = 40  # lags
OVER = 0.9  # the share of an effect that has come when it is said to be over
STEP = 1e-4  # of a finite difference: in x, and toward a posterior draw


@dataclass(frozen=True)
class Response:
    """The formula's symbols. Each may have further axes in front, as for the posterior's draws."""

    unit: Array  # (levers, cities, weeks) the money at which x is 1, at that week's price
    centre: Array  # (levers, cities, 1) the mean x. A lift is zero there, whatever its height.
    height: Array  # (levers, cities, weeks)
    saturation_offset: Array  # (levers, cities, 1) the log of a factor on the curve's x axis
    half_saturation: Array  # (levers, 1, 1) the x at which the Hill curve has half its height
    power: Array  # (levers, 1, 1) the Hill exponent: over 1 the curve is S-shaped
    bends: Array  # (levers, knots) slopes that are added to the Hill curve's, at the `knots`
    knots: list[float]
    adstock: Array  # (levers, lags) weights on earlier spend, which sum to 1
    lag_kernel: Array  # (levers, lags) weights on this and earlier effects
    loading: Array  # (heads, levers, cities, 1) how much of a lift each head shows
    overlap: Array  # (heads, levers, levers) symmetric, with a zero diagonal
    carried: Array  # (levers, cities, weeks) stock that a `window` inherits from before it

    def __call__(self, spend: Array) -> Array:
        """Each head's response (heads, cities, weeks) to a `spend` of (levers, cities, weeks)."""
        return self.at(spend, self.saturation(self.stock(spend)))

    def at(self, spend: Array, saturation: Array) -> Array:
        """The same, where the `saturation` of that spend is known."""
        lifts = self.lifts(saturation)
        return (self.loading * lifts[..., None, :, :, :]).sum(-3) + self.crowding(spend)

    def stock(self, spend: Array) -> Array:
        """The adstocked x, as (levers, cities, weeks)."""
        return convolve(self.adstock, spend / self.unit) + self.carried

    def saturation(self, stock: Array) -> Array:
        """Each city's curve at its `stock`, less the curve at its centre."""
        xp = namespace(stock)
        centre = xp.broadcast_to(self.centre, (*stock.shape[:-1], 1))
        both = self.curve(xp.concat([centre, stock], -1) * xp.exp(-self.saturation_offset))
        return both[..., 1:] - both[..., :1]

    def lifts(self, saturation: Array) -> Array:
        """Each lever's lift from its `saturation`, both (levers, cities, weeks)."""
        return convolve(self.lag_kernel, self.height * saturation)

    def crowding(self, spend: Array) -> Array:
        """What pairs of levers add to each head, beyond their own lifts."""
        squashed = squash(spend / self.unit)[..., None, :, :, :]
        return (squashed * _mixed(self.overlap / 2, squashed)).sum(-3)

    def effects(self, spend: Array, changed: Array) -> Array:
        """What each lever adds to the outcome's head if it alone goes from `spend` to `changed`.

        All three are (levers, cities, weeks).
        """
        stretch = namespace(spend).exp(-self.saturation_offset)
        rise = self.curve(self.stock(changed) * stretch) - self.curve(self.stock(spend) * stretch)
        before = squash(spend / self.unit)
        others = _mixed(self.overlap[..., 0, :, :], before)
        crowding = (squash(changed / self.unit) - before) * others
        return self.loading[..., 0, :, :, :] * self.lifts(rise) + crowding

    def curve(self, x: Array) -> Array:
        """A Hill curve whose slope at x = 1 is 1, plus a quadratic spline for what it misses.

        The spline's slope runs straight between the `bends`, and is constant beyond them. Negative
        spend mirrors the Hill curve.
        """
        midpoint = self.half_saturation**self.power
        rise = (abs(x) + ORIGIN) ** self.power - ORIGIN**self.power
        hill = rise / (rise + midpoint) * ((1 + midpoint) ** 2 / (self.power * midpoint))
        slopes = [self.bends[..., knot, None, None] for knot in range(len(self.knots))]
        value = namespace(x).copysign(hill, x) + slopes[0] * x
        for (left, right), (first, last) in zip(pairwise(self.knots), pairwise(slopes)):
            beyond = x - left
            inside = beyond.clip(0, right - left)
            value = value + (last - first) / (right - left) * (inside * (beyond - inside / 2))
        return value

    @property
    def long_run_multiplier(self) -> Array:
        """Each lever's whole effect over its effect within the week, as (levers,)."""
        return self.lag_kernel.sum(-1) / (self.adstock[..., 0] * self.lag_kernel[..., 0])

    def lags(self) -> Array:
        """Each week's share of the effect of a small burst, by size, as (..., levers, lags)."""
        length = self.adstock.shape[-1] + self.lag_kernel.shape[-1]
        lags = product(self.adstock, self.lag_kernel, length).round(15)
        return lags / abs(lags).sum(-1, keepdims=True)

    def lasts(self) -> Array:
        """How many weeks each lever's effect takes until it is `OVER`, as (levers,)."""
        return (abs(self.lags()).cumsum(axis=-1) >= OVER).argmax(axis=-1) + 1

    def held(self, cities: Array, weeks: Array) -> Self:
        """The steady state in each of n city-weeks, which become n cities of one week."""
        height = self.height[..., cities, weeks][..., None]
        unit = self.unit[..., cities, weeks][..., None]
        own = {name: getattr(self, name)[..., cities, :] for name in BY_CITY_ALONE}
        return replace(self, **own, unit=unit, height=height, carried=0 * unit)

    def window(self, cities: Array, weeks: Array, spend: Array, stock: Array) -> Self:
        """The response within n windows, which become n cities.

        A change of spend has the same effect there as on the whole time axis, so long as each
        window's first week is left as it was.

        Args:
            cities: The city of each window, as (n,).
            weeks: The consecutive weeks of each, as (n, length).
            spend: What was spent on the whole time axis.
            stock: The stock that it led to.
        """
        cells = (..., cities[:, None], weeks)
        unit = self.unit[cells]
        carried = stock[cells] - convolve(self.adstock, spend[cells] / unit)
        own = {name: getattr(self, name)[..., cities, :] for name in BY_CITY_ALONE}
        return replace(self, **own, unit=unit, height=self.height[cells], carried=carried)

    def of_cities(self, cities: Array) -> Self:
        """With only the `cities` at these positions."""
        names = ("unit", "height", "carried", *BY_CITY_ALONE)
        return replace(self, **{name: getattr(self, name)[..., cities, :] for name in names})

    def of_levers(self, levers: list[int]) -> Self:
        """With only the `levers` at these positions. It must have no axis of draws."""
        some = {name: array[levers] for name, array in self.arrays().items() if name not in BY_HEAD}
        overlap = self.overlap[:, levers][..., levers]
        return replace(self, **some, loading=self.loading[:, levers], overlap=overlap)

    def numpy(self) -> Self:
        """From tensors to arrays."""
        return replace(self, **{name: array.numpy() for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, Array]:
        """Every field but the `knots`, by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "knots"}


BY_CITY_ALONE = ("centre", "saturation_offset", "loading")
BY_HEAD = ("loading", "overlap")


def squash(x: Array) -> Array:
    """A bounded function that is zero at the typical spend, and -2 at none."""
    return 2 * (x - 1) / (abs(x) + 1)


def _mixed(matrix: Array, cells: Array) -> Array:
    """A `matrix` over levers times `cells` of (levers, cities, weeks)."""
    product = matrix @ cells.reshape(*cells.shape[:-2], -1)
    return product.reshape(*product.shape[:-1], *cells.shape[-2:])


def convolve(kernel: Array, series: Array) -> Array:
    """Each lever's `series` (levers, cities, weeks) under its `kernel` (levers, lags).

    The first week is taken to have lasted for ever. A long kernel goes by Fourier's transform,
    whose cost does not grow with its length.
    """
    weeks = series.shape[-1]
    size = min(kernel.shape[-1], weeks)
    total = kernel.sum(-1)[..., None, None]
    if size == 1:
        return series * total
    first = series[..., :1]
    change = series - first
    if size > LONG:
        moved = product(kernel[..., None, :size], change, weeks)
    elif weeks <= 2 * size:
        moved = change @ _toeplitz(kernel, weeks, weeks)
    else:
        moved = _by_blocks(kernel, change)
    return moved + first * total


def _by_blocks(kernel: Array, series: Array) -> Array:
    """`convolve` from a start at zero, in time linear in the weeks.

    They are cut into blocks as long as the kernel. Each depends only on itself and the one before.
    """
    concat = namespace(series).concat
    weeks = series.shape[-1]
    size = kernel.shape[-1]
    zeros = 0 * series[..., :size]
    padded = concat([zeros, series, zeros[..., : -weeks % size]], -1)
    blocks = padded.reshape(*series.shape[:-1], -1, size)
    pairs = concat([blocks[..., :-1, :], blocks[..., 1:, :]], -1)
    moved = pairs.reshape(*series.shape[:-2], -1, 2 * size) @ _toeplitz(kernel, 2 * size, size)
    return moved.reshape(*moved.shape[:-2], series.shape[-2], -1)[..., :weeks]


def _toeplitz(kernel: Array, weeks: int, last: int) -> Array:
    """The weight of each of so many `weeks` on each of the `last` ones: (levers, weeks, last)."""
    lag = np.arange(weeks - last, weeks) - np.arange(weeks)[:, None]
    then_zero = namespace(kernel).concat([kernel, 0 * kernel[..., :1]], -1)
    return then_zero[..., np.where((lag >= 0) & (lag < kernel.shape[-1]), lag, -1)]


def product(one: Array, other: Array, length: int) -> Array:
    """The first `length` terms of the convolution of two sequences, along their last axes."""
    fft = namespace(one).fft
    size = next_fast_len(one.shape[-1] + other.shape[-1], real=True)
    return fft.irfft(fft.rfft(one, size) * fft.rfft(other, size), size)[..., :length]


def namespace(array: Array) -> Any:
    """The library that an array belongs to."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]
