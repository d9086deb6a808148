// The charts of one node's statement.

start(() => {
  chart("node-chart", "Your schedule and your meter", () => nodeFigure(data));
  chart("price-chart", "Your price against the grid's", () => ({
    traces: [...tariff(), ...(data.price ? [curve("Your price", data.price, TEAL)] : [])],
    yaxis: valueAxis(`${currency}/MWh`),
  }));
  drawAssets();
});
