// The explorer's charts. A side is {name, chain, index}: one model, at one λ.

const HEADROOM = 1.25; // of the convergence charts, beyond the last check

/** Draw a metric along λ with a marker at each side's λ. A click calls `goTo(side, index)`. */
async function drawAlongLam(node, sides, metric, goTo) {
  const traces = sides.flatMap((side) => {
    const { curves, selected } = side.chain;
    const color = colour(side.name);
    const [line, ...marks] = curveTraces(curves, metric, selected, { color });
    if (!line) return [];
    const marker = { size: 10, color, line: { color: colour("card"), width: 1.5 } };
    const here = { ...points(line, [side.index], marker), name: `here-${side.name}` };
    return [{ ...line, meta: side.name }, ...marks, here];
  });
  const subject = [metric, ...sides.map((side) => side.chain.name)].join();
  await drawChart(node, traces, { logX: true, logY: METRICS[metric].log, subject });
  node.removeAllListeners("plotly_click");
  node.on("plotly_click", ({ points: [point] }) => {
    goTo(
      sides.find((side) => side.name === point.data.meta),
      point.pointIndex,
    );
  });
}

/** Draw the convergence of each side's solve over its chain's others, against "iteration" or "seconds". */
function drawConvergence(node, sides, against) {
  const traces = sides.flatMap(({ name, chain, index }) => {
    const { histories, curves } = chain;
    const progress = histories?.gap ?? histories?.change;
    if (!progress) return [];
    const own = (values) => values.filter((_, i) => histories.solve[i] === index);
    // A gap in the line parts one solve from the next.
    const all = (values) =>
      values.flatMap((v, i) => (histories.solve[i] === histories.solve[i - 1] ? [v] : [null, v]));
    const color = colour(name);
    const tolerance = curves.tol[index];
    return [
      {
        x: all(histories[against]),
        y: all(progress),
        mode: "lines",
        line: { color, width: 1 },
        opacity: 0.16,
        hoverinfo: "skip",
      },
      {
        name: `here-${name}`,
        x: own(histories[against]),
        y: own(progress),
        mode: "lines+markers",
        line: { color, width: 2 },
        marker: { size: 6 },
        hovertemplate: "%{y:.2e} at %{x:.4~g}<extra></extra>",
      },
      {
        x: [0, HEADROOM * histories[against].reduce((a, b) => Math.max(a, b))],
        y: [tolerance, tolerance],
        mode: "lines",
        line: { color, width: 1, dash: "dot" },
        hoverinfo: "skip",
      },
    ];
  });
  const subject = sides.map((side) => side.chain.name).join();
  const reach = Math.max(0, ...traces.filter((trace) => trace.name).flatMap((trace) => trace.x));
  const rangeX = reach > 0 ? [0, HEADROOM * reach] : undefined;
  const absent = sides.every((side) => side.chain.isFilter)
    ? "A filter or a job records no steps"
    : sides.some((side) => side.chain.histories)
      ? undefined
      : "Not in this page";
  return drawChart(node, traces, { logY: true, rangeX, subject, absent });
}

function drawCurves(sides, goTo) {
  const metric = $("#metric").value;
  // A model that is not convex has no gap, and stops on the change from step to step.
  const solvers = sides.map((side) => side.chain).filter((chain) => !chain.isFilter);
  const measures = new Set(solvers.map((chain) => (chain.curves.gap ? "Gap" : "Change")));
  for (const title of $$(".progress")) title.textContent = [...measures].join(" or ") || "Gap";
  return Promise.all([
    drawAlongLam($("#chart-corr"), sides, "corr", goTo),
    drawAlongLam($("#chart-metric"), sides, metric, goTo),
    drawConvergence($("#chart-iteration"), sides, "iteration"),
    drawConvergence($("#chart-seconds"), sides, "seconds"),
  ]);
}
