// What each panel shows, and the menus that choose it.

const TITLES = {
  f: "f, the input",
  reference: "the reference",
  u: "u",
  v: "v",
  error: "u − reference",
  w: "w",
};
const INPUTS = ["f", "reference"];
const SIGNED = ["v", "error"];
const NO_MODEL = "";

function fillChainMenus(cases, chain, rival) {
  const options = chain.case.chains.map((other, i) => [i, other.variant]);
  const [a, b] = [chain, rival].map((shown) => chain.case.chains.indexOf(shown));
  choose($("#case"), cases.indexOf(chain.case));
  fillSelect($("#model-a"), options, a);
  const rivals = [[NO_MODEL, "no other"], ...options.filter(([i]) => i !== a)];
  fillSelect($("#model-b"), rivals, rival ? b : NO_MODEL);
  $("#beside").hidden = options.length < 2;
  $("#match [value=norm]").hidden = !rival;
}

/** Each menu keeps its choice where it can, and is hidden where there is nothing to choose. */
function fillPictureMenus(chains, isLive) {
  const offer = (id, options, preferred) => {
    const menu = $(`#${id}`);
    const find = (wanted) => options.find(([value]) => String(value) === wanted);
    // The chart shows the curve that the rule read, until the reader asks for another.
    const wanted = preferred && !menu.dataset.isChosen ? find(preferred) : null;
    const [kept] = wanted ?? find(menu.value) ?? find(preferred) ?? options[0];
    fillSelect(menu, options, kept);
    if (menu.closest("label")) menu.closest("label").hidden = options.length < 2;
  };
  const known = (names) =>
    names
      .filter((name) => chains.some((chain) => chain.variables.includes(name)))
      .map((name) => [name, TITLES[name]]);
  offer("left", known(INPUTS));
  offer("right", known(["v", "error", "w"]));
  const { channels = 1, sides = {} } = chains[0].display ?? {};
  const alone = Array.from({ length: isLive && channels > 1 ? channels : 0 }, (_, i) => [i, `${i}`]);
  offer("channel", [["", "as colours"], ...alone]);
  const metrics = Object.keys(METRICS).filter(
    (name) => name !== "lam" && name !== "corr" && chains.some((chain) => chain.curves[name]),
  );
  offer(
    "metric",
    metrics.map((name) => [name, METRICS[name].title]),
    [...chains.map((c) => c.ruleCurve), "psnr", "cartoon_rmse"].find((c) => metrics.includes(c)),
  );
  $("#slices").hidden = !(isLive && sides.z);
}

function whyAbsent(chain, variable, index) {
  if (!chain.variables.includes(variable)) return `${chain.variant} has no ${TITLES[variable]}.`;
  if (INPUTS.includes(variable)) return chain.display ? null : LEFT_OUT;
  if (chain.pictured.includes(index)) return null;
  if (chain.stored.includes(index)) return LEFT_OUT;
  if (!chain.stored.length) return "This chain's pictures were not stored (store.arrays).";
  return "Not stored at this λ (store.arrays). Press Selected λ.";
}

async function drawPictures({ source, panels, sides: shown, redrawPictures }) {
  const sides = shown.map((side) => ({ ...side }));
  const { display, wipe } = panels;
  const gain = Number($("#gain").value);
  const view = { ...panels.view(), channel: $("#channel").value };
  const describe = ({ chain, index }) =>
    `${chain.variant}, λ = ${showMetric("lam", chain.curves.lam[index])}`;

  async function picture(side, variable) {
    const isSigned = SIGNED.includes(variable);
    const about = (isSigned ? `×${gain}, ` : "") + describe(side);
    const title = variable === "f" && side.chain.plain ? `f, ${side.chain.plain}` : TITLES[variable];
    const panel = { title, about, gain: isSigned ? gain : undefined };
    const absent = whyAbsent(side.chain, variable, side.index);
    if (absent) return { ...panel, absent };
    try {
      return { ...panel, tiles: await source.tiles(side.chain, variable, side.index, view) };
    } catch (error) {
      return { ...panel, absent: error.message };
    }
  }

  const [input, uA, vA, uB, vB] = await Promise.all([
    picture(sides[0], $("#left").value),
    ...sides.flatMap((side) => [picture(side, "u"), picture(side, $("#right").value)]),
  ]);
  if (panels.display !== display) return; // these are of an input that is no longer shown
  const size = Object.values(display.sides).reverse().join(" × ");
  const facts = [size, display.window && "reduced", display.units && isScaled(display) && "file's units"];
  panels.set("f", { ...input, about: facts.filter(Boolean).join(", ") });
  const tiles = [input, uA, vA, uB, vB].flatMap((panel) => panel?.tiles ?? []);
  const shareRead = Math.min(1, ...tiles.map((tile) => tile.shareRead ?? 1));
  const textContent = `These pictures are rough, and v is flat, until all is read: ${Math.floor(100 * shareRead)}% so far.`;
  Object.assign($("#rough"), { hidden: shareRead === 1, textContent });
  if (shareRead < 1) redrawPictures();
  const wiped = (own, wipedWith, about) =>
    wipe === null ? own : { ...own, wipedWith, about: `${own.about} | ${about}` };
  panels.set("u-a", uB ? wiped(uA, "u-b", uB.about) : wiped(uA, "f", input.title));
  panels.set("v-a", vB ? wiped(vA, "v-b", describe(sides[1])) : vA);
  panels.set("u-b", uB ?? {});
  panels.set("v-b", vB ?? {});
  panels.set("difference", {
    tiles: wipe === null && uB?.tiles ? uA.tiles?.map((t, i) => tileDifference(t, uB.tiles[i])) : null,
    gain,
    about: `×${gain}, ${sides.map((side) => side.chain.variant).join(" less ")}`,
    absent: "This needs both pictures.",
  });
  panels.draw();
}
