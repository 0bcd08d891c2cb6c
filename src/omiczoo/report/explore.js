// The panel for one gene or one cluster, and the start of the page.
const tablesWith = (name) => INDEX.tables.filter((entry) => entry.columns.includes(name));
const DRAWINGS = [...document.querySelectorAll("figure[data-drawing]")].map((figure) =>
  [figure, JSON.parse(figure.dataset.drawing)]);

// From an id or a symbol, in lower case, to the genes that have it.
const directory = remembered(async () => {
  const genes = new Map();
  const sources = [...tablesWith("id").map((entry) => entry.data), INDEX.genes?.data ?? []].flat();
  for (const table of await Promise.all(sources.map(load))) {
    const symbols = table.column("symbol");
    table.column("id").forEach((id, row) => {
      if (!genes.get(String(id))) genes.set(String(id), symbols?.[row] ?? "");
    });
  }
  return genes;
});

async function candidates(query) {
  const wanted = query.trim().toLowerCase();
  const [exact, partial] = [[], []];
  for (const [id, symbol] of wanted ? await directory() : []) {
    if (id === query) return [[id, symbol]];
    const names = [id.toLowerCase(), symbol.toLowerCase()];
    if (names.includes(wanted)) exact.push([id, symbol]);
    else if (partial.length < 20 && names.some((name) => name.includes(wanted))) partial.push([id, symbol]);
  }
  return exact.length ? exact : partial;
}

function openPanel(title) {
  const panel = byId("panel");
  for (const old of panel.querySelectorAll(".plot")) window.Plotly?.purge(old);
  const content = make("div", {}, make("h3", {}, title));
  panel.replaceChildren(content);
  panel.focus({ preventScroll: true });
  byId("explore").scrollIntoView();
  return content;
}

async function addRows(content, name, value, entries) {
  for (const entry of entries) {
    const table = await load(entry.data);
    const values = table.column(name);
    const rows = table.all().filter((row) => String(values[row]) === value);
    if (rows.length) content.append(make("h4", {}, entry.file), tableView(table, entry, rows, 12));
  }
}

async function showGene(id) {
  const symbol = (await directory()).get(id);
  const content = openPanel(symbol && symbol !== id ? `${symbol} (${id})` : id);
  const figure = content.appendChild(make("figure"));
  await addRows(content, "id", id, tablesWith("id"));
  if (!INDEX.genes) return;
  const [genes, samples] = await Promise.all([INDEX.genes.data, INDEX.genes.samples].map(load));
  const row = genes.column("id").indexOf(id);
  figure.append(make("figcaption", {}, row < 0 ? "This page does not hold its samples." : "Each point is a sample."));
  if (row < 0) return;
  const values = genes.columns.slice(1).map((column) => column.values[row]);
  const table = { ...samples, column: (name) => (name === "value" ? values : samples.column(name)) };
  const chart = { kind: "chart", name: id, mark: "points", x: "x", y: "value", colour: "group", label: "sample" };
  await drawFigure(figure, { ...chart, xlabel: "", ylabel: INDEX.genes.ylabel }, table);
}

async function showCluster(name) {
  const content = openPanel(/^\d+$/.test(name) ? `Cluster ${name}` : name);
  const figure = content.appendChild(make("figure"));
  const wanted = /(clusters|assignments|enrichment|differences)\.tsv$/;
  await addRows(content, "cluster", name, tablesWith("cluster").filter((entry) => wanted.test(entry.file)));
  const [, drawing] = DRAWINGS.find(([, each]) => [each.panel, each.choose].includes("cluster")) ?? [];
  const table = drawing && (await load(drawing.data));
  const rows = table?.all().filter((row) => String(table.column("cluster")[row]) === name);
  if (rows?.length) await drawFigure(figure, { ...drawing, name: `cluster-${name}` }, table, rows);
}

function startSearch() {
  const box = byId("gene");
  byId("find").hidden = !tablesWith("id").length;
  box.oninput = async () => {
    const found = await candidates(box.value);
    byId("names").replaceChildren(...found.map(([id, symbol]) => new Option(id, symbol || id)));
  };
  byId("find").onsubmit = async (event) => {
    event.preventDefault();
    const found = await candidates(box.value);
    if (found.length === 1) return showGene(found[0][0]);
    const content = openPanel(found.length ? "Which one?" : `Nothing matches “${box.value}”.`);
    const choices = found.map(([id, symbol]) => button(symbol ? `${symbol} (${id})` : id, () => showGene(id)));
    content.append(make("p", { className: "controls" }, ...choices));
  };
}

function linkClusters() {
  for (const table of document.querySelectorAll("table.summary")) {
    if (table.rows[0].cells[0].textContent !== "cluster") continue;
    for (const { cells: [first] } of table.tBodies[0].rows) {
      const name = first.textContent;
      first.replaceChildren(button(name, () => showCluster(name), "link"));
    }
  }
}

async function startTables() {
  const place = make("div", { id: "table" });
  const menu = make("select", { id: "file", ariaLabel: "Table" }, ...INDEX.tables.map((entry) => new Option(entry.file)));
  menu.onchange = async () => {
    const entry = INDEX.tables[menu.selectedIndex];
    place.replaceChildren(tableView(await load(entry.data), entry));
  };
  const help = "Separate several filters with commas. Numbers are rounded to four digits, and the files have them all.";
  byId("tables").append(make("p", { className: "controls" }, menu), place, make("p", { className: "aside" }, help));
  if (INDEX.tables.length) await menu.onchange();
}

const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    const [, drawing] = DRAWINGS.find(([figure]) => figure === target);
    load(drawing.data).then((table) => drawFigure(target, drawing, table));
  }
}, { rootMargin: "300px" });

startSearch();
linkClusters();
startTables().then(() => {
  document.body.classList.add("ready");
  for (const [figure] of DRAWINGS) watcher.observe(figure);
});
