// The explorer's words and numbers: each slider's ticks and readout, and the remarks below.

const READOUT = ["corr", "psnr", "ssim", "cartoon_rmse", "v_l2", "gap", "iterations", "seconds"];

function whyAbsent(chain, index) {
  if (chain.stored.includes(index)) return "Left out of this file.";
  if (!chain.stored.length) return "This chain's pictures were not stored (store.arrays).";
  return "Not stored at this λ (store.arrays). Press Selected λ.";
}

function drawTicks({ name, chain: { curves, stops, selected } }) {
  const last = curves.lam.length - 1;
  Object.assign($(`#slider-${name}`), { max: last, disabled: last === 0 });
  const tick = (i, className) =>
    element("i", { className, style: `left: ${(100 * i) / Math.max(last, 1)}%` });
  $(`#track-${name} .ticks`).replaceChildren(
    ...stops.map((i) => tick(i, "")),
    ...curves.converged.flatMap((converged, i) => (converged ? [] : [tick(i, "unconverged")])),
    ...(selected === null ? [] : [tick(selected, "selected")]),
  );
}

const tag = (level, text, title = "") => element("b", { className: `tag ${level}`, title }, text);

function drawTrack({ name, chain: { curves, selected, selection }, index }) {
  const lam = `λ = ${showMetric("lam", curves.lam[index])}`;
  Object.assign($(`#slider-${name}`), { value: index, ariaValueText: lam });
  $(`#track-${name} .lam`).textContent = lam;
  const parts = READOUT.filter((metric) => curves[metric]).map((metric) => {
    const value = element("output", { name: metric }, showMetric(metric, curves[metric][index]));
    return element("span", {}, `${METRICS[metric].title} `, value);
  });
  if (index === selected)
    parts.push(tag("good", `selected by ${selection.rule}`, selection.reason));
  if (selected === null) parts.push(tag("note", "nothing selected", selection?.reason));
  if (!curves.converged[index]) parts.push(tag("bad", "unconverged"));
  $(`#track-${name} .numbers`).replaceChildren(...parts);
}

/** The grids seldom hold exactly equal norms, and may hold none that are close. */
function normMismatch(sides) {
  const [a, b] = sides.map(({ chain, index }) => chain.curves.v_l2[index]);
  const mismatch = Math.abs(a - b) / (Math.max(a, b) || 1);
  return tag(mismatch > 0.1 ? "warn" : "note", `‖v‖ differs by ${(100 * mismatch).toFixed(1)}%`);
}

function remarks(sides) {
  const { picture, shape } = sides[0].chain.case;
  const notes = sides.flatMap(({ chain: { stops, curves, variant } }) =>
    stops.length < curves.lam.length
      ? [
          `The slider of ${variant} stops at the ${stops.length} of ${curves.lam.length} λ that have pictures here.`,
        ]
      : [],
  );
  if (picture?.tiles.length > 1) {
    notes.push(
      `The image is reduced ${picture.tiles[0].across} times; zoomed in, real pixels are inside the yellow outline.`,
    );
  }
  if (picture && (picture.black !== 0 || picture.white !== 1)) {
    notes.push(
      `Black is ${showNumber(picture.black, ".4g")} and white is ${showNumber(picture.white, ".4g")}.`,
    );
  }
  if (shape[2] > 3) notes.push(`The first 3 of ${shape[2]} channels are shown.`);
  return notes;
}
