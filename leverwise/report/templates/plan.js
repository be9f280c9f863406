const PAGE = 15;
const MAP_ROWS = 14;

function rowsOf(columns) {
  const names = Object.keys(columns);
  return columns[names[0]].map((_, i) => Object.fromEntries(names.map((name) => [name, columns[name][i]])));
}

function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) groups.get(key(item))?.push(item) ?? groups.set(key(item), [item]);
  return groups;
}

const cellKey = (row) => JSON.stringify([row.city, row.lever]);
const flags = groupBy(data.summary.flags, cellKey);
const experiments = groupBy(rowsOf(data.experiments), cellKey);
const cells = rowsOf(data.cells).map((cell, i) => ({
  ...cell,
  change: cell.budget - cell.reference,
  range: data.ranges[i],
  lifts: data.lifts[i],
  note: [
    ...(cell.floor === cell.ceiling ? ["fixed"] : ["floor", "ceiling"].filter((side) => cell[side] === cell.budget).map((side) => `at ${side}`)),
    ...(flags.get(cellKey(cell)) ?? []).map(({ flag }) => flag.replace("_", " ")),
  ].join(", "),
}));
const severalWeeks = new Set(data.cells.week).size > 1;
const marketOf = (cell) => (severalWeeks ? `${cell.city}, ${cell.week}` : cell.city);
const sizeOf = (own) => own.reduce((sum, cell) => sum + Math.abs(cell.budget), 0);
const markets = new Map([...groupBy(cells, marketOf)].sort(([, a], [, b]) => sizeOf(b) - sizeOf(a)));
const collator = new Intl.Collator(undefined, { numeric: true });

function cityButton(market) {
  const click = () => {
    showCurves(market);
    byId("curves").scrollIntoView();
  };
  return element("button", { click }, market);
}

function offerMore(button, left, more) {
  button.hidden = left <= 0;
  button.textContent = `Show more (${whole(left)} left)`;
  button.onclick = more;
}

const columns = [
  { key: "city", label: "City", show: (cell) => cityButton(marketOf(cell)) },
  { key: "lever", label: "Lever" },
  { key: "reference", label: "Reference", format: amount },
  { key: "budget", label: "Budget", format: amount },
  { key: "change", label: "Change", format: signed, tone: ({ change }) => (change > 0 ? "up" : change < 0 ? "down" : "") },
  { key: "candidate", label: "Candidate", format: amount },
  { key: "iob", label: "Return", format: amount },
  { key: "iob_low", label: "90% interval", format: (low, cell) => `${amount(low)} to ${amount(cell.iob_high)}` },
  { key: "note", label: "Note", tone: () => "note" },
].filter(({ key }) => key in cells[0] && (key !== "city" || markets.size > 1));

function showPlan(sort = { key: "budget", sign: -1 }, count = PAGE) {
  const query = byId("search").value.trim().toLowerCase();
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  const rows = cells
    .filter((cell) => `${cell.city} ${cell.lever} ${cell.note}`.toLowerCase().includes(query))
    .sort((a, b) => sort.sign * compare(a[sort.key], b[sort.key]));
  const heading = ({ key, label, format }) => {
    const click = () => {
      showPlan({ key, sign: key === sort.key ? -sort.sign : format ? -1 : 1 }, count);
      byId(`sort-${key}`).focus();
    };
    const order = key !== sort.key ? "none" : sort.sign > 0 ? "ascending" : "descending";
    return element("th", { class: format ? "number" : "", "aria-sort": order }, element("button", { click, id: `sort-${key}` }, label));
  };
  const entry = (cell, { key, format, show, tone }) =>
    element("td", { class: `${format ? "number" : ""} ${tone?.(cell) ?? ""}` }, show?.(cell) ?? format?.(cell[key], cell) ?? cell[key]);
  const body = rows.slice(0, count).map((cell) => element("tr", {}, ...columns.map((column) => entry(cell, column))));
  if (!rows.length) body.push(element("tr", {}, element("td", { colspan: columns.length }, "Nothing matches.")));
  byId("plan-table").replaceChildren(element("thead", {}, element("tr", {}, ...columns.map(heading))), element("tbody", {}, ...body));
  byId("search").oninput = () => showPlan(sort);
  offerMore(byId("plan-more"), rows.length - count, () => showPlan(sort, 4 * count));
}

