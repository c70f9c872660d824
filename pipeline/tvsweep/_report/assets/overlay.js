// The comparison's curves: every sweep's chains on one image, laid over one another.

const PALETTE = ["#2f7fdb", "#e07414", "#25a35a", "#b455c9", "#b59a00", "#18a5b5", "#d9548a"];
// As Plotly names it, and as SVG draws it. Each sweep has its own.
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

function startOverlay(root) {
  const hidden = new Set();
  const label = (chain) => `${DATA.sweeps[chain.sweep]}: ${chain.variant}`;
  let abscissa = "lam";
  let lines = [];

  const redraw = coalesced(async () => {
    for (const button of $$("#abscissa button")) {
      button.setAttribute("aria-pressed", button.value === abscissa);
    }
    const figures = $$("figure", root);
    for (const figure of figures) {
      figure.hidden = !lines.some((line) => line.curves[figure.dataset.metric]);
    }
    for (const figure of figures.filter((candidate) => !candidate.hidden)) {
      const { metric } = figure.dataset;
      const traces = lines
        .filter((line) => !hidden.has(line.label))
        .flatMap((line) => curveTraces(line.curves, metric, line.selected, { ...line, abscissa }));
      const subject = [$("#case").value, abscissa].join();
      const [logX, logY] = [METRICS[abscissa].log, metric === "seconds"];
      await drawChart($(".chart", figure), traces, { logX, logY, subject });
    }
  }, root);

  function openCase() {
    const { chains } = DATA.cases[$("#case").value];
    const labels = [...new Set(chains.map(label))];
    lines = chains.map((chain) => {
      const [dash, dashes] = DASHES[chain.sweep % DASHES.length];
      return {
        label: label(chain),
        name: [label(chain), chain.seed].filter(Boolean).join(", "),
        color: PALETTE[labels.indexOf(label(chain)) % PALETTE.length],
        curves: unpack(chain.curves),
        selected: chain.selected,
        dash,
        dashes,
      };
    });
    $("#legend").replaceChildren(
      ...labels.map((text) => {
        const { color, dashes } = lines.find((line) => line.label === text);
        const onchange = ({ target }) => {
          hidden[target.checked ? "delete" : "add"](text);
          redraw();
        };
        const box = element("input", { type: "checkbox", checked: !hidden.has(text), onchange });
        return element("label", {}, box, swatch(color, dashes), text);
      }),
    );
    redraw();
  }

  fillSelect(
    $("#case"),
    DATA.cases.map((input, i) => [i, input.name]),
    0,
  );
  $("#case").onchange = openCase;
  for (const button of $$("#abscissa button")) {
    button.onclick = () => {
      abscissa = button.value;
      redraw();
    };
  }
  root.hidden = false;
  followLayout(root, redraw);
  openCase();
}

if ($("#overlay")) startOverlay($("#overlay"));
