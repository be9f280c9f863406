// The one grid of budgets. A row is a selection of a lever, a city and a campaign, and a column a span
// of weeks. Each cell opens its figures and reasons, and in the workbench its limit.
const ROWS = 20; // under each row, at first
const EXACT_COLUMNS = 6; // with more, figures are rounded
const NAMES = ["city", "lever", "campaign"];
const SELECTION = [...NAMES, "start", "end"];
const ORDERS = { lever: ["lever", "campaign", "city"], city: ["city", "lever", "campaign"] };
const BOUNDS = { exactly: "fixed", "at most": "capped", "at least": "floored" };
const view = { open: new Map(), search: "" }; // it outlasts a new answer
let grid;
let onInspect = () => {};

const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().replace(/[^\p{L}\p{N}]+/gu, " ").trim();
const keyOf = (selection) => JSON.stringify(SELECTION.map((key) => selection[key] ?? null));
const nameOf = (selection) => NAMES.filter((key) => key in selection).map((key) => label(selection[key])).join(" / ");

function unpacked({ names, columns } = { columns: { budget: [] } }) {
  const entries = Object.entries(columns);
  return columns.budget.map((_, i) => Object.fromEntries(entries.map(([key, values]) => [key, names[key]?.[values[i]] ?? values[i]])));
}

function showGrid() {
  const packed = { ...JSON.parse(byId("grid-data").textContent), ...JSON.parse(byId("grid-terms").textContent) };
  grid = { ...packed, rows: unpacked(packed.rows), campaigns: unpacked(packed.campaigns) };
  grid.rules = new Map(packed.rules.map((rule) => [keyOf(rule), rule]));
  grid.hasCities = packed.rows.names.city.length > 1;
  for (const control of byId("grid-controls").querySelectorAll("select, input")) {
    const options = [...(control.options ?? [])].map((option) => option.value);
    if (view[control.name] !== undefined && (!control.options || options.includes(view[control.name]))) control.value = view[control.name];
    view[control.name] = control.value;
    control[control.options ? "onchange" : "oninput"] = () => {
      view[control.name] = control.value;
      drawGrid();
    };
  }
  byId("grid").onkeydown = moveByArrow;
  // Paper has nothing to press, so there the first rows are open.
  onbeforeprint = () => drawGrid(true);
  onafterprint = () => drawGrid();
  drawGrid();
}

function budgetsOf(selection) {
  const keys = NAMES.filter((key) => key in selection);
  return ("campaign" in selection ? grid.campaigns : grid.rows).filter((row) => keys.every((key) => row[key] === selection[key]));
}

// The rows that one opens into, from the largest down.
function childrenOf({ selection, budgets }) {
  for (const key of ORDERS[view.rows ?? "lever"]) {
    if (key in selection || (key === "city" && !grid.hasCities)) continue;
    const isOwn = (row) => NAMES.every((name) => !(name in selection) || row[name] === selection[name]);
    const groups = Map.groupBy(key === "campaign" ? grid.campaigns.filter(isOwn) : budgets, (row) => row[key]);
    if (groups.size < (key === "city" && "lever" in selection ? 2 : 1)) continue;
    return largestFirst([...groups].map(([name, own]) => ({ selection: { ...selection, [key]: name }, name: label(name), budgets: own })));
  }
  return [];
}

// By usual spend first, so that an edit does not change the order.
function largestFirst(nodes) {
  const size = (node, key) => Math.abs(sum(node.budgets.map((row) => row[key])));
  const sized = nodes.map((node) => [size(node, "reference"), size(node, "budget"), node]);
  return sized.sort((a, b) => b[0] - a[0] || b[1] - a[1]).map(([, , node]) => node);
}

// Words that make up a whole name find that name alone, so "York" is not "New York". Any other word
// must start one of a name's own. Accents and punctuation do not count.
function found(query) {
  const all = [...grid.rows, ...grid.campaigns];
  const names = NAMES.flatMap((key) => [...new Set(all.map((row) => row[key]))].filter(Boolean).map((name) => ({ key, name, texts: [folded(name), folded(label(name))] })));
  const words = folded(query).split(" ");
  const terms = [];
  while (words.length) {
    const exactly = (count) => names.filter(({ texts }) => texts.includes(words.slice(0, count).join(" ")));
    const count = words.map((_, i) => words.length - i).find((count) => exactly(count).length);
    const matches = count ? exactly(count) : names.filter(({ texts }) => texts.some((text) => ` ${text}`.includes(` ${words[0]}`)));
    terms.push(new Set(matches.map(({ key, name }) => `${key} ${name}`)));
    words.splice(0, count ?? 1);
  }
  const selections = new Map();
  for (const row of all) {
    const hits = terms.map((term) => NAMES.find((key) => term.has(`${key} ${row[key]}`)));
    if (hits.includes(undefined)) continue;
    if (hits.includes("campaign")) hits.push("lever");
    const selection = Object.fromEntries(hits.map((key) => [key, row[key]]));
    selections.set(keyOf(selection), selection);
  }
  // Each one's budgets are looked up only if it is shown.
  return [...selections.values()].map((selection) => ({ selection, name: nameOf(selection) }));
}

