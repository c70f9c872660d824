// Grey levels as values in the units of the image's file, with no more digits than they have.

// The viewer's float32 is read out to this share of the range, or to its own precision.
const FINEST_SHARE = 1e-5;
const FLOAT32_SHARE = 1e-7;

const powerOfTen = (round, value) => 10 ** round(Number(Math.log10(value).toFixed(6)));

function showMultiple(value, unit) {
  const decimals = Math.min(Math.max(Math.round(-Math.log10(unit)), 0), 100);
  return (Math.round(value / unit) * unit + 0).toFixed(decimals);
}

/** The file's value of a grey level, and the size of one level. A signed picture has no offset. */
function inFileUnits({ black, white, units }, channel, level, isSigned) {
  const [scale, offset] = [units.scales[channel], units.offsets[channel]];
  const step = (scale * (white - black)) / WHITE;
  return [level * step + (isSigned ? 0 : scale * black + offset), Math.abs(step)];
}

/** A pixel's values. Levels that were rounded have a `rounding`, which is shown as ±. */
function showPixel(display, { levels, firstChannel = 0, rounding = 0 }, isSigned) {
  const readings = levels.map((level, i) => {
    if (!Number.isFinite(level)) return [Number.isNaN(level) ? "missing" : "off scale"];
    const [value, step] = inFileUnits(display, firstChannel + i, level, isSigned);
    if (rounding) {
      const unit = powerOfTen(Math.floor, step);
      const error = Math.ceil(Number(((rounding * step) / unit + 0.5).toFixed(6))) * unit;
      return [showMultiple(value, unit), `±${showMultiple(error, unit)}`];
    }
    const { black, white } = display;
    const reach = Math.max(Math.abs(black), Math.abs(white)) / (white - black);
    const finest = step * WHITE * Math.max(FINEST_SHARE, FLOAT32_SHARE * reach);
    return [showMultiple(value, powerOfTen(Math.ceil, finest))];
  });
  // Channels with the same error state it once.
  return readings
    .flatMap(([value, error], i) => [value, error !== readings[i + 1]?.[1] && error])
    .filter(Boolean)
    .join(" ");
}

const isScaled = ({ units }) => units.scales.some((s) => s !== 1) || units.offsets.some(Boolean);

/** The values from black to white in these channels, and the units that the page's numbers have. */
function describeShades(display, channels, gain) {
  const list = (describe) => [...new Set(channels.map(describe))].join(" | ");
  const three = (value) => showNumber(value, ".3g");
  const span = list((channel) => {
    const [[low], [high]] = [0, WHITE].map((level) => inFileUnits(display, channel, level));
    const unit = Math.min(powerOfTen(Math.ceil, Math.abs(high - low) * 1e-4), 1);
    return [low, high].map((end) => Number(showMultiple(end, unit))).join(" to ");
  });
  const reach = list((c) => `±${three((inFileUnits(display, c, 0)[1] * WHITE) / (2 * gain))}`);
  const shades = `From black to white, f and u show ${span}, and v ${reach}.`;
  if (!isScaled(display)) return shades;
  const scale = list((channel) => showNumber(display.units.scales[channel], ".5g"));
  return `${shades} Pixels are in the file's units. λ and the metrics are those of the image as it was solved, where 1 is ${scale} of these units.`;
}
