"""The trained estimator at the weeks to plan, with all but spend held fixed. Only NumPy."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, ratio
from leverwise.estimator import migration
from leverwise.estimator.curve import Curve, Link, from_link, link_slope, squash, to_link
from leverwise.estimator.extrapolation import cut_cost, spread_beyond, tapered, well_known

STEP = 1e-4  # of x, for slopes, and of a posterior draw, to keep only its first-order effect
PER_CELL = ("scale", "usual", "least", "most", "familiar", "doubt", "height", "stretch")
PER_ROW = ("level", "offset", "carried", *PER_CELL)


@dataclass(frozen=True)
class Teacher:
    """Arrays are (rows, levers) unless noted. A spend is that too, after any other axes."""

    index: pd.DataFrame  # week, city: one row for each market to plan
    levers: list[str]
    link: Link
    level: Floats  # (rows,) in units of outcome
    offset: Floats  # (rows,) the forecast at the usual spend, on the link's scale
    scale: Floats  # money for one unit of x
    usual: Floats  # recent x
    least: Floats  # the range of x that the cell has seen
    most: Floats
    height: Floats
    stretch: Floats
    curves: Floats  # (2 + knots, levers): log half, log power and the bends
    knots: list[float]
    overlap: Floats  # (levers, levers), symmetric
    carried: Floats  # the stock that earlier weeks leave
    adstock: Floats  # (levers, lags)
    echo: Floats  # (levers, lags)
    # Posterior deviations, with draws first: of height times the echo's sum, of stretch, of curves.
    height_draws: Floats
    stretch_draws: Floats
    curve_draws: Floats
    beyond_draws: Floats  # (draws, levers) standard normal: see `spread_beyond`
    # city, lever, residual, variance, leverage: how each marginal test differs from the estimator
    residuals: pd.DataFrame
    confounding: dict[str, float]  # how far history alone would overstate each lever's return
    # Levers that a plan should leave near their reference, each with the reason.
    pinned: dict[str, str] = field(default_factory=dict)
    calibration: pd.DataFrame | None = None  # the estimator's
    # The x below which a cut is deep, and there the lever's part of the standard error of the whole
    # effect's slope, on the link's scale: see `cut_cost`.
    familiar: Floats = field(default_factory=lambda: np.zeros(()))
    doubt: Floats = field(default_factory=lambda: np.zeros(()))

    from_format_1 = staticmethod(migration.teacher)

    def __post_init__(self) -> None:
        for name in ("familiar", "doubt"):
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), self.scale.shape))

    @property
    def wholes(self) -> Floats:
        """Each lever's whole effect over its effect within the week."""
        return self.echo.sum(axis=1) / self.adstock[:, 0]

    def take(self, rows: Any) -> Self:
        return replace(
            self,
            index=self.index.iloc[rows].reset_index(drop=True),
            height_draws=self.height_draws[:, rows],
            stretch_draws=self.stretch_draws[:, rows],
            **{name: getattr(self, name)[rows] for name in PER_ROW},
        )

    def with_draws(self, count: int) -> Self:
        names = ("height_draws", "stretch_draws", "curve_draws", "beyond_draws")
        return replace(self, **{name: getattr(self, name)[:count] for name in names})

    def wary_below(self, familiar: Floats) -> Self:
        """With cuts below that x charged for, by the error there that a whole lever shares."""
        errors, doubt = self._slope_deviations(familiar), np.zeros_like(familiar)
        for rows in self.index.groupby("week").indices.values():  # no week may see a later one
            # By spend, since the slopes of cells that hardly spend have far wider errors.
            common = (errors[:, rows] * familiar[rows]).sum(axis=1, keepdims=True)
            doubt[rows] = ratio((errors[:, rows] * common).mean(axis=0), common.std(axis=0))
        return replace(self, familiar=familiar, doubt=doubt.clip(0))

    def narrowed(self, levers: list[int], spend: Floats) -> Self:
        """With only these `levers`, and the others held at `spend`, for `value` alone."""
        some = replace(
            self,
            overlap=self.overlap[np.ix_(levers, levers)],
            echo=self.echo[levers],
            **{name: getattr(self, name)[:, levers] for name in (*PER_CELL, "curves")},
        )
        whole, part = self.value(spend), some.value(spend[:, levers])
        shift = to_link(self.link, whole / self.level) - to_link(self.link, part / self.level)
        return replace(some, offset=self.offset + shift)

    def outcome(self, spend: Floats) -> Floats:
        """The planned week's own outcome, as (..., rows)."""
        return self._total(spend / self.scale, self._now)

    def value(self, spend: Floats) -> Floats:
        """As `outcome` at the usual spend, but a change from that counts with its whole effect.

        Where the stock saturates, the spend is taken to be held.
        """
        return self._total(spend / self.scale, self._whole)

    def later(self, spend: Floats) -> Floats:
        """The part of `value` that falls outside the planned week."""
        return self.value(spend) - self.outcome(spend)

    def iob(self, spend: Floats) -> Floats:
        """The derivative of `value` by each lever's spend."""
        return self._slope(spend, self._whole)

    def iob_now(self, spend: Floats) -> Floats:
        """The derivative of `outcome`."""
        return self._slope(spend, self._now)

    def iob_draws(self, spend: Floats) -> Floats:
        """`iob` under each posterior draw, as (draws, rows, levers)."""
        x = spend / self.scale
        return self.iob(spend) + self._slope_deviations(x) * self._worth(x, self._whole)

    def gain_draws(self, spend: Floats, reference: Floats) -> Floats:
        """How far each cell's gain over the `reference` is from its mean, in each draw."""
        x, before = spend / self.scale, reference / self.scale
        worth = self._worth((x + before) / 2, self._whole) * self.scale
        return (self._deviations(x) - self._deviations(before)) * worth

    def _saturated(self, x: Floats, step: float = 0.0) -> Floats:
        """With a `step`, for each draw, that far toward it."""
        curves, stretch = self.curves, self.stretch
        if step:
            curves = (curves + step * self.curve_draws.astype(float)).swapaxes(0, 1)[:, :, None]
            stretch = stretch + step * self.stretch_draws.astype(float)
        curve = Curve(np.exp(curves[0]), np.exp(curves[1]), curves[2:], tuple(self.knots))
        return tapered(lambda x: curve(x * np.exp(-stretch)), x, self.most)

    def _now(self, x: Floats) -> Floats:
        lift = self.height * self._saturated(self.carried + self.adstock[:, 0] * x)
        return lift - cut_cost(x, self.familiar, self.doubt) / self.wholes.clip(1)

    def _whole(self, x: Floats) -> Floats:
        lift = self.height * self.echo.sum(axis=1) * self._saturated(x)
        return lift - cut_cost(x, self.familiar, self.doubt)

    def _slope_deviations(self, x: Floats) -> Floats:
        return (self._deviations(x + 100 * STEP) - self._deviations(x)) / (100 * STEP)

    def _deviations(self, x: Floats) -> Floats:
        """Of `_whole`, to first order, since the posterior is Gaussian only to that order."""
        saturated = self._saturated(x)
        reshaped = (self._saturated(x, STEP) - saturated) / STEP
        known = well_known(self.usual, self.least, self.most)
        unseen = saturated - self._saturated(x.clip(*known))
        reshaped += unseen * spread_beyond(x, *known) * self.beyond_draws[:, None]
        return self.height_draws * saturated + self.height * self.echo.sum(axis=1) * reshaped

    def _total(self, x: Floats, lifts: Any) -> Floats:
        def linked(x: Floats) -> Floats:
            return (lifts(x) + 0.5 * (squash(x) @ self.overlap) * squash(x)).sum(axis=-1)

        return self.level * from_link(self.link, self.offset + linked(x) - linked(self.usual))

    def _worth(self, x: Floats, lifts: Any) -> Floats:
        """From a slope on the link's scale by x, to outcome for a unit of money."""
        growth = link_slope(self.link, self._total(x, lifts) / self.level)
        return (self.level * growth)[..., None] / self.scale

    def _slope(self, spend: Floats, lifts: Any) -> Floats:
        x, partners = spend / self.scale, squash(spend / self.scale) @ self.overlap
        rise = lifts(x + STEP) - lifts(x) + (squash(x + STEP) - squash(x)) * partners
        return rise / STEP * self._worth(x, lifts)
