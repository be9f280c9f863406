"""From an estimator on rows of features to the `Teacher` of some of their weeks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from leverwise.arrays import Ints
from leverwise.estimator.link import from_link, link_slope, to_link
from leverwise.estimator.model import Predictions
from leverwise.estimator.response import Response
from leverwise.estimator.teacher import Teacher
from leverwise.estimator.terms.frequency import best_frequencies
from leverwise.estimator.terms.steps import step_links
from leverwise.experiments.evidence import COLUMNS, Evidence, no_rows
from leverwise.tables.trials import KEYS

# A plan has all the draws while they cost little, then the usual number, and fewer if it is huge.
# Each pair is a number of draws, and the most draws times cells that it may come to.
DRAWS = ((400, 2e5), (100, 1e7))
FEWEST_DRAWS = 24
LEFT = 0.005  # of a stock: the weeks after that are not planned for


def coming_weeks(predictions: Predictions, evidence: Evidence | None, is_held: bool) -> Teacher:
    """The teacher of the rows that have no outcome yet, with its residuals on any `evidence`."""
    rows = predictions.reported
    planned = rows["outcome"].isna()
    names = ["", *predictions.grid.scaling.schema.series]
    whole, *others = _with_later_weeks(predictions, planned, evidence, is_held, names)
    if model := predictions.model.second:
        others.append(coming_weeks(model.on(rows.assign(outcome=rows["second"])), None, is_held))
    return replace(whole, others=others)


def with_later_weeks(
    predictions: Predictions, planned: pd.Series, evidence: Evidence | None, is_held: bool
) -> Teacher:
    """As `teacher_of`. Unless a plan `is_held`, it counts what it still gives afterwards."""
    return _with_later_weeks(predictions, planned, evidence, is_held, [""])[0]


def _with_later_weeks(
    predictions: Predictions,
    planned: pd.Series,
    evidence: Evidence | None,
    is_held: bool,
    names: list[str],
) -> list[Teacher]:
    """One for each named series. The time axis goes on for as long as a stock can last."""

    def each(rows: Predictions, marked: pd.Series) -> list[Teacher]:
        whole = teacher_of(rows, marked, evidence)
        return [teacher_of(rows.of(name), marked) if name else whole for name in names]

    if is_held:
        return each(predictions, planned)
    rows = predictions.reported
    left = predictions.response.adstock.abs().flip(1).cumsum(1).amax(0)
    later_weeks = max(int((left > LEFT).sum()) - 1, 1)
    schema = predictions.grid.scaling.schema
    usual = rows.groupby("city")[schema.number_columns].transform("mean")
    last = rows.assign(**usual)[rows["week"] == rows["week"].max()]
    lags = range(1, max(predictions.response.adstock.shape[1], 2))
    later = [last.assign(week=schema.calendar.shift(last["week"], lag)) for lag in lags]
    longer = predictions.model.on(pd.concat([rows, *later], ignore_index=True))
    teachers = each(longer, planned.reindex(longer.rows.index, fill_value=False))
    return [replace(teacher, later_weeks=later_weeks) for teacher in teachers]


def teacher_of(
    predictions: Predictions, planned: pd.Series, evidence: Evidence | None = None
) -> Teacher:
    """The teacher of the rows that are `planned` (a mask), with its residuals on any `evidence`."""
    grid = predictions.grid
    model = predictions.model
    markets = predictions.rows[planned]
    cities, city = np.unique(grid.at[0][planned], return_inverse=True)
    week = grid.at[1][planned]
    first = int(week.min())
    weeks = np.arange(first - 1, len(grid.weeks)).clip(0)
    response, perturbed = _responses(predictions, cities, weeks)

    column, link, size, mix = grid.heads.series(predictions.name)
    untracked = markets.groupby("city")["untracked"].all().to_numpy()
    sizes = size.numpy()[cities, 0] * ~untracked
    relative = grid.heads.results(predictions.expected)[column] / size
    forecast = to_link(link, relative.numpy())[cities[:, None], weeks]
    errors = grid.heads.values - predictions.expected
    kernels = predictions.structure.kernels
    common, own, factor = predictions.forecaster.covariances(grid, kernels, errors, mix, first)
    slopes = np.zeros((len(cities), len(common)))  # of the outcome by the link, in each market
    level = from_link(link, forecast[city, week - first + 1])
    slopes[city, week - first] = sizes[city] * link_slope(link, level)
    slopes *= grid.has_past[cities, -1:].numpy()  # a new city has no forecast
    summed = slopes.sum(axis=0)
    total_variance = summed @ common @ summed + factor[cities] @ (slopes @ own * slopes).sum(1)
    weekly = summed**2 * common.diagonal() + factor[cities] @ slopes**2 * own.diagonal()
    variance = common.diagonal() + factor[cities, None] * own.diagonal()

    seen = grid.spend.masked_fill(~(grid.observed & (grid.age >= 0)), torch.nan).numpy()[:, cities]
    most = np.fmax.reduce(seen, axis=-1)
    return Teacher(
        index=markets[["week", "city"]].reset_index(drop=True),
        city=city,
        week=week - first + 1,
        levers=grid.scaling.schema.levers,
        link=link,
        response=response,
        perturbed=perturbed,
        sizes=sizes,
        base_spend=grid.spend.numpy()[:, cities[:, None], weeks],
        base_forecast=forecast,
        variance=np.pad(variance, ((0, 0), (1, 0))),
        total_variance=float(total_variance),
        weekly_variance=np.append(0, weekly),
        least=np.nan_to_num(np.fmin.reduce(seen, axis=-1)),
        # A cell that never spent borrows its lever's curve, and with it the typical spend.
        most=np.where(most > 0, most, response.unit[..., 0]),
        residuals=_residuals(predictions, (evidence or Evidence.of(no_rows(COLUMNS))).marginal()),
        confounding=model.confounding,
        unidentified=model.unidentified,
        calibration=model.calibration,
        beliefs=model.beliefs,
        credited=model.credited,
        status=model.status,
        frequencies=best_frequencies(grid.scaling, model.parameters, model.draws),
        links=step_links(grid.scaling, model.parameters, model.draws),
        suspected=model.suspected,
    )


def _responses(predictions: Predictions, cities: Ints, weeks: Ints) -> list[Response]:
    """The outcome's response in these `cities` and `weeks`: at the mode, and toward the draws."""
    grid = predictions.grid
    window = torch.tensor(cities), torch.tensor(weeks).expand(len(cities), -1)
    mode = predictions.response.window(*window, grid.spend, predictions.response.stock(grid.spend))

    # The draws need only the window's own rows, which are far fewer.
    inside = np.isin(grid.at[0], cities) & (grid.at[1] >= weeks[1])
    alone = Predictions(predictions.model, predictions.rows[inside], predictions.reported[inside])
    alone = alone.of(predictions.name)
    counts = (min(count, int(most / mode.height.numel())) for count, most in DRAWS)
    moved = alone.perturbed(slice(max(*counts, FEWEST_DRAWS)))
    steps = {name: array - getattr(alone.response, name) for name, array in moved.arrays().items()}
    for name in ("unit", "height"):
        steps[name] = steps[name][..., (weeks - weeks[1]).clip(0, len(alone.grid.weeks) - 1)]
    perturbed = replace(mode, **{name: getattr(mode, name) + step for name, step in steps.items()})
    return [mode.numpy(), perturbed.numpy()]


def _residuals(predictions: Predictions, evidence: Evidence) -> pd.DataFrame:
    readouts = evidence.readouts
    tests = predictions.tests(evidence)
    predicted = predictions.iob(evidence)
    seen = readouts[KEYS].merge(predictions.model.seen.drop_duplicates(KEYS), on=KEYS, how="left")
    return readouts[["city", "lever"]].assign(
        residual=readouts["iob"] - predicted,
        variance=(tests.variance(torch.tensor(predicted)) / tests.recency).numpy(),
        leverage=seen["leverage"].astype(float).fillna(0.0).clip(0, 0.99),
    )
