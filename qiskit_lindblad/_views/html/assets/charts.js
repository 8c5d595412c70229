// Histograms, trends, and counts against the model.

const CURVES = [1, 2, 3, 4, 5].map((k) => `var(--curve-${k})`);
const FEW = 12; // values that are drawn one by one

const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
const tickText = (value) => String(Number(value.toPrecision(6))).replace("-", "−");

function evenTicks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((m) => m * power).find((s) => (high - low) / s <= 5.5);
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, j) => (first + j) * step);
}

function logTicks(low, high) {
  const decades = Math.log10(high / low);
  const found = [];
  for (let e = Math.floor(Math.log10(low)); 10 ** e <= high; e += Math.ceil(decades / 6)) {
    found.push(...(decades > 3 ? [1] : decades > 1.8 ? [1, 3] : [1, 2, 5]).map((m) => m * 10 ** e));
  }
  return found.filter((value) => value >= low && value <= high);
}

// A function from values to pixels, with its `ticks`. It is logarithmic where `wide` values allow.
function scale(values, from, to, { wide = false, margin = 0.06 } = {}) {
  const [least, most] = extent(values);
  const log = wide && least > 0 && most / least > 8;
  const warp = log ? Math.log : (value) => value;
  const span = warp(most) - warp(least);
  const pad = span ? span * margin : Math.abs(most) * 0.5 || 1;
  const [low, high] = [warp(least) - pad, warp(most) + pad];
  const at = (value) => from + ((warp(value) - low) / (high - low)) * (to - from);
  at.ticks = log ? logTicks(Math.exp(low), Math.exp(high)) : evenTicks(low, high);
  return at;
}

const frame = (width, height, label, ...children) =>
  svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    children,
  );
const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);
const rule = (x1, y1, x2, y2, kind = "grid") => svg("line", { x1, y1, x2, y2, class: kind });
const yAxis = (y, left, right) =>
  y.ticks.map((t) => [
    rule(left, y(t), right, y(t)),
    label(left - 5, y(t) + 3.5, tickText(t), "end"),
  ]);
const xAxis = (x, bottom) =>
  x.ticks.map((t) => [
    rule(x(t), bottom, x(t), bottom + 3, "axis"),
    label(x(t), bottom + 14, tickText(t)),
  ]);

function histogram(quantity) {
  const { sizes, published } = quantity;
  if (!sizes.length) return "";
  const few = sizes.length <= FEW;
  const [left, right, bottom, bins] = [14, 214, few ? 30 : 66, 24];
  const x = scale([...sizes, ...published], left, right, { wide: true });
  const colours = quantity.worst.map((key) => colourOf(quantity.cells[key]));
  let marks;
  if (few) {
    marks = [
      published.map((v) => svg("circle", { cx: x(v), cy: 7, r: 4, class: "published" })),
      sizes.map((v, j) =>
        svg("rect", { x: x(v) - 3, y: 14, width: 6, height: 16, fill: colours[j], class: "bar" }),
      ),
    ];
  } else {
    const width = (right - left) / bins;
    const bin = (value) => Math.floor((x(value) - left) / width);
    const count = (values) =>
      Array.from({ length: bins }, (_, j) => values.filter((v) => bin(v) === j).length);
    const [mine, theirs] = [count(sizes), count(published)];
    const y = (n) => bottom - (n / Math.max(...mine, ...theirs)) * (bottom - 4);
    const steps = theirs.flatMap((n, j) => [
      [left + j * width, y(n)],
      [left + (j + 1) * width, y(n)],
    ]);
    marks = mine.map((n, j) => {
      const colour = colours[sizes.findIndex((v) => bin(v) === j)];
      return (
        n &&
        svg("rect", {
          x: left + j * width,
          y: y(n),
          width,
          height: bottom - y(n),
          fill: colour,
          class: "bar",
        })
      );
    });
    if (published.length) marks.push(svg("path", { d: polyline(steps), class: "published" }));
  }
  const axis = [
    rule(left, bottom, right, bottom, "axis"),
    xAxis(x, bottom),
    label(256, bottom + 14, quantity.unit, "end"),
  ];
  return frame(258, bottom + 18, `Distribution of ${quantity.label}`, marks, axis);
}

