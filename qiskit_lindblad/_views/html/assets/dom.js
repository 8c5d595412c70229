// The payload, what is selected, and element builders. Strings only ever become text nodes.

const report = JSON.parse(document.getElementById("payload").textContent);
const sites = new Map(report.sites.map((site) => [site.key, site]));
const quantities = new Map(report.quantities.map((quantity) => [quantity.name, quantity]));
const mapped = report.quantities.filter((quantity) => quantity.mapped);
const NOTHING = { label: "Results", pairs: false, ticks: [], worst: [], cells: {} };

// The map shows one quantity on the qubits and one on the pairs. The last chosen is `quantity`.
const opening = (choices) =>
  choices.find((quantity) => quantity.leads) ?? choices.find((quantity) => quantity.worst.length);
const state = { quantity: opening(mapped) ?? mapped[0] ?? NOTHING, site: null };
state.other = opening(mapped.filter(({ pairs }) => pairs !== state.quantity.pairs)) ?? NOTHING;

const colourOf = (cell) => report.palette[cell?.shade];

const byId = (id) => document.getElementById(id);
const siteTitle = (site) =>
  `${["Qubit", "Pair"][site.qubits.length - 1] ?? "Qubits"} ${site.label}`;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined) element.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) if (child) element.append(child);
  return element;
}

function html(name, attributes = {}, ...children) {
  return fill(document.createElement(name), attributes, children);
}

function svg(name, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

// A small square of colour. The page's policy forbids style attributes, but not this.
function swatch(colour) {
  const element = html("i", { class: "swatch" });
  element.style.background = colour ?? "none";
  return element;
}

// A path through points, lifted wherever one is null.
function polyline(points) {
  const step = (p, j) => `${points[j - 1] ? "L" : "M"}${p[0].toFixed(2)} ${p[1].toFixed(2)}`;
  return points.map((p, j) => (p ? step(p, j) : "")).join("");
}