function figuresOf(budgets) {
  const total = (value, rows = budgets) => sum(rows.map(value));
  const ahead = budgets.filter((row) => row.state !== "spent");
  const weight = total((row) => Math.abs(row.budget), ahead);
  const mean = (key) => total((row) => row[key] * (weight ? Math.abs(row.budget) / weight : 1 / ahead.length), ahead);
  const inState = (state) => budgets.filter((row) => row.state === state);
  const [budget, reference] = [total((row) => row.budget), total((row) => row.reference)];
  return { budget, reference, change: +(budget - reference).toFixed(6), ahead, mean, spent: inState("spent"), booked: inState("booked"), committed: total((row) => row.committed) };
}

// The whole plan has one marginal ROI on the page: that of the budgets that would take more money.
const isWholePlan = (selection) => !Object.keys(selection).length && grid.price !== null;
const returnOf = (selection, figures) => amount(isWholePlan(selection) ? grid.price : figures.mean("iob"));

function marksOf(selection, budgets, figures) {
  const parts = { spent: sum(figures.spent.map((row) => row.budget)), booked: figures.committed };
  const marks = Object.entries(parts).filter(([state, part]) => part || figures[state].length).map(([state, part]) => {
    return element("small", { class: `mark ${state}` }, figures[state].length < budgets.length ? `${rounded(part)} ${state}` : state);
  });
  const rule = grid.rules.get(keyOf(selection));
  if (rule) marks.push(element("small", { class: `mark ${rule.kind}` }, rule.kind === "agreed" ? "agreed" : BOUNDS[rule.bound]));
  return marks;
}

function gridCell(node, column, isRounded) {
  const budgets = column.weeks ? node.budgets.filter((row) => column.weeks.has(row.week)) : node.budgets;
  if (!budgets.length) return element("td", { class: "number soft" }, "\u2013");
  const figures = figuresOf(budgets);
  const selection = { ...node.selection };
  // A campaign's row has only the planned weeks, so its limit must not count those that are spent.
  const weeks = grid.weeks.filter(Set.prototype.has, column.weeks ?? new Set());
  const own = "campaign" in selection ? weeks.filter((week) => budgets.some((row) => row.week === week)) : weeks;
  if (own.length) Object.assign(selection, { start: own[0], end: own.at(-1) });
  else if ("campaign" in selection && grid.rows[0].state === "spent") selection.start = grid.rows.find((row) => row.state !== "spent").week;

  const written = isRounded ? (value) => rounded(value) : money;
  const show = column.weeks ? view.show : "budget";
  const text = { budget: written(figures.budget), change: signed(figures.change, written), iob: figures.ahead.length ? amount(figures.mean("iob")) : "\u2013" }[show];
  const title = [nameOf(node.selection) || "All budgets", column.name].filter(Boolean).join(", ");
  const click = () => inspect(title, selection, budgets, figures);
  const button = element("button", { type: "button", click, tabindex: -1, "data-key": keyOf(selection), "aria-label": `${text}: ${title}`, "aria-haspopup": "dialog" }, text);
  const classes = ["number", column.weeks ? "span" : "budget", figures.ahead.length ? "" : "over", show === "change" ? tone(figures.change) : ""];
  return element("td", { class: classes.join(" ") }, button, ...marksOf(selection, budgets, figures));
}

