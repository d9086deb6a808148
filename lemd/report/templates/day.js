// The charts of a simulated day.

function balanceFigure() {
  const { parts, curtailed } = data.balance;
  const traces = parts.map((part) => bars(part.name, part.power, part.colour));
  if (curtailed) traces.push(bars("Curtailed", curtailed, "", { marker: { color: "#e9a820", pattern: hatching("#e9a820") } }));
  return { traces, yaxis: valueAxis("kW") };
}

function priceFigure() {
  const ends = data.clock.map((_, step) => extent([data.nodes.map((node) => node.price[step])]));
  const [low, high] = [0, 1].map((end) => ends.map((pair) => pair[end]));
  const [least, most] = extent(ends), apart = ends.some(([a, b]) => b - a > 0.002 * (most - least) + 0.02);
  const nodal = apart
    ? [...band("", low, high, fade(ORANGE, 0.15), "hvh", silent), curve("Highest nodal", high, ORANGE), curve("Lowest nodal", low, TEAL)]
    : [curve("Every node", low, TEAL)];
  return { traces: [...tariff(), ...nodal], yaxis: valueAxis(`${currency}/MWh`) };
}

function reserveFigure() {
  const free = data.reserve.every((price) => Math.abs(price) < 1e-4);
  return {
    traces: [bars("Reserve price", data.reserve, NAVY)], showlegend: true,
    yaxis: valueAxis(`${currency} a step`, { hoverformat: ",.4f", ...(free && { range: [0, 1] }) }),
    annotations: free ? [{ text: "Reserve was free all day", xref: "paper", yref: "paper", showarrow: false }] : [],
  };
}

function voltageFigure() {
  const grid = data.feeder, smooth = { shape: "linear", width: 1.6 };
  const ends = grid.ends.map((bus, place) => curve(`Bus ${plain(grid.buses[bus], 14)}`, grid.voltage[bus][0], CURVES[place], smooth));
  const phases = grid.phases.flatMap((phase, row) => {
    const range = data.clock.map((_, step) => extent([grid.voltage.map((bus) => bus[row][step])]));
    return [1, 0].map((end) => curve(`Phase ${phase}`, range.map((pair) => pair[end]), CURVES[row], smooth, { legendgroup: phase, showlegend: end === 1 }));
  });
  const traces = [
    ...band("All buses", ...grid.risk, fade(NAVY, 0.14), "linear"),
    ...(phases.length ? phases : ends),
    ...grid.limits.map((value) => limit(constant(value))),
  ];
  return { traces, yaxis: valueAxis("pu", { hoverformat: ".4f" }) };
}

function loadingFigure() {
  const traces = data.feeder.busiest.flatMap(({ bus, phase, planned, risk }, place) => {
    const group = { legendgroup: `line ${bus} ${phase}` };
    return [
      ...band("", planned, risk, fade(CURVES[place], 0.16), "linear", { ...group, ...silent }),
      curve(`Line ${lineName(bus)}${phase && `, ${phase}`}`, planned, CURVES[place], { shape: "linear", width: 1.6 }, group),
    ];
  });
  return { traces: [...traces, limit(constant(100))], yaxis: valueAxis("% of rating", { rangemode: "tozero", hoverformat: ".1f" }) };
}

function residualFigure() {
  const x = data.residuals.map((_, iteration) => iteration + 1);
  return {
    traces: [curve("Residual", data.residuals, NAVY, { shape: "linear" }, { x, mode: x.length > 1 ? "lines" : "markers" })],
    xaxis: { title: { text: "Iteration", standoff: 4, font: { size: 12 } }, automargin: true },
    yaxis: valueAxis("Residual", { type: "log", exponentformat: "power", hoverformat: ".3g" }),
  };
}

function islandFigure(island) {
  const traces = [area("Recovered", island.recovered, fade(ORANGE, 0.55))];
  return { ...SMALL, traces: [...traces, curve("True", island.actual, INK, { width: 1.3 })], yaxis: smallAxis("kW") };
}

function cappedFigure(node) {
  const figure = nodeFigure(node), marker = { symbol: "line-ew", size: 7, line: { color: LIMIT, width: 2 } };
  // A cap of a single step has no line to draw, so each step has a mark too.
  for (const [name, cap] of [["Export cap", node.export_cap], ["Import cap", node.import_cap]]) {
    if (cap) figure.traces.push(curve(name, cap, LIMIT, { width: 1.6 }, { mode: "lines+markers", marker }));
  }
  return figure;
}

function drawCaps() {
  const capped = data.nodes.filter((node) => node.capped);
  if (!capped.length) return;
  multiples(byId("capped"), capped, innerWidth <= 620 ? 2 : 6, (node) => ({
    label: `Node ${node.id}${node.phases === "abc" ? "" : ` \u00b7 phase ${node.phases}`}`, size: "short",
    figure: () => ({ ...cappedFigure(node), ...SMALL, yaxis: smallAxis("kW") }),
  }));
}

function drawNode() {
  const pick = byId("pick"), node = () => data.nodes[pick.selectedIndex];
  for (const { id } of data.nodes) add(pick, "option", "", id);
  pick.selectedIndex = Math.max(data.nodes.findIndex(({ bus }) => bus > 0), 0);
  chart("node-chart", "The node's schedule and meter", () => cappedFigure(node()));
  chart("node-price-chart", "The node's price and its part of the reserve", () => ({
    traces: [
      bars("Reserve held, %", node().share, fade(NAVY, 0.6)),
      ...[...tariff(), curve("Its price", node().price, TEAL)].map((trace) => ({ ...trace, yaxis: "y2" })),
    ],
    hoversubplots: "axis",
    yaxis: valueAxis("%", { domain: [0, 0.2], range: [0, 100], nticks: 2 }),
    yaxis2: valueAxis(`${currency}/MWh`, { domain: [0.28, 1] }),
  }));
  pick.onchange = () => ["node-chart", "node-price-chart"].map(byId).forEach(draw);
}

start(() => {
  drawTree();
  chart("balance-chart", "Supply and use of power through the day", balanceFigure);
  chart("price-chart", "Nodal prices against the grid's", priceFigure);
  chart("reserve-chart", "The price of reserve", reserveFigure);
  drawAssets();
  chart("voltage-chart", "Voltages against their limits", voltageFigure);
  chart("loading-chart", "Line loadings against their ratings", loadingFigure);
  chart("residual-chart", "The residual in each iteration", residualFigure);
  if (data.islands.length) {
    multiples(byId("islands"), data.islands, 6, (island) => ({
      label: `Island ${island.nodes.join(", ")}`, size: "tiny", figure: () => islandFigure(island),
    }));
  }
  drawCaps();
  drawNode();
});
