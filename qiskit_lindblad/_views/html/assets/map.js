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
          disc(r, "paint"),
          label(cx, cy + 3.8, site.label),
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

function paintMap() {
  const { quantity } = state;
  let unknown = false;
  for (const [key, group] of shapes) {
    const [site, cell] = [sites.get(key), quantity.cells[key]];
    const single = site.qubits.length === 1;
    const missing = single !== quantity.pairs && !cell?.colour;
    unknown ||= missing && !site.stray;
    group.querySelector(".paint").style[single ? "fill" : "stroke"] = cell?.colour ?? "";
    const text = siteTitle(site) + (cell ? `: ${quantity.label} ${cell.text}` : "");
    group.firstChild.textContent = text;
    group.setAttribute("aria-label", text);
    const flags = {
      painted: cell?.colour,
      dark: cell?.dark,
      unknown: missing,
      changed: justChanged(cell),
    };
    for (const [name, on] of Object.entries(flags)) group.classList.toggle(name, Boolean(on));
  }
  byId("drawing").classList.toggle("on-pairs", quantity.pairs);
  drawLegend(unknown);
}

function drawLegend(unknown) {
  const { quantity } = state;
  const bar = html("div", { class: "gradient" });
  bar.style.background = `linear-gradient(to right, ${report.palette.join(", ")})`;
  const ticks = html(
    "div",
    { class: "ticks" },
    quantity.ticks.map((tick) => html("span", {}, tick)),
  );
  const keys = [
    ["bad", "bad fit", report.sites.some((site) => site.bad)],
    ["odd", "unexpected effect", report.sites.some((site) => site.odd && !site.stray)],
    ["stray", "off the map", report.sites.some((site) => site.stray)],
    ["change", "changed", Object.values(quantity.cells).some(justChanged)],
    ["unknown", "no result", unknown],
  ];
  const shown = keys.map(
    ([name, text, used]) => used && html("span", {}, html("i", { class: `key ${name}` }), text),
  );
  const colours = quantity.ticks.length ? html("div", { class: "scale" }, bar, ticks) : "";
  byId("legend").replaceChildren(colours, html("div", { class: "keys" }, shown));
}
