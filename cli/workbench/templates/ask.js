// The scenario lives in the address, so each tab has its own, and Back undoes an edit.
const PAUSE = 350; // milliseconds after a key, before asking
const form = byId("question");
const table = { view: "", search: "", count: data.page };
let scenario = data.scenario;
let latest; // aborts the request that is under way
let typing;

const query = (more = {}) => new URLSearchParams({ ask: JSON.stringify(scenario), ...more });
const given = (object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined));
const numberIn = (field, base) => (field.value.trim() ? typedAmount(field.value, base) : undefined);
const isRelative = () => form.question.value === "total" && form.figure.value.includes("%");

function complain(field, text) {
  for (const other of document.querySelectorAll("[aria-invalid]")) other.ariaInvalid = null;
  if (field) field.ariaInvalid = true;
  // The answer is to what was there before the mistake, and must not be kept in its place.
  byId("answer").inert = field?.form === form;
  byId("mistake").textContent = field?.form === form || !field ? (text ?? "") : "";
  if (field && field.form !== form) {
    field.setCustomValidity(text);
    field.reportValidity();
    field.oninput = () => field.setCustomValidity("");
  }
}

function choose(select, value, text) {
  if (![...select.options].some((option) => option.value === `${value}`)) select.add(new Option(text, value));
  select.value = value;
}

function fillForm() {
  form.question.value = scenario.question ?? "total";
  const relative = scenario.change?.toLocaleString("en", { style: "percent", signDisplay: "always", maximumFractionDigits: 8 });
  form.figure.value = relative ?? scenario.figure?.toLocaleString("en", { maximumFractionDigits: 10 }) ?? "";
  choose(form.period, scenario.start ? "dates" : (scenario.weeks ?? ""), `The next ${scenario.weeks}`);
  form.start.value = scenario.start ?? "";
  form.end.value = scenario.end ?? "";
  choose(form.risk, scenario.risk ?? "", `A risk of ${scenario.risk}`);
  form.max_change.value = scenario.max_change === undefined ? "" : +(100 * scenario.max_change).toFixed(6);
  showFields();
  complain();
}

function showFields() {
  const { figure } = form.question.selectedOptions[0].dataset;
  byId("figure").hidden = !figure;
  byId("figure").firstChild.textContent = figure;
  const usual = byId("figures")?.dataset[form.question.value];
  form.figure.placeholder = usual ? amount(Number(usual)) : "";
  for (const field of form.querySelectorAll(".dates")) field.hidden = form.period.value !== "dates";
}

