// Charts, by plotly.js. Plotly reads markup in its labels, so names never reach it unescaped.

let plotlyLoaded;

/** Not until a chart is wanted: it takes a second or two, and pictures come first. */
function loadPlotly() {
  return (plotlyLoaded ??= inflate($("#plotly").textContent)
    .blob()
    .then((source) => {
      // By URL and with this hint, it is compiled in another thread, which halves the page's freeze.
      const parts = ["//# allFunctionsCalledOnLoad\n", source];
      const src = URL.createObjectURL(new Blob(parts, { type: "text/javascript" }));
      return new Promise((onload, onerror) =>
        document.head.append(element("script", { src, onload, onerror })),
      );
    }));
}

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const asPlotlyText = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

const PALETTE = ["#2f7fdb", "#e07414", "#25a35a", "#b455c9", "#b59a00", "#18a5b5", "#d9548a"];
// As Plotly names it, and as SVG draws it.
const DASHES = [
  ["solid", ""],
  ["dash", "8 5"],
  ["dot", "2 3"],
  ["dashdot", "8 3 2 3"],
];

function swatch(color, dashes) {
  const make = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  };
  const svg = make("svg", { width: 26, height: 4 });
  svg.append(
    make("path", { d: "M0 2H26", stroke: color, "stroke-width": 2.5, "stroke-dasharray": dashes }),
  );
  return svg;
}

function axis(log, traces, coordinate, isRoomy) {
  const common = {
    gridcolor: colour("line"),
    zeroline: false,
    automargin: true,
    nticks: isRoomy ? 6 : 4,
  };
  if (!log) return { ...common, type: "linear", tickangle: 0, exponentformat: "e" };
  let [low, high] = [Infinity, 0];
  for (const value of traces.flatMap((trace) => trace[coordinate])) {
    if (value > 0 && value < Infinity) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  // Plotly's own choice of logarithmic ticks is too dense for a small chart.
  const decades = Math.log10(high / low);
  const dtick = decades > (isRoomy ? 1.7 : 1) ? Math.ceil(decades / common.nticks) : "D2";
  const ticks = decades > 0.7 && { dtick };
  const labels = low < 2e-4 ? { exponentformat: "power" } : { tickformat: "~g" };
  return { ...common, type: "log", minorloglabels: "complete", ...ticks, ...labels };
}

/** Draw or update a chart. A reader's zoom is kept for as long as `subject` stays the same. */
async function drawChart(
  node,
  traces,
  { logX, logY, rangeX, categories, subject, absent = "Nothing to show" },
) {
  await loadPlotly();
  const visible = traces.length > 0;
  const layout = {
    width: node.clientWidth,
    height: node.clientHeight,
    margin: { l: 46, r: 8, t: 6, b: 24 },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family: getComputedStyle(node).fontFamily, size: 11, color: colour("quiet") },
    xaxis: { ...axis(logX, traces, "x", node.clientWidth > 260), visible, range: rangeX },
    yaxis: { ...axis(logY, traces, "y", true), visible },
    annotations: visible ? [] : [{ text: absent, showarrow: false, font: { size: 13 } }],
    showlegend: false,
    hovermode: "closest",
    hoverdistance: 200,
    hoverlabel: { namelength: 60 },
    // On a touch screen, a finger on a chart should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: subject,
  };
  if (categories) layout.xaxis.type = "category";
  const config = {
    displaylogo: false,
    showTips: false,
    modeBarButtons: [["autoScale2d", "toImage"]],
  };
  await Plotly.react(node, traces, layout, config);
}

/** A metric along a chain, with its selected and unconverged points marked. */
function curveTraces(
  curves,
  metric,
  selected,
  { color, dash = "solid", name = "", abscissa = "lam" },
) {
  if (!curves[metric]) return [];
  const [x, y] = [curves[abscissa], curves[metric]];
  const line = {
    x,
    y,
    customdata: curves.lam,
    name: asPlotlyText(name),
    mode: x.length > 1 ? "lines" : "markers",
    line: { color, dash, width: 2 },
    hovertemplate: `λ = %{customdata:.4g}<br>%{y:${METRICS[metric].style}}${name ? "" : "<extra></extra>"}`,
  };
  const unconverged = x.map((_, i) => i).filter((i) => curves.converged?.[i] === 0);
  const chosen = selected === null ? [] : [selected];
  return [
    line,
    points(line, unconverged, { symbol: "x", size: 7, color: colour("bad") }),
    points(line, chosen, { symbol: "diamond-open", size: 14, color, line: { width: 1.5 } }),
  ];
}

function points(line, indices, marker) {
  const [x, y] = [line.x, line.y].map((values) => indices.map((i) => values[i]));
  return { x, y, marker, mode: "markers", hoverinfo: "skip" };
}
