"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const incidents = data.incidents ?? [];
const [BLUE, RED, GREY] = ["#0072b2", "#d55e00", "#444444"];
const COLUMNS = 1500; // of bins that are drawn at once
const CONFIG = { responsive: true, displaylogo: false, doubleClick: false, modeBarButtons: [["zoom2d", "pan2d", "zoomOut2d", "toImage"]] };
const places = new Map(data.streams.map((stream, i) => [stream.name, i]));
let shown = 0;
let range = null;

function add(parent, tag, text) {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

function unpack(code, Type) {
  const text = atob(code);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Type(bytes.buffer);
}

// Plotly would read a number as a time in the browser's zone, so dates go to it as text.
const toAxis = (x) => (data.dated ? new Date(x).toISOString().slice(0, 23) : x);
const fromAxis = (x) => (data.dated ? Date.parse((x.length > 10 ? x.replace(" ", "T") : x + "T00:00") + "Z") : x);

function arraysOf(stream) {
  if (!stream.edges) {
    for (const key of ["history", "count", "expected", "low", "high"]) stream[key] = unpack(stream[key], Float32Array);
    stream.edges = unpack(data.clocks[stream.clock], Float64Array);
    stream.exposure &&= unpack(stream.exposure, Float32Array);
  }
  return stream;
}

// The values within the range, which begin at this edge. Each run of bins gives what `picks` choose.
function thinned(edges, values, offset, picks) {
  let [first, last] = [0, values.length];
  while (first < last && edges[offset + first + 1] < range[0]) first++;
  while (last > first && edges[offset + last - 1] > range[1]) last--;
  const step = Math.ceil((last - first) / COLUMNS);
  const points = { x: [], y: [] };
  for (let at = first; at < last; at += step) {
    const run = values.subarray(at, Math.min(at + step, last)).filter((value) => value === value);
    for (const pick of step > 1 ? picks : [picks[0]]) {
      points.x.push(toAxis(edges[offset + at]));
      points.y.push(run.length ? pick(run) : null);
    }
  }
  if (last > first) {
    points.x.push(toAxis(edges[offset + last]));
    points.y.push(points.y.at(-1));
  }
  return points;
}

const least = (run) => run.reduce((a, b) => Math.min(a, b));
const most = (run) => run.reduce((a, b) => Math.max(a, b));
const mean = (run) => run.reduce((a, b) => a + b) / run.length;

// A log scale has no place for 0, and an outage must not vanish. So 0 is drawn below all other values.
function raiseZeros(traces) {
  const floor = traces.flatMap((trace) => trace.y).reduce((a, b) => (b > 0 ? Math.min(a, b) : a), Infinity) / 2;
  for (const trace of traces) {
    Object.assign(trace, { customdata: trace.y, hovertemplate: "%{customdata:,.6~r}" });
    trace.y = trace.y.map((value) => (value === 0 ? floor : value));
  }
}

function draw() {
  const stream = arraysOf(data.streams[shown]);
  const { edges, history } = stream;
  range ??= [edges[0], edges.at(-1)];
  const [log, rate] = [byId("log").checked, byId("rate").checked && stream.exposure];
  const scaled = (values, offset) => (rate ? values.map((value, i) => value / stream.exposure[offset + i]) : values);
  const line = (name, values, offset, picks, color, width, more) => ({
    name, mode: "lines", line: { shape: "hv", color, width }, yhoverformat: ",.6~r", ...thinned(edges, scaled(values, offset), offset, picks), ...more,
  });
  const traces = [
    line("low", stream.low, history.length, [least], BLUE, 0, { showlegend: false }),
    line("95% band", stream.high, history.length, [most], BLUE, 0, { fill: "tonexty", fillcolor: BLUE + "33" }),
    line("history", history, 0, [least, most], "#999999", 1),
    line("expected", stream.expected, history.length, [mean], BLUE, 1.5),
    line("count", stream.count, history.length, [least, most], GREY, 1),
  ];
  if (log) raiseZeros(traces);
  const own = incidents.filter((x) => x.streams.includes(stream.name) || !x.streams.length);
  const shapes = own.filter((x) => x.times[0] <= range[1] && x.times[2] >= range[0]).slice(-200).flatMap(({ times, kind }) => [
    { type: "rect", x0: toAxis(times[0]), x1: toAxis(times[2]), fillcolor: (kind === "near" ? GREY : RED) + "1f", line: { width: 0 }, layer: "below" },
    { type: "line", x0: toAxis(times[1]), x1: toAxis(times[1]), line: { color: RED, width: kind === "near" ? 0 : 1 } },
  ]).map((shape) => ({ ...shape, yref: "paper", y0: 0, y1: 1 }));
  byId("streams").value = shown;
  byId("exposed").hidden = !stream.exposure;
  return Plotly.react("chart", traces, {
    shapes, hovermode: "x unified", margin: { t: 30, r: 10, b: 45, l: 65 }, legend: { orientation: "h", y: 1.1 },
    xaxis: { type: data.dated ? "date" : "linear", range: range.map(toAxis) },
    yaxis: { title: { text: rate ? "count per unit of exposure" : "count in " + data.bin }, type: log ? "log" : "linear", minorloglabels: "complete", rangemode: "tozero", fixedrange: true },
  }, CONFIG);
}

function choose(incident) {
  for (const other of incidents) other.button.setAttribute("aria-pressed", other === incident);
  shown = places.get(incident.streams.find((name) => places.has(name))) ?? 0;
  const { edges } = arraysOf(data.streams[shown]);
  const [onset, , end] = incident.times;
  const margin = Math.max(2 * (end - onset), 60 * (edges[1] - edges[0]));
  range = [Math.max(onset - margin, edges[0]), Math.min(end + margin / 2, edges.at(-1))];
  return draw();
}

// Plotly takes some tags in a label for markup, so its signs become entities.
const plain = (name) => [...name].slice(0, 24).join("").replace(/[&<>$]/g, (c) => `&#${c.charCodeAt(0)};`);

function drawPower(rows) {
  const traces = [...new Set(rows.map((x) => x.stream))].flatMap((stream, i) => [["rise", RED], ["fall", BLUE]].map(([side, color]) => {
    const own = rows.filter((x) => x.stream === stream);
    return {
      name: side + (stream === null ? (i ? " in the total" : "") : " in " + plain(stream)), mode: "lines+markers", line: { color, dash: i ? "dash" : "solid" },
      x: own.map((x) => x.duration), y: own.map((x) => (x[side] === 0 ? data.outage : x[side])),
      text: own.map((x) => `${x[side] === 0 ? "an outage" : x[side] + " times"} for ${x.length}`), hoverinfo: "text",
    };
  }));
  Plotly.newPlot("power", traces, {
    margin: { t: 30, r: 10, b: 45, l: 65 }, legend: { orientation: "h", y: 1.12 }, showlegend: true,
    shapes: [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { color: GREY, width: 1 } }],
    xaxis: { type: "log", tickvals: rows.map((x) => x.duration), ticktext: rows.map((x) => x.length), fixedrange: true },
    yaxis: { type: "log", title: { text: "ratio to normal" }, minorloglabels: "complete", fixedrange: true },
  }, { ...CONFIG, displayModeBar: false });
}

