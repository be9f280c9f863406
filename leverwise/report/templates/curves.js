const PANELS = 6;

function showCell(panel, cell) {
  const [[low, high, floor, ceiling, least, most, now, unit], rises, spreads] = data.curves[cell.id];
  const step = (high - low) / rises.length;
  const lifts = spreads.map((_, i) => [low + i * step, unit * sum(rises.slice(0, i))]);
  const base = interpolated(lifts, cell.budget);
  // The change is from the plan, so at the plan there is no doubt of it.
  const points = [...lifts.map(([x, lift], i) => [x, lift - base, Z90 * unit * spreads[i]]), [cell.budget, 0, 0]].sort(([a], [b]) => a - b);
  const returns = rises.map((rise, i) => [low + (i + 0.5) * step, (unit * rise) / step]);
  const tests = (data.tests[cell.id] ?? []).map(([spend, y, error, raw, dates]) => ({
    kind: spend === null ? "experiment shared" : "experiment",
    x: spend ?? cell.reference,
    y,
    low: y - Z90 * error,
    high: y + Z90 * error,
    clipped: true, // one vague test must not flatten the curve
    title: `${dates}: ${amount(y)} ± ${amount(Z90 * error)}${raw === null ? "" : `, raw ${amount(raw)}`}`,
  }));
  const xRange = extent([low, high, ...tests.map((test) => test.x)]);
  const shared = { xRange, rules: [floor, ceiling], seen: least === null || most < xRange[0] || least > xRange[1] ? null : [least, most] };
  chart(panel, {
    ...shared,
    title: `Change in ${data.outcome}, from the plan`,
    height: 170,
    areas: [{ kind: "band", points: points.map(([x, y, reach]) => [x, y - reach, y + reach]) }],
    lines: [{ kind: "plan", points: points.map(([x, y]) => [x, y]) }],
    dots: [
      { kind: "reference", x: cell.reference, y: interpolated(lifts, cell.reference) - base, title: `Usual spend: ${money(cell.reference)}` },
      { kind: "plan", x: cell.budget, y: 0, title: `Plan: ${money(cell.budget)}` },
    ],
  });
  const within = Math.abs(now - 1) > 0.05 ? [{ kind: "now", points: returns.map(([x, y]) => [x, now * y]) }] : [];
  chart(panel, {
    ...shared,
    title: "Marginal ROI",
    xTitle: "Spend",
    height: 180,
    fromZero: true,
    lines: [{ kind: "plan", points: returns }, ...within],
    dots: [...tests, { kind: "plan", x: cell.budget, y: cell.iob, low: cell.iob_low, high: cell.iob_high, title: amount(cell.iob) }],
  });
  panel.append(element("p", { class: "note" }, why(cell)));
  if (tests.length) {
    const items = tests.map((test) => element("li", {}, test.title));
    panel.append(element("details", { class: "note" }, element("summary", {}, "The ROI that its tests measured (90%)"), element("ul", {}, ...items)));
  }
}

function showLever(panel, lever) {
  const { spend, gain, error } = data.lever_curves[lever];
  chart(panel, {
    title: `Change in ${data.outcome}, from the plan`,
    xTitle: "Spend in all",
    areas: [{ kind: "band", points: spend.map((x, i) => [x, gain[i] - Z90 * error[i], gain[i] + Z90 * error[i]]) }],
    lines: [{ kind: "plan", points: spend.map((x, i) => [x, gain[i]]) }],
    dots: [{ kind: "plan", x: data.budgets[lever], y: 0, title: `Plan: ${money(data.budgets[lever])}` }],
  });
  const ends = [0, -1].map((at) => `${money(spend.at(at))} by ${signed(gain.at(at), outcome)}`);
  panel.append(element("p", { class: "note" }, `The plan spends ${money(data.budgets[lever])}. Spending ${ends[0].replace(" by", " would change it by")}, and ${ends[1]}.`));
}

// The largest budgets first, after the `first` lever if there is one. No `city` is all of them.
function showCurves(city, week, first, count = PANELS) {
  byId("city").value = city;
  byId("week").value = week;
  byId("week").hidden = !city || data.names.week.length === 1;
  const everywhere = data.names.lever.map((lever) => ({ lever, budget: data.budgets[lever] }));
  const own = city ? cities.get(city).filter((cell) => cell.week === week) : everywhere;
  own.sort((a, b) => (b.lever === first) - (a.lever === first) || b.budget - a.budget);
  const panels = own.slice(0, count).map(({ lever }) => element("div", {}, element("h3", {}, label(lever))));
  byId("city-curves").replaceChildren(...panels);
  panels.forEach((panel, i) => (city ? showCell(panel, own[i]) : showLever(panel, own[i].lever)));
  for (const key of byId("curve-keys").querySelectorAll("[data-for]")) key.hidden = !byId("city-curves").querySelector(key.dataset.for);
  offerMore(byId("curves-more"), own.length - count, () => showCurves(city, week, first, 4 * count)[count]);
  return panels;
}

const drawn = largestFirst.filter((city) => data.curves[cities.get(city)[0].id]);
if (cities.size > 1) byId("city").append(new Option("All cities together", ""));
byId("city").append(...[...drawn].sort(collator.compare).map((city) => new Option(label(city), city)));
byId("city").hidden = cities.size === 1;
byId("week").append(...[...data.names.week].sort(collator.compare).map((week) => new Option(week)));
byId("city").onchange = byId("week").onchange = () => showCurves(byId("city").value, byId("week").value);
if (drawn.length < cities.size) {
  byId("week").after(element("p", { class: "note" }, `To keep this page small, only the largest ${whole(drawn.length)} of ${whole(cities.size)} have curves.`));
}
showCurves(cities.size > 1 && data.names.lever.length === 1 ? "" : drawn[0], cities.get(drawn[0])[0].week);
