// Elements are built node by node, and text only ever becomes text nodes.
const Z90 = 1.645;
const byId = (id) => document.getElementById(id);

function element(tag, attributes = {}, ...children) {
  const node = tag.startsWith("svg:")
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

const formatter = (options) => new Intl.NumberFormat("en", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const small = formatter({ minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 5 });
const percent = formatter({ style: "percent", maximumFractionDigits: 1 });
const signedPercent = formatter({ style: "percent", signDisplay: "exceptZero" });
const amount = (value) => (value === 0 || Math.abs(value) >= 100 ? whole(value) : small(value));
const signed = (value) => (value > 0 ? "+" : "") + amount(value);

function extent(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = 0.05 * (high - low) || 0.05 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

function ticks([low, high], count) {
  const rough = (high - low) / count;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step + 0);
}

// Lines are {kind, points: [[x, y]]}; dots are {kind, x, y, low, high, title}; band is [x, x].
function chart(parent, options) {
  const { title, lines, dots = [], band, xTitle, height = 220, xLabel = compact, yLabel = compact } = options;
  const width = parent.clientWidth || 320;
  const [left, right, top, bottom] = [56, width - 14, 26, height - (xTitle ? 38 : 22)];
  const points = [...lines.flatMap((line) => line.points), ...dots.map((dot) => [dot.x, dot.y])];
  const ends = dots.flatMap((dot) => (dot.low === undefined ? [] : [dot.low, dot.high]));
  const xs = options.xRange || extent(points.map(([x]) => x));
  const ys = extent([...points.map(([, y]) => y), ...ends, ...(options.fromZero ? [0] : [])]);
  const x = (value) => left + ((right - left) * (Math.min(Math.max(value, xs[0]), xs[1]) - xs[0])) / (xs[1] - xs[0]);
  const y = (value) => bottom - ((bottom - top) * (value - ys[0])) / (ys[1] - ys[0]);
  const svg = element("svg:svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
  const draw = (tag, attributes, ...children) => svg.append(element(`svg:${tag}`, attributes, ...children));

  if (band) draw("rect", { class: "allowed", x: x(band[0]), y: top, width: Math.max(x(band[1]) - x(band[0]), 1), height: bottom - top });
  draw("text", { x: 0, y: 14 }, title);
  if (xTitle) draw("text", { x: right, y: height - 4, "text-anchor": "end" }, xTitle);
  for (const value of ticks(ys, height / 32)) {
    draw("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) });
    draw("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, yLabel(value));
  }
  for (const value of ticks(xs, width / 75)) draw("text", { x: x(value), y: bottom + 16, "text-anchor": "middle" }, xLabel(value));
  for (const line of lines) draw("polyline", { class: `line ${line.kind}`, points: line.points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") });
  for (const dot of dots) {
    if (dot.low !== undefined) draw("line", { class: `bar ${dot.kind}`, x1: x(dot.x), x2: x(dot.x), y1: y(dot.low), y2: y(dot.high) });
    draw("circle", { class: dot.kind, cx: x(dot.x), cy: y(dot.y), r: 5 }, element("svg:title", {}, dot.title));
  }
  parent.append(svg);
}

// Rows are {label, values}, with each value a relative change or null.
function heatMap(headings, rows, strongest) {
  const tile = (value) => {
    if (value === null) return element("td", {}, "\u2013");
    const strength = 0.55 * Math.min(Math.abs(value) / (strongest || 1), 1);
    const colour = value > 0 ? "16 160 145" : "235 120 30";
    return element("td", { style: `background: rgb(${colour} / ${strength})` }, signedPercent(value));
  };
  const heading = (text) => element("th", { scope: "col", title: text }, text.replaceAll("_", " "));
  return element(
    "table",
    { class: "heat" },
    element("tr", {}, element("th"), ...headings.map(heading)),
    ...rows.map((row) => element("tr", {}, element("th", { scope: "row" }, row.label), ...row.values.map(tile))),
  );
}
