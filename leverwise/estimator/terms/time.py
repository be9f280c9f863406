"""Terms in the week itself: trend, season and drift. They are the paper's positional encoding."""

import numpy as np
import torch
from scipy.special import ive

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.likelihoods.state_space import Process
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import RICH_UP_TO, Term
from leverwise.tables.periods import DAYS_PER_YEAR

# In periods. A sum of kernels at scales five times apart can stand for any scale between them.
TIME_SCALES = (1, 5, 25)
SLOWEST_SWING = 125  # days, which a history of days needs besides
# Of the year's peaks, in weeks or longer periods: a date comes back a day or two later in its week.
NARROWEST_PEAK = 0.4
NEGLIGIBLE = 1e-3  # a harmonic's variance, over that of the first
DRIFT_QUARTERS = 8


class Trend(Term):
    """The outcome without levers: a trend that all cities share, and each city's own slow path.

        baseline += (trend + slope[c]) x years + level[c] + autoregressions[c, t] + noise[c, t]

    All but the trend are integrated out, so they cost no parameters. Without the autoregressions, a
    slow swing that planners follow would pass for carry-over.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        if settings.positional_encoding:
            self.regress("baseline", grid.weekly(-grid.age[None]), "trend", PRIORS.baseline)
        ones = torch.ones_like(grid.age)
        for scale in (
            (*TIME_SCALES, SLOWEST_SWING) if grid.calendar.period == "day" else TIME_SCALES
        ):
            self.processes.append(Process.single(f"half-life {scale}", ones, 0.5 ** (1 / scale)))
        self.processes.append(Process.single("city trend", grid.age))


class Season(Term):
    """The week's place in the year: smooth waves, and peaks of any width that come back each year.

        baseline += waves(t) @ (weights + category's weights) + peaks[c, place in the year]
        log multiplier += first wave(t) @ (lever's weights + lever's in the category)

    The peaks are periodic Gaussian processes of three widths, and are integrated out.
    """

    def build(self, grid: Grid, settings: Model) -> None:
        if not settings.positional_encoding:
            return
        waves = grid.weekly(grid.harmonics(2))
        local = (grid.categories[:, None] * waves[:2]).flatten(0, 1)
        self.regress("baseline", waves, "base season", PRIORS.baseline)
        self.regress("baseline", local, "base local season", PRIORS.drift)
        self.regress("log_multiplier", waves[:2], "season", PRIORS.modifier)
        if grid.levers <= RICH_UP_TO:
            self.regress("log_multiplier", local, "local season", PRIORS.drift)
        self.processes.append(_peaks(grid))


def _peaks(grid: Grid) -> Process:
    """Kernels of exp(-(chord / width)^2 / 2), on the circle of the year.

    Such a kernel is a sum of harmonics, whose variances are Bessel functions (Solin and Sarkka,
    2014).
    """
    widths = NARROWEST_PEAK * np.array(TIME_SCALES) * max(grid.calendar.days, 7) / DAYS_PER_YEAR
    orders = np.arange(round(1 / widths[0]))
    variances = ive(orders, (2 * np.pi * widths[:, None]) ** -2)
    count = int((variances[0, 1:] > NEGLIGIBLE * variances[0, 1]).sum())
    spectra = np.hstack([variances[:, :1], 2 * variances[:, 1 : count + 1].repeat(2, axis=1)])
    features = torch.cat([torch.ones_like(grid.age)[None], grid.harmonics(count)]).T
    names = (f"peaks {scale}" for scale in TIME_SCALES)
    return Process(features, dict(zip(names, torch.tensor(spectra))))


class Weekdays(Term):
    """In a history of days: the week's pattern that all cities share, and each city's own."""

    def build(self, grid: Grid, settings: Model) -> None:
        flags = grid.weekdays() - 1 / 7
        if len(flags):
            self.regress("baseline", grid.weekly(flags), "weekdays", PRIORS.weekday)
            self.processes.append(Process(flags.T, {"weekdays": torch.ones_like(flags[:, 0])}))


class Drift(Term):
    """Returns that change with time. Any week after training has age zero, like the last one.

    log multiplier += fading[l] x age + slope[c, l] x age
        + sum over the latest quarters q of step[q, l] x (share of q after t)
        + sum over the lever's dated changes d of jump[d, l] x (t is before d)
    """

    def build(self, grid: Grid, settings: Model) -> None:
        levers = grid.scaling.schema.levers
        for lever, days in grid.scaling.knowledge.changes.items():
            before = torch.tensor(np.array([grid.weeks < day for day in days])).double()
            own = torch.tensor([name == lever for name in levers])[:, None, None]
            design = grid.weekly(before)[:, None] * own
            self.regress(
                "log_multiplier", design, f"change {levers.index(lever)}", PRIORS.dated_change
            )
        if settings.positional_encoding and grid.levers <= RICH_UP_TO:
            age = grid.weekly(grid.age.clamp(min=0)[None])
            self.regress("log_multiplier", age, "fading", PRIORS.fading)
            self.regress(
                "log_multiplier", age.clamp(max=2), "city drift", PRIORS.drift, by_city=True
            )
            steps = (4 * grid.age - torch.arange(DRIFT_QUARTERS)[:, None]).clamp(0, 1)
            self.regress("log_multiplier", grid.weekly(steps), "drift", PRIORS.jump)
