// Draw what charts.py describes, with plotly.js, once a figure comes into view.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "cross"];
const GREY = "#9a9a9a";
const MOST_POINTS = 2500; // past this, points that would hide each other are drawn once
const MOST_LETTERS = 24; // of a name on an axis or in a legend

const plotly = remembered(async () => {
  document.head.append(make("script", { text: new TextDecoder().decode(await inflate("library")) }));
  return window.Plotly;
});

// plotly.js reads tags in labels.
const plain = (text) => String(text ?? "").replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// Names often share a long start or end, so the cut goes wherever it tells most of them apart.
function shortened(names, most = MOST_LETTERS) {
  const cuts = [most - 1, 0, most / 2].map((head) => names.map((name) => (
    name.length > most ? `${name.slice(0, head)}…${name.slice(name.length - (most - 1 - head))}` : name)));
  return cuts.reduce((best, cut) => (new Set(cut).size > new Set(best).size ? cut : best)).map(plain);
}

const axis = (title, more) => ({
  title: { text: plain(title), standoff: 6 }, automargin: true, zeroline: false, showline: true,
  linecolor: "#bbb", gridcolor: "#eee", exponentformat: "e", ...more,
});

// Categories stand at 0, 1, 2, ..., so that names which repeat or look like numbers keep their place.
function ticks(names, most) {
  const step = Math.ceil(names.length / most);
  const tickvals = names.map((_, at) => at).filter((at) => at % step === 0);
  const labels = shortened(names);
  return { tickvals, ticktext: tickvals.map((at) => labels[at]), showgrid: false };
}

async function plot(place, traces, layout, open) {
  const Plotly = await plotly();
  const whole = {
    margin: { l: 10, r: 10, t: 10, b: 10 }, font: { size: 12 }, hovermode: "closest", height: 400,
    showlegend: false, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" }, ...layout,
  };
  const options = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "resetScale2d"]] };
  await Plotly.newPlot(place, traces, whole, options);
  if (open) place.on("plotly_click", ({ points: [point] }) => open(point));
}

function thinned(rows, x, y) {
  if (rows.length <= MOST_POINTS) return rows;
  const bins = (values, count) => {
    let [low, high] = [Infinity, -Infinity];
    for (const row of rows) [low, high] = [Math.min(low, values(row)), Math.max(high, values(row))];
    return (row) => Math.round((count * (values(row) - low)) / (high - low || 1));
  };
  const [across, up] = [bins(x, 220), bins(y, 110)];
  return [...new Map(rows.map((row) => [across(row) * 1000 + up(row), row])).values()];
}

function position(table, name, scale, rows) {
  const values = table.column(name);
  if (typeof values[0] === "string") {
    const names = [...grouped(rows, values).keys()];
    const place = new Map(names.map((each, at) => [each, at]));
    return { of: (row) => place.get(values[row]), names };
  }
  // Capped, since a smaller lfsr is rounding error.
  if (scale === "minus_log") return { of: (row) => -Math.log10(Math.max(values[row], 1e-12)) };
  return { of: (row) => values[row], type: scale };
}

function chartTraces(chart, table, rows, x, y, colours) {
  const groups = chart.highlight
    ? grouped(rows, Array.from(table.column(chart.highlight[0]), (value) => value < chart.highlight[1]))
    : grouped(rows, table.column(chart.colour));
  const labels = table.column(chart.label);
  const symbols = chart.label === "id" && table.column("symbol");
  const ordered = chart.highlight ? [...groups].sort() : [...groups];
  const legend = shortened(ordered.map(([name]) => name));
  return ordered.flatMap(([name, all], entry) => {
    let own = all.filter((row) => Number.isFinite(x.of(row) + y.of(row)));
    if (chart.mark === "points") own = thinned(own, x.of, y.of);
    const number = Math.max(colours.indexOf(name), 0);
    const color = chart.highlight ? (name === "true" ? COLOURS[1] : GREY) : COLOURS[number % 8];
    const trace = {
      x: own.map(x.of), y: own.map(y.of), name: legend[entry], legendgroup: name,
      type: chart.mark === "bars" ? "bar" : "scatter",
      mode: chart.mark === "lines" ? (own.length > 40 ? "lines" : "lines+markers") : "markers",
      line: { color, width: 1.6 }, hoverinfo: "text",
      marker: {
        color, size: rows.length > 500 ? 4 : chart.mark === "lines" ? 5 : 8,
        ...(chart.mark === "bars" ? {} : { symbol: SYMBOLS[Math.floor(number / 8) % 5] }),
      },
      customdata: labels && own.map((row) => labels[row]),
      hovertext: own.map((row) => {
        const where = [x, y].map((each) => each.names?.[each.of(row)] ?? Number(each.of(row).toPrecision(3)));
        return plain([symbols?.[row] || labels?.[row], chart.colour && name, where.join(", ")].filter(Boolean).join(": "));
      }),
    };
    if (!chart.interval) return [trace];
    const [low, high] = chart.interval.map((end) => own.map((row) => table.column(end)[row]));
    if (chart.mark === "lines") {
      const band = {
        x: [...trace.x, ...trace.x.toReversed()], y: [...low, ...high.toReversed()], fill: "toself",
        fillcolor: `${color}26`, mode: "none", hoverinfo: "skip", showlegend: false, legendgroup: name,
      };
      return [band, trace];
    }
    const along = y.names ? "x" : "y";
    trace[`error_${along}`] = {
      array: high.map((end, at) => end - trace[along][at]), color, width: 0,
      arrayminus: low.map((end, at) => trace[along][at] - end),
    };
    return [trace];
  });
}

