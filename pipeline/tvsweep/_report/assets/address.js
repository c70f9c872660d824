// The explorer's state in the address bar, so that a view can be bookmarked and sent.

// Browsers refuse to change the address many times a second.
const ADDRESS_MILLISECONDS = 250;
const SAME_LAM = 1e-6; // the address has seven digits
const MENUS = ["gain", "left", "right", "channel", "metric"];
let addressTimer;

const readAddress = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function writeAddressSoon(explorer) {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => {
    if (isAddressUnmet(explorer)) return;
    $("#unmet").hidden = true;
    explorer.stateInstead = null;
    history.replaceState(null, "", `#${new URLSearchParams(stateOf(explorer))}`);
  }, ADDRESS_MILLISECONDS);
}

/** An address that could not be shown is left as it is, until the reader changes the view. */
const isAddressUnmet = (explorer) => explorer.stateInstead === JSON.stringify(stateOf(explorer));

/** Say what the address asks for that is not shown. */
function noteUnmet(explorer, state) {
  const wanted = [
    [state.chain, state.lam],
    [state.beside, state.beside_lam],
  ];
  const lacking = wanted.flatMap(([name, lam], i) => {
    const side = explorer.sides[i];
    if (!name) return [];
    if (side?.chain.name !== name) return explorer.chains.has(name) ? [] : [`the chain ${name}`];
    const isOff = lam && Math.abs(side.chain.curves.lam[side.index] - lam) > SAME_LAM * lam;
    return isOff ? [`λ = ${lam} of ${side.chain.variant}`] : [];
  });
  const textContent = `The address asks for ${lacking.join(" and ")}, which this page does not have, so you see something else. It may be a bookmark of another sweep.`;
  Object.assign($("#unmet"), { hidden: !lacking.length, textContent });
  explorer.stateInstead = lacking.length ? JSON.stringify(stateOf(explorer)) : null;
}

/** All that the reader has chosen, as text. */
function stateOf({ sides: [a, b], match, panels }) {
  const lam = (side) => side && Number(side.chain.curves.lam[side.index].toPrecision(7));
  const state = {
    chain: a.chain.name,
    lam: lam(a),
    beside: b?.chain.name,
    beside_lam: lam(b),
    match: b && match,
    zoom: panels.chosenZoom && Number(panels.chosenZoom.toPrecision(4)),
    centre: panels.chosenCentre?.map((at) => Number(at.toFixed(1))).join("_"),
    wipe: panels.wipe && Number(panels.wipe.toFixed(3)),
    ...(!$("#slices").hidden && panels.at),
    ...Object.fromEntries(MENUS.map((id) => [id, $(`#${id}`).value])),
  };
  const chosen = Object.entries(state).filter(([, value]) => (value ?? "") !== "");
  return Object.fromEntries(chosen.map(([key, value]) => [key, String(value)]));
}

/** Bring the chains that are shown to a state. Whatever in it makes no sense is passed over. */
function applyState(explorer, state) {
  const { sides, panels } = explorer;
  const number = (text, most = Infinity) =>
    text && Number(text) >= 0 && Number(text) <= most ? Number(text) : null;
  [state.lam, state.beside_lam].slice(0, sides.length).forEach((text, i) => {
    const { chain } = sides[i];
    sides[i].index = number(text) === null ? chain.shown : nearestStop(chain, "lam", Number(text));
  });
  explorer.match = state.match === "norm" ? "norm" : "selected";
  const centre = state.centre?.split("_").map((text) => number(text));
  panels.chosenCentre = centre?.length === 2 && !centre.includes(null) ? centre : null;
  panels.chosenZoom = number(state.zoom, MOST_ZOOM);
  panels.wipe = number(state.wipe, 1);
  if (!$("#slices").hidden) {
    for (const [axis, side] of Object.entries(panels.display.sides)) {
      panels.at[axis] = Math.floor(number(state[axis], side - 1) ?? panels.display.middle[axis]);
    }
  }
  for (const id of MENUS) {
    const menu = $(`#${id}`);
    if ([...menu.options].some(({ value }) => value === state[id])) choose(menu, state[id]);
  }
}
