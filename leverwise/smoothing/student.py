"""The student: the splines that choose budgets, and that are served."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leverwise import records
from leverwise.arrays import Floats, Ints
from leverwise.errors import InputError, listing
from leverwise.estimator.teacher import Teacher
from leverwise.smoothing.surfaces import Surfaces


@dataclass(frozen=True)
class Student:
    """Splines of the teacher's `stocks`. No figure that is reported of a plan comes from them."""

    surfaces: Surfaces
    teacher: Teacher  # its base spend is the reference
    distance: Floats  # (markets,) root mean square gap to the teacher, over the teacher's range
    experiment_weight: float  # lambda
    span: Floats  # (2, markets, levers): the least and the most spend that it covers

    @staticmethod
    def from_format_3(old: dict[str, Any]) -> dict[str, Any]:
        """After a plan of several weeks, its flat reference went on. That is now the base spend."""
        teacher = records.built(Teacher, old["teacher"])
        if teacher.is_held:
            return old | {"span": np.array([old["surfaces"]["low"], old["surfaces"]["high"]])}
        calendar = teacher.path(old["reference"])[..., 1 : teacher.week.max() + 1]
        return old | {"teacher": teacher.around(calendar)}

    def covers(self, low: Floats, high: Floats) -> bool:
        """Whether the splines reach over all plans between these two, each (markets, levers)."""
        return self.surfaces.covers(*self.teacher.carry.span(low, high))

    def iob(self, spend: Floats) -> Floats:
        """Each cell's marginal return by the splines, never negative: (markets, levers)."""
        carry = self.teacher.carry
        return carry.returns(self.surfaces.iob(carry.stock(spend)))

    def markets(self, budgets: pd.DataFrame) -> Ints:
        """The planned market of each row of `city` and perhaps `week`."""
        index = self.teacher.index
        week = pd.to_datetime(budgets["week"]) if "week" in budgets else index["week"].min()
        asked = pd.MultiIndex.from_frame(budgets[["city"]].assign(week=week))
        rows = pd.MultiIndex.from_frame(index[["city", "week"]]).get_indexer(asked)
        if (rows < 0).any():
            names = listing(f"{city!r} on {week:%Y-%m-%d}" for city, week in asked[rows < 0])
            raise InputError(f"This model has no surface for {names}. Ask for what it planned.")
        return rows

    def answer(self, budgets: pd.DataFrame) -> pd.DataFrame:
        """The week's outcome and IOBs, for rows of `city`, levers' budgets and perhaps `week`.

        Each row is an alternative for its week, with the other weeks at the reference. Beyond its
        range a surface is continued straight, and `in_range` is false.
        """
        teacher = self.teacher
        rows = self.markets(budgets)
        spend = budgets[teacher.levers].to_numpy(dtype=float)
        inside = spend.clip(*self.span[:, rows])

        reference = teacher.base_plan
        moves = teacher.carry.moves(rows)
        base = teacher.carry.stock(reference)[moves.stock]
        near = base + moves.weights * (inside - reference[rows])[moves.market]
        far = base + moves.weights * (spend - reference[rows])[moves.market]
        splines = self.surfaces.take(moves.stock)
        slopes = splines.iob(near)
        smoothed = splines.lift(near) + (slopes * (far - near)).sum(axis=1) - splines.lift(base)
        exact = teacher.stocks.take(moves.stock)
        # The splines are of a whole effect. Which part falls within the week, the teacher says.
        smoothing = moves.summed(smoothed - exact.value(far) + exact.value(base), len(rows))
        iob = moves.summed(moves.weights * slopes, len(rows))
        columns = {
            "outcome": teacher.outcome_alone(rows, spend, reference) + smoothing,
            **{f"iob_{lever}": returns for lever, returns in zip(teacher.levers, iob.T)},
            "in_range": (spend == inside).all(axis=1),
        }
        return pd.DataFrame(columns, index=budgets.index)
