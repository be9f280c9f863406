"""Every prior of the model, each with its reason.

Effects are on the link's scale, where 0.05 is about 5% of a city's outcome. A log multiplier of 0.1
raises a lever's effect by about 10%. Regressors have a standard deviation of about 1.
"""

from dataclasses import dataclass

HEAVY = 3.0  # the degrees of freedom of a heavy-tailed distribution


@dataclass(frozen=True)
class Prior:
    """A prior on each parameter of a block. Its mean is the block's centre, which is usually zero.

    Attributes:
        scale: Its standard deviation.
        learned: Whether the data revise the scale (empirical Bayes). That lets a term vanish where
            they show nothing.
        heavy: Whether it is Student's t, so that a few parameters may be far larger than the rest.
        pooled: The standard deviation of a further part that all levers have in common.
        start: The share of the scale that the first steps of the search use.
        absolute: Whether a control function's scale is on the link's scale, and not in standard
            deviations of the noise.
    """

    scale: float
    learned: bool = True
    heavy: bool = False
    pooled: float = 0.0
    start: float = 1.0
    absolute: bool = False


# A search that sets out from "spend is the cause, and levers are alike" avoids a mode in which the
# control function takes the credit and a return turns negative.
NARROW = 0.04


@dataclass(frozen=True)
class ReturnPrior:
    """On each lever's elasticity over its share of the spend: see `inference/return_prior.py`.

    Attributes:
        common: The median of what the levers have in common, which is the outcome's elasticity to
            the whole budget.
        common_spread: The standard deviation of its log.
        spreads: Equally likely standard deviations of a lever's log return around that.
        either_sign: The chance that a lever does little, or does harm.
    """

    common: float
    common_spread: float
    spreads: tuple[float, ...]
    either_sign: float


