// Draw everything once, and answer clicks and keys.

function select(key, name) {
  const chosen = quantities.get(name);
  if (chosen?.mapped) {
    if (chosen.pairs !== state.quantity.pairs) state.other = state.quantity;
    state.quantity = chosen;
  }
  state.site = sites.get(key) ?? null;
  for (const tab of document.querySelectorAll("[data-tab]")) {
    tab.setAttribute("aria-pressed", tab.dataset.tab === state.quantity.name);
    tab.classList.toggle("also", tab.dataset.tab === state.other.name);
  }
  paintMap();
  drawDetails();
  for (const element of document.querySelectorAll("[data-site]")) {
    element.classList.toggle("selected", element.dataset.site === state.site?.key);
  }
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (document.documentElement.dataset.theme ?? (prefersDark.matches && "dark")) === "dark";

function labelTheme() {
  byId("theme").textContent = isDark() ? "Light" : "Dark";
  byId("theme").setAttribute("aria-label", `${byId("theme").textContent} mode`);
}

function switchTheme() {
  document.documentElement.dataset.theme = isDark() ? "light" : "dark";
  labelTheme();
}

// A line of buttons for each group of quantities.
function drawTabs() {
  const groups = [...new Set(mapped.map((quantity) => quantity.group))];
  for (const group of groups) {
    const own = mapped.filter((quantity) => quantity.group === group);
    const tabs = own.map(({ name, short }) => html("button", { "data-tab": name }, short));
    const heading = groups.length > 1 && html("b", {}, group);
    byId("tabs").append(html("div", {}, heading, html("div", {}, tabs)));
  }
}

function activate(target) {
  const [tab, site, heading] = ["[data-tab]", "[data-site]", ".sortable th"].map((s) =>
    target.closest(s),
  );
  if (tab) select(state.site?.key, tab.dataset.tab);
  else if (heading) sortBy(heading);
  else if (target.closest("#close")) select(null);
  else if (target.closest("#download")) downloadTable();
  else if (target.closest("#theme")) switchTheme();
  else if (site) {
    const onMap = site.closest("#map");
    select(site.dataset.site, site.dataset.quantity);
    if (!onMap) byId("map").scrollIntoView();
    const { top } = byId("details").getBoundingClientRect();
    if (top > 0.8 * innerHeight) byId("details").scrollIntoView({ block: "nearest" });
  }
}

document.addEventListener("click", (event) => activate(event.target));
document.addEventListener("input", (event) => search(event.target.value));
prefersDark.addEventListener("change", labelTheme);
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
  if (event.key === "Enter" && event.target.matches("#map .search")) {
    select(soughtSite(event.target.value)?.key);
  }
  if (["Enter", " "].includes(event.key) && event.target.matches("g[role=button]")) {
    event.preventDefault();
    activate(event.target);
  }
});

document.documentElement.classList.add("with-script");
labelTheme();
drawTabs();
drawMap();
colourTables();
for (const place of document.querySelectorAll("[data-chart]")) {
  const quantity = quantities.get(place.dataset.chart);
  const measured = Object.keys(quantity.cells).filter((key) => quantity.cells[key].values);
  place.append(place.matches(".trend") ? trend(quantity, measured) : histogram(quantity));
}
select(null);