function drawGrid(isPrinted = false) {
  const names = grid.spans[view.span] ?? [];
  const columns = [...new Set(names)].map((name) => ({ name, weeks: new Set(grid.weeks.filter((_, i) => names[i] === name)) }));
  const isRounded = columns.length > EXACT_COLUMNS;
  const redraw = (key, count) => {
    view.open.set(key, count);
    drawGrid();
    byId("grid").querySelector(`[data-opens="${CSS.escape(key)}"]`)?.focus();
  };

  function rowOf(node, depth, opener) {
    const figures = figuresOf(node.budgets);
    const share = figures.reference && figures.change ? element("small", {}, signed(figures.change / Math.abs(figures.reference), percent)) : "";
    return element(
      "tr",
      { class: depth < 0 ? "total" : "", style: `--depth: ${Math.max(depth, 0)}` },
      element("th", { scope: "row" }, opener ?? element("span", {}, node.name)),
      gridCell(node, {}, false),
      element("td", { class: `number change ${tone(figures.change)}` }, signed(figures.change), share),
      element("td", { class: "number roi" }, figures.ahead.length ? returnOf(node.selection, figures) : "\u2013"),
      ...columns.map((column) => gridCell(node, column, isRounded)),
    );
  }

  function rowsOf(nodes, parent, depth) {
    const count = view.open.get(parent) || ROWS;
    const rows = nodes.slice(0, count).flatMap((node) => {
      node.budgets ??= budgetsOf(node.selection);
      const key = `${parent}/${keyOf(node.selection)}`;
      const children = childrenOf(node);
      const isOpen = Boolean(view.open.get(key)) || (isPrinted && !depth);
      const click = () => redraw(key, isOpen ? 0 : ROWS);
      const opener = children.length ? element("button", { type: "button", click, "data-opens": key, "aria-expanded": isOpen }, node.name) : undefined;
      return [rowOf(node, depth, opener), ...(isOpen ? rowsOf(children, key, depth + 1) : [])];
    });
    if (nodes.length <= count) return rows;
    const click = () => {
      const place = more.closest("tr").rowIndex;
      redraw(parent, 5 * count);
      byId("grid").rows[place].querySelector("button").focus();
    };
    const more = element("button", { type: "button", class: "link", click }, `Show more (${whole(nodes.length - count)} left)`);
    return [...rows, element("tr", { class: "rest", style: `--depth: ${depth}` }, element("td", { colspan: columns.length + 4 }, more))];
  }

  const all = { selection: grid.within, name: "Total", budgets: grid.rows };
  const isSearch = Boolean(folded(view.search));
  const nodes = isSearch ? found(view.search) : childrenOf(all);
  const body = rowsOf(nodes, isSearch ? "found" : (view.rows ?? "lever"), 0);
  if (!nodes.length && isSearch) body.push(element("tr", {}, element("td", { colspan: columns.length + 4 }, "Nothing matches.")));
  // A month of five weeks would otherwise look like a rise.
  const length = ({ weeks }) => (grid.spans.week && view.span !== "week" ? element("small", {}, `${weeks.size} wk`) : "");
  const headings = [["Budget"], ["Against usual"], ["Marginal ROI"], ...columns.map((column) => [column.name, length(column)])];
  byId("grid").classList.toggle("tight", isRounded);
  const head = element("tr", {}, element("th", { scope: "col" }, "Name"), ...headings.map((parts) => element("th", { scope: "col", class: "number" }, ...parts)));
  byId("grid").replaceChildren(element("thead", {}, head), element("tbody", {}, ...(isSearch ? [] : [rowOf(all, -1)]), ...body));
  byId("grid").querySelector("[data-key]")?.removeAttribute("tabindex");
  if (byId("grid-show")) byId("grid-show").hidden = !columns.length;
}

// The grid's figures are one stop for Tab, and the arrows move among them.
function moveByArrow(event) {
  const [down, across] = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key] ?? [];
  const cell = event.target.closest("td, th");
  if (down === undefined || !cell) return;
  let [row, column] = [cell.parentNode.rowIndex, cell.cellIndex];
  for (let next; (next = byId("grid").rows[(row += down)]?.cells[(column += across)]); ) {
    if (!next.querySelector("button")) continue;
    event.preventDefault();
    return next.querySelector("button").focus();
  }
}

// One budget has why it moved too. A sum has what holds each part of it.
function reasonsOf(ahead) {
  if (ahead.length === 1 && ahead[0].reason) return [element("li", {}, ahead[0].move ?? "", ahead[0].reason)];
  const groups = [...Map.groupBy(ahead.filter((row) => row.reason), (row) => row.reason)];
  const size = (rows) => sum(rows.map((row) => Math.abs(row.budget)));
  groups.sort(([, a], [, b]) => size(b) - size(a));
  const part = (rows) => (groups.length > 1 ? element("b", {}, `${rounded(sum(rows.map((row) => row.budget)))} of this: `) : "");
  const items = groups.slice(0, 4).map(([reason, rows]) => element("li", {}, part(rows), reason));
  return groups.length > 4 ? [...items, element("li", {}, "The rest have other reasons. Open the row, or a shorter span, to see them.")] : items;
}

function inspect(title, selection, budgets, figures) {
  const { ahead, mean } = figures;
  const part = (rows) => rows.length && money(sum(rows.map((row) => row.budget)));
  const isCharge = figures.budget < 0 && figures.reference <= 0;
  const interval = ahead.length === 1 ? ` (90% interval ${amount(ahead[0].iob_low)} to ${amount(ahead[0].iob_high)})` : "";
  const facts = {
    [isCharge ? "Budget, which is a charge" : "Budget"]: money(figures.budget),
    "Of which spent": part(figures.spent),
    "Of which booked": figures.committed && money(figures.committed),
    "Against usual spend": ahead.length && signed(figures.change),
    "Marginal ROI": ahead.length && returnOf(selection, figures) + interval,
    "Marginal ROI at usual spend": ahead.length && "iob_before" in ahead[0] && amount(mean("iob_before")),
    "Marginal ROI of the whole plan": ahead.length && grid.price !== null && !isWholePlan(selection) && amount(grid.price),
  };
  byId("cell-title").textContent = title;
  byId("cell-facts").replaceChildren(...Object.entries(facts).flatMap(([name, value]) => (value ? [element("dt", {}, name), element("dd", {}, value)] : [])));
  byId("cell-reasons").replaceChildren(...reasonsOf(ahead));
  const pages = grid.query === null ? [] : ["city", "lever"].filter((key) => key in selection && !(key in grid.within) && selection[key] !== "all");
  byId("cell-links").replaceChildren(...pages.map((key) => element("a", { href: `${key}?name=${encodeURIComponent(selection[key])}${grid.query}` }, `${label(selection[key])}'s curves and past`)));
  onInspect(selection, figures);
  byId("cell").showModal();
}

if (byId("grid-data")) showGrid();
