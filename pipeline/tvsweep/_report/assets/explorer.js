// The explorer: which input, models and λ are shown, and the controls that change them.

const FEWEST_STOPS = 3;
const NO_MODEL = "";

/** Unpack a chain's numbers on first use, and find the indices where its slider stops. */
function prepared(chain) {
  if (!chain.stops) {
    chain.curves = unpack(chain.curves);
    chain.histories &&= unpack(chain.histories);
    const pictured = Object.keys(chain.frames).map(Number);
    const all = chain.curves.lam.map((_, i) => i);
    const enough = pictured.length >= FEWEST_STOPS;
    chain.stops = all.filter((i) => !enough || i in chain.frames || i === chain.shown);
  }
  return chain;
}

/** The stop of `chain` at which `metric` is nearest to `value`, by ratio. */
function nearestStop(chain, metric, value) {
  const log = (x) => Math.log(Math.max(x, Number.MIN_VALUE));
  return least(chain.stops, (i) => Math.abs(log(chain.curves[metric][i]) - log(value)));
}

/** The power of two at which v, at the first λ shown, spans the grey scale without much clipping. */
function suitableGain({ curves, shown, case: { shape, picture } }) {
  const spread = curves.v_l2[shown] / Math.sqrt(shape.reduce((a, b) => a * b));
  const range = picture ? picture.white - picture.black : 1;
  return 2 ** Math.min(Math.max(Math.floor(Math.log2(range / (6 * spread))), 0), 3);
}

class Explorer {
  constructor(root, cases) {
    Object.assign(this, { root, cases, sides: [], match: "selected" });
    this.viewer = new Viewer(root);
    // Apart, so that the pictures never wait for the charts.
    this.redrawPictures = coalesced(() => this.drawPictures(), $(".panels", root));
    this.redrawCurves = coalesced(
      () =>
        drawCurves(
          this.sides.map((side) => ({ ...side })),
          this.goToByName.bind(this),
        ),
      $(".charts", root),
    );
    fillSelect(
      $("#case"),
      cases.map((input, i) => [i, input.name]),
      0,
    );
    root.hidden = false;
    this.listen();
    followLayout(root, () => {
      for (const line of $$(".numbers")) line.style.minHeight = "";
      this.update();
    });
  }

  listen() {
    const chainAt = (select) => this.sides[0].chain.case.chains[select.value];
    $("#case").onchange = ({ target }) => {
      const { chains } = this.cases[target.value];
      this.open(chains.find((c) => c.variant === this.sides[0].chain.variant) ?? chains[0]);
    };
    $("#model-a").onchange = ({ target }) => this.open(chainAt(target));
    $("#model-b").onchange = ({ target }) => this.show(this.sides[0].chain, chainAt(target));
    $("#gain").onchange = this.redrawPictures;
    $("#metric").onchange = ({ target }) => {
      target.dataset.chosen = target.value;
      this.redrawCurves();
    };
    for (const button of $$("#match button")) button.onclick = () => this.pairBy(button.value);
    for (const name of ["a", "b"]) {
      $(`#slider-${name}`).oninput = ({ target }) =>
        this.goToByName({ name }, target.valueAsNumber);
    }
    document.addEventListener("keydown", (event) => this.onKey(event));
  }

  onKey(event) {
    const { key, target } = event;
    const isSlider = target.type === "range";
    const isTyping = target.matches("input") && !isSlider;
    if (event.ctrlKey || event.metaKey || event.altKey || isTyping) return;
    const side = this.sides[target.id === "slider-b" ? 1 : 0];
    const { stops } = side.chain;
    const steps = { ArrowLeft: -1, ArrowRight: 1, ...(isSlider && { ArrowDown: -1, ArrowUp: 1 }) };
    if (key in steps) {
      this.goTo(side, stops[stops.indexOf(side.index) + steps[key]] ?? side.index);
    } else if (key.toLowerCase() === "s") this.pairBy("selected");
    else if (key.toLowerCase() === "z") this.viewer.toggleRealPixels();
    else return;
    event.preventDefault();
  }

  /** Show a chain, beside the same rival as before if its input has one. */
  open(chain) {
    const [a, b] = this.sides.map((side) => side.chain.variant);
    const rival = b === chain.variant ? a : b;
    this.show(
      chain,
      chain.case.chains.find((other) => other.variant === rival),
    );
  }

