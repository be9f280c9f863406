// The scenario lives in the address, so each tab has its own, and Back undoes an edit.
const LONGEST_PLAIN = 800; // as in addresses.py
const form = byId("question");
const editor = byId("limit");
let scenario = data.scenario;
let latest; // aborts the request that is under way
let edited; // the cell that is open

const given = (object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined));
const usual = () => Number(byId("figures")?.dataset[form.question.value]);
const isRelative = () => form.question.value === "total" && form.figure.value.includes("%");

async function query(more = {}) {
  let text = JSON.stringify(scenario);
  if (text.length > LONGEST_PLAIN) {
    const packed = await new Response(new Blob([text]).stream().pipeThrough(new CompressionStream("deflate"))).arrayBuffer();
    text = `z.${btoa(String.fromCharCode(...new Uint8Array(packed))).replaceAll("+", "-").replaceAll("/", "_")}`;
  }
  return new URLSearchParams({ ask: text, ...more });
}

// While the form says something else than the answer, that answer can be neither kept nor downloaded.
function setPending(isPending, field, mistake = "") {
  for (const other of form.elements) other.ariaInvalid = other === field ? true : null;
  byId("answer").inert = isPending;
  byId("mistake").textContent = mistake;
}
const complain = (field, mistake) => setPending(true, field, mistake);

function choose(select, value, text) {
  if (![...select.options].some((option) => option.value === `${value}`)) select.add(new Option(text, value));
  select.value = value;
}

// So that `typedAmount` reads it back as it is.
const plainly = (value) => (value < 0 ? "=" : "") + value.toLocaleString("en", { maximumFractionDigits: 8 });

function fillForm() {
  form.question.value = scenario.question ?? "total";
  const relative = scenario.change?.toLocaleString("en", { style: "percent", signDisplay: "always", maximumFractionDigits: 8 });
  form.figure.value = relative ?? (scenario.figure === undefined ? "" : plainly(scenario.figure));
  choose(form.period, scenario.start ? "dates" : (scenario.weeks ?? ""), `The next ${scenario.weeks}`);
  form.start.value = scenario.start ?? "";
  form.end.value = scenario.end ?? "";
  choose(form.risk, scenario.risk ?? "", `A risk of ${scenario.risk}`);
  form.max_change.value = scenario.max_change === undefined ? "" : +(100 * scenario.max_change).toFixed(6);
  showFields();
  setPending(false);
}

function showFields() {
  const { figure } = form.question.selectedOptions[0].dataset;
  byId("figure").hidden = !figure;
  byId("figure").firstChild.textContent = figure;
  form.figure.placeholder = usual() ? amount(usual()) : "";
  for (const field of form.querySelectorAll(".dates")) field.hidden = form.period.value !== "dates";
}

function readForm() {
  showFields();
  const question = form.question.value;
  const figure = byId("figure").hidden || !form.figure.value.trim() ? undefined : typedAmount(form.figure.value, isRelative() ? 1 : usual());
  const change = form.max_change.value.trim() ? Number(form.max_change.value.replace("%", "")) : undefined;
  const dated = form.period.value === "dates";
  if (Number.isNaN(figure)) return complain(form.figure, "Type a number, such as 1,250,000 or 1.25m. A change needs its sign, as in -10% or +50k.");
  if (figure === undefined && !["total", "most_profit"].includes(question)) return complain(form.figure, "Type the figure to aim for.");
  if (change !== undefined && !(0 <= change && change <= 100)) return complain(form.max_change, "Type a percentage from 0 to 100.");
  if (dated && !(form.start.value && form.end.value)) return complain(form.start.value ? form.end : form.start, "Choose the first and the last day.");
  setPending(false);
  if (figure !== undefined && !isRelative()) form.figure.value = plainly(figure); // as it was read
  ask({
    question: question === "total" ? undefined : question,
    figure: isRelative() ? undefined : figure,
    change: isRelative() ? +(figure - 1).toFixed(10) : undefined,
    weeks: dated || !form.period.value ? undefined : Number(form.period.value),
    start: dated ? form.start.value : undefined,
    end: dated ? form.end.value : undefined,
    risk: form.risk.value ? Number(form.risk.value) : undefined,
    max_change: change === undefined ? undefined : change / 100,
    goal: scenario.goal,
    rules: scenario.rules,
  });
}

async function ask(changed) {
  const sorted = (keys) => JSON.stringify(Object.entries(given(keys)).sort());
  if (sorted(changed) === sorted(scenario)) return;
  scenario = given(changed);
  setBusy(true);
  history.pushState(scenario, "", `ask?${await query()}`);
  showAnswer();
}

async function fetched(path, signal, more) {
  const response = await fetch(`${path}?${await query(more)}`, { signal });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  signal.throwIfAborted();
  return [...(page.querySelector("main") ?? page.body).childNodes];
}

