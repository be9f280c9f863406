function showBacktest(backtest) {
  const noun = backtest.period === "month" ? "month" : "week";
  const short = (label) => ({ month: label.slice(0, 7), numbered: label })[backtest.period] ?? label.slice(5);
  const periods = (rows) => rows.map(({ week }) => short(week));
  const line = (rows, kind, value) => ({ kind, points: rows.map((row, i) => [i, value(row)]) });

  const weeks = backtest.by_week;
  chart(byId("weekly-outcome"), {
    title: "Outcome",
    lines: [line(weeks, "plan", (week) => week.predicted)],
    dots: weeks.map(({ actual, predicted }, x) => ({ kind: "reference", x, y: actual, r: 3.5, title: `${amount(actual)}, forecast as ${amount(predicted)}` })),
    periods: periods(weeks),
  });
  const kinds = { recent_mean: "reference", lightgbm: "experiment", model: "plan" };
  chart(byId("weekly-error"), {
    title: "Error",
    lines: Object.entries(kinds).map(([name, kind]) => line(weeks, kind, (week) => week[name].wmape)),
    fromZero: true,
    periods: periods(weeks),
    yLabel: percent,
  });

  const tested = backtest.business?.calibration_by_week;
  if (tested) {
    chart(byId("weekly-return"), {
      title: `ROI in the tested budgets, by ${noun}`,
      lines: [line(tested, "plan", (week) => week.predicted)],
      dots: tested.map(({ measured, std_error, experiments }, i) => ({
        kind: "experiment",
        x: i,
        y: measured,
        low: measured - Z90 * std_error,
        high: measured + Z90 * std_error,
        title: `${amount(measured)} from ${experiments} experiments`,
      })),
      fromZero: true,
      periods: periods(tested),
    });
  }

  const { cities, weeks: columns, change } = backtest.budget_differences;
  const rows = cities.map((label, i) => ({ label, values: change[i] }));
  const strongest = Math.max(...change.flat().map(Math.abs));
  byId("differences").append(heatMap(columns.map(short), rows, strongest));
}

function showLedger({ weeks }) {
  chart(byId("running"), {
    title: "Earned against keeping the first split",
    areas: [{ kind: "band", points: weeks.map((week, i) => [i, week.running_gain_low, week.running_gain_high]) }],
    lines: [{ kind: "plan", points: weeks.map((week, i) => [i, week.running_gain]) }],
    fromZero: true,
    periods: weeks.map(({ week }) => week),
  });
}

if (byId("running")) showLedger(data.ledger);
if (data.backtest) showBacktest(data.backtest);
