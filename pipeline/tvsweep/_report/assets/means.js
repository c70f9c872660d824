// The summary: a table for each metric, and its mean curves, with a chart for each degradation.

function startMeans(means) {
  const root = $("#summary");
  if (!root) return;
  const menu = $("#summary-metric");
  const names = [...new Set(Object.values(means).flatMap((charts) => charts.flatMap(lineNames)))];
  const colourOf = (name) => PALETTE[names.indexOf(name) % PALETTE.length];
  const dashOf = (name) => DASHES[Math.floor(names.indexOf(name) / PALETTE.length) % DASHES.length];

  const redraw = coalesced(async () => {
    const metric = menu.value;
    for (const table of $$("[data-summary]", root)) table.hidden = table.dataset.summary !== metric;
    for (const old of $$(".chart", root)) window.Plotly?.purge(old);
    const figures = means[metric].map(({ degradation }) => {
      const title = `Mean ${METRICS[metric].title} against λ`;
      const caption = degradation === "none" ? title : `${degradation}: ${title}`;
      const chart = element("div", { className: "chart" });
      return element("figure", {}, element("figcaption", {}, caption), chart);
    });
    $(".charts", root).replaceChildren(...figures);
    $(".legend", root).replaceChildren(
      ...names.map((name) => element("span", {}, swatch(colourOf(name), dashOf(name)[1]), name)),
    );
    for (const [i, { lines }] of means[metric].entries()) {
      const traces = lines.flatMap(({ name, curves, shared }) => {
        const style = { name, color: colourOf(name), dash: dashOf(name)[0] };
        return curveTraces(unpack(curves), metric, shared, style);
      });
      await drawChart($(".chart", figures[i]), traces, { logX: true, subject: metric });
    }
  }, root);

  menu.hidden = menu.options.length < 2;
  menu.onchange = redraw;
  $("#mean-curves").hidden = false;
  followLayout(root, redraw);
  redraw();
}

const lineNames = ({ lines }) => lines.map((line) => line.name);

/** The tuned table's charts: the score of each set of parameters against each parameter. */
function startTuning(charts) {
  const root = $("#tuning-charts");
  if (!root || !charts.length) return;
  const names = [...new Set(charts.map(({ name }) => name))];
  const figures = charts.map(({ name, metric, parameter }) => {
    const caption = `${name}: ${METRICS[metric].title} against ${parameter}`;
    const chart = element("div", { className: "chart" });
    return element("figure", {}, element("figcaption", {}, caption), chart);
  });
  $(".charts", root).replaceChildren(...figures);

  const redraw = coalesced(async () => {
    for (const [i, { name, metric, x, y, text, chosen, log }] of charts.entries()) {
      const color = PALETTE[names.indexOf(name) % PALETTE.length];
      const isText = typeof x[0] === "string";
      const trials = {
        x: isText ? x.map(asPlotlyText) : x,
        y,
        text: text.map(asPlotlyText),
        mode: "markers",
        marker: { color, size: 6, opacity: 0.7 },
        hovertemplate: `%{text}<br>%{y:${METRICS[metric].style}}<extra></extra>`,
      };
      const mark = { symbol: "diamond-open", size: 14, color, line: { width: 1.5 } };
      const options = { logX: log, subject: metric, categories: isText };
      await drawChart($(".chart", figures[i]), [trials, points(trials, chosen, mark)], options);
    }
  }, root);

  root.hidden = false;
  followLayout(root, redraw);
  redraw();
}
