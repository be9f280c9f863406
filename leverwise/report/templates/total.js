// The y at this x, on straight lines between points in order of x.
function interpolated(points, at) {
  const after = points.findIndex(([x], i) => i > 0 && x >= at);
  const [[x0, y0], [x1, y1]] = after > 0 ? points.slice(after - 1) : points.slice(-2);
  return x1 === x0 ? y1 : y0 + ((y1 - y0) * (at - x0)) / (x1 - x0);
}

function showTotals({ frontier, total, gain, budgets, is_best, has_profit, outcome, most_seen }) {
  const levers = Object.keys(budgets).sort((a, b) => budgets[b] - budgets[a]);
  const [low, high] = [frontier[0].total, frontier.at(-1).total];
  const apart = (other) => Math.abs(other - total) > (high - low) / 240;
  const solved = is_best ? [...frontier.filter((point) => apart(point.total)), { total, gain, levers: budgets }] : [...frontier];
  solved.sort((a, b) => a.total - b.total);
  const along = (value, at) => interpolated(solved.map((point) => [point.total, value(point)]), at);
  const start = apart(low) && total < low ? low : apart(high) && total > high ? high : total;
  // Whole percentages of this plan's total, so that -10% is one of them.
  const shares = Array.from({ length: 400 }, (_, i) => (total * i) / 100).filter((at) => low < at && at < high);
  const stops = [...new Set([start, ...[low, high, ...shares].filter(apart)])].sort((a, b) => a - b);

  const show = (at) => {
    const [there, extra] = [along((point) => point.gain - gain, at), at - total];
    const unbroken = (text) => element("b", { class: "whole" }, text);
    const place = extra ? `is ${money(Math.abs(extra))} ${extra > 0 ? "more" : "less"} than this plan (${percent(Math.abs(extra / total))}).` : "is this plan's own.";
    const effect = [` Its best split changes ${outcome} by `, unbroken(signed(there, (value) => amount(value, data.outcome_symbol)))];
    if (has_profit) effect.push(", and profit by ", unbroken(signed(there - extra)));
    const unseen = at > 1.001 * most_seen ? ` ${money(at - most_seen)} of it is beyond any spend seen, where returns are assumed.` : "";
    byId("at-total").replaceChildren(`A total of ${money(at)} ${place}`, ...(is_best && !extra ? [" Move the slider to try another."] : [...effect, "."]), unseen);
    byId("slider").setAttribute("aria-valuetext", money(at));
    const rows = levers.map((lever) => {
      const budget = along((point) => point.levers[lever], at);
      const change = +(budget - budgets[lever]).toFixed(6);
      return element("tr", {}, element("td", {}, label(lever)), element("td", { class: "number" }, money(budget)), element("td", { class: `number ${tone(change)}` }, signed(change)));
    });
    byId("split").tBodies[0].replaceChildren(...rows);
  };
  const slide = ({ target }) => {
    byId("typed-total").value = "";
    show(stops[target.value]);
  };
  Object.assign(byId("slider"), { max: stops.length - 1, value: stops.indexOf(start), oninput: slide });
  byId("typed-total").oninput = ({ target }) => {
    const at = target.value.trim() ? typedAmount(target.value, total) : start;
    if (!(at === start || (low <= at && at <= high))) return byId("at-total").replaceChildren(`Type a total from ${money(low)} to ${money(high)}.`);
    byId("slider").value = stops.findLastIndex((stop) => stop <= at);
    show(at);
  };
  show(start);
}

if (byId("total-data")) showTotals(JSON.parse(byId("total-data").textContent));
