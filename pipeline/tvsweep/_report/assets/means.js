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
