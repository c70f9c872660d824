// The explorer: which input, models and λ are shown, and the controls that change them.
//
// It is fed by a source, which is the page itself in a report and the server in the viewer:
//   cases                                 each {name, chains}, and each chain {name, variant}
//   sweep                                 the sweep's folder, for commands
//   isLive                                whether it can cut any slice or channel
//   async load(chain)                     what the chain lacks of records.py's fields, with
//                                         `pictured` indices, `variables` and `display`
//   async tiles(chain, variable, index, view)
//   downloadAddress(chain, variable, index)   if it is live

const FEWEST_STOPS = 3;

/** The stop of `chain` at which `metric` is nearest to `value`, by ratio. */
function nearestStop(chain, metric, value) {
  const log = (x) => Math.log(Math.max(x, Number.MIN_VALUE));
  return least(chain.stops, (i) => Math.abs(log(chain.curves[metric][i]) - log(value)));
}

/** The power of two at which v, at the first λ shown, spans the grey scale without much clipping. */
function suitableGain({ curves, shown, display }) {
  if (!display) return 1;
  const values = Object.values(display.sides).reduce((a, b) => a * b, display.channels);
  const room = (display.white - display.black) / ((6 * curves.v_l2[shown]) / Math.sqrt(values));
  return 2 ** Math.min(Math.max(Math.floor(Math.log2(room)) || 0, 0), 3);
}

class Explorer {
  constructor(root, source) {
    Object.assign(this, { root, source, sides: [], match: "selected", turn: 0 });
    this.panels = new Panels(root, () => this.sides.length && this.updatePictures());
    // Apart, so that the pictures never wait for the charts.
    this.redrawPictures = coalesced(
      () => (this.drawing = drawPictures(this)),
      $(".panels", root),
    );
    this.redrawCurves = coalesced(
      async () => {
        await this.drawing;
        await new Promise((resume) => requestAnimationFrame(() => setTimeout(resume)));
        const sides = this.sides.map((side) => ({ ...side }));
        await drawCurves(sides, this.goToByName.bind(this));
      },
      $(".charts", root),
    );
    this.list(source.cases);
    this.listen();
  }

  /** What is listed already keeps its place, so that no menu moves under the pointer. */
  list(cases) {
    const known = this.chains ?? new Map();
    const places = new Map((this.cases ?? []).map((input, i) => [input, i]));
    const caseOf = ({ chains }) => known.get(chains.find((c) => known.has(c.name))?.name)?.case;
    const inOrder = (items, place) => items.sort((a, b) => place(a) - place(b));
    this.cases = inOrder(cases, (input) => places.get(caseOf(input)) ?? places.size);
    for (const input of cases) {
      const before = caseOf(input)?.chains.map(({ name }) => name) ?? [];
      inOrder(input.chains, ({ name }) => (known.has(name) ? before.indexOf(name) : before.length));
      for (const chain of input.chains) chain.case = input;
    }
    this.chains = new Map(cases.flatMap(({ chains }) => chains.map((c) => [c.name, c])));
    const options = cases.map((input, i) => [i, input.name]);
    fillSelect($("#case"), options, $("#case").value || 0);
  }

  /** Show what the address asks for, or else this chain and any rival. */
  async start(chain, rival) {
    const state = readAddress();
    await this.restore(this.chains.has(state.chain) ? state : { chain: chain.name, beside: rival?.name });
    if (this.sides.length) noteUnmet(this, state);
  }