const ORDERS = {
  earliest: (x) => x.times[1],
  latest: (x) => -x.times[1],
  ratio: (x) => -Math.abs(Math.log(x.ratio + 1e-9)),
  excess: (x) => -Math.abs(x.excess),
  length: (x) => x.times[0] - x.times[2],
  streams: (x) => -x.streams.length,
};

function list() {
  const words = byId("find").value.toLowerCase().split(/\s+/);
  const [side, key] = [byId("side").value, ORDERS[byId("order").value]];
  const kept = incidents.filter((x) => (!side || x.direction === side) && words.every((word) => x.words.includes(word)));
  for (const events of document.querySelectorAll(".events")) events.replaceChildren();
  for (const x of kept.sort((a, b) => key(a) - key(b))) byId(x.kind === "new" ? "incidents" : x.kind).append(x.button);
  for (const events of document.querySelectorAll(".events")) events.parentElement.hidden = !events.children.length;
  byId("found").textContent = `${kept.length} of ${incidents.length} shown`;
}

function drawOverview({ edges, rows, scores }) {
  const cells = unpack(scores, Float32Array);
  const width = edges.length - 1;
  const label = (row) => plain(data.streams[row]?.name ?? "");
  const named = rows.length <= 24;
  Plotly.newPlot("overview", [{
    type: "heatmap", x: edges.map(toAxis), z: rows.map((_, i) => Array.from(cells.subarray(i * width, (i + 1) * width))),
    zmin: -5, zmax: 5, colorscale: [[0, BLUE], [0.35, "white"], [0.65, "white"], [1, RED]], showscale: false, hoverinfo: "x",
  }], {
    margin: { t: 10, r: 10, b: 45, l: 65 }, plot_bgcolor: "#e0e0e0", xaxis: { type: data.dated ? "date" : "linear", showline: true, mirror: true },
    yaxis: { autorange: "reversed", automargin: true, showline: true, mirror: true, showgrid: false, zeroline: false, tickvals: named ? rows : [], ticktext: named ? rows.map(label) : [] },
  }, { ...CONFIG, doubleClick: "reset" }).then((plot) => plot.on("plotly_click", ({ points }) => {
    shown = Math.min(rows[points[0].y], data.streams.length - 1);
    draw();
  }));
}

function title() {
  const count = (test) => incidents.filter(test).length;
  const [fresh, earlier, open] = [count((x) => x.kind === "new"), count((x) => x.kind === "open"), count((x) => x.open)];
  const some = (number, kind = "") => `${number || "No"} ${kind}incident${number > 1 ? "s" : ""}`;
  if (earlier) return `${some(open, "open ")}, ${fresh || "none"} new`;
  return some(fresh) + (open ? `, ${open} open` : "");
}

document.title = byId("title").textContent = title();
for (const text of data.lines) add(byId("lines"), "p", text);
for (const text of data.notes) add(byId("notes"), "li", `Note: ${text}.`);
data.streams.forEach((stream, i) => { add(byId("streams"), "option", stream.name ?? "counts").value = i; });
for (const incident of incidents) {
  incident.words = [incident.text, ...incident.streams].join("\n").toLowerCase();
  incident.button = Object.assign(document.createElement("button"), { textContent: incident.text, className: incident.direction, onclick: () => choose(incident) });
}
list();
byId("controls").hidden = incidents.length < 2;
byId("controls").oninput = list;
byId("log").onchange = byId("rate").onchange = draw;
byId("streams").onchange = (event) => { shown = Number(event.target.value); draw(); };
byId("whole").onclick = () => { range = null; draw(); };
byId("one").hidden = !data.streams.length;
byId("all").hidden = !data.overview;
byId("caught").hidden = !data.power?.length;
if (data.power?.length) drawPower(data.power);
if (data.overview) drawOverview(data.overview);
if (data.streams.length) {
  draw().then((plot) => plot.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change || "xaxis.range" in change)) return;
    range = plot.layout.xaxis.range.map(fromAxis);
    draw();
  }));
}
