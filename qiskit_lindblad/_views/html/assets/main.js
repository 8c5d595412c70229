// Draw everything once, and answer clicks and keys.

function select(key, name) {
  if (quantities.get(name)?.mapped) state.quantity = quantities.get(name);
  state.site = sites.get(key) ?? null;
  for (const tab of byId("tabs").children) {
    tab.setAttribute("aria-pressed", tab.dataset.tab === state.quantity.name);
  }
  paintMap();
  drawDetails();
  for (const element of document.querySelectorAll("[data-site]")) {
    element.classList.toggle("selected", element.dataset.site === state.site?.key);
  }
}

function activate(target) {
  const [tab, site, heading] = ["[data-tab]", "[data-site]", ".sortable th"].map((s) =>
    target.closest(s),
  );
  if (tab) select(state.site?.key, tab.dataset.tab);
  else if (heading) sortBy(heading);
  else if (target.closest("#close")) select(null);
  else if (site) {
    const onMap = site.closest("#map");
    select(site.dataset.site, site.dataset.quantity);
    if (!onMap) byId("map").scrollIntoView();
    const { top } = byId("details").getBoundingClientRect();
    if (top > 0.8 * innerHeight) byId("details").scrollIntoView({ block: "nearest" });
  }
}

document.addEventListener("click", (event) => activate(event.target));
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
  if (["Enter", " "].includes(event.key) && event.target.matches("g[role=button]")) {
    event.preventDefault();
    activate(event.target);
  }
});

byId("tabs").append(
  ...mapped.map((quantity) => html("button", { "data-tab": quantity.name }, quantity.label)),
);
drawMap();
colourTables();
for (const place of document.querySelectorAll("[data-chart]")) {
  const quantity = quantities.get(place.dataset.chart);
  place.append(
    place.matches(".trend") ? trend(quantity, Object.keys(quantity.cells)) : histogram(quantity),
  );
}
select(null);
