"""The served student's campaigns: each budget that is asked about is split as a plan's would be."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leverwise.arrays import Floats, Ints
from leverwise.campaigns.mix import Mix
from leverwise.campaigns.sharing import in_cents
from leverwise.smoothing.student import Student


@dataclass(frozen=True)
class Campaigns:
    """Those that ran when the model was registered, under the limits of that time."""

    mix: Mix
    names: list[str]
    group: Ints  # (markets, levers) each cell's in the mix; -1 where it has no campaigns
    share: Floats  # (markets, levers) of its group's money, which is under 1 for a national buy
    decimals: int

    def answer(self, student: Student, budgets: pd.DataFrame) -> pd.DataFrame:
        """The student's under the best split, with `campaigns`: JSON of each lever's budgets.

        Those of a national lever are of the whole buy.
        """
        levers = student.teacher.levers
        markets = student.markets(budgets)
        spend = budgets[levers].to_numpy(float)
        row, lever = np.nonzero(self.group[markets] >= 0)
        mix, places = self.mix.take(self.group[markets[row], lever])
        parts = mix.parts(spend[row, lever] / self.share[markets[row], lever])
        yields = np.ones(spend.shape)
        yields[row, lever] = mix.yields(parts)

        answer = student.answer(budgets.assign(**dict(zip(levers, (spend * yields).T))))
        answer[[f"iob_{name}" for name in levers]] *= yields
        answer["in_range"] = (spend == spend.clip(*student.span[:, markets])).all(axis=1)
        splits: list[dict[str, dict[str, float]]] = [{} for _ in markets]
        for group, place, amount in zip(
            mix.group, places, in_cents(parts, mix.group, self.decimals)
        ):
            splits[row[group]].setdefault(levers[lever[group]], {})[self.names[place]] = amount
        return answer.assign(campaigns=[json.dumps(split, ensure_ascii=False) for split in splits])
