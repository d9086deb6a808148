// The charts that compare solvers.

function byDepth(depth) {
  const channel = (colour, at) => parseInt(colour.slice(at, at + 2), 16);
  const [from, to, part] = depth < 0.5 ? [NAVY, TEAL, 2 * depth] : [TEAL, ORANGE, 2 * depth - 1];
  return `rgb(${[1, 3, 5].map((at) => Math.round(channel(from, at) * (1 - part) + channel(to, at) * part))})`;
}

start(() => {
  data.residuals.forEach(({ solver, iterations, nodes }, place) =>
    chart(`residuals-${place}`, `Each node's voltage residual in each iteration of ${solver}`, (width) => ({
      traces: nodes.map(({ id, depth, values }) =>
        curve(plain(id, 14), values, byDepth(depth), { shape: "linear", width: 1.1 }, { x: iterations })),
      showlegend: nodes.length <= (width < 520 ? 8 : 24), hovermode: "closest",
      xaxis: { title: { text: "Iteration", standoff: 4, font: { size: 12 } }, automargin: true },
      yaxis: valueAxis("pu\u00b2", { type: "log", exponentformat: "power", hoverformat: ".3g" }),
    })));
  data.balances.forEach(({ solver, parts, curtailed }, place) =>
    chart(`balance-${place}`, `Supply and use of power through the day under ${solver}`, () => ({
      traces: [...parts.map((part) => bars(part.name, part.power, part.colour)), ...(curtailed ? [hatched("Curtailed", curtailed, "#e9a820")] : [])],
      yaxis: valueAxis("kW"),
    })));
});
