"""Each group's amount, shared among its rows. `group` numbers them from zero."""

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, Ints, ratio

HALVINGS = 30
LIGHTEST = 1e-12  # of its group's weight: a row with none takes money only once the others are full


def sums(group: Ints, values: Floats) -> Floats:
    """From (rows,) to (groups,)."""
    return np.bincount(group, values).astype(float)


def shared(amounts: Floats, group: Ints, weights: Floats, low: Floats, high: Floats) -> Floats:
    """In proportion to the `weights`, as far as each row's `low` and `high` allow: (rows,).

    The `amounts` (groups,) are not below zero. One that is out of reach leaves its rows at an end.
    """
    weights = np.maximum(ratio(weights, sums(group, weights)[group]), LIGHTEST)
    whole = weights * amounts[group]

    def at(log_scale: Floats) -> Floats:
        return np.minimum(np.maximum(whole * np.exp(log_scale)[group], low), high)

    under = np.full(len(amounts), np.log(LIGHTEST))
    over = -under
    for _ in range(HALVINGS):
        middle = (under + over) / 2
        is_short = sums(group, at(middle)) < amounts
        under = np.where(is_short, middle, under)
        over = np.where(is_short, over, middle)
    least = at(under)
    step = at(over) - least
    return least + step * ratio(amounts - sums(group, least), sums(group, step)).clip(0, 1)[group]


def in_cents(parts: Floats, group: Ints, decimals: int) -> Floats:
    """Each rounded up or down, so that a group adds up to its own rounded sum."""
    units = parts * 10.0**decimals
    whole = np.floor(units + 1e-4)
    left = np.rint(sums(group, units - whole))
    rank = pd.Series(units - whole).groupby(group).rank(method="first", ascending=False)
    return (whole + (rank.to_numpy() <= left[group])) / 10.0**decimals