async function drawChart(place, chart, table, rows) {
  const x = position(table, chart.x, chart.xscale, rows);
  const y = position(table, chart.y, chart.yscale, rows);
  const colours = [...grouped(rows, table.column(chart.colour)).keys()];
  const panels = grouped(rows, table.column(chart.panel));
  const small = panels.size > 1;
  const ends = (small ? chart.interval ?? [chart.y] : []).flatMap((name) => rows.map((row) => table.column(name)[row]));
  const [low, high] = small ? [Math.min, Math.max].map((end) => end(...ends.filter(Number.isFinite))) : [];
  const range = small ? [low - (high - low) / 20, high + (high - low) / 20] : undefined;
  place.className = small ? "panels" : "";
  // Upright names take their room from the plot, which would then be too low for its axis title.
  const longest = (x.names ?? []).reduce((length, each) => Math.max(length, each.length), 0);
  const upright = longest > 8 ? 6 * Math.min(longest, MOST_LETTERS) : 0;
  const tickangle = small && upright ? 90 : "auto"; // plotly.js hides slanted names that overrun a panel
  const drawn = [...panels].map(([name, own]) => {
    const traces = chartTraces(chart, table, own, x, y, colours);
    if (chart.star) {
      const marker = { symbol: "star", size: 15, color: "black" };
      traces.push({ x: [chart.star[0]], y: [chart.star[1]], marker, mode: "markers", showlegend: false });
    }
    const most = small ? 12 : Math.max(10, place.clientWidth / 18);
    const layout = {
      height: upright + (small ? 240 : y.names ? 110 + 20 * y.names.length : 400),
      showlegend: colours.length > 1 && colours.length <= 16, barmode: "relative",
      xaxis: axis(chart.xlabel ?? chart.x, x.names ? { ...ticks(x.names, most), tickangle } : { type: x.type, zeroline: Boolean(y.names) }),
      yaxis: axis(chart.ylabel ?? chart.y, y.names ? { ...ticks(y.names, 80), autorange: "reversed" } : { type: y.type, range }),
    };
    const count = table.column("members")?.[own[0]];
    const title = `${chart.panel} ${name}${count ? ` (${count.toLocaleString("en")})` : ""}`;
    const heading = chart.panel === "cluster" ? button(title, () => showCluster(name), "link") : title;
    const target = make("div", { className: "plot" });
    target.dataset.title = small ? title : "";
    place.append(make("div", {}, small ? heading : "", target));
    return () => plot(target, traces, layout, chart.label === "id" && ((point) => showGene(point.customdata)));
  });
  for (const draw of drawn) {
    await draw();
    await new Promise((resume) => setTimeout(resume)); // so that the page answers meanwhile
  }
}

function drawHeatmap(place, map, table) {
  const z = table.all().map((row) => table.columns.map((column) => column.values[row]));
  const trace = {
    type: "heatmap", z, hoverinfo: "text", colorscale: "Viridis",
    text: z.map((values, row) => values.map((value, at) => plain(
      `${map.rows[row]}, ${map.columns[at]}: ${map.categories[value] ?? Number(value.toPrecision(3))}`))),
    colorbar: { title: { text: plain(map.legend), side: "right" }, thickness: 12 },
  };
  const count = map.categories.length;
  if (count) {
    const shade = (at) => (at ? COLOURS[at - 1] : "#eee");
    trace.colorscale = map.categories.flatMap((_, at) => [[at / count, shade(at)], [(at + 1) / count, shade(at)]]);
    Object.assign(trace, { zmin: -0.5, zmax: count - 0.5, ygap: 2 });
    Object.assign(trace.colorbar, { tickvals: map.categories.map((_, at) => at), ticktext: map.categories });
  } else if (map.centre !== null) {
    const sizes = z.flat().filter(Number.isFinite).map((value) => Math.abs(value - map.centre));
    const limit = sizes.sort((a, b) => a - b)[Math.floor(0.99 * (sizes.length - 1))] || 1;
    const colorscale = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
    Object.assign(trace, { colorscale, zmin: map.centre - limit, zmax: map.centre + limit });
  }
  const across = map.columns.length > 200 && count ? { showticklabels: false, ticks: "" } : ticks(map.columns, place.clientWidth / 22);
  const layout = {
    height: Math.min(900, 220 + 16 * map.rows.length),
    xaxis: axis(map.xlabel, across),
    yaxis: axis(map.ylabel, { ...ticks(map.rows, 55), autorange: "reversed" }),
  };
  const open = { cluster: showCluster, id: showGene }[map.ylabel];
  const target = place.appendChild(make("div", { className: "plot" }));
  return plot(target, [trace], layout, open && ((point) => open(map.rows[point.y])));
}

