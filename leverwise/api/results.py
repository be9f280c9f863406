"""What the calls return: a fitted `Model`, and each `Plan` that it makes."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from leverwise.config.loading import parsed
from leverwise.config.scenario import Scenario
from leverwise.errors import InputError
from leverwise.planning import allocation, result
from leverwise.planning.curves import lever_curves
from leverwise.planning.levers import mean_by_lever
from leverwise.planning.model import FittedModel
from leverwise.report import notebook
from leverwise.tables.presentation import shown
from leverwise.tables.table import Findings
from leverwise.tables.trials import read_units

if TYPE_CHECKING:
    import xarray

    from leverwise.evaluation.comparing import Comparison
    from leverwise.report.gallery import PlanCharts
    from leverwise.report.model_charts import ModelCharts


class Plan:
    """`cells`, `forecast` and `summary` match `plan.csv`, `forecast.csv` and `summary.json`."""

    def __init__(
        self, planned: result.Plan | allocation.Allocation, readouts: pd.DataFrame | None = None
    ) -> None:
        self._result = planned
        self._readouts = readouts
        self.cells = planned.cells
        self.forecast = planned.forecast
        self.summary = planned.summary
        self.figures = planned.figures if isinstance(planned, result.Plan) else None
        # The rows of `campaigns.csv`, where `markets.campaign` is set.
        self.campaigns = planned.campaigns if isinstance(planned, result.Plan) else None

    @property
    def charts(self) -> "PlanCharts":
        """The report's, as Altair: `moves()`, `outlook()`, `price()`, `frontier()` and others."""
        from leverwise.report.gallery import PlanCharts

        if not isinstance(self._result, result.Plan):
            raise InputError(
                "A plan from `allocate` has no model to draw. Its `cells` have it all."
            )
        return PlanCharts(self.summary, self.cells, self._result.curves, self._readouts)

    def __repr__(self) -> str:
        return "\n".join(notebook.plan_text(self.summary))

    def _repr_html_(self) -> str:
        return notebook.plan_html(self.summary, self.cells)