function setBusy(isBusy) {
  latest?.abort();
  byId("answer").ariaBusy = isBusy;
  if (byId("actions")) byId("actions").inert = isBusy;
  working(isBusy);
}

// The scenario's name, the grid's view and the focus survive the new answer.
function replaceAnswer(nodes) {
  const active = document.activeElement;
  const wasInside = byId("answer").contains(active);
  const name = byId("name")?.value ?? "";
  byId("answer").replaceChildren(...nodes);
  if (byId("name")) byId("name").value = name;
  if (byId("grid-data")) showGrid();
  const sameCell = active.dataset.key && byId("grid")?.querySelector(`[data-key="${CSS.escape(active.dataset.key)}"]`);
  if (wasInside) (sameCell || byId(active.id) || byId("figures"))?.focus({ preventScroll: !byId("conflict") });
}

async function showAnswer() {
  setBusy(true);
  const request = (latest = new AbortController());
  const { signal } = request;
  try {
    const nodes = await fetched("answer", signal);
    for (const entry of document.querySelectorAll("[data-keeps]")) entry.href = entry.dataset.keeps + location.search;
    replaceAnswer(nodes);
    latest = undefined;
    setBusy(false);
    latest = request;
    byId("said").textContent = byId("answer").querySelector("h1, h2")?.textContent;
    showFields();
    if (byId("pictures")) byId("pictures").replaceChildren(...(await fetched("pictures", signal)));
    // One at a time, so that the next edit waits for one at most.
    for (const cost of byId("answer").querySelectorAll("[data-cost]")) cost.replaceChildren(...(await fetched("cost", signal, { rule: cost.dataset.cost })));
  } catch {
    if (signal.aborted) return;
    setBusy(false);
    byId("answer").replaceChildren(element("p", { class: "card wary" }, "The workbench does not answer. Once it runs again, load this page again: its address holds your scenario."));
  }
}

// A cell's limit. The grid's own total is the scenario's, and can only be set exactly.
onInspect = (selection, figures) => {
  const rule = grid.rules.get(keyOf(selection));
  const isTotal = !Object.keys(selection).length;
  edited = { selection, rule, isTotal, budget: figures.budget };
  editor.hidden = figures.ahead.length === figures.booked.length;
  editor.bound.value = rule?.bound ?? "exactly";
  editor.bound.disabled = isTotal;
  editor.amount.value = plainly(rule?.amount ?? Number(Math.abs(figures.budget) < 100 ? figures.budget.toPrecision(4) : Math.round(figures.budget)));
  editor.amount.select();
  byId("lift").hidden = !rule || isTotal;
  readLimit();
};

function readLimit() {
  const figure = typedAmount(editor.amount.value, edited.budget);
  const change = figure - edited.budget;
  const against = Math.abs(change) < 1 ? "" : `, which is ${money(Math.abs(change))} ${change > 0 ? "more" : "less"} than it has now`;
  editor.amount.ariaInvalid = Number.isNaN(figure);
  byId("read-as").textContent = Number.isNaN(figure) ? "Type an amount, such as 120,000 or 1.2m, or a change, such as -10% or +50k." : `${money(figure)}${against}.`;
  return figure;
}

function setLimit(bound, figure) {
  const rules = [...(scenario.rules ?? [])];
  const place = rules.findIndex((rule) => keyOf(rule) === keyOf(edited.selection));
  const isDropped = bound === "none" && edited.rule.kind === "yours";
  rules.splice(place < 0 ? rules.length : place, 1, ...(isDropped ? [] : [{ ...edited.selection, bound, amount: figure }]));
  byId("cell").close();
  if (edited.isTotal && bound !== "none") ask({ ...scenario, question: undefined, change: undefined, figure });
  else ask({ ...scenario, rules: rules.length ? rules : undefined });
  fillForm();
}

editor.oninput = readLimit;
editor.onsubmit = (event) => {
  event.preventDefault();
  if (!Number.isNaN(readLimit())) setLimit(editor.bound.value, +readLimit().toFixed(8));
};
byId("lift").onclick = () => setLimit("none", 0);

// Typing changes nothing yet. Enter, the button, a choice from a list or leaving the field does.
form.oninput = () => setPending(true);
form.onchange = ({ target }) => {
  if (target === form.question) form.figure.value = "";
  if (target.matches("select")) readForm();
};
form.addEventListener("focusout", () => document.hasFocus() && byId("answer").inert && readForm());
form.onsubmit = (event) => {
  event.preventDefault();
  readForm();
};
byId("answer").onclick = ({ target }) => {
  if (!target.dataset.way) return;
  ask(JSON.parse(target.dataset.way));
  fillForm();
};
onpopstate = ({ state }) => {
  if (!state) return; // a link within the page
  scenario = state;
  byId("cell").close();
  fillForm();
  showAnswer();
};
addEventListener("DOMContentLoaded", () => {
  history.replaceState(scenario, "");
  fillForm();
  showAnswer();
});