function readForm() {
  showFields();
  const question = form.question.value;
  const figure = byId("figure").hidden ? undefined : numberIn(form.figure, isRelative() ? 1 : NaN);
  const change = form.max_change.value.trim() ? Number(form.max_change.value.replace("%", "")) : undefined;
  const dated = form.period.value === "dates";
  if (Number.isNaN(figure)) return complain(form.figure, "Type a number, such as 1,250,000 or 1.25m. A change needs its sign, as in -10%.");
  if (figure === undefined && !["total", "most_profit"].includes(question)) return complain(form.figure, "Type the figure to aim for.");
  if (change !== undefined && !(0 <= change && change <= 100)) return complain(form.max_change, "Type a percentage from 0 to 100.");
  if (dated && !(form.start.value && form.end.value)) return complain(form.start.value ? form.end : form.start, "Choose the first and the last day.");
  complain();
  ask({
    question,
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

function ask(changed) {
  if (JSON.stringify(given(changed)) === JSON.stringify(scenario)) return;
  scenario = given(changed);
  history.pushState(scenario, "", `ask?${query()}`);
  showAnswer();
}

async function fetched(path, more, signal) {
  const response = await fetch(`${path}?${query(more)}`, { signal });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  return [...(page.querySelector("main") ?? page.body).childNodes];
}

// What is being typed survives the new answer, and so does the focus.
function replaceAnswer(nodes) {
  const active = document.activeElement;
  const wasInside = byId("answer").contains(active);
  const typed = [...byId("answer").querySelectorAll("input")].filter((field) => field.id === "name" || (field === active && field.value !== field.dataset.asked));
  byId("answer").replaceChildren(...nodes);
  for (const field of typed) if (field.value !== field.defaultValue && byId(field.id)) byId(field.id).value = field.value;
  const sameRow = byId(active.closest("tr")?.querySelector("select")?.id)?.closest("tr");
  if (wasInside) (byId(active.id) ?? sameRow?.querySelector("a, select") ?? byId("figures"))?.focus({ preventScroll: true });
  if (wasInside && active.selectionStart != null) byId(active.id)?.setSelectionRange(active.selectionStart, active.selectionEnd);
}

async function showAnswer() {
  latest?.abort();
  const { signal } = (latest = new AbortController());
  byId("answer").ariaBusy = true;
  working(true);
  for (const entry of document.querySelectorAll("[data-keeps]")) entry.href = `${entry.dataset.keeps}?${query()}`;
  try {
    replaceAnswer(await fetched("answer", table, signal));
    working(false);
    byId("answer").ariaBusy = false;
    byId("said").textContent = byId("answer").querySelector("h1, h2")?.textContent;
    showFields();
    // One at a time, so that the next edit waits for one at most.
    for (const cost of byId("answer").querySelectorAll("[data-cost]")) cost.replaceChildren(...(await fetched("cost", { rule: cost.dataset.cost }, signal)));
  } catch {
    if (signal.aborted) return;
    working(false);
    byId("answer").replaceChildren(element("p", { class: "card wary" }, "The workbench does not answer. Once it runs again, load this page again: its address holds your scenario."));
  }
}

// A row's limit is its two fields. A bound with no amount takes the budget as it stands.
function readRow(row, edited) {
  const [bound, field] = row.querySelectorAll("select, input");
  const { selection, budget, reference } = row.dataset;
  if (edited === field && !bound.value) bound.value = "exactly";
  const figure = numberIn(field, Number(reference)) ?? (edited === bound ? Number(budget) : undefined);
  if (Number.isNaN(figure)) return complain(field, "Type an amount, such as 120,000, or a change from usual spend, such as -10%.");
  complain();
  field.dataset.asked = field.value;
  const own = JSON.parse(selection);
  const isOwn = (other) => ["city", "lever", "start", "end"].every((key) => other[key] === own[key]);
  const rules = [...(scenario.rules ?? [])];
  const place = rules.findIndex(isOwn);
  const changed = bound.value && figure !== undefined ? [{ ...own, bound: bound.value, amount: figure }] : [];
  rules.splice(place < 0 ? rules.length : place, 1, ...changed);
  ask({ ...scenario, rules: rules.length ? rules : undefined });
}

function afterPause(act) {
  clearTimeout(typing);
  typing = setTimeout(act, PAUSE);
}

form.oninput = ({ target }) => {
  if (target === form.question) form.figure.value = "";
  if (target.matches("select")) readForm();
  else afterPause(readForm);
};
form.onsubmit = (event) => event.preventDefault();
byId("answer").onchange = ({ target }) => target.closest("[data-selection]") && readRow(target.closest("tr"), target);
byId("answer").oninput = ({ target }) => {
  if (target.id !== "search") return;
  Object.assign(table, { search: target.value, count: data.page });
  afterPause(showAnswer);
};
byId("answer").onclick = ({ target }) => {
  const { view, more, way } = target.dataset;
  if (way) {
    ask(JSON.parse(way));
    fillForm();
  } else if (view || more) {
    Object.assign(table, view ? { view, search: "", count: data.page } : { count: 4 * table.count });
    showAnswer();
  }
};
onpopstate = ({ state }) => {
  if (!state) return; // a link within the page
  scenario = state;
  fillForm();
  showAnswer();
};
addEventListener("DOMContentLoaded", () => {
  history.replaceState(scenario, "");
  fillForm();
  showAnswer();
});
