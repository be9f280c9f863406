const PAGE = 15;
const PRINTED = 150;
const MAP_ROWS = 10;
const NOTES = { fixed: "fixed", ceiling: "at ceiling", floor: "at floor", pinned: "not identified", constraint: "constrained", evidence: "at the end of the evidence" };

// A negative budget is a charge, which brings money in.
const isCharge = ({ reference, budget }) => reference <= 0 && budget <= 0 && reference + budget < 0;
const cells = data.cells.budget.map((_, id) => {
  const cell = { id };
  for (const [name, values] of Object.entries(data.cells)) cell[name] = data.names[name]?.[values[id]] ?? values[id];
  cell.note = [isCharge(cell) && "a charge", NOTES[cell.hold], cell.nudge && "random test change", cell.flags].filter(Boolean).join(", ");
  return cell;
});
const cities = Map.groupBy(cells, (cell) => cell.city);
const sizes = new Map([...cities].map(([city, own]) => [city, sum(own.map((cell) => Math.abs(cell.budget)))]));
const largestFirst = [...cities.keys()].sort((a, b) => sizes.get(b) - sizes.get(a));
const collator = new Intl.Collator(undefined, { numeric: true });

// Why a budget moved, which is its ROI before the move, and then why it stops where it does.
function why(cell) {
  const rose = cell.change > 0;
  const verb = isCharge(cell) ? `The charge is ${rose ? "lowered" : "raised"}` : rose ? "Raised" : "Cut";
  const move = cell.change ? `${verb} by ${money(Math.abs(cell.change))}` : "Unchanged";
  const nudge = cell.nudge ? ` ${signed(cell.nudge, money)} of it is a random change, to test its return.` : "";
  const now = `its marginal ROI is ${amount(cell.iob)}`;
  if (cell.hold === "held") return `${move}, since the plan is held. By the model that did not pass, ${now}.${nudge}`;
  if (cell.hold === "by hand") return `${move} in this plan made by hand, where ${now}.`;
  const beats = cell.iob_before > data.price;
  const link = cell.change && beats === rose ? "because" : "although";
  const reason = `at usual spend its marginal ROI is ${amount(cell.iob_before)}, ${beats ? "above" : "below"} the ${amount(data.price)} of the plan as a whole`;
  const stop = {
    fixed: "The limits fix it here",
    ceiling: "It stops at its ceiling",
    floor: "It stops at its floor",
    pinned: `Since ${data.summary.pinned_levers[cell.lever]}, it stays near usual spend`,
    level: "Moving it further would gain nothing, so it stops here",
    constraint: `The constraint ${cell.constraint} stops it here`,
    evidence: "It stops at the end of the evidence",
    nudge: "It stops here",
    caution: `That ROI is uncertain, so it ${cell.change ? "goes only part of the way" : "stays"}`,
  }[cell.hold];
  const interval = ` (90% interval ${amount(cell.iob_low)} to ${amount(cell.iob_high)})`;
  return `${move}, ${link} ${reason}. ${stop}, where ${now}${interval}.${nudge}`;
}

// In the workbench a name leads to its own page, and in the report to its curves.
function nameLink(kind, name) {
  if (data.query !== undefined && !(kind === "city" && name === "all")) {
    return element("a", { href: `${kind}?name=${encodeURIComponent(name)}${data.query}` }, label(name));
  }
  return kind === "city" ? curvesLink(label(name), cities.get(name)[0], false) : label(name);
}

function curvesLink(text, cell, isOfLever = true) {
  if (!data.curves[cell.id]) return text;
  return element("a", { href: "#response", click: () => showCurves(cell.city, cell.week, isOfLever && cell.lever) }, text);
}

function whyButton(cell) {
  let reason;
  const click = ({ target }) => {
    const opening = !reason?.isConnected;
    const text = element("p", {}, `${why(cell)} `, data.curves[cell.id] ? curvesLink("See its curve", cell) : "");
    reason ??= element("tr", { class: "why" }, element("td", { colspan: columns.length + 1 }, text));
    if (opening) target.closest("tr").after(reason);
    else reason.remove();
    target.setAttribute("aria-expanded", opening);
  };
  return element("td", { class: "ask" }, element("button", { click, class: "link", "aria-expanded": false }, "Why?"));
}

// A phone has no room for the `wide` columns.
const columns = [
  { key: "city", title: "City", name: true },
  { key: "week", title: data.summary.period === "month" ? "Month" : "Week" },
  { key: "lever", title: "Lever", name: true },
  { key: "reference", title: "Usual", format: money, wide: true },
  { key: "budget", title: "Budget", format: money },
  { key: "change", title: "Change", format: (change) => signed(change, money), style: ({ change }) => tone(change) },
  { key: "candidate", title: "Refused plan", format: money, wide: true },
  { key: "iob", title: "Marginal ROI", format: amount },
  { key: "iob_low", title: "90% interval", format: (low, cell) => `${amount(low)} to ${amount(cell.iob_high)}`, wide: true },
  { key: "note", title: "Note", style: () => "note" },
].filter(({ key }) => cells.some((cell) => (cell[key] ?? "") !== "") && (!["city", "week"].includes(key) || data.names[key].length > 1));

