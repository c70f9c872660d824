// The comparison's curves: every sweep's chains on one image, laid over one another.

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
