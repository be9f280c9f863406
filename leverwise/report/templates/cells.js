const PAGE = 15;
const PRINTED = 150;
const MAP_ROWS = 10;
const NOTES = { fixed: "fixed", ceiling: "at ceiling", floor: "at floor", pinned: "not identified", constraint: "constrained", evidence: "at the end of the evidence" };

const cells = data.cells.budget.map((_, id) => {
  const cell = { id };
  for (const [name, values] of Object.entries(data.cells)) cell[name] = data.names[name]?.[values[id]] ?? values[id];
  cell.note = [NOTES[cell.hold], cell.nudge ? "nudged" : "", cell.flags].filter(Boolean).join(", ");
  return cell;
});
const markets = new Map(data.names.market.map((market) => [market, []]));
for (const cell of cells) markets.get(cell.market).push(cell);
const sizes = new Map([...markets].map(([market, own]) => [market, sum(own.map((cell) => Math.abs(cell.budget)))]));
const largestFirst = [...markets.keys()].sort((a, b) => sizes.get(b) - sizes.get(a));
const collator = new Intl.Collator(undefined, { numeric: true });

// One sentence: the cell's return against the plan's marginal one, and what holds it back.
function why(cell) {
  const move = cell.change ? `${cell.change > 0 ? "Raised" : "Cut"} by ${amount(Math.abs(cell.change))}` : "Unchanged";
  const nudge = cell.nudge ? `; ${signed(cell.nudge)} of the budget is a random nudge, to measure its return` : "";
  const own = `one more unit here returns ${amount(cell.iob)}`;
  if (cell.hold === "held") return `${move}, since the plan is held: by the model that did not pass, ${own}${nudge}.`;
  if (cell.hold === "by hand") return `${move} in this plan made by hand: ${own}.`;
  const side = cell.hold === "level" ? "level with" : cell.iob > data.price ? "above" : "below";
  const hold = {
    fixed: ", but the limits fix it",
    ceiling: ", but its ceiling stops it",
    floor: ", but its floor stops it",
    pinned: `, but it stays near its reference, since ${data.summary.pinned_levers[cell.lever]}`,
    level: ", so moving it further gains nothing",
    constraint: `, but the constraint ${cell.constraint} holds it`,
    evidence: ", but the evidence reaches no further",
    nudge: "",
    caution: `, but caution stops it, since that return could be anywhere from ${amount(cell.iob_low)} to ${amount(cell.iob_high)}`,
  }[cell.hold];
  return `${move}: ${own}, ${side} the plan's marginal ${amount(data.price)}${hold}${nudge}.`;
}

function curvesButton(label, market, lever) {
  if (!data.curves[markets.get(market)[0].id]) return label;
  const click = () => {
    showCurves(market, lever);
    byId("response").scrollIntoView();
  };
  return element("button", { click, class: "link" }, label);
}

function whyButton(cell) {
  let reason;
  const click = ({ target }) => {
    const opening = !reason?.isConnected;
    const text = element("p", {}, `${why(cell)} `, data.curves[cell.id] ? curvesButton("See its curve", cell.market, cell.lever) : "");
    reason ??= element("tr", { class: "why" }, element("td", { colspan: columns.length + 1 }, text));
    if (opening) target.closest("tr").after(reason);
    else reason.remove();
    target.setAttribute("aria-expanded", opening);
  };
  return element("td", { class: "ask" }, element("button", { click, class: "link", "aria-expanded": false }, "Why?"));
}

// A phone has no room for the `wide` columns.
const columns = [
  { key: "market", label: "City" },
  { key: "lever", label: "Lever" },
  { key: "reference", label: "Reference", format: amount, wide: true },
  { key: "budget", label: "Budget", format: amount },
  { key: "change", label: "Change", format: signed, style: ({ change }) => tone(change) },
  { key: "candidate", label: "Candidate", format: amount, wide: true },
  { key: "iob", label: "Return", format: amount },
  { key: "iob_low", label: "90% interval", format: (low, cell) => `${amount(low)} to ${amount(cell.iob_high)}`, wide: true },
  { key: "note", label: "Note", style: () => "note", wide: true },
].filter(({ key }) => cells.some((cell) => (cell[key] ?? "") !== "") && (key !== "market" || markets.size > 1));

function showPlan(sort = { key: "budget", sign: -1 }, count = PAGE, printed = false) {
  const terms = byId("search").value.toLowerCase().split(/\s+/);
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  const rows = cells
    .filter((cell) => terms.every((term) => `${cell.market} ${cell.lever} ${cell.note}`.toLowerCase().includes(term)))
    .sort((a, b) => sort.sign * compare(a[sort.key], b[sort.key]));
  const classes = ({ format, wide }) => `${format ? "number" : ""} ${wide ? "wide" : ""}`;
  const heading = (column) => {
    const { key, label, format } = column;
    const click = () => {
      showPlan({ key, sign: key === sort.key ? -sort.sign : format ? -1 : 1 }, count);
      byId(`sort-${key}`).focus();
    };
    const order = key !== sort.key ? "none" : sort.sign > 0 ? "ascending" : "descending";
    // A heading with a button in it is not repeated on each page.
    const content = printed ? label : element("button", { click, id: `sort-${key}` }, label);
    return element("th", { class: classes(column), "aria-sort": order }, content);
  };
  const entry = (cell, column) =>
    element("td", { class: `${classes(column)} ${column.style?.(cell) ?? ""}` }, column.format?.(cell[column.key], cell) ?? cell[column.key]);
  const body = rows.slice(0, count).map((cell) => element("tr", {}, ...columns.map((column) => entry(cell, column)), whyButton(cell)));
  if (!rows.length) body.push(element("tr", {}, element("td", { colspan: columns.length }, "Nothing matches.")));
  const head = element("tr", {}, ...columns.map(heading), element("th", { class: "ask" }));
  byId("plan-table").replaceChildren(element("thead", {}, head), element("tbody", {}, ...body));
  byId("search").oninput = () => showPlan(sort);
  // Paper has no button to press.
  onbeforeprint = () => {
    showPlan(sort, Math.max(count, PRINTED), true);
    onafterprint = () => showPlan(sort, count);
  };
  offerMore(byId("plan-more"), rows.length - count, () => showPlan(sort, 4 * count));
}

function showMap(count) {
  const relative = (cell) => (cell?.reference ? cell.change / Math.abs(cell.reference) : null);
  const levers = [...data.names.lever].sort((a, b) => data.budgets[b] - data.budgets[a]);
  const across = Math.max(1, Math.floor(byId("map").clientWidth / (135 + 62 * levers.length)));
  count ??= MAP_ROWS * across;
  const rows = largestFirst.slice(0, count).map((market) => ({
    label: curvesButton(market, market),
    values: levers.map((lever) => relative(markets.get(market).find((cell) => cell.lever === lever))),
  }));
  const strongest = Math.min(1, cells.reduce((most, cell) => Math.max(most, Math.abs(relative(cell))), 0.1));
  const length = Math.max(Math.ceil(rows.length / across), MAP_ROWS);
  const blocks = Array.from({ length: Math.ceil(rows.length / length) }, (_, i) => rows.slice(i * length, (i + 1) * length));
  byId("map").replaceChildren(...blocks.map((block) => heatMap(levers, block, strongest)));
  offerMore(byId("map-more"), markets.size - count, () => showMap(4 * count));
}

showPlan();
if (byId("map")) showMap();
