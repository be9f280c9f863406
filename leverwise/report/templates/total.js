const STOPS = 60; // of the slider, at most

function showTotals({ frontier, total, gain, outcome_name }) {
  const levers = Object.keys(data.budgets).sort((a, b) => data.budgets[b] - data.budgets[a]);
  const [low, high] = [frontier[0].total, frontier.at(-1).total];
  const apart = (other) => Math.abs(other - total) > (high - low) / STOPS / 4;
  const best = data.price !== null; // then the plan is itself a point of the frontier
  const solved = best ? [...frontier.filter((point) => apart(point.total)), { total, gain, levers: data.budgets }] : [...frontier];
  solved.sort((a, b) => a.total - b.total);
  const along = (value) => solved.map((point) => [point.total, value(point)]);
  const gains = along((point) => point.gain);
  const start = apart(low) && total < low ? low : apart(high) && total > high ? high : total;
  const stops = [...new Set([start, ...[low, high, ...ticks([low, high], STOPS)].filter(apart)])].sort((a, b) => a - b);
  const widest = Math.max(...solved.flatMap((point) => Object.values(point.levers))) || 1;

  const show = () => {
    const at = stops[byId("slider").value];
    const [there, extra] = [interpolated(gains, at), at - total];
    const place = extra ? `is ${amount(Math.abs(extra))} ${extra > 0 ? "more" : "less"} than this plan.` : "is this plan's own.";
    const each = best && extra ? `, or ${amount((there - gain) / extra)} for each unit of money` : "";
    const effect = best && !extra ? element("span", { class: "hint" }, "Move the slider to try another.") : `Its best split changes ${outcome_name} by ${signed(there - gain)} against this plan${each}.`;
    const unseen = at > 1.001 * data.most_seen ? ` ${amount(at - data.most_seen)} of it is beyond any spend seen, where returns are assumed.` : "";
    byId("at-total").replaceChildren(element("b", {}, `A total of ${amount(at)}`), ` ${place} `, effect, unseen);
    byId("slider").setAttribute("aria-valuetext", amount(at));
    byId("frontier").replaceChildren();
    chart(byId("frontier"), {
      title: `Change in ${outcome_name}, from the reference`,
      xTitle: "Total",
      height: 250,
      rules: [at],
      lines: [{ kind: "plan", points: gains }],
      dots: [
        ...gains.map(([x, y]) => ({ kind: "plan", x, y, r: 3, title: `${amount(x)}: ${signed(y)}` })),
        { kind: "reference", x: at, y: there, r: 7, title: `${amount(at)}: ${signed(there)}` },
        { kind: "plan", x: total, y: gain, title: `This plan: ${signed(gain)}` },
      ],
    });
    const rows = levers.map((lever) => {
      const budget = interpolated(along((point) => point.levers[lever]), at);
      const change = Math.abs(budget - data.budgets[lever]) > 1e-9 * widest ? budget - data.budgets[lever] : 0;
      return element(
        "tr",
        {},
        element("td", {}, lever),
        element("td", { class: "bars" }, element("i", { class: "solid", style: `width: ${(100 * Math.max(budget, 0)) / widest}%` })),
        element("td", { class: "number" }, amount(budget)),
        element("td", { class: `number ${tone(change)}` }, signed(change)),
      );
    });
    byId("split").tBodies[0].replaceChildren(...rows);
  };
  Object.assign(byId("slider"), { max: stops.length - 1, value: stops.indexOf(start), oninput: show });
  show();
}

if (byId("slider")) showTotals(data.summary);
