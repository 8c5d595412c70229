// The search. A number is a qubit, and 12-13 a pair; a row must have one of those, and every word.

function parseQuery(text) {
  const parts = text.toLowerCase().split(/[\s,]+/).filter(Boolean);
  const isPlace = (part) => /^q?\d+([-–]\d+)*[-–]?$/.test(part);
  return {
    places: parts.filter(isPlace).map((part) => part.match(/\d+/g).map(Number)),
    words: parts.filter((part) => !isPlace(part)),
  };
}

// What words can find in a row. "Published" means a value that fell back, not one beside another.
function searchedText(line) {
  const notes = [...line.querySelectorAll("span, small, .remarks")].map((e) => e.textContent);
  const title = line.closest(".listing").firstChild.textContent;
  const bad = line.querySelector(".doubtful") ? "bad" : "";
  return [title, bad, ...notes.filter((note) => !note.startsWith("published "))].join(" ").toLowerCase();
}

function search(text) {
  for (const box of document.querySelectorAll(".search")) if (box.value !== text) box.value = text;
  const { places, words } = parseQuery(text);
  const found = new Set();
  let count = 0;
  for (const listing of document.querySelectorAll(".listing")) {
    const lines = [...listing.querySelector("tbody").rows];
    for (const line of lines) {
      const site = sites.get(line.querySelector("[data-site]").dataset.site);
      const there = places.some((place) => place.every((q) => site.qubits.includes(q)));
      const own = words.length ? searchedText(line) : "";
      line.hidden = !((there || !places.length) && words.every((word) => own.includes(word)));
      if (!line.hidden) found.add(site.key);
      count += !line.hidden;
    }
    listing.hidden = lines.every((line) => line.hidden);
  }
  const active = places.length + words.length > 0;
  for (const [key, group] of shapes) group.classList.toggle("dimmed", active && !found.has(key));
  byId("matches").textContent = active ? `Matching rows: ${count}` : "";
}

// The site that a search names, if it names just one.
function soughtSite(text) {
  const { places } = parseQuery(text);
  return places.length === 1 ? sites.get(places[0].sort((a, b) => a - b).join("-")) : undefined;
}