  /** Take in a store that has grown, and keep the view. A side at its selected λ follows it. */
  async setCases(cases) {
    for (let awaited; awaited !== this.showing; ) await (awaited = this.showing);
    const isUnmet = this.sides.length && isAddressUnmet(this); // the run may have got there now
    this.list(cases);
    if (!cases.length) return;
    const current = this.chains.get(this.sides[0]?.chain.name);
    if (!current || isUnmet) await this.start(current ?? cases[0].chains[0]);
    else {
      const [chain, rival] = this.sides.map((side) => this.chains.get(side.chain.name));
      await this.show(chain, rival, () => {
        const state = stateOf(this);
        const [lam, beside_lam] = this.sides.map((side, i) =>
          side.index === side.chain.shown ? null : [state.lam, state.beside_lam][i],
        );
        const metric = $("#metric").dataset.isChosen && state.metric;
        return { ...state, lam, beside_lam, metric };
      });
    }
    await this.redrawPictures();
  }

  restore(state) {
    const [chain, rival] = [state.chain, state.beside].map((name) => this.chains.get(name));
    const isRival = rival !== chain && rival?.case === chain.case;
    return this.show(chain, isRival ? rival : undefined, () => state);
  }

  listen() {
    const chainAt = (select) => this.cases[$("#case").value].chains[select.value];
    $("#case").onchange = ({ target }) => {
      const { chains } = this.cases[target.value];
      this.open(chains.find((c) => c.variant === this.sides[0]?.chain.variant) ?? chains[0]);
    };
    $("#model-a").onchange = ({ target }) => this.open(chainAt(target));
    $("#model-b").onchange = ({ target }) => this.show(chainAt($("#model-a")), chainAt(target));
    for (const id of MENUS) $(`#${id}`).onchange = () => this.update();
    for (const menu of $$("select", this.root)) {
      // A menu in focus gets the letters. After a choice with the pointer, they are ours again.
      let isPointed = false;
      menu.addEventListener("pointerdown", () => (isPointed = true));
      menu.addEventListener("keydown", () => (isPointed = false));
      menu.addEventListener("change", () => {
        menu.dataset.isChosen = "yes";
        if (isPointed) menu.blur();
      });
    }
    $("#wipe").onclick = () => this.toggleWipe();
    for (const button of $$("#match button")) button.onclick = () => this.pairBy(button.value);
    for (const name of ["a", "b"]) {
      $(`#slider-${name}`).oninput = ({ target }) =>
        this.goToByName({ name }, target.valueAsNumber);
    }
    for (const slider of $$("#slices input")) {
      slider.oninput = () => {
        this.panels.at[slider.name] = slider.valueAsNumber;
        this.updatePictures();
      };
    }
    document.addEventListener("keydown", (event) => this.sides.length && this.onKey(event));
    addEventListener("hashchange", () => {
      if (readAddress().chain && this.sides.length) this.start(this.sides[0].chain);
    });
    followLayout(this.root, () => {
      for (const line of $$(".numbers")) line.style.minHeight = "";
      if (this.sides.length) this.update();
    });
  }

  onKey(event) {
    const { key, target } = event;
    const isSlider = target.type === "range";
    const isMenuKey = target.matches("select") && (key.length === 1 || !this.root.contains(target));
    const isTyping = isMenuKey || (target.matches("input") && !isSlider);
    if (event.ctrlKey || event.metaKey || event.altKey || isTyping) return;
    const side = this.sides[target.id === "slider-b" ? 1 : 0];
    const { stops } = side.chain;
    const steps = { ArrowLeft: -1, ArrowRight: 1, ...(isSlider && { ArrowDown: -1, ArrowUp: 1 }) };
    if (key in steps && !target.matches("#slices input")) {
      this.goTo(side, stops[stops.indexOf(side.index) + steps[key]] ?? side.index);
    } else if (key.toLowerCase() === "s") this.pairBy("selected");
    else if (key.toLowerCase() === "z") this.panels.toggleRealPixels();
    else if (key.toLowerCase() === "w") this.toggleWipe();
    else return;
    event.preventDefault();
  }

  /** Show a chain, beside the same rival as before if its input has one. */
  open(chain) {
    const [a, b] = this.sides.map((side) => side.chain.variant);
    const rival = b === chain.variant ? a : b;
    return this.show(
      chain,
      chain.case.chains.find((other) => other.variant === rival),
    );
  }

