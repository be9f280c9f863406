"""When a lever runs: always, in flights, or no longer.

Everything here is one lever's, as (cities, periods), with the newest period last.
"""

import numpy as np

from leverwise.arrays import Bools, Floats, Ints

TRICKLE = 0.05  # of a budget's high spend: less is the tail of an invoice, and no flight
FLIGHTED = 0.2  # the share of its periods that a lever must be off to count as bought in flights
OUTLASTS = 1.5  # times its longest flight: one that has run so long is now always on
REGULAR = 0.1  # the share of periods in which a cycle may be wrong, and still be one
SAMPLED = 50  # cities, by which the cycle is chosen


def running(spend: Floats, year: int) -> Bools:
    """Whether it ran in each past period. A `spend` of NaN is like the period before.

    One period that differs from both of its neighbours is a late or a stray invoice, unless the
    lever is often bought like that, or changed in the same period a `year` before.
    """
    size = np.nan_to_num(np.abs(spend))
    count = np.count_nonzero(size, axis=1)
    high = np.take_along_axis(-np.sort(-size, axis=1), (count // 10 + (count > 2))[:, None], 1)
    periods = np.arange(spend.shape[1])
    latest_known = np.maximum.accumulate(np.where(np.isnan(spend), 0, periods), axis=1)
    on = np.take_along_axis(size > TRICKLE * high, latest_known, axis=1)

    as_last_year = np.zeros_like(on)
    is_alike = on[:, year:] == on[:, :-year]
    as_last_year[:, year + 1 :] = is_alike[:, 1:] & is_alike[:, :-1]
    alone = np.zeros_like(on)
    alone[:, 1:-1] = (on[:, 1:-1] != on[:, :-2]) & (on[:, 1:-1] != on[:, 2:])
    changes = np.count_nonzero(np.diff(on, axis=1), axis=1)
    is_pulsed = (alone.sum(axis=1) > 2) & (alone.sum(axis=1) >= changes / 3)
    is_pulsed &= on[:, -year:].mean(axis=1) <= 1 - FLIGHTED
    may_be_stray = ~as_last_year & ~is_pulsed[:, None]
    on = on ^ (alone & may_be_stray)
    if on.shape[1] > 1:
        # A first week of spend in several cities at once is a launch.
        is_first = on[:, -1] & ~on[:, :-1].any(axis=1)
        is_launch = is_first & (is_first.sum() > 1)
        on[:, -1] ^= (on[:, -1] != on[:, -2]) & may_be_stray[:, -1] & ~is_launch
    return on


def flights_ahead(on: Bools, ahead: int, year: int, lasting: int) -> Bools:
    """Whether it will run in each of the next periods, as (cities, ahead).

    Args:
        on: Whether it ran in each past period.
        ahead: How many periods to forecast.
        year: How many make a year.
        lasting: How many it takes for a stop to be believed.
    """
    begun = on.cumsum(axis=1) > 0
    lengths = _run_lengths(on)
    present = lengths[:, -1]
    ends = np.pad(np.diff(on, axis=1), ((0, 0), (0, 1)))
    longest_gap = (lengths * (ends & ~on & begun)).max(axis=1)
    longest_flight = (lengths * (ends & on)).max(axis=1)

    # A pause is a stop once it outlasts all earlier ones, unless last year had the same pause.
    last_year = np.pad(on, ((0, 0), (year, 0)), constant_values=True)[:, :-year]
    in_present_run = np.arange(on.shape[1])[::-1] < present[:, None]
    missed = (last_year & in_present_run).sum(axis=1)
    has_stopped = ~on[:, -1] & (missed >= lasting) & (present > longest_gap)
    has_settled = on[:, -1] & (present > OUTLASTS * longest_flight + lasting)
    off = (begun & ~on)[:, -2 * year :].sum(axis=1)
    is_flighted = (off >= lasting) & (off >= FLIGHTED * begun[:, -2 * year :].sum(axis=1))
    is_flighted &= ~has_stopped & ~has_settled

    coming = np.repeat((begun[:, -1] & ~has_stopped)[:, None], ahead, axis=1)
    if is_flighted.any():
        has_returned = bool(longest_gap[is_flighted].any())
        coming[is_flighted] = _repeated(on[is_flighted], ahead, year, has_returned)
    return coming


def _repeated(on: Bools, ahead: int, year: int, has_returned: bool) -> Bools:
    """Flights, each a cycle after an earlier one. One that is under way out of turn is finished."""
    lengths = _run_lengths(on)
    finished = lengths[:, :-1][on[:, :-1] & ~on[:, 1:]]
    age = on.shape[1] - int(on.any(axis=0).argmax())
    usual = min(year, age if has_returned else on.shape[1])
    cycle = _cycle(on[:SAMPLED, -age:], usual, year, int(finished.max(initial=0)))
    coming = on[:, on.shape[1] - cycle + np.arange(ahead) % cycle]
    if cycle < on.shape[1] and len(finished):
        is_out_of_turn = on[:, -1] & ~on[:, -1 - cycle] & (lengths[:, -1] > 1)
        left = (np.median(finished) - lengths[:, -1]) * is_out_of_turn
        coming |= np.arange(ahead) < left[:, None]
    return coming


def _cycle(on: Bools, usual: int, year: int, longest_flight: int) -> int:
    """The `usual` number of periods, unless another has foretold recent flights far better.

    That finds a pulse of a few weeks, and a calendar that has moved since last year.
    """

    def error(cycle: int) -> float:
        wrong = (on[:, cycle:] != on[:, :-cycle])[:, -year:]
        return float(wrong.mean()) if wrong.shape[1] >= min(cycle, year // 2) else np.inf

    cycles = range(longest_flight + 1, min(year + year // 8, on.shape[1]))
    best = min(cycles, key=error, default=usual)
    return best if error(best) < min(REGULAR, error(usual) / 2) else usual


def _run_lengths(on: Bools) -> Ints:
    """For each period, how many it has been on or off without a break."""
    periods = np.arange(on.shape[1])
    changed = np.pad(np.diff(on, axis=1), ((0, 0), (1, 0)))
    return periods - np.maximum.accumulate(periods * changed, axis=1) + 1
