"""Results that a table of history makes hard to believe."""

from typing import Any

import pandas as pd

from leverwise.errors import listing

COPIES = 3  # rows with one result, from which it is no coincidence
SLACK = 1.1
FINEST = 1e-5  # of the outcome: no market-level test measures it so closely


def of_window(test: Any, rows: pd.DataFrame) -> str | None:
    """Why a test does not fit the `rows` of its contrast, if it does not."""
    change, markets = (
        (rows["treated"] - rows["control"]).sum(),
        rows.drop_duplicates(["week", "city"]),
    )
    # A lever whose spend has either sign can rise by any amount, and still spend nothing.
    is_rise = pd.notna(test.start) and test.spend > 0 and not rows["signed"].any()
    if is_rise and change > SLACK * rows["spent"].abs().sum():
        return (
            f"its change in spend, {change:,.6g}, is more than all that was spent there, "
            f"{rows['spent'].sum():,.6g}"
        )
    lift, outcome = abs(test.iob * test.spend), markets["outcome"].abs().sum()
    if lift < 100 and abs(test.std_error * test.spend) < FINEST * outcome:
        return f"a lift of {lift:.4g} on an outcome of {outcome:,.6g} looks like a share of it"
    moved = abs(change) if pd.notna(test.spend) else rows["spent"].abs().sum()
    return of_return(test.iob, test.std_error, moved, outcome)


def of_return(iob: float, error: float, spend: float, outcome: float) -> str | None:
    """Curves flatten, so a lever's whole effect is at least its return times its spend."""
    if (
        abs(iob * spend) > outcome
        and max(abs(iob) - 2 * error, 0.1 * abs(iob)) * abs(spend) > outcome
    ):
        return (
            f"a return of {iob:,.4g} on a spend of {abs(spend):,.6g} is more than the whole "
            f"outcome there, {outcome:,.6g}"
        )
    if iob + 2 * error < 0:
        return f"it says that more spend lowers the outcome, by {-iob:,.4g} for each unit"
    return None


def warnings(tests: pd.DataFrame) -> list[str]:
    """For finished tests with `lever, iob, std_error`, a `name`, and a `doubt` or None."""
    found = []
    if len(odd := tests.dropna(subset="doubt")):
        others = f" So are those of {listing(odd['name'][1:], 3)}." * (len(odd) > 1)
        found.append(
            f"The result of {odd['name'].iloc[0]} is implausible: {odd['doubt'].iloc[0]}.{others} "
            "`iob` is for one unit of spend. A total goes in `lift`, with its `spend`, and both "
            "are negative for a switch-off."
        )
    copies = tests.groupby(["lever", "iob", "std_error"]).size()
    windows = (
        tests[tests["kind"] == "window"].groupby(["lever", "iob", "std_error", "began"]).size()
    )
    at_once = copies.index.isin(windows.index[windows > 1].droplevel("began"))
    for (lever, iob, _), count in copies[(copies >= COPIES) | at_once].nlargest(3).items():
        found.append(
            f"{count:,} tests of {lever!r} have the same result, {iob:,.4g}, and each counts as "
            "independent. If they are one test, give it one row, with `start`, `end` and its "
            "cities joined by ';'."
        )
    return found