  show(chain, rival) {
    const [before] = this.sides;
    this.sides = [chain, rival].filter(Boolean).map((shown, i) => ({
      name: "ab"[i],
      chain: prepared(shown),
      index: i === 0 && before?.chain === shown ? before.index : shown.shown,
    }));
    if (before?.chain.case !== chain.case) $("#gain").value = suitableGain(chain);
    const options = chain.case.chains.map((other, i) => [i, other.variant]);
    const [a, b] = [chain, rival].map((shown) => chain.case.chains.indexOf(shown));
    $("#case").value = this.cases.indexOf(chain.case);
    fillSelect($("#model-a"), options, a);
    const rivals = [[NO_MODEL, "no other"], ...options.filter(([i]) => i !== a)];
    fillSelect($("#model-b"), rivals, rival ? b : NO_MODEL);
    $("#beside").hidden = options.length < 2;
    $("#match [value=norm]").hidden = !rival;
    this.root.classList.toggle("paired", Boolean(rival));
    for (const row of tableRows) row.ariaCurrent = row.dataset.chain === chain.name ? "true" : null;
    for (const line of $$(".numbers")) line.style.minHeight = "";
    this.sides.forEach(drawTicks);
    this.goTo(this.sides[0], this.sides[0].index);
  }

  pairBy(match) {
    this.match = match;
    if (match === "selected") for (const side of this.sides) side.index = side.chain.shown;
    this.goTo(this.sides[0], this.sides[0].index);
  }

  goToByName({ name }, index) {
    this.goTo(
      this.sides.find((side) => side.name === name),
      index,
    );
  }

  /** Move one side to its stop nearest to `index`. At equal ‖v‖, the other side follows. */
  goTo(side, index) {
    side.index = least(side.chain.stops, (stop) => Math.abs(stop - index));
    const other = this.sides.find((candidate) => candidate !== side);
    if (other && this.match === "norm") {
      other.index = nearestStop(other.chain, "v_l2", side.chain.curves.v_l2[side.index]);
    }
    this.update();
  }

  update() {
    const byNorm = this.match === "norm" && this.sides.length > 1;
    const atSelection = this.sides.every((side) => side.index === side.chain.selected);
    $("#match [value=norm]").setAttribute("aria-pressed", byNorm);
    $("#match [value=selected]").setAttribute("aria-pressed", !byNorm && atSelection);
    this.sides.forEach(drawTrack);
    if (byNorm) $("#track-b .numbers").append(normMismatch(this.sides));
    // Were the readout to lose a line, the pictures would jump in mid-slide.
    for (const line of $$(".numbers")) line.style.minHeight = `${line.offsetHeight}px`;
    $("#remarks").textContent = remarks(this.sides).join(" ");
    this.redrawPictures();
    this.redrawCurves();
  }

  async drawPictures() {
    const sides = this.sides.map((side) => ({ ...side }));
    const input = sides[0].chain.case;
    const gain = Number($("#gain").value);
    const levels = ({ chain, index }, variable) =>
      index in chain.frames ? frameLevels(chain, variable, index) : null;
    const [f, us, vs] = await Promise.all([
      input.picture && inputLevels(sides[0].chain),
      Promise.all(sides.map((side) => levels(side, "u"))),
      Promise.all(sides.map((side) => levels(side, "v"))),
    ]);
    const { viewer } = this;
    if (input !== this.drawnInput) viewer.open((this.drawnInput = input));
    const reduced = input.picture?.tiles.length > 1 ? ", reduced" : "";
    const size = `${input.shape[1]} × ${input.shape[0]}${reduced}`;
    viewer.set("f", { levels: f, about: size, absent: "Left out of this file." });
    sides.forEach(({ name, chain, index }, i) => {
      const absent = whyAbsent(chain, index);
      const about = `${chain.variant}, λ = ${showMetric("lam", chain.curves.lam[index])}`;
      viewer.set(`u-${name}`, { levels: us[i], about, absent });
      viewer.set(`v-${name}`, { levels: vs[i], gain, about: `×${gain}, ${about}`, absent });
    });
    viewer.set("difference", {
      levels: us[0] && us[1] ? subtract(us[0], us[1]) : null,
      gain,
      about: `×${gain}, ${sides.map((side) => side.chain.variant).join(" less ")}`,
      absent: "This needs both pictures.",
    });
    viewer.draw();
  }
}

function startExplorer(root) {
  for (const input of DATA.cases) for (const chain of input.chains) chain.case = input;
  const chains = DATA.cases.flatMap((input) => input.chains);
  const byName = new Map(chains.map((chain) => [chain.name, chain]));
  const explorer = new Explorer(root, DATA.cases);
  for (const row of tableRows.filter((candidate) => byName.has(candidate.dataset.chain))) {
    row.tabIndex = 0;
    row.onclick = () => {
      if (getSelection().toString()) return; // the reader is copying a number
      explorer.open(byName.get(row.dataset.chain));
      explorer.pairBy(explorer.match);
      root.scrollIntoView({ behavior: "smooth" });
      $("#slider-a").focus({ preventScroll: true });
    };
    row.onkeydown = ({ key }) => key === "Enter" && row.click();
  }
  explorer.open(
    least(chains, (chain) => !(chain.shown in chain.frames) * 2 + (chain.selected === null)),
  );
}

if ($("#explorer")) startExplorer($("#explorer"));
