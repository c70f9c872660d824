// E − E* against steps and seconds, with a line for each method that solved one problem at one λ.

function startConvergence(problems) {
  const root = $("#convergence");
  if (!root) return;
  const [problemMenu, lamMenu] = $$("select", root);

  const redraw = coalesced(async () => {
    const { lams } = problems[problemMenu.value];
    const { optimum, curves } = lams[lamMenu.value];
    const names = [...new Set(lams.flatMap((solves) => solves.curves.map(({ name }) => name)))];
    const styles = curves.map(({ name }) => lineStyle(names.indexOf(name)));
    $(".optimum", root).textContent = optimum;
    $(".legend", root).replaceChildren(
      ...curves.map(({ name }, i) => element("span", {}, swatch(...styles[i].swatch), name)),
    );
    for (const chart of $$(".chart", root)) {
      const traces = curves.flatMap(({ name, points }, i) => {
        const { excess, [chart.dataset.against]: x } = unpack(points);
        const line = { name: asPlotlyText(name), x, y: excess, line: styles[i].line };
        const look = { mode: "lines+markers", marker: { size: 3 } };
        return excess ? [{ ...line, ...look, hovertemplate: "%{y:.2e} at %{x:.4~g}" }] : [];
      });
      const subject = `${problemMenu.value},${lamMenu.value}`;
      await drawChart(chart, traces, { logX: true, logY: true, subject, absent: "No steps" });
    }
  }, root);

  function showProblem() {
    const { lams, shown } = problems[problemMenu.value];
    const options = lams.map(({ lam }, i) => [i, showNumber(lam, ".4g")]);
    fillSelect(lamMenu, options, shown);
    redraw();
  }

  const options = problems.map(({ name }, i) => [i, name]);
  fillSelect(problemMenu, options, 0);
  problemMenu.onchange = showProblem;
  lamMenu.onchange = redraw;
  root.hidden = false;
  followLayout(root, redraw);
  showProblem();
}

/** The style of the n-th line, for Plotly and for a legend. */
function lineStyle(n) {
  const color = PALETTE[n % PALETTE.length];
  const [dash, dashes] = DASHES[Math.floor(n / PALETTE.length) % DASHES.length];
  return { line: { color, dash, width: 2 }, swatch: [color, dashes] };
}
