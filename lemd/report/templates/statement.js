// The charts of one node's statement.

start(() => {
  chart("node-chart", "Your plan and your meter", () => {
    const only = (estimated) => data.metered.map((kw, step) => (data.estimated[step] === estimated ? kw : null));
    const traces = [];
    if (data.scheduled) traces.push(bars("Plan", data.scheduled, fade(TEAL, 0.6)));
    if (data.called) traces.push(bars("Helping the street", data.called, ORANGE));
    if (data.metered && data.estimated.includes(false)) traces.push(curve("Meter", only(false), INK, { width: 1.5 }));
    if (data.metered && data.estimated.includes(true)) {
      traces.push(curve("Estimated", only(true), LIMIT, {}, { mode: "markers", marker: { size: 6, color: LIMIT } }));
    }
    return { traces, showlegend: true, yaxis: valueAxis("kW") };
  });
  chart("price-chart", "Your price against the grid's", () => ({
    traces: [
      ...band("The grid's prices", data.prices.sell, data.prices.buy, fade(GREY, 0.3)),
      ...(data.price ? [curve("Your price", data.price, TEAL)] : []),
    ],
    yaxis: valueAxis(plain(data.unit)),
  }));
  drawAssets();
});