function median(values) {
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return sorted.length ? (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2 : null;
}

// One quantity over the fits: a line for each of `keys`. A lone line gets its error bars.
function trend(quantity, keys) {
  const alone = keys.length === 1;
  const cells = keys.map((key) => quantity.cells[key]);
  const known = cells.flatMap((cell) => cell.values ?? []).filter((value) => value !== null);
  if (!known.length) return "";
  const many = keys.length > FEW;
  const [left, right, bottom] = [44, many || alone ? 352 : 322, alone ? 110 : 160];
  const ends = (cell, j) => [cell.values[j] - cell.errors[j], cell.values[j] + cell.errors[j]];
  const range = alone
    ? cells[0].values.flatMap((v, j) => (v === null ? [] : ends(cells[0], j)))
    : known;
  const y = scale(range, bottom, 20, { wide: !alone });
  const x = scale([0, report.fits.length - 1], left, right, { margin: 0.03 });
  const points = (values) => values.map((value, j) => (value === null ? null : [x(j), y(value)]));
  const lines = keys.map((key, k) => {
    const [cell, at] = [cells[k], points(cells[k].values)];
    const dot = (p, j) =>
      p &&
      svg("circle", {
        cx: p[0],
        cy: p[1],
        r: 2.5,
        class: cell.changed.includes(j) ? "moved" : null,
      });
    return svg(
      "g",
      { class: many ? "line faint" : "line", "data-site": key, "data-quantity": quantity.name },
      svg("title", {}, siteTitle(sites.get(key))),
      svg("path", { d: polyline(at), class: "target" }),
      svg("path", { d: polyline(at) }),
      cell.changed.map((j) => svg("path", { d: polyline(at.slice(j - 1, j + 1)), class: "moved" })),
      alone &&
        at.map((p, j) => p && rule(p[0], y(ends(cell, j)[0]), p[0], y(ends(cell, j)[1]), "error")),
      !many && at.map(dot),
      !many &&
        !alone &&
        at.at(-1) &&
        label(right - 2, at.at(-1)[1] + 3.5, sites.get(key).label, "start"),
    );
  });
  const medians = report.fits.map((_, j) => median(cells.map((cell) => cell.values[j])));
  const cut = (text) => (text.length > 22 ? `…${text.slice(-21)}` : text);
  return frame(
    360,
    bottom + 20,
    `${quantity.label} over the fits`,
    yAxis(y, left, right),
    label(left - 5, 8, quantity.unit, "end"),
    report.fits.map((_, j) => rule(x(j), bottom, x(j), bottom + 3, "axis")),
    label(left, bottom + 15, cut(report.fits[0]), "start"),
    label(right, bottom + 15, cut(report.fits.at(-1)), "end"),
    lines,
    many && svg("path", { d: polyline(points(medians)), class: "middle" }),
  );
}

// Counts as points and the model as lines, above their differences in standard errors.
function comparison(panel) {
  const [left, right, split, bottom] = [36, 354, 150, 204];
  const all = (name) => panel.traces.flatMap((trace) => trace[name]);
  const x = scale([0, ...all("times")], left, right, { margin: 0.02 });
  const y = scale([...all("measured"), ...all("predicted")], split, 4);
  const largest = Math.max(3, Math.ceil(extent(all("residual").map(Math.abs))[1]));
  const z = scale([-largest, largest], bottom, split + 12);
  const radius = all("times").length > 150 ? 1.3 : 2.3;
  const curves = panel.traces.map((trace, k) =>
    svg(
      "g",
      { class: "trace", fill: CURVES[k] },
      svg("path", {
        d: polyline(trace.times.map((t, j) => [x(t), y(trace.predicted[j])])),
        stroke: CURVES[k],
      }),
      trace.times.map((t, j) => [
        svg("circle", { cx: x(t), cy: y(trace.measured[j]), r: radius, class: "measured" }),
        svg("circle", { cx: x(t), cy: z(trace.residual[j]), r: radius * 0.7 }),
      ]),
    ),
  );
  const chart = frame(
    360,
    bottom + 32,
    `Counts and model of ${panel.title}`,
    yAxis(y, left, right),
    svg("rect", { x: left, y: z(2), width: right - left, height: z(-2) - z(2), class: "band" }),
    [largest, -largest].map((v) => label(left - 5, z(v) + 3.5, `${tickText(v)}σ`, "end")),
    rule(left, bottom, right, bottom, "axis"),
    xAxis(x, bottom),
    label((left + right) / 2, bottom + 28, report.axis),
    curves,
  );
  const keys = panel.traces.map((trace, k) => html("span", {}, swatch(CURVES[k]), trace.label));
  return html("figure", {}, html("figcaption", {}, html("b", {}, panel.title), keys), chart);
}
