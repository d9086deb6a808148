// What every page's charts share. This file must stay in ASCII, like every page's script.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const INK = "#1b2733", SOFT = "#5a6875", RULE = "#e8ecef", LIMIT = "#c9402c";
const TEAL = "#0f9d8a", NAVY = "#2c4a6b", ORANGE = "#e58a1f", GREY = "#a9b4bf";
const CURVES = [NAVY, TEAL, ORANGE, "#7b61d1", "#d668a7"];

// Plotly reads labels as HTML, so users' text reaches it through this alone, and never stands
// in a hovertemplate.
function plain(text, most = 40) {
  const letters = Array.from(text);
  const short = letters.length > most ? letters.slice(0, most - 1).join("") + "\u2026" : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

const currency = plain(data.currency, 12);
const fade = (colour, alpha) =>
  `rgba(${[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16))},${alpha})`;

function timeAxis(width) {
  const hours = width < 240 ? 8 : width < 520 ? 6 : 3;
  const ticks = data.clock.filter((time) => /^\d\d:00$/.test(time) && parseInt(time) % hours === 0);
  return { type: "category", tickvals: ticks, tickangle: 0, range: [-0.5, data.clock.length - 0.5] };
}

const valueAxis = (title, more) => ({
  title: { text: title, standoff: 6, font: { size: 12 } }, automargin: true, gridcolor: RULE,
  zerolinecolor: "#b8c2cb", hoverformat: ",.2f", exponentformat: "none", ...more,
});

// Fitting the margin to the labels draws a chart twice, which many small ones cannot afford.
const smallAxis = (title, more) => valueAxis(title, { automargin: false, exponentformat: "SI", minexponent: 2, ...more });
const SMALL = { showlegend: false, margin: { l: 50, r: 4, t: 6, b: 26 } };

function curve(name, y, color, line = {}, more = {}) {
  return { name, x: data.clock, y, mode: "lines", line: { color, width: 2, shape: "hvh", ...line }, ...more };
}

const bars = (name, y, color, more) => ({ type: "bar", name, x: data.clock, y, marker: { color }, ...more });
const hatching = (fgcolor) => ({ shape: "/", size: 4, solidity: 0.35, fgcolor, bgcolor: "#fff" });
const area = (name, y, fillcolor, more) => curve(name, y, fillcolor, { width: 0 }, { fill: "tozeroy", fillcolor, ...more });
const silent = { showlegend: false, hoverinfo: "skip" };
const limit = (y, more) => curve("Limit", y, LIMIT, { width: 1.2, dash: "4px,3px" }, { ...silent, ...more });
const constant = (value) => data.clock.map(() => value);

function band(name, low, high, fillcolor, shape = "hvh", more = {}) {
  return [
    curve(name, low, fillcolor, { width: 0, shape }, { ...more, ...silent }),
    curve(name, high, fillcolor, { width: 0, shape }, { fill: "tonexty", fillcolor, hoverinfo: "skip", ...more }),
  ];
}

const tariff = () => [
  ...band("Grid sell to buy", data.prices.sell, data.prices.buy, fade(GREY, 0.3)),
  curve("Spot", data.prices.spot, SOFT, { width: 1, dash: "2px,2px" }),
];

const charts = new Map();
let queue = Promise.resolve();
const observer = new ResizeObserver((entries) => entries.forEach((entry) => fit(entry.target)));

function draw(element) {
  const entry = charts.get(element), width = element.clientWidth;
  const { traces, xaxis, ...layout } = entry.figure(width);
  entry.width = width;
  return Plotly.react(element, traces, {
    width, height: element.clientHeight, margin: { l: 44, r: 8, t: 12, b: 26 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: SOFT },
    paper_bgcolor: "#fff", plot_bgcolor: "#fff", bargap: 0.12, barmode: "relative", separators: ".\u202f",
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified", hoverlabel: { bgcolor: "#fff", bordercolor: RULE, font: { color: INK }, namelength: -1 },
    // A finger on a chart has to scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: { showgrid: false, zeroline: false, ticks: "outside", ticklen: 4, tickcolor: GREY, spikethickness: 1, spikecolor: GREY, ...(xaxis ?? timeAxis(width)) },
    ...layout,
  }, { displayModeBar: false, typesetMath: false, showTips: false });
}

function fit(element) {
  if (element.clientWidth && element.clientWidth !== charts.get(element).width) draw(element);
}

// `figure(width)` gives the traces and the layout. A page leaves out the charts it has no data for.
function chart(target, label, figure, later = false) {
  const element = typeof target === "string" ? byId(target) : target;
  if (!element) return;
  element.setAttribute("role", "img");
  element.setAttribute("aria-label", label);
  charts.set(element, { figure });
  const first = () => { fit(element); observer.observe(element); };
  // The many small charts take turns, so that the page answers while they are drawn.
  if (later) queue = queue.then(() => new Promise((done) => setTimeout(done))).then(first);
  else first();
}

function add(parent, tag, className = "", text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

// Small charts side by side. Only the first are drawn at once, as there may be a thousand.
function multiples(holder, items, first, describe) {
  let shown = 0;
  function show(count) {
    holder.querySelector(".more")?.remove();
    for (const item of items.slice(shown, shown + count)) {
      const { label, size, figure } = describe(item), card = add(holder, "figure");
      add(card, "figcaption", "", label).title = label;
      chart(add(card, "div", `chart ${size}`), label, figure, true);
      shown += 1;
    }
    if (shown < items.length) {
      const more = add(holder, "p", "more small", `${shown} of ${items.length} shown.`);
      add(more, "button", "", "Show more").onclick = () => show(12);
    }
  }
  show(first);
}

function assetFigure(asset, colour) {
  if (asset.curtailed) {
    const stacked = { stackgroup: "available", fill: "tonexty" };
    const output = asset.output ? [area("Output, kW", asset.output, fade(colour, 0.85), stacked)] : [];
    const cut = area("Curtailed, kW", asset.curtailed, colour, { ...stacked, fillpattern: hatching(colour) });
    return { ...SMALL, traces: [...output, cut], yaxis: smallAxis("kW") };
  }
  const power = area("Power, kW", asset.power, fade(colour, asset.level ? 0.55 : 0.85));
  const idle = asset.power.every((kw) => Math.abs(kw) < 0.01) ? { range: [-1, 1] } : {};
  if (!asset.level) return { ...SMALL, traces: [power], yaxis: smallAxis("kW", idle) };
  const upper = { yaxis: "y2" }, smooth = { shape: "linear" }, traces = [power];
  if (asset.margin) {
    const edge = (sign) => asset.level.map((level, step) => level + sign * asset.margin[step]);
    traces.push(...band("Risk band", edge(-1), edge(1), fade(colour, 0.25), "linear", upper));
  }
  if (asset.low) {
    // A lower limit that rises for a single step is a need that falls due then.
    const floor = Math.min(...asset.low), due = asset.low.map((level) => (level > floor ? level : null));
    const marker = { symbol: "triangle-up", size: 9, color: LIMIT };
    traces.push(limit(constant(floor), upper), limit(asset.high, upper));
    if (due.some((level) => level !== null)) traces.push(curve("Needed", due, LIMIT, {}, { ...upper, mode: "markers", marker }));
  }
  traces.push(curve("Plan", asset.level, colour, smooth, upper));
  if (asset.actual) traces.push(curve("Happened", asset.actual, INK, { ...smooth, width: 1.2, dash: "2px,2px" }, upper));
  return {
    ...SMALL, traces, hoversubplots: "axis",
    yaxis: smallAxis("kW", { domain: [0, 0.27], nticks: 3, ...idle }),
    yaxis2: smallAxis(plain(asset.unit ?? ""), { domain: [0.35, 1], nticks: 5, zeroline: false }),
  };
}

function drawAssets() {
  data.groups.forEach((group, place) => {
    const first = innerWidth <= 620 ? 2 : group.kind === "battery" ? 6 : 3;
    multiples(byId(`group-${place}`), group.assets, first, (asset) => ({
      label: asset.label, size: asset.level ? "short" : "tiny", figure: () => assetFigure(asset, group.colour),
    }));
  });
}

function nodeFigure(node) {
  const traces = [];
  if (node.scheduled) traces.push(bars("Scheduled", node.scheduled, fade(TEAL, 0.6)));
  if (node.called) traces.push(bars("Reserve called", node.called, ORANGE));
  if (node.metered) traces.push(curve("Metered", node.metered, INK, { width: 1.5 }));
  return { traces, showlegend: true, yaxis: valueAxis("kW") };
}

// The browser lays out a printout without waiting for scripts, so draw at the paper's width first.
function onPaper(printing) {
  document.documentElement.classList.toggle("paper", printing);
  if (printing) document.querySelectorAll("details").forEach((details) => (details.open = true));
  charts.forEach((_, element) => fit(element));
}
addEventListener("beforeprint", () => onPaper(true));
addEventListener("afterprint", () => onPaper(false));

async function unpack() {
  const bytes = Uint8Array.from(atob(byId("plotly").textContent), (letter) => letter.charCodeAt(0));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
  add(document.head, "script", "", await new Response(stream).text());
}

async function start(drawAll) {
  if (!window.Plotly) await unpack();
  drawAll();
  await queue;
  document.documentElement.dataset.drawn = "true";
}