async function drawNetwork(place, network, nodes) {
  const edges = await load(network.edges);
  const [names, x, y] = ["name", "x", "y"].map(nodes.column);
  const ends = (row) => ["source", "target"].map((end) => names.indexOf(edges.column(end)[row]));
  const widest = Math.max(...edges.all().map((row) => edges.column("weight")[row] || 0), 1e-9);
  const shade = { "co-occur": COLOURS[0], exclude: COLOURS[1] };
  const traces = [...grouped(edges.all(), edges.column("kind"))].flatMap(([kind, rows]) => {
    const widths = Array.from(edges.column("weight"), (weight) => 1 + Math.round((4 * (weight || 0)) / widest));
    const color = shade[kind] ?? "#555";
    const lines = [...grouped(rows, widths)].map(([width, own], at) => ({
      x: own.flatMap((row) => [...ends(row).map((end) => x[end]), null]),
      y: own.flatMap((row) => [...ends(row).map((end) => y[end]), null]),
      mode: "lines", line: { color, width: Number(width) }, hoverinfo: "skip", name: kind,
      legendgroup: kind, showlegend: at === 0,
    }));
    const middle = (values) => rows.map((row) => (values[ends(row)[0]] + values[ends(row)[1]]) / 2);
    const hovertext = rows.map((row) => plain(edges.column("text")[row]));
    return [...lines, { x: middle(x), y: middle(y), hovertext, hoverinfo: "text", mode: "markers", marker: { color, opacity: 0 }, showlegend: false }];
  });
  traces.push({
    x: [...x], y: [...y], text: shortened(names), mode: "markers+text", cliponaxis: false,
    textposition: "top center", hoverinfo: "text", showlegend: false,
    marker: { size: 9, color: "white", line: { color: "black", width: 1 } },
  });
  const hidden = { visible: false };
  const layout = { height: Math.min(750, 300 + 10 * names.length), showlegend: true, xaxis: hidden, yaxis: { ...hidden }, margin: { l: 40, r: 40, t: 40, b: 10 } };
  return plot(place.appendChild(make("div", { className: "plot" })), traces, layout);
}

// The panels of a figure, side by side as on the page, in one file.
async function saveFigure(place, name) {
  const Plotly = await plotly();
  const whole = place.getBoundingClientRect();
  let parts = "";
  for (const each of place.querySelectorAll(".plot")) {
    const { left, top, width, height } = each.getBoundingClientRect();
    const image = await Plotly.toImage(each, { format: "svg", width, height });
    const title = `<text y="-6" font-family="sans-serif" font-size="14">${plain(each.dataset.title)}</text>`;
    parts += `<g transform="translate(${left - whole.left} ${top - whole.top})">${title}${decodeURIComponent(image.slice(image.indexOf(",") + 1))}</g>`;
  }
  const size = `width="${whole.width}" height="${whole.height}"`;
  download(`${name}.svg`, `<svg xmlns="http://www.w3.org/2000/svg" ${size}>${parts}</svg>`, "image/svg+xml");
}

async function drawFigure(figure, drawing, table, rows = table.all()) {
  const place = make("div");
  const controls = make("p", { className: "controls" }, button("Download SVG", () => saveFigure(place, drawing.name)));
  figure.append(place, controls);
  const choices = grouped(rows, table.column(drawing.choose));
  const draw = async (choice) => {
    for (const old of place.querySelectorAll(".plot")) (await plotly()).purge(old);
    place.replaceChildren();
    const drawer = { chart: drawChart, heatmap: drawHeatmap, network: drawNetwork }[drawing.kind];
    await drawer(place, drawing, table, choices.get(choice) ?? []);
  };
  let choice = [...choices.keys()][0];
  if (choices.size > 1) {
    if (drawing.highlight) { // start where there is most to see
      const values = table.column(drawing.highlight[0]);
      const count = (key) => choices.get(key).filter((row) => values[row] < drawing.highlight[1]).length;
      choice = [...choices.keys()].reduce((best, key) => (count(key) > count(best) ? key : best));
    }
    const options = [...choices.keys()].map((key) => new Option(`${drawing.choose} ${key}`, key, false, key === choice));
    const menu = make("select", { ariaLabel: drawing.choose, onchange: () => draw(menu.value) }, ...options);
    place.before(make("p", { className: "controls" }, menu));
  }
  await draw(choice);
  figure.classList.add("drawn");
}
