// The panel beside the map: the worst sites, or everything about the selected one.

const WORST = 12;

const siteButton = (site) =>
  html("button", { class: "site", "data-site": site.key }, html("b", {}, site.label));
const row = (...cells) =>
  html(
    "tr",
    {},
    cells.map((cell) => html("td", {}, cell)),
  );
const hint = (text) => html("p", { class: "hint" }, text);

// A table of [heading, cell] entries, with a column for published values if there are any.
function numbers(entries) {
  const small = (text) => text && html("small", {}, text);
  const anyPublished = entries.some(([, cell]) => cell.published || cell.fallback);
  const top = anyPublished && row("", "", small("published"));
  const rows = entries.map(([heading, cell]) => {
    const name = [swatch(colourOf(cell)), heading];
    if (cell.fallback) return row(name, small("not measured"), small(cell.text));
    return row(name, html("span", { class: cell.bad ? "doubtful" : null }, cell.text), small(cell.published));
  });
  return html("table", { class: "numbers" }, top, rows);
}

function worstList() {
  const { quantity } = state;
  const keys = new Set([...quantity.worst, ...Object.keys(quantity.cells)]);
  const entries = [...keys]
    .filter((key) => !quantity.cells[key].fallback)
    .slice(0, WORST)
    .map((key) => [siteButton(sites.get(key)), quantity.cells[key]]);
  return [
    html("h3", {}, `${quantity.label}, worst first`),
    entries.length ? numbers(entries) : hint("The fit has no results."),
    hint("Click a qubit or an edge for its numbers and its data."),
  ];
}

const folded = (title, open, ...content) =>
  html("details", { open: open ? "" : null }, html("summary", {}, title), content);

// A site's values. Those of a gate fold away under their first, unless the map shows one of them.
function siteNumbers(site) {
  const own = report.quantities.filter((quantity) => quantity.cells[site.key]);
  const table = (listed, name) => numbers(listed.map((q) => [q[name], q.cells[site.key]]));
  const gates = [...new Set(own.map((quantity) => quantity.gate))].filter(Boolean);
  const foldedGates = gates.map((gate) => {
    const listed = own.filter((quantity) => quantity.gate === gate);
    const title = `${listed[0].label}: ${listed[0].cells[site.key].text}`;
    const open = site.qubits.length > 1 || state.quantity.gate === gate;
    return folded(title, open, table(listed, "short"));
  });
  return [table(own.filter((quantity) => !quantity.gate), "label"), foldedGates];
}

function siteDetails(site) {
  const remark = ([kind, text]) => html("p", { class: `remark ${kind}` }, text);
  const [urgent, notes] = [false, true].map((mild) =>
    site.notes.filter(([kind]) => (kind === "note") === mild).map(remark),
  );
  const shares = (other) => other.qubits.some((q) => site.qubits.includes(q));
  const related = report.sites.filter(
    (other) =>
      other.path.length &&
      shares(other) &&
      (other.qubits.length === 1) !== (site.qubits.length === 1),
  );
  const charted = [state.quantity, ...mapped].find((quantity) => quantity.cells[site.key]?.values);
  const terms = html("table", { class: "numbers" }, site.terms.map((cells) => row(...cells)));
  const missing = report.axis
    ? "There are no counts to set against the model here."
    : "Write the report with the counts to see them against the model.";
  return [
    html(
      "div",
      { class: "heading" },
      html("h3", {}, siteTitle(site)),
      html("span", {}, related.map(siteButton)),
      html("button", { id: "close", "aria-label": "Close" }, "×"),
    ),
    urgent,
    siteNumbers(site),
    notes.length && folded("Notes", false, notes),
    site.panels.map(comparison),
    hint(
      site.panels.length
        ? "Points are counts, lines the model, and the band ±2σ of shot noise."
        : missing,
    ),
    charted &&
      html(
        "figure",
        {},
        html("figcaption", {}, html("b", {}, `${charted.label} over the fits`)),
        trend(charted, [site.key]),
      ),
    site.terms.length && folded("Every term", false, terms),
  ];
}

function drawDetails() {
  const panel = byId("details");
  panel.replaceChildren();
  fill(panel, {}, state.site ? siteDetails(state.site) : worstList());
  panel.scrollTop = 0;
}
