// Elements are built node by node, and text only ever becomes text nodes.
const byId = (id) => document.getElementById(id);

function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

// These write figures as `units.py` does, where 50 cents round to the even amount.
const formatter = (options) => new Intl.NumberFormat("en", options).format;
const whole = formatter({ maximumFractionDigits: 0, roundingMode: "halfEven" });
const cents = formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const small = formatter({ minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const percent = formatter({ style: "percent", maximumFractionDigits: 1 });
const LARGE = { tn: 1e12, bn: 1e9, m: 1e6, k: 1e3 };

function amount(value, symbol = "") {
  const size = Number(Math.abs(value).toPrecision(14)); // a sum of cents is a hair off its half
  if (size < 1e-9) return `${symbol}0`;
  const written = size >= 100 ? whole : symbol && size >= 0.01 ? cents : small;
  return (value < 0 ? "-" : "") + symbol + written(size);
}

function rounded(value, symbol = data.symbol) {
  const [suffix, size] = Object.entries(LARGE).find(([, size]) => Math.abs(value.toPrecision(3)) >= size) ?? [];
  return suffix ? (value < 0 ? "-" : "") + symbol + small(Math.abs(value) / size) + suffix : amount(value, symbol);
}

const money = (value) => amount(value, data.symbol);
const signed = (value, written = money) => (value >= 1e-9 ? "+" : "") + written(value);
const label = (name) => (Object.hasOwn(data.labels, name) ? data.labels[name] : name === "all" ? "National" : name);
const tone = (value) => (value >= 1e-9 ? "up" : value <= -1e-9 ? "down" : "");
const sum = (values) => values.reduce((total, value) => total + value, 0);

// An amount as people type it: "120,000", "7.5 million" or "GBP 1.2m". With a sign or a "%" it is a
// change from the `base`, and after "=" it is the amount itself. NaN if it is none of those.
function typedAmount(text, base) {
  const sizes = { k: 1e3, thousand: 1e3, m: 1e6, mn: 1e6, million: 1e6, b: 1e9, bn: 1e9, billion: 1e9 };
  const plain = text.replace(data.symbol.trim(), "").replace(/\b[A-Z]{3}(?![A-Za-z])/, "").replace(/\s/g, "").replace("\u2212", "-");
  const [, exactly, sign, figure, suffix] = plain.toLowerCase().match(/^(=?)([+-]?)((?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?)(%|[a-z]*)$/) ?? [];
  if (!/\d/.test(figure ?? "")) return NaN;
  const number = Number(sign + figure.replaceAll(",", ""));
  // "20%" could be a fifth more, or a fifth of it.
  if (suffix === "%") return !exactly && (sign || !number) ? (base * (100 + number)) / 100 : NaN;
  const scaled = +(number * (suffix ? sizes[suffix] : 1)).toPrecision(15);
  return sign && !exactly ? base + scaled : scaled;
}

// Move the keyboard there too, so that Tab goes on from what has just been shown.
function focusOn(node) {
  if (node && !node.matches("a, button, input, select, summary")) node.tabIndex = -1;
  node?.focus();
}
