"""Holidays and shopping days, which a calendar knows of in the past and in the plan.

    baseline += (share of each occasion that falls in the period) @ weights

Their prior has heavy tails. So an occasion that has come only once takes up its own surge, and the
spend that came with it proves little.
"""

import numpy as np
import pandas as pd
import torch

from leverwise.config.schema import Model
from leverwise.estimator.grid import Grid
from leverwise.estimator.priors import PRIORS
from leverwise.estimator.terms.term import Term
from leverwise.inputs.holidays import occasions


class Holidays(Term):
    """A weight for each of the occasions that training saw, which countries share by name."""

    def build(self, grid: Grid, settings: Model) -> None:
        scaling = grid.scaling
        if not scaling.holidays:
            return
        edges = grid.weeks.append(pd.DatetimeIndex([grid.calendar.shift(grid.weeks[-1], 1)]))
        which, countries = pd.factorize(scaling.knowledge.countries_of(grid.cities))
        counts = np.zeros((len(scaling.holidays), len(countries), len(grid.weeks)))
        for place, country in enumerate(countries):
            known = occasions(country, edges[0].year, edges[-1].year)
            for i, name in enumerate(scaling.holidays):
                counts[i, place] = np.diff(
                    pd.DatetimeIndex(known.get(name, [])).searchsorted(edges)
                )
        # A weight is the effect on one whole period of the fit, or on the period that holds it all.
        lengths = np.minimum([*scaling.holidays.values()], scaling.fitted_days)
        shares = counts / lengths[:, None, None] * (scaling.fitted_days / grid.calendar.days)
        self.regress("baseline", torch.tensor(shares[:, which]), "holidays", PRIORS.holiday)