@dataclass(frozen=True)
class Priors:
    """The priors, by what they are on."""

    # A column of context, a wave of the season or a year of trend moves the outcome by some
    # percent, and a few of them by far more.
    baseline: Prior = Prior(0.05, heavy=True)
    # A day of the week differs from the rest by a fifth or so, and a closed one by everything.
    weekday: Prior = Prior(0.2, heavy=True)
    # Most holidays move the outcome by some percent, and a few by half or more.
    holiday: Prior = Prior(0.1, heavy=True)
    # Context, size and season change a lever's effect by a tenth or so.
    modifier: Prior = Prior(0.12, heavy=True)
    # Changes that differ by place and time at once are smaller.
    drift: Prior = Prior(0.05)
    # A lever's effect fades or grows by a tenth in a year, and now and then by far more.
    fading: Prior = Prior(0.1, learned=False, heavy=True)
    # From one quarter to the next it moves by a few percent, but for a rare jump.
    jump: Prior = Prior(0.05, heavy=True)
    # A change that the team can date is large: a factor of two is ordinary.
    dated_change: Prior = Prior(0.7, learned=False)
    # Cities differ by a quarter or so in a lever's effect, and in how soon it saturates.
    city: Prior = Prior(0.25)
    # A city that habitually spends more may have more room. Only one figure for each city speaks of
    # this, which is too few to learn a scale from.
    usual_spend: Prior = Prior(0.15, learned=False, pooled=0.25)

    # Doubling a budget moves the outcome by some percent. Levers' returns may be within a third of
    # one another, or severalfold apart.
    returns: ReturnPrior = ReturnPrior(0.08, 1.5, (0.3, 0.6, 1.2), 0.05)
    # The first steps use this Gaussian in its place.
    amplitude: Prior = Prior(0.4, learned=False, pooled=1.0, start=NARROW)
    # Curves are half saturated at about twice the typical spend, within a factor of two or so.
    half_saturation: float = 2.0
    log_half_saturation: Prior = Prior(0.5, heavy=True, pooled=0.6)
    # Most are concave. An S shape, with a Hill exponent well over 1, needs evidence.
    log_power: Prior = Prior(0.12, heavy=True, pooled=0.1)
    # A Hill curve is nearly enough: slopes differ from it by a few percent.
    bends: Prior = Prior(0.03)
    # The best frequency lies within a factor of three or so of the one that is bought. The curve's
    # exponent is about 2, and under 5. Both priors are of logs.
    best_frequency: Prior = Prior(0.7, learned=False)
    frequency_steepness: Prior = Prior(0.7, learned=False)
    # Far from its peak, a real curve may be half as much again as Hill's, or two thirds of it.
    frequency_skew: Prior = Prior(0.4, learned=False)
    # Crowding out between two levers is small beside their own effects.
    overlap: Prior = Prior(0.006, heavy=True)

    # The mean lag of an adstock, in days: the usual one, and what a standard deviation adds to it.
    # Summing days into weeks or months keeps a mean lag, so these serve every period.
    usual_lag: float = 1.5
    longer_lag: float = 5.0
    # On the share of its stock that adstock keeps. A scale of 0.5 stands for the `longer_lag`.
    retention: Prior = Prior(0.5, heavy=True, pooled=0.25)
    # A power of the lag that bends that geometric fall: at 1 or more, it can rise to a peak first.
    peak: Prior = Prior(0.5, heavy=True, pooled=0.5)
    # Where effects are slow, so much is kept over seven days, with this power: they peak in the
    # second week, and nine tenths have come by the ninth. The marginal likelihood says which holds.
    slow_lags: tuple[float, float] = (0.645, 1.0)
    # Slow effects are the rarer. These log odds also keep weak data from turning the choice weekly.
    slow_log_odds: float = -2.0
    # A belief about how long an effect lasts narrows that lever's priors on lags to this share.
    believed_lags: float = 0.25
    # Later effects fade by about half each week. The centre and the prior are of a logit.
    decay_centre: float = 0.4
    decay: Prior = Prior(1.0, learned=False)
    # Effects after the first week, and a delayed peak, as shares of the first week's. Most levers
    # have little of either, and a few have much.
    lagged: Prior = Prior(0.12, heavy=True)

    # A lever's effect falls on several outcomes by their sizes, give or take a third of it.
    tilt: Prior = Prior(0.6, learned=False, heavy=True)

    # A lever moves a step by as many percent as it moves the outcome in the end, or not at all; and
    # now and then by several times as many.
    usually_moved: float = 0.5
    moved: Prior = Prior(1.0, learned=False, heavy=True)
    # The outcome's elasticity to a step lies between 0 and 1.
    usual_worth: float = 0.4
    worth: Prior = Prior(0.4, learned=False)
    with_step: Prior = Prior(1.0, learned=False)
    # The mean lags of a link to a step, beyond the lever's own, and of a link from one. Either may
    # be anything from a day to a year, so the prior is of a log.
    step_days: tuple[float, float] = (3.0, 90.0)
    step_lag: Prior = Prior(2.0, learned=False, heavy=True)
    believed_step_lag: float = 0.2  # the standard deviation of that log, where it is stated
    # Where effects last with no step to show it, any share may, and for half a year or so.
    usually_lasting: float = 0.4
    lasting: Prior = Prior(0.5, learned=False)
    lasting_days: float = 180.0
    lasting_lag: Prior = Prior(0.7, learned=False)
    # Such effects are the rarer, and one that is found by chance doubles the returns.
    lasting_log_odds: float = -2.0

    # Stated elasticities of the market are about right. A wide Gaussian here would take up part of
    # what planners foresaw.
    misstated_pass_through: Prior = Prior(0.06, learned=False, heavy=True)

    # How far spend followed demand, in standard deviations of the noise: what planners can foresee
    # is of the size of what the model cannot. Without experiments the data say little of these, so
    # they are the model's assumption of how much of a correlation is cause.
    #
    # One signal of demand moves all levers together, so their common factor gets the widest prior,
    # as does a gap between a published budget and the spend.
    common_control: Prior = Prior(1.0, learned=False)
    gap_control: Prior = Prior(1.0, learned=False, start=NARROW)
    # A lever's own moves follow demand less. Its scale is learned only beside tests. One team
    # chooses every budget, so where tests bear history out, it is trusted more on the rest too.
    own_control: Prior = Prior(0.2, start=NARROW)
    # Slow moves are mostly policy, and follow demand less than a week's surprise does.
    slow_control_share: float = 0.5
    # The elasticity to demand of a lever that seems to cause more than it could. Brand search and
    # retargeting rise about in proportion, and an auction can make that two or three times as much.
    follower: Prior = Prior(2.0, learned=False, absolute=True)
    # An event that is worth a rare burst of spend can be of any size.
    event: Prior = Prior(20.0, learned=False)
    # A belief about a lever takes the place of those. It is right to within half of its own size.
    believed_control: Prior = Prior(0.5, learned=False)

    # An experiment's unit responds by up to half more for each standard deviation of a covariate.
    unit_covariate: float = 0.5
    # One cell's return in one week strays by a tenth from the model's, which no test can average
    # out.
    weekly_return_error: float = 0.1


PRIORS = Priors()
