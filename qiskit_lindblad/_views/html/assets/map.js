// The device map and its legend.

const PITCH = 40; // pixels between neighbours, in the drawing's own units
const MARGIN = 0.75;
const shapes = new Map();

function drawMap() {
  const drawn = report.sites.filter((site) => site.path.length);
  const [left, right] = extent(drawn.flatMap((site) => site.path.map((p) => p[0])));
  const [top, bottom] = extent(drawn.flatMap((site) => site.path.map((p) => p[1])));
  const [width, height] = [right - left, bottom - top].map((span) => (span + 2 * MARGIN) * PITCH);
  const at = ([x, y]) => [(x - left + MARGIN) * PITCH, (y - top + MARGIN) * PITCH];
  const [halos, links, nodes, strays] = [[], [], [], []];
  for (const site of drawn) {
    const single = site.qubits.length === 1;
    const kind = single ? "qubit" : site.stray ? "stray" : "pair";
    const group = svg("g", { class: kind, "data-site": site.key, role: "button", tabindex: 0 });
    const [cx, cy] = at(site.path[0]);
    const [r, d] = [report.radius * PITCH, polyline(site.path.map(at))];
    const disc = (radius, name) => svg("circle", { cx, cy, r: radius, class: name });
    const parts = single
      ? [
          site.bad && disc(r + 3, "ring"),
          disc(r + 3.5, "focus"),
          disc(r, "under"),
          disc(r, "paint"),
          label(cx, cy + 3.5, site.label),
        ]
      : ["target", "focus", "rim", "paint"].map((name) => svg("path", { d, class: name }));
    const middle =
      site.path.length === 2
        ? site.path[0].map((v, j) => (v + site.path[1][j]) / 2)
        : site.path[site.path.length >> 1];
    const [mx, my] = at(middle).map((v, j) => v + (single ? [r, -r][j] * 0.85 : 0));
    const mark = svg("path", {
      d: `M${mx} ${my - 5.5}l5.5 5.5l-5.5 5.5l-5.5 -5.5z`,
      class: "change",
    });
    fill(group, {}, [svg("title"), parts, mark]);
    if (site.odd && !site.stray)
      halos.push(svg("path", { d: single ? `M${cx} ${cy}h0` : d, class: "halo" }));
    (single ? nodes : site.stray ? strays : links).push(group);
    shapes.set(site.key, group);
  }
  const drawing = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": "Device map" },
    halos,
    links,
    strays,
    nodes,
  );
  drawing.style.maxWidth = `${2.2 * width}px`;
  drawing.style.minWidth = `${0.48 * width}px`;
  byId("drawing").append(drawing);
}

const justChanged = (cell) => Boolean(cell?.changed?.includes(report.fits.length - 1));

// The quantity that a site shows: the chosen one, if that is of its kind or has a value there.
function shownAt(site) {
  const { quantity, other } = state;
  const joint = site.qubits.length > 1;
  return quantity.cells[site.key] || quantity.pairs === joint ? quantity : other;
}

function describe(site, quantity, cell) {
  if (!cell) return siteTitle(site);
  const note = cell.fallback ? " (only published)" : "";
  const published = cell.published ? `; published ${cell.published}` : "";
  return `${siteTitle(site)}: ${quantity.label} ${cell.text}${note}${published}`;
}

function paintMap() {
  const used = new Set();
  for (const [key, group] of shapes) {
    const site = sites.get(key);
    const quantity = shownAt(site);
    const cell = quantity.cells[key];
    const colour = colourOf(cell);
    group.querySelector(".paint").style[site.qubits.length > 1 ? "stroke" : "fill"] = colour ?? "";
    group.firstChild.textContent = describe(site, quantity, cell);
    group.setAttribute("aria-label", group.firstChild.textContent);
    const flags = {
      painted: colour,
      strong: cell?.strong && !cell.fallback,
      unknown: quantity !== NOTHING && !colour && !site.stray,
      fallback: cell?.fallback,
      changed: justChanged(cell),
    };
    for (const [name, on] of Object.entries(flags)) {
      if (group.classList.toggle(name, Boolean(on))) used.add(name);
    }
  }
  drawLegend(used);
}

function colourScale(quantity) {
  if (!quantity.ticks.length) return "";
  const bar = html("div", { class: "gradient" });
  bar.style.background = `linear-gradient(to right, ${report.palette.join(", ")})`;
  const ticks = quantity.ticks.map((tick) => html("span", {}, tick));
  const title = html("b", {}, `${quantity.label}, on the ${quantity.pairs ? "pairs" : "qubits"}`);
  return html("div", { class: "scale" }, title, bar, html("div", { class: "ticks" }, ticks));
}

function drawLegend(used) {
  const keys = [
    ["bad", "bad fit", report.sites.some((site) => site.bad)],
    ["odd", "unexpected effect", report.sites.some((site) => site.odd && !site.stray)],
    ["stray", "off the map", report.sites.some((site) => site.stray)],
    ["change", "changed", used.has("changed")],
    ["fallback", "only published", used.has("fallback")],
    ["unknown", "no result", used.has("unknown")],
  ];
  const shown = keys.map(
    ([name, text, on]) => on && html("span", {}, html("i", { class: `key ${name}` }), text),
  );
  const scales = [state.quantity, state.other].sort((a, b) => a.pairs - b.pairs).map(colourScale);
  byId("legend").replaceChildren(...scales, html("div", { class: "keys" }, shown));
}
