// The explorer's words and numbers: each slider's ticks and readout, and the remarks below.

const READOUT_SCORES = ["corr", "psnr", "ssim", "cartoon_rmse"];
const READOUT_COSTS = ["v_l2", "gap", "iterations", "seconds"];
const LEFT_OUT = "Left out of this file. tvsweep view shows it.";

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

const selectedBy = ({ rule }) => `selected by ${rule === "manual" ? "hand" : rule}`;

function drawTrack({ name, chain, index }) {
  const { curves, selected, selection, atEnd, isFilter } = chain;
  const lam = `λ = ${showMetric("lam", curves.lam[index])}`;
  Object.assign($(`#slider-${name}`), { value: index, ariaValueText: lam });
  $(`#track-${name} .lam`).textContent = lam;
  const shown = [...READOUT_SCORES, ...chain.ownMetrics, ...READOUT_COSTS].filter(
    (metric) => curves[metric] && !(isFilter && metric === "iterations"),
  );
  const parts = shown.map((metric) => {
    const value = element("output", { name: metric }, showMetric(metric, curves[metric][index]));
    return element("span", {}, `${METRICS[metric].title} `, value);
  });
  if (index === selected) parts.push(tag("good", selectedBy(selection), selection.reason));
  if (index === selected && atEnd)
    parts.push(tag("warn", `${atEnd} λ of the grid`, "A better one may lie beyond it."));
  if (isFilter) parts.push(tag("note", "a filter or a job: no certificate here"));
  if (selected === null) parts.push(tag("note", "nothing selected", selection?.reason));
  if (!curves.converged[index]) parts.push(tag("bad", "unconverged"));
  $(`#track-${name} .numbers`).replaceChildren(...parts);
}

/** Why each side's λ was selected, or none was. */
function drawReasons(sides) {
  const lines = sides.flatMap(({ name, chain: { selection, selected, variant, curves } }) => {
    if (!selection?.reason || selection.rule === "none") return [];
    const lam = selected === null ? "no λ" : `λ = ${showMetric("lam", curves.lam[selected])}`;
    const choice = element("b", {}, `${variant}: ${lam} ${selectedBy(selection)}`);
    return [element("p", { className: name }, choice, ` (${selection.reason})`)];
  });
  $("#reasons").replaceChildren(...lines);
}

/** The grids seldom hold exactly equal norms, and may hold none that are close. */
function normMismatch(sides) {
  const [a, b] = sides.map(({ chain, index }) => chain.curves.v_l2[index]);
  const mismatch = Math.abs(a - b) / (Math.max(a, b) || 1);
  return tag(mismatch > 0.1 ? "warn" : "note", `‖v‖ differs by ${(100 * mismatch).toFixed(1)}%`);
}

/** What the pictures cannot say for themselves. `at` is where a volume is cut. */
function remarks(sides, at, isLive) {
  const { display } = sides[0].chain;
  const notes = display ? displayRemarks(display, at, isLive) : [];
  for (const { stops, curves, variant } of sides.map((side) => side.chain)) {
    if (stops.length === curves.lam.length) continue;
    notes.push(
      `The slider of ${variant} stops at the ${stops.length} of ${curves.lam.length} λ that have pictures here.`,
    );
  }
  const noises = new Set(sides.map((side) => side.chain.noise).filter(Boolean));
  return [...notes, ...noises];
}

function displayRemarks(display, at, isLive) {
  const { sides, channels, has_missing, window } = display;
  const alone = isLive && $("#channel").value;
  const shown = alone ? [Number(alone)] : [0, 1, 2].slice(0, channels);
  return [
    describeShades(display, shown, $("#gain").value),
    !isLive && "This file rounds pixels to 256 levels, so a value is read out with its ± error.",
    sides.z && `Slices at z = ${at.z}, x = ${at.x} (right), y = ${at.y} (below).`,
    has_missing && "Missing pixels are magenta, and u fills them in.",
    window && "The image is reduced; zoomed in, real pixels are inside the yellow outline.",
    channels > 3 && !alone && `The first 3 of ${channels} channels are shown.`,
  ].filter(Boolean);
}
