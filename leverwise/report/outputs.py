"""Which files each kind of result becomes. The file that people act on comes last."""

import pandas as pd

from leverwise import records
from leverwise.evaluation.backtest import Backtest
from leverwise.planning.allocation import Allocation
from leverwise.planning.result import Plan
from leverwise.report import pages, sheets, workbook
from leverwise.runtime import storage
from leverwise.tables.presentation import shown


def allocation_files(plan: Plan | Allocation) -> dict[str, bytes]:
    """What `allocate` writes, by file name."""
    summary = {"format": records.FORMAT, **plan.summary}
    return {"summary.json": storage.json_bytes(summary), "plan.csv": sheets.plan_csv(plan)}


def plan_files(
    plan: Plan, readouts: pd.DataFrame, candidate: Plan | None = None
) -> dict[str, bytes]:
    """What a plan becomes, by file name. A `candidate` is the plan of a model that failed."""
    campaigns = {} if plan.campaigns is None else {"campaigns.csv": sheets.csv(plan.campaigns)}
    return campaigns | {
        "report.html": pages.plan_page(plan, readouts, candidate),
        "forecast.csv": sheets.csv(plan.forecast),
        "plan.xlsx": workbook.plan_workbook(plan),
        **allocation_files(plan),
    }


def side_files(plan: Plan, readouts: pd.DataFrame, rejected: Plan | None) -> dict[str, bytes]:
    """What only some plans have, by file name."""
    files = {}
    if plan.past:
        files["contributions.csv"] = sheets.csv(shown(plan.past.contributions, plan.past.schema))
        files["drivers.csv"] = sheets.csv(shown(plan.past.account.table(), plan.past.schema))
    if rejected:
        files["candidate_plan.csv"] = sheets.plan_csv(rejected)
    if len(readouts):
        returns = pages.reported(readouts).drop(columns="unit_scale")
        files["experiment_returns.csv"] = sheets.csv(returns)
    return files


def backtest_files(backtest: Backtest) -> dict[str, bytes]:
    """What `backtest` writes, by file name."""
    return {
        "backtest.html": pages.backtest_page(backtest.summary),
        "backtest.json": storage.json_bytes({"format": records.FORMAT, **backtest.summary}),
        "backtest_plans.csv": sheets.csv(backtest.plans),
        "backtest.csv": sheets.csv(backtest.forecasts),
    }
