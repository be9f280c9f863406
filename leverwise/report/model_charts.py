"""The charts of a fitted model, which need no plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from leverwise.arrays import Z90
from leverwise.planning.curves import lever_curves
from leverwise.planning.levers import mean_by_lever
from leverwise.planning.model import FittedModel
from leverwise.report import charts, gallery, words
from leverwise.report.charts import Chart, Heading
from leverwise.report.units import Units


@dataclass(frozen=True)
class ModelCharts:
    """Each method gives an Altair chart."""

    model: FittedModel

    @cached_property
    def _units(self) -> Units:
        return Units.of({"display": self.model.config.displayed()})

    @property
    def _outcome(self) -> str:
        return self._units.labelled(self.model.inputs.panel.schema.outcome_name)

    def fit(self) -> Chart:
        """Each past week's outcome, beside its forecast from the week before."""
        panel = self.model.inputs.panel
        forecast = self.model.predictions.forecast()[["week", "city", "outcome"]]
        rows = panel.history[["week", "city", "outcome"]].rename(columns={"outcome": "actual"})
        rows = rows.merge(forecast.rename(columns={"outcome": "expected"})).dropna()
        weeks = rows.groupby("week", as_index=False)[["actual", "expected"]].sum()
        weeks["week"] = weeks["week"].map(panel.schema.calendar.label)
        heading = Heading(
            f"{words.sentence(self._outcome)}, actual and fitted", "The dashed line is the model's."
        )
        return charts.over_time(
            weeks, heading, self._units.outcome_symbol, None, ("Actual", "Model")
        )

    def returns(self) -> Chart:
        """Each lever's marginal return at usual spend, beside what its tests measured."""
        teacher = self.model.student.teacher
        usual = self.model.limits.reference
        mean = mean_by_lever(teacher.iob(usual), usual)
        reach = Z90 * mean_by_lever(teacher.iob_draws(usual), usual).std(axis=0)
        evidence = teacher.calibration.set_index("lever").to_dict("index")
        columns = {
            "lever": teacher.levers,
            "marginal_return": mean,
            "marginal_return_low": mean - reach,
            "marginal_return_high": mean + reach,
            "evidence": [evidence.get(lever) for lever in teacher.levers],
        }
        levers = pd.DataFrame(columns).set_index("lever").loc[self._usual(None).index]
        return gallery.returns(
            levers, self.model.inputs.evidence.readouts, "usual spend", self._units
        )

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
