// A table that can be filtered, sorted, paged and downloaded.
const COMPARE = {
  "<=": (a, b) => a <= b, ">=": (a, b) => a >= b, "<": (a, b) => a < b, ">": (a, b) => a > b,
  "=": (a, b) => a === b,
};

// A term is "column<number", "column=text", or text to look for anywhere.
function matcher(table, term) {
  const [, name, operator, wanted] = term.match(/^(.+?)\s*(<=|>=|<|>|=)\s*(.*)$/) ?? [];
  const column = table.columns.find((each) => each.name.toLowerCase() === name);
  if (column?.kind === "text") return (row) => column.values[row].toLowerCase() === wanted;
  if (column) return (row) => COMPARE[operator](Number(shown(column, row) || NaN), Number(wanted));
  const texts = table.columns.filter((each) => each.levels).map((each) =>
    [each.values, new Set(each.levels.filter((level) => level.toLowerCase().includes(term)))]);
  return (row) => texts.some(([values, found]) => found.has(values[row]));
}

function cell(column, row) {
  const text = shown(column, row);
  const open = { id: showGene, cluster: showCluster }[column.name];
  const className = column.kind !== "text" ? "number" : text.length > 40 ? "prose" : "";
  const cut = text.length > 200 ? `${text.slice(0, 200)}…` : text;
  return make("td", { className }, open && text ? button(text, () => open(text), "link") : cut);
}

function tableView(table, entry, rows = table.all(), size = 20) {
  let found = rows;
  let first = 0;
  const body = make("tbody");
  const status = make("span", { className: "aside", role: "status" });
  const turn = (by) => () => { first += by * size; draw(); };
  const previous = button("Previous", turn(-1));
  const next = button("Next", turn(1));
  const number = table.columns.findLast((each) => /^(lfsr|fdr|probability)$/.test(each.name));
  const example = number && `${number.name}${number.name === "probability" ? ">0.9" : "<0.05"}`;
  const filter = make("input", {
    type: "search", ariaLabel: `Filter ${entry.file}`, oninput: apply,
    placeholder: example ? `Filter: text, ${example}` : "Filter",
  });

  function draw() {
    const page = found.slice(first, first + size);
    body.replaceChildren(...page.map((row) => make("tr", {}, ...table.columns.map((c) => cell(c, row)))));
    status.textContent = found.length
      ? `Rows ${first + 1} to ${first + page.length} of ${found.length.toLocaleString("en")}.`
      : "No row matches.";
    previous.disabled = first === 0;
    next.disabled = first + size >= found.length;
  }

  function apply() {
    const terms = filter.value.toLowerCase().split(",").map((term) => term.trim()).filter(Boolean);
    found = terms.reduce((left, term) => left.filter(matcher(table, term)), rows);
    first = 0;
    draw();
  }

  function sort(column, header) {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    let keys = column.values;
    if (column.levels) {
      const order = [...column.levels].sort(new Intl.Collator("en", { numeric: true }).compare);
      const rank = new Map(order.map((level, place) => [level, place]));
      keys = keys.map((level) => rank.get(level));
    }
    // Missing values go last in either direction.
    rows.sort((a, b) => Number.isNaN(keys[a]) - Number.isNaN(keys[b]) || sign * (keys[a] - keys[b]) || 0);
    apply();
  }

  function save() {
    const quoted = (text) => (/["\t\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
    const line = (cells) => `${cells.map(quoted).join("\t")}\n`;
    const lines = found.map((row) => line(table.columns.map((column) => shown(column, row))));
    const name = entry.file.split("/").pop().replace(/\.tsv$/, "-selection.tsv");
    download(name, line(entry.columns) + lines.join(""), "text/tab-separated-values");
  }

  const headers = table.columns.map((column) => {
    const header = make("th", { scope: "col", className: column.kind === "text" ? "" : "number" });
    header.append(button(column.name, () => sort(column, header)));
    return header;
  });
  draw();
  const grid = make("table", {}, make("thead", {}, make("tr", {}, ...headers)), body);
  const view = make("div", { className: "view" }, make("div", { className: "scroll", tabIndex: 0 }, grid));
  if (rows.length > 1) {
    const paging = rows.length > size ? [filter, previous, next] : [];
    view.prepend(make("p", { className: "controls" }, ...paging, button("Download these rows", save), status));
  }
  if (table.rows < entry.total) {
    const [kept, total] = [table.rows, entry.total].map((count) => count.toLocaleString("en"));
    view.append(make("p", { className: "aside" },
      `To stay small, this page holds only the first ${kept} of the ${total} rows of ${entry.file}.`));
  }
  return view;
}
