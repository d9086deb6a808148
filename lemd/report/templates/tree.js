// The feeder as a tree, at the step that the slider picks.

const LOADINGS = [
  { name: "under 50 %", below: 50, color: "#b4bfc9", width: 2.5 },
  { name: "50\u201375 %", below: 75, color: "#f2c14e", width: 4 },
  { name: "75\u201390 %", below: 90, color: ORANGE, width: 5 },
  { name: "90\u2013100 %", below: 100.1, color: LIMIT, width: 6 },
  { name: "overloaded", below: Infinity, color: "#6d1020", width: 7 },
];
const PRICE_COLOURS = [[0, "#d5f3e6"], [0.33, "#5cc4b8"], [0.66, "#2f7fb5"], [1, "#2b2a7a"]];

function extent(rows) {
  let low = Infinity, high = -Infinity;
  for (const row of rows) for (const value of row) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

function drawTree() {
  const grid = data.feeder, element = byId("tree-chart"), slider = byId("step");
  const buses = grid.buses.map((_, bus) => bus), nodesAt = buses.map(() => []);
  for (const node of data.nodes) nodesAt[node.bus].push(node);
  const [cheapest, dearest] = extent(data.nodes.map((node) => node.price));
  const [depths, rows] = [grid.depth, grid.row].map((places) => extent([places])[1] + 1);

  function busText(bus, step) {
    const here = nodesAt[bus], ids = here.slice(0, 5).map((node) => plain(node.id)).join(", ");
    const volts = grid.voltage[bus].map((row, phase) => `${grid.phases.length ? `Phase ${grid.phases[phase]}: ` : ""}${row[step].toFixed(4)} pu`);
    const lines = [`<b>Bus ${plain(grid.buses[bus])}</b>`, ...volts];
    if (here.length) {
      const power = here.reduce((sum, node) => sum + node.scheduled[step], 0);
      const price = (node) => `${node.price[step].toFixed(2)} ${currency}/MWh${node.phases === "abc" ? "" : ` on phase ${node.phases}`}`;
      lines.push(...new Set(here.map(price)));
      lines.push(`${power < 0 ? "Draws" : "Feeds in"} ${Math.abs(power).toFixed(2)} kW`);
      lines.push(`Node ${ids}${here.length > 5 ? ` and ${here.length - 5} more` : ""}`);
    }
    return lines.join("<br>");
  }

  function lineText(bus, step) {
    const flow = grid.flow[bus][step], loading = grid.loading[bus][step];
    return `<b>Line ${lineName(bus)}</b><br>${Math.abs(flow).toFixed(2)} kW ` +
      `${flow < 0 ? "towards" : "away from"} the substation<br>` +
      (loading === null ? "No rating" : `${loading.toFixed(0)} % of ${grid.rating[bus]} kVA${grid.phases.length ? " on its fullest phase" : ""}`);
  }

  function figure(width) {
    // On a narrow screen the tree's longer side runs down the page.
    const step = Number(slider.value), down = width < 560 ? depths > rows : rows > 3 * depths;
    const [across, along] = down ? [rows, depths] : [depths, rows];
    const plotHeight = Math.min(Math.max(along * 58, 150), 620);
    element.style.height = `${plotHeight + (width < 560 ? 130 : 100)}px`;
    const room = Math.min(width / across, plotHeight / along), size = Math.min(Math.max(room * 0.45, 4), 24);
    const points = (list) => ({
      x: list.map((point) => point && point[down ? 1 : 0]), y: list.map((point) => point && point[down ? 0 : 1]),
    });
    const place = (bus) => [grid.depth[bus], grid.row[bus]];
    const paths = LOADINGS.map(() => [null]);
    for (const bus of buses.slice(1)) {
      const from = grid.parent[bus], kind = LOADINGS.findIndex(({ below }) => grid.loading[bus][step] < below);
      paths[kind].push(place(from), [grid.depth[from], grid.row[bus]], place(bus), null);
    }
    const priced = buses.filter((bus) => nodesAt[bus].length), bare = buses.filter((bus) => !nodesAt[bus].length);
    const letters = Math.floor(width / across / (down ? 10 : 7));
    const dots = (list, marker) => ({
      ...points(list.map(place)), mode: room >= 30 ? "markers+text" : "markers", showlegend: false,
      text: list.map((bus) => plain(grid.buses[bus], Math.max(letters, 3))), textposition: "top right",
      textfont: { color: INK }, cliponaxis: false, hoverinfo: "text", hovertext: list.map((bus) => busText(bus, step)),
      marker: { symbol: list.map((bus) => (bus ? "circle" : "square")), line: { color: NAVY, width: size > 8 ? 1 : 0.4 }, ...marker },
    });
    const traces = [
      ...LOADINGS.map(({ name, color, width }, kind) => ({
        ...points(paths[kind]), name, mode: "lines", hoverinfo: "skip", line: { color, width: width * Math.min(1, size / 12 + 0.2) },
      })),
      {
        ...points(buses.slice(1).map((bus) => [grid.depth[bus] - 0.5, grid.row[bus]])), mode: "markers", showlegend: false,
        marker: { size, opacity: 0 }, hoverinfo: "text", hovertext: buses.slice(1).map((bus) => lineText(bus, step)),
      },
      dots(bare, { size: size * 0.45, color: "#fff" }),
      dots(priced, {
        size, color: priced.map((bus) => nodesAt[bus][0].price[step]), colorscale: PRICE_COLOURS,
        cmin: cheapest, cmax: Math.max(dearest, cheapest + 0.01),
        colorbar: {
          orientation: "h", thickness: 9, lenmode: "pixels", len: Math.min(width - 30, 380), outlinewidth: 0,
          x: 0, xanchor: "left", y: 0, yanchor: "top", title: { text: `Price, ${currency}/MWh`, side: "top" },
        },
      }),
    ];
    const hidden = { visible: false };
    return {
      traces, hovermode: "closest", margin: { l: 4, r: 4, t: 30, b: 66 }, uirevision: down ? "down" : "across",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
      xaxis: { ...hidden, range: [-0.3, across - 0.3] }, yaxis: { ...hidden, range: [along - 0.6, -0.7] },
    };
  }

  const showTime = () => {
    byId("time").textContent = data.clock[slider.value];
    const step = slider.value, [low, high] = extent([data.nodes.map((node) => node.price[step])]).map((price) => price.toFixed(1));
    const rated = buses.filter((bus) => grid.rating[bus]), most = extent([rated.map((bus) => grid.loading[bus][step])])[1];
    byId("moment").textContent = `${low === high ? `The price is ${low}` : `Prices run from ${low} to ${high}`} ${data.currency}/MWh` +
      (rated.length ? `, and the busiest line is at ${most.toFixed(0)}\u00a0%.` : ".");
    slider.setAttribute("aria-valuetext", data.clock[slider.value]);
  };
  chart(element, "The feeder's buses by price and its lines by loading", figure);
  showTime();
  slider.oninput = () => { showTime(); draw(element); };
  let timer = null;
  byId("play").onclick = ({ target }) => {
    const advance = () => { slider.value = (Number(slider.value) + 1) % data.clock.length; slider.oninput(); };
    timer = timer ? clearInterval(timer) : setInterval(advance, Math.max(12000 / data.clock.length, 150));
    target.textContent = timer ? "Pause" : "Play";
  };
}

function lineName(bus) {
  const { buses, parent } = data.feeder;
  return `${plain(buses[parent[bus]], 14)}\u2013${plain(buses[bus], 14)}`;
}
