// Sorting and saving tables. A cell sorts by its data-sort, or else by its text;
// an empty one is always last.

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...table.tBodies[0].rows].map((line) => {
    const cell = line.cells[heading.cellIndex];
    const { sort } = cell.dataset;
    return [sort ? Number(sort) : (sort ?? cell.textContent), line];
  });
  rows.sort(([a], [b]) => (a === "") - (b === "") || sign * ((a > b) - (a < b)));
  for (const [, line] of rows) table.tBodies[0].append(line);
}

function colourTables() {
  for (const cell of document.querySelectorAll("td[data-shade]"))
    cell.firstChild.prepend(swatch(colourOf(cell.dataset)));
}

function downloadTable() {
  const href = URL.createObjectURL(new Blob([report.table], { type: "text/csv" }));
  html("a", { href, download: "results.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