// Each term must start a word, so that "Albury" does not find Falbury. If none does, any part will do.
function matching(query) {
  const spaced = (text) => ` ${text.toLowerCase().replace(/[\s_]+/g, " ").trim()}`;
  const terms = spaced(query).split(" ").slice(1);
  const texts = cells.map((cell) => (cell.text ??= spaced([cell.city, label(cell.city), cell.week, cell.lever, label(cell.lever), cell.note].join(" "))));
  const found = (before) => cells.filter((_, i) => terms.every((term) => texts[i].includes(before + term)));
  const starts = found(" ");
  return starts.length ? starts : found("");
}

function showTotal(rows) {
  const city = rows[0]?.city;
  const isOneCity = cities.size > 1 && rows.length === cities.get(city)?.length && rows.every((cell) => cell.city === city);
  const [before, now] = isOneCity ? data.totals[city] : ["reference", "budget"].map((key) => sum(rows.map((cell) => cell[key])));
  const subject = isOneCity ? `${label(city)} has` : `These ${whole(rows.length)} budgets come to about`;
  const isPart = rows.length > 1 && rows.length < cells.length;
  byId("found").textContent = isPart ? `${subject} ${money(now)} in all: ${signed(now - before, money)} from usual spend.` : "";
}

function showPlan(sort = { key: "budget", sign: -1 }, count = PAGE, printed = false) {
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  const rows = matching(byId("search").value).sort((a, b) => sort.sign * compare(a[sort.key], b[sort.key]));
  const classes = ({ format, wide, key }) => `${format ? "number" : ""} ${wide ? "wide" : ""} ${key}`;
  const heading = (column) => {
    const { key, title, format } = column;
    const click = () => {
      showPlan({ key, sign: key === sort.key ? -sort.sign : format ? -1 : 1 }, count);
      byId(`sort-${key}`).focus();
    };
    const order = key !== sort.key ? "none" : sort.sign > 0 ? "ascending" : "descending";
    // A heading with a button in it is not repeated on each page.
    const content = printed ? title : element("button", { click, id: `sort-${key}` }, title);
    return element("th", { class: classes(column), "aria-sort": order }, content);
  };
  const shown = (cell, { key, name, format }) => (name ? nameLink(key, cell[key]) : (format?.(cell[key], cell) ?? cell[key]));
  const entry = (cell, column) => element("td", { class: `${classes(column)} ${column.style?.(cell) ?? ""}` }, shown(cell, column));
  const body = rows.slice(0, count).map((cell) => element("tr", {}, ...columns.map((column) => entry(cell, column)), whyButton(cell)));
  if (!rows.length) body.push(element("tr", {}, element("td", { colspan: columns.length }, "Nothing matches.")));
  const head = element("tr", {}, ...columns.map(heading), element("td", { class: "ask" }));
  byId("plan-table").replaceChildren(element("thead", {}, head), element("tbody", {}, ...body));
  showTotal(rows);
  byId("search").oninput = () => showPlan(sort);
  // Paper has no button to press.
  onbeforeprint = () => {
    showPlan(sort, Math.max(count, PRINTED), true);
    onafterprint = () => showPlan(sort, count);
  };
  offerMore(byId("plan-more"), rows.length - count, () => showPlan(sort, 4 * count)[count]);
  return body;
}

function showMap(count) {
  const levers = [...data.names.lever].sort((a, b) => data.budgets[b] - data.budgets[a]);
  const across = Math.max(1, Math.floor(byId("map").clientWidth / (135 + 62 * levers.length)));
  count ??= MAP_ROWS * across;
  const rows = largestFirst.slice(0, count).map((city) => {
    const own = Map.groupBy(cities.get(city), (cell) => cell.lever);
    const total = (lever, key) => sum((own.get(lever) ?? []).map((cell) => cell[key]));
    const values = levers.map((lever) => (total(lever, "reference") ? total(lever, "change") / total(lever, "reference") : null));
    return { label: nameLink("city", city), values, charges: levers.map((lever) => total(lever, "reference") < 0) };
  });
  const strongest = Math.min(1, Math.max(0.1, ...rows.map((row) => Math.max(...row.values.map(Math.abs)))));
  const length = Math.max(Math.ceil(rows.length / across), MAP_ROWS);
  const blocks = Array.from({ length: Math.ceil(rows.length / length) }, (_, i) => rows.slice(i * length, (i + 1) * length));
  byId("map").replaceChildren(...blocks.map((block) => heatMap(levers.map(label), block, strongest)));
  offerMore(byId("map-more"), cities.size - count, () => showMap(4 * count)[count]);
  return byId("map").querySelectorAll("th[scope=row]");
}

showPlan();
if (byId("map")) showMap();
