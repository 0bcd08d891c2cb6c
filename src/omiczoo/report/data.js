// Unpack what packing.py wrote. Users' text only ever enters the page as text.
const byId = (id) => document.getElementById(id);
const INDEX = JSON.parse(byId("index").textContent);

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function remembered(compute) {
  const known = new Map();
  return (key) => known.get(key) ?? known.set(key, compute(key)).get(key);
}

async function inflate(id) {
  const packed = await fetch(`data:application/gzip;base64,${byId(id).textContent}`);
  const stream = packed.body.pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// A table is {rows, columns, column(name)}. A column has its name, kind and values.
const load = remembered(async (number) => {
  const bytes = await inflate(`data-${number}`);
  let at = bytes.indexOf(10) + 1;
  const table = JSON.parse(new TextDecoder().decode(bytes.subarray(0, at)));
  const n = table.rows;
  for (const column of table.columns) {
    const real = column.kind === "real";
    const words = new Int32Array(real ? 2 * n : n);
    for (let row = 0; row < n; row++, at++) {
      words[real ? 2 * row + 1 : row] =
        bytes[at] | (bytes[at + n] << 8) | (bytes[at + 2 * n] << 16) | (bytes[at + 3 * n] << 24);
    }
    at += 3 * n;
    column.values = real ? new Float64Array(words.buffer) : words;
    if (column.levels) column.values = Array.from(words, (code) => column.levels[code]);
  }
  table.column = (name) => table.columns.find((column) => column.name === name)?.values;
  table.all = () => Array.from({ length: n }, (_, row) => row);
  return table;
});

function shown(column, row) {
  const value = column.values[row];
  if (column.kind !== "real") return String(value);
  return Number.isNaN(value) ? "" : String(Number(value.toPrecision(4)));
}

function grouped(rows, values) {
  const groups = new Map();
  for (const row of rows) {
    const key = values ? String(values[row]) : "";
    (groups.get(key) ?? groups.set(key, []).get(key)).push(row);
  }
  return groups;
}

function download(name, text, type) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10000);
}

const button = (textContent, onclick, className = "") =>
  make("button", { type: "button", textContent, onclick, className });
