const PANELS = 6;

function showCell(panel, cell) {
  const [[low, high, floor, ceiling, least, most, now, unit], rises, spreads] = data.curves[cell.id];
  const step = (high - low) / rises.length;
  const lifts = spreads.map((_, i) => [low + i * step, unit * sum(rises.slice(0, i))]);
  const base = interpolated(lifts, cell.budget);
  // The change is from the plan, so at the plan there is no doubt of it.
  const points = [...lifts.map(([x, lift], i) => [x, lift - base, Z90 * unit * spreads[i]]), [cell.budget, 0, 0]].sort(([a], [b]) => a - b);
  const returns = rises.map((rise, i) => [low + (i + 0.5) * step, (unit * rise) / step]);
  const tests = (data.tests[cell.id] ?? []).map(([spend, y, error, raw, label]) => ({
    kind: spend === null ? "experiment shared" : "experiment",
    x: spend ?? cell.reference,
    y,
    low: y - Z90 * error,
    high: y + Z90 * error,
    clipped: true, // one vague test must not flatten the curve
    title: `${label}: ${amount(y)} ± ${amount(Z90 * error)}${raw === null ? "" : `, raw ${amount(raw)}`}`,
  }));
  const xRange = extent([low, high, ...tests.map((test) => test.x)]);
  const shared = { xRange, rules: [floor, ceiling], seen: least === null || most < xRange[0] || least > xRange[1] ? null : [least, most] };
  chart(panel, {
    ...shared,
    title: `Change in ${data.summary.outcome_name}, from the plan`,
    height: 170,
    areas: [{ kind: "band", points: points.map(([x, y, reach]) => [x, y - reach, y + reach]) }],
    lines: [{ kind: "plan", points: points.map(([x, y]) => [x, y]) }],
    dots: [
      { kind: "reference", x: cell.reference, y: interpolated(lifts, cell.reference) - base, title: `Reference: ${amount(cell.reference)}` },
      { kind: "plan", x: cell.budget, y: 0, title: `Plan: ${amount(cell.budget)}` },
    ],
  });
  const within = Math.abs(now - 1) > 0.05 ? [{ kind: "now", points: returns.map(([x, y]) => [x, now * y]) }] : [];
  chart(panel, {
    ...shared,
    title: "Return on one more unit",
    xTitle: "Spend",
    height: 180,
    fromZero: true,
    lines: [{ kind: "plan", points: returns }, ...within],
    dots: [...tests, { kind: "plan", x: cell.budget, y: cell.iob, low: cell.iob_low, high: cell.iob_high, title: amount(cell.iob) }],
  });
}

// The largest budgets first, after the `first` lever if there is one.
function showCurves(market, first, count = PANELS) {
  byId("city").value = market;
  const own = [...markets.get(market)].sort((a, b) => (b.lever === first) - (a.lever === first) || b.budget - a.budget);
  const panels = own.slice(0, count).map((cell) => element("div", {}, element("h4", {}, cell.lever)));
  byId("city-curves").replaceChildren(...panels);
  panels.forEach((panel, i) => {
    showCell(panel, own[i]);
    panel.append(element("p", { class: "note" }, why(own[i])));
  });
  for (const key of byId("curve-keys").querySelectorAll("[data-for]")) key.hidden = !byId("city-curves").querySelector(key.dataset.for);
  offerMore(byId("curves-more"), own.length - count, () => showCurves(market, first, 4 * count));
}

const drawn = largestFirst.filter((market) => data.curves[markets.get(market)[0].id]);
byId("city").append(...[...drawn].sort(collator.compare).map((market) => new Option(market, market)));
byId("city").hidden = markets.size === 1;
byId("city").onchange = (event) => showCurves(event.target.value);
if (drawn.length < markets.size) {
  byId("city").after(element("p", { class: "note" }, `To keep this file small, only the largest ${whole(drawn.length)} of ${whole(markets.size)} have curves.`));
}
showCurves(drawn[0]);
