"""The charts of a fitted model, which need no plan. PyTorch is imported by those that need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from leverwise.arrays import interval
from leverwise.errors import InputError, suggest
from leverwise.planning.curves import lever_curves
from leverwise.planning.model import FittedModel
from leverwise.report import charts, gallery, words
from leverwise.report.charts import Chart, Heading
from leverwise.report.units import Units

QUANTILES = [0.5, 0.05, 0.95]


@dataclass(frozen=True)
class ModelCharts:
    """Each method gives an Altair chart."""

    model: FittedModel

    @cached_property
    def _units(self) -> Units:
        return Units.of({"display": self.model.config.displayed()})

    @cached_property
    def _weeks(self) -> pd.DataFrame:
        from leverwise.planning.analysis import fitted_weeks

        weeks = fitted_weeks(self.model)
        return weeks.assign(week=weeks["week"].map(self.model.inputs.panel.schema.calendar.label))

    @property
    def _noun(self) -> str:
        return self.model.inputs.panel.schema.calendar.noun

    @property
    def _outcome(self) -> str:
        return self._units.labelled(self.model.inputs.panel.schema.outcome_name)

    def fit(self) -> Chart:
        """Each past week's outcome, beside its forecast from the week before."""
        weeks = self._weeks.rename(columns={"fitted": "expected"})
        key = f"The dashed line is the model's, a {self._noun} ahead."
        heading = Heading(f"{words.sentence(self._outcome)}, actual and fitted", key)
        return charts.over_time(
            weeks, heading, self._units.outcome_symbol, None, ("Actual", "Fitted")
        )

    def residuals(self) -> Chart:
        """What that forecast missed. A run on one side means that something is left out."""
        weeks = self._weeks.assign(actual=self._weeks["residual"])
        heading = Heading("Residuals", "Actual less fitted. They should scatter around zero.")
        return charts.over_time(
            weeks, heading, self._units.outcome_symbol, (0, ""), ("Residual", "")
        )

    def returns(self) -> Chart:
        """Each lever's marginal return at usual spend, beside what its tests measured."""
        from leverwise.planning.analysis import posterior_returns

        draws = posterior_returns(self.model)["marginal_return"]
        low, high = interval(draws)
        teacher = self.model.student.teacher
        evidence = teacher.calibration.set_index("lever").to_dict("index")
        columns = {
            "marginal_return": draws.mean(axis=0),
            "marginal_return_low": low,
            "marginal_return_high": high,
            "evidence": [evidence.get(lever) for lever in teacher.levers],
        }
        levers = pd.DataFrame(columns, teacher.levers).loc[self._usual(None).index]
        return gallery.returns(
            levers, self.model.inputs.evidence.readouts, "usual spend", self._units
        )

    def posterior(self, of: str = "marginal_return") -> Chart:
        """The posterior beside the prior, `of` "marginal_return", "average_return" or "lasts"."""
        from leverwise.planning.analysis import posterior_returns, prior_returns

        titles = {"marginal_return": "Marginal ROI", "average_return": "Average ROI"}
        titles["lasts"] = f"{self._noun.capitalize()}s that it lasts"
        if of not in titles:
            raise InputError(f"There are no draws of {of!r}. {suggest(of, titles)}")
        known = self.model.inputs.panel.schema.levers
        levers = [*self._usual(None).index[: gallery.MOST_ROWS]]
        groups = {"prior": prior_returns(self.model), "posterior": posterior_returns(self.model)}
        rows = [
            (
                label,
                name,
                *np.quantile(draws[of][:, known.index(lever)], QUANTILES),
                name == "prior",
            )
            for lever, label in zip(levers, gallery.distinct(levers, self._units))
            for name, draws in groups.items()
        ]
        table = pd.DataFrame(rows, columns=["lever", "name", "value", "low", "high", "is_other"])
        key = "Diamonds are the prior's medians, and dots the posterior's. Lines are 90% intervals."
        return charts.returns(table, Heading(f"{titles[of]}: prior and posterior", key), titles[of])

    def curves(self, levers: Sequence[str] | None = None, city: str | None = None) -> Chart:
        """Response curves from no spend.

        Args:
            levers: Up to six; by default the largest.
            city: Only this one's; by default the sum of all.
        """
        points = lever_curves(self.model.student.teacher, self.model.limits.reference, city=city)
        usual = self._usual(city)
        drawn = gallery.marked(points, gallery.chosen(levers, [*usual.index]), usual, self._units)
        return gallery.curves(*drawn, self._outcome, "Dots are usual spend.", self._units)

    def contributions(self) -> Chart:
        """What each lever added in each past week."""
        history = self.model.retrospect.summary([])["history"]
        return gallery.contributions(history, self._outcome, self._units)

    def bridge(self, before: str, after: str, cities: Sequence[str] | None = None) -> Chart:
        """`Model.bridge` as a waterfall."""
        steps = self.model.history.of_cities(cities).bridge(before, after)
        return gallery.bridge(steps, self._outcome, self._units)

    def _usual(self, city: str | None) -> pd.DataFrame:
        """Each lever's `reference`, from the largest down."""
        limits = self.model.limits
        cells = limits.table(reference=limits.reference)
        cells = cells if city is None else cells[cells["city"] == city]
        sums = cells.groupby("lever")[["reference"]].sum()
        return sums.sort_values("reference", ascending=False, key=abs)


def compared_returns(returns: pd.DataFrame, names: Mapping[str, str], units: Units) -> Chart:
    """A `Comparison`'s returns. `names` are of its "first" and its "second" model."""
    levers = [*returns["lever"].unique()[: gallery.MOST_ROWS]]
    labels = dict(zip(levers, gallery.distinct(levers, units)))
    returns = returns[returns["lever"].isin(levers)]
    columns = {
        "lever": returns["lever"].map(labels),
        "name": returns["model"].map(names),
        "value": returns["marginal_return"],
        "low": returns["marginal_return_low"],
        "high": returns["marginal_return_high"],
        "is_other": returns["model"] == "first",
    }
    key = f"Diamonds are {names['first']}, and dots {names['second']}. Lines are 90% intervals."
    return charts.returns(
        pd.DataFrame(columns), Heading("Marginal ROI at its own usual spend", key)
    )