  /** Unpack a chain's numbers on first use, and find the indices where its slider stops. */
  async prepare(chain) {
    const details = chain.stops ?? (await this.source.load(chain));
    if (chain.stops) return;
    Object.assign(chain, details);
    chain.curves = unpack(chain.curves);
    chain.histories &&= unpack(chain.histories);
    const isThinned = chain.pictured.length >= FEWEST_STOPS && !this.source.isLive;
    const all = chain.curves.lam.map((_, i) => i);
    chain.stops = all.filter((i) => !isThinned || chain.pictured.includes(i) || i === chain.shown);
  }

  /** `wanted` gives the state to go to. It is asked once the chains have been read. */
  show(chain, rival, wanted) {
    const [turn, chains] = [++this.turn, [chain, rival].filter(Boolean)];
    this.root.setAttribute("aria-busy", "true");
    const settle = (error) => {
      if (turn !== this.turn) return; // the reader has gone on to another
      this.root.hidden = false;
      this.root.classList.toggle("unloaded", Boolean(error));
      Object.assign($("#unloaded"), { hidden: !error, textContent: error?.message ?? "" });
      fillChainMenus(this.cases, chain, rival);
      if (!error) this.present(chains, wanted?.());
      this.root.setAttribute("aria-busy", "false");
    };
    const prepared = Promise.all(chains.map((shown) => this.prepare(shown)));
    return (this.showing = prepared.then(() => settle(), settle));
  }

  present(chains, state) {
    const [[before], [chain, rival]] = [this.sides, chains];
    this.sides = chains.map((shown, i) => ({
      name: "ab"[i],
      chain: shown,
      index: i === 0 && before?.chain === shown ? before.index : shown.shown,
    }));
    if (before?.chain.case !== chain.case) $("#gain").value = suitableGain(chain);
    this.root.classList.toggle("paired", Boolean(rival));
    this.panels.open(chain.display, chain.judgesNoise);
    fillPictureMenus(chains, this.source.isLive);
    if (state) applyState(this, state);
    markCurrentRow(chain.name);
    for (const line of $$(".numbers")) line.style.minHeight = "";
    this.sides.forEach(drawTicks);
    drawReasons(this.sides);
    if (state) this.update();
    else this.goTo(this.sides[0], this.sides[0].index);
  }

  pairBy(match) {
    this.match = match;
    if (match === "selected") for (const side of this.sides) side.index = side.chain.shown;
    this.goTo(this.sides[0], this.sides[0].index);
  }

  toggleWipe() {
    this.panels.wipe = this.panels.wipe === null ? 0.5 : null;
    this.update(); // the charts move too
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
    for (const side of this.sides) drawKeeping(side, this.source);
    if (byNorm) $("#track-b .numbers").append(normMismatch(this.sides));
    // Were the readout to lose a line, the pictures would jump in mid-slide.
    for (const line of $$(".numbers")) line.style.minHeight = `${line.offsetHeight}px`;
    this.updatePictures();
    this.redrawCurves();
  }

  updatePictures() {
    const { wipe, at, display } = this.panels;
    $("#wipe").setAttribute("aria-pressed", wipe !== null);
    this.root.classList.toggle("wiped", wipe !== null);
    for (const slider of $("#slices").hidden ? [] : $$("#slices input")) {
      Object.assign(slider, { max: display.sides[slider.name] - 1, value: at[slider.name] });
      $(`#at-${slider.name}`).textContent = `${slider.name} = ${at[slider.name]}`;
    }
    this.root.classList.toggle("volume", Boolean(display.sides.z));
    const { scale, fit } = this.panels.placement();
    const cropped = scale > fit ? ["This is a part of the image: drag it, or press Fit."] : [];
    const notes = [...cropped, ...remarks(this.sides, at, this.source.isLive)];
    $("#remarks").textContent = notes.join(" ");
    this.redrawPictures();
    writeAddressSoon(this);
  }
}