function showMap(count) {
  const relative = (cell) => (cell.reference ? cell.change / Math.abs(cell.reference) : null);
  const levers = [...new Set(data.cells.lever)];
  const across = Math.max(1, Math.floor(byId("map").clientWidth / (135 + 62 * levers.length)));
  count ??= MAP_ROWS * across;
  const rows = [...markets].slice(0, count).map(([market, own]) => ({
    label: markets.size > 1 ? cityButton(market) : "Change",
    values: levers.map((lever) => own.filter((cell) => cell.lever === lever).map(relative)[0] ?? null),
  }));
  const strongest = Math.min(1, cells.reduce((most, cell) => Math.max(most, Math.abs(relative(cell))), 0.1));
  const length = Math.ceil(rows.length / across);
  const blocks = Array.from({ length: Math.ceil(rows.length / length) }, (_, i) => rows.slice(i * length, (i + 1) * length));
  byId("map").replaceChildren(...blocks.map((block) => heatMap(levers, block, strongest)));
  offerMore(byId("map-more"), markets.size - count, () => showMap(4 * count));
}

function showCell(panel, cell) {
  const step = (cell.range[1] - cell.range[0]) / (cell.lifts.length - 1);
  const spendAt = (i) => cell.range[0] + i * step;
  const liftAt = (spend) => {
    const i = Math.max(0, Math.min(Math.floor((spend - cell.range[0]) / step), cell.lifts.length - 2));
    return cell.lifts[i] + ((spend - spendAt(i)) / step) * (cell.lifts[i + 1] - cell.lifts[i]);
  };
  const base = liftAt(cell.reference);
  const tests = (experiments.get(cellKey(cell)) ?? []).map((test) => ({
    kind: "experiment",
    x: test.spend,
    y: test.iob,
    low: test.iob - Z90 * test.std_error,
    high: test.iob + Z90 * test.std_error,
    title: `${test.week}: ${amount(test.iob)}${test.raw_iob === null ? "" : `, raw ${amount(test.raw_iob)}`}`,
  }));
  const shared = { band: [cell.floor, cell.ceiling], xRange: extent([...cell.range, ...tests.map((test) => test.x)]) };
  chart(panel, {
    ...shared,
    title: `Change in ${data.summary.outcome_name}`,
    height: 170,
    lines: [{ kind: "plan", points: cell.lifts.map((lift, i) => [spendAt(i), lift - base]) }],
    dots: [
      { kind: "reference", x: cell.reference, y: 0, title: `Reference: ${amount(cell.reference)}` },
      { kind: "plan", x: cell.budget, y: liftAt(cell.budget) - base, title: `Plan: ${amount(cell.budget)}` },
    ],
  });
  chart(panel, {
    ...shared,
    title: "Return on one more unit",
    xTitle: "Spend",
    height: 180,
    fromZero: true,
    lines: [{ kind: "plan", points: cell.lifts.slice(1).map((lift, i) => [spendAt(i + 0.5), (lift - cell.lifts[i]) / step]) }],
    dots: [...tests, { kind: "plan", x: cell.budget, y: cell.iob, low: cell.iob_low, high: cell.iob_high, title: amount(cell.iob) }],
  });
}

function showCurves(market) {
  byId("city").value = market;
  const panels = markets.get(market).map((cell) => element("div", {}, element("h3", {}, cell.lever)));
  byId("city-curves").replaceChildren(...panels);
  markets.get(market).forEach((cell, i) => showCell(panels[i], cell));
}

function showFrontier({ frontier, total, outcome, outcome_name }) {
  chart(byId("frontier"), {
    title: outcome_name,
    xTitle: "Total",
    height: 260,
    lines: [{ kind: "plan", points: frontier.map((point) => [point.total, point.outcome]) }],
    dots: [{ kind: "plan", x: total, y: outcome, title: `This plan: ${amount(outcome)}` }],
  });
}

byId("city").append(...[...markets.keys()].sort(collator.compare).map((market) => new Option(market, market)));
byId("city").hidden = markets.size === 1;
byId("city").onchange = (event) => showCurves(event.target.value);
showPlan();
showMap();
showCurves(markets.keys().next().value);
showFrontier(data.summary);
