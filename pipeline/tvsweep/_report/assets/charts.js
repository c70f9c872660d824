// Charts, by plotly.js. Plotly reads markup in its labels, so names never reach it unescaped.

const plotlyLoaded = inflate($("#plotly").textContent)
  .text()
  .then((source) => document.head.append(element("script", { text: source })));

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const asPlotlyText = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function axis(log) {
  return {
    type: log ? "log" : "linear",
    gridcolor: colour("line"),
    zeroline: false,
    automargin: true,
    exponentformat: "power",
    minorloglabels: "complete",
    nticks: 6,
  };
}

/** Draw or update a chart. A reader's zoom is kept for as long as `subject` stays the same. */
async function drawChart(node, traces, { logX, logY, subject, absent = "Nothing to show" }) {
  await plotlyLoaded;
  const visible = traces.length > 0;
  const layout = {
    width: node.clientWidth,
    height: node.clientHeight,
    margin: { l: 46, r: 8, t: 6, b: 24 },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family: getComputedStyle(node).fontFamily, size: 11, color: colour("quiet") },
    xaxis: { ...axis(logX), visible },
    yaxis: { ...axis(logY), visible },
    annotations: visible ? [] : [{ text: absent, showarrow: false, font: { size: 13 } }],
    showlegend: false,
    hovermode: "closest",
    hoverdistance: 60,
    hoverlabel: { namelength: 60 },
    // On a touch screen, a finger on a chart should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: subject,
  };
  const config = { displaylogo: false, showTips: false, modeBarButtons: [["autoScale2d", "toImage"]] };
  await Plotly.react(node, traces, layout, config);
}

/** A metric along λ, with its selected and unconverged points marked. */
function curveTraces(curves, metric, selected, { color, dash = "solid", name = "" }) {
  if (!curves[metric]) return [];
  const line = {
    x: curves.lam,
    y: curves[metric],
    name: asPlotlyText(name),
    mode: curves.lam.length > 1 ? "lines" : "markers",
    line: { color, dash, width: 2 },
    hovertemplate: `λ = %{x:.4g}<br>%{y:${METRICS[metric].style}}${name ? "" : "<extra></extra>"}`,
  };
  const unconverged = curves.lam.map((_, i) => i).filter((i) => !curves.converged[i]);
  const chosen = selected === null ? [] : [selected];
  return [
    line,
    points(curves, metric, unconverged, { symbol: "x", size: 7, color: colour("bad") }),
    points(curves, metric, chosen, { symbol: "diamond-open", size: 14, color, line: { width: 1.5 } }),
  ];
}

function points(curves, metric, indices, marker) {
  const [x, y] = [curves.lam, curves[metric]].map((values) => indices.map((i) => values[i]));
  return { x, y, marker, mode: "markers", hoverinfo: "skip" };
}