class Model:
    """What `fit` returns. It has not been through the gate: `backtest` shows how it would fare."""

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted
        self._schema = fitted.inputs.panel.schema

    def __repr__(self) -> str:
        return "\n".join(notebook.model_text(self._fitted.inputs))

    def _repr_html_(self) -> str:
        fitted = self._fitted
        return notebook.model_html(fitted.inputs, self.returns(), fitted.teacher.unidentified)

    @property
    def charts(self) -> "ModelCharts":
        """Altair charts: `fit()`, `returns()`, `curves()` and others."""
        from leverwise.report.model_charts import ModelCharts

        return ModelCharts(self._fitted)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write it, with its tables and settings, to a `folder` that `leverwise.load` reads."""
        self._fitted.save(Path(folder))

    def plan(
        self,
        *,
        scenario: Mapping[str, Any] | None = None,
        total: float | None = None,
        target_return: float | None = None,
        target_outcome: float | None = None,
        score: pd.DataFrame | None = None,
        most_profit: bool = False,
        average_return: float | None = None,
        unit_cost: float | None = None,
    ) -> Plan:
        """The best split of the configured total, or the answer to one what-if. Nothing is fitted.

        Args:
            scenario: The keys of a scenario file. Another argument replaces its question.
            total: Split this total instead.
            target_return: Spend until one more unit of money returns this much.
            target_outcome: Spend the least whose forecast reaches this, in the outcome's own unit.
            score: Value these budgets (`city, lever, budget`, and `week` if there are several).
            most_profit: Spend what leaves the most of the outcome's value after spend.
            average_return: Spend the most whose average return is at least this.
            unit_cost: Spend the most at which each unit of outcome added costs at most this.
        """
        flags = Scenario.asking(
            most_profit,
            total=total,
            target_return=target_return,
            target_outcome=target_outcome,
            average_return=average_return,
            unit_cost=unit_cost,
        )
        asked = parsed(Scenario, scenario or {}, "The scenario")
        return Plan(self._fitted.answer(asked, flags, score), self._fitted.inputs.evidence.readouts)

    def forecast(self) -> pd.DataFrame:
        """Each past week's outcome, and demand and supply if given, as forecast a week ahead."""
        rows = self._fitted.predictions.forecast()
        past = rows[rows["week"] < self._fitted.inputs.panel.week]
        return shown(past.reset_index(drop=True), self._schema)

    def contributions(self, outcome: str | None = None) -> pd.DataFrame:
        """For each past week, city and lever, the outcome that would be lost had the lever never
        been used: `spend, contribution, contribution_low, contribution_high`.

        Args:
            outcome: One of several outcomes, which is counted in money, or a step.
        """
        return shown(self._fitted.history.of_outcome(outcome).contributions.cells, self._schema)

    def returns(self, by: str | None = None, outcome: str | None = None) -> pd.DataFrame:
        """For each lever: its spend, its contribution and its average return.

        Args:
            by: "month", "quarter" or "year", for a row for each `period` too. Without it the
                figures are of all history, and stand beside the marginal return at the reference.
            outcome: One of several outcomes, which is counted in money, or a step.
        """
        table = self._fitted.history.of_outcome(outcome).returns(by)
        if by is not None:
            return table
        reference = self._fitted.limits.reference
        teacher = self._fitted.student.teacher
        if outcome is not None:
            teacher = teacher.others[[*self._schema.others].index(outcome)]
        return table.assign(marginal_return=mean_by_lever(teacher.iob(reference), reference))

    def draws(self) -> "xarray.DataTree":
        """Draws that ArviZ reads, in the groups `posterior` and `prior`.

        Each has `average_return`, `marginal_return` and `lasts`, over `chain, draw, lever`.
        """
        from leverwise.planning.analysis import draws_tree

        return draws_tree(self._fitted)

    def health(self) -> pd.DataFrame:
        """A row for each `check`, with whether it `passed`, its `figure` and its `advice`."""
        from leverwise.evaluation.health import health

        return health(self._fitted)

    def compare(self, other: "Model") -> "Comparison":
        """This model and an `other`: their `forecasts` of unseen weeks, `tests` and `returns`.

        Each is fitted once more, without the latest quarter.
        """
        from leverwise.evaluation.comparing import compare

        return compare(self._fitted, other._fitted)

    def since(self, earlier: "Model") -> pd.DataFrame:
        """Why each lever's marginal return differs from an `earlier` model's, at this reference.

        From `before` to `after` by `restated_data`, `new_weeks`, `new_tests` and `new_settings`,
        which takes up to three fits.
        """
        from leverwise.evaluation.comparing import why_returns_moved

        return why_returns_moved(earlier._fitted, self._fitted)

    def fitted(self, by_city: bool = False) -> pd.DataFrame:
        """Each past week's `actual` outcome, that `fitted` a week ahead, and the `residual`."""
        from leverwise.planning.analysis import fitted_weeks

        return shown(fitted_weeks(self._fitted, by_city), self._schema)

    def curves(self, by: str | None = None, city: str | None = None) -> pd.DataFrame:
        """What each lever adds, from no spend to twice its reference, beside the others' as usual.

        Args:
            by: "city", for each one's own curves; by default their sum.
            city: Only this one's.

        Returns:
            Rows of `lever, spend, outcome, outcome_low, outcome_high, marginal_return`, summed over
            the planned weeks. The outcome counts later weeks too, and its interval is of 90%.
        """
        if by not in (None, "city"):
            raise InputError(f"Curves can be had by city, not by {by!r}.")
        teacher = self._fitted.student.teacher
        cities = [city] if city or not by else teacher.index["city"].unique()
        found = {c: lever_curves(teacher, self._fitted.limits.reference, city=c) for c in cities}
        curves = pd.concat(found, names=["city", None]).drop(columns=["is_seen", "error"])
        return curves.reset_index("city", drop=not (by or city)).reset_index(drop=True)

    def drivers(self, cities: Sequence[str] | None = None) -> pd.DataFrame:
        """Each past week's outcome as a sum over the levers, context, season and baseline.

        Args:
            cities: Those to sum over; by default all.
        """
        return shown(self._fitted.history.of_cities(cities).account.table(), self._schema)

    def bridge(self, before: str, after: str, cities: Sequence[str] | None = None) -> pd.DataFrame:
        """Why the outcome changed between two periods: each driver's `change`, with an interval.

        Args:
            before: A period, as "2025", "2025Q1", "2025-03" or "2025-01-06..2025-03-30".
            after: Another.
            cities: Those to sum over; by default all.
        """
        return self._fitted.history.of_cities(cities).bridge(before, after)

    def ledger(self) -> pd.DataFrame:
        """For each of the `plans` that has results: what was spent, and its gain by this model."""
        from leverwise.planning.ledger import ledger

        fitted = self._fitted
        entries = ledger(fitted.predictions, fitted.inputs.plans, fitted.config.budget)
        if entries is None:
            raise InputError(
                "No earlier plan has results yet. Pass their cells to `fit` as `plans`. If you "
                "did, `check` warns of any that do not match `markets`."
            )
        return entries.weeks.dropna(axis=1, how="all")

    def unit_effects(self, units: pd.DataFrame) -> pd.Series:
        """Each experiment unit's own extra outcome for one more unit of cost spent on it.

        Args:
            units: Rows in the form of `fit`'s `experiments`.
        """
        fitted = self._fitted
        spec = fitted.config.experiments
        if spec is None:
            raise InputError("The model was fitted without `experiments`. Pass them to `fit`.")
        findings = Findings(excluded=fitted.config.markets.exclude)
        rows = read_units(spec, spec.covariates, findings, fitted.inputs.panel, units)
        findings.raise_problems()
        effects = fitted.predictions.unit_effects(rows, fitted.inputs.evidence)
        return pd.Series(effects, units.dropna(how="all").index, name="effect")
