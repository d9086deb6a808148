// The charts of a run of several days.

function dayAxis(width, places) {
  const every = Math.ceil(data.days.length / Math.max(Math.floor(width / 60), 1));
  const some = (list) => list.filter((_, day) => day % every === 0);
  return { type: "category", tickangle: 0, tickvals: some(places), ticktext: some(data.days).map((day) => day.slice(5)) };
}

function runAxis(width) {
  let step = 0;
  const midnights = data.steps.map((count) => data.clock[(step += count) - count]);
  return { ...dayAxis(width, midnights), showgrid: true, gridcolor: RULE, range: [-0.5, step - 0.5] };
}

start(() => {
  chart("cost-chart", "The community's cost on each day", (width) => ({
    traces: [bars("Each alone", data.alone, GREY, { x: data.days }), bars("In the market", data.market, TEAL, { x: data.days })],
    barmode: "group", bargap: 0.35, xaxis: dayAxis(width, data.days), yaxis: valueAxis(currency),
  }));
  chart("grid-chart", "Power from the upper grid", (width) => ({
    traces: [curve("Upper grid", data.grid, NAVY, { width: 1.2 }, { fill: "tozeroy", fillcolor: fade(NAVY, 0.18) })],
    xaxis: runAxis(width), yaxis: valueAxis("kW"),
  }));
  chart("price-chart", "Nodal prices and the spot price", (width) => ({
    traces: [
      curve("Spot", data.spot, SOFT, { width: 1, dash: "2px,2px" }),
      curve("Highest nodal", data.high, ORANGE, { width: 1.4 }),
      curve("Lowest nodal", data.low, TEAL, { width: 1.4 }, { fill: "tonexty", fillcolor: fade(ORANGE, 0.15) }),
    ],
    xaxis: runAxis(width), yaxis: valueAxis(`${currency}/MWh`),
  }));
});
