// Tiles of grey levels, and their painting. A tile has the fields of `Tile` in framing.py, and
// `planes`: a Float32Array for each channel, which is NaN where a pixel is missing. It may have
// `rounding`, the most by which its levels are off; `firstChannel`; and `shareRead`, while it is rough.

const WHITE = 255;
const MISSING_COLOUR = [255, 0, 255];

/** A cache of the `most` values that were last asked for. A promise that fails is forgotten. */
function recent(most) {
  const values = new Map();
  const get = (key, make) => {
    let value = values.get(key);
    if (!values.delete(key)) (value = make()).catch?.(() => values.delete(key));
    values.set(key, value);
    if (values.size > most) values.delete(values.keys().next().value);
    return value;
  };
  return Object.assign(get, { forget: (key) => values.delete(key) });
}

/** A canvas of a tile. A signed picture has a `gain`, and its zero at mid-grey. */
function paintTile({ width, height, planes }, gain) {
  const image = new ImageData(width, height);
  const [scale, offset] = gain ? [gain, 128] : [1, 0];
  const pixels = image.data;
  const [red, green, blue] = planes.length === 1 ? [planes[0], planes[0], planes[0]] : planes;
  for (let i = 0; i < red.length; i++) {
    const r = red[i];
    const g = green[i];
    const b = blue ? blue[i] : 0;
    const isKnown = r === r && g === g && b === b;
    pixels[4 * i] = isKnown ? offset + scale * r : MISSING_COLOUR[0];
    pixels[4 * i + 1] = isKnown ? offset + scale * g : MISSING_COLOUR[1];
    pixels[4 * i + 2] = isKnown ? offset + scale * b : MISSING_COLOUR[2];
    pixels[4 * i + 3] = 255;
  }
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

const lastDifference = new WeakMap();

/** One tile less another at the same place. */
function tileDifference(first, second) {
  if (lastDifference.get(first)?.second.deref() !== second) {
    const planes = first.planes.map((a, channel) => {
      const [b, difference] = [second.planes[channel], new Float32Array(a.length)];
      for (let i = 0; i < a.length; i++) difference[i] = a[i] === b[i] ? 0 : a[i] - b[i];
      return difference;
    });
    const tile = { ...first, planes, rounding: first.rounding && first.rounding + second.rounding };
    lastDifference.set(first, { second: new WeakRef(second), tile });
  }
  return lastDifference.get(first).tile;
}

/** Where a tile lies on the sheet that holds an image's sections: left, top, width and height. */
function tileArea({ sections }, tile) {
  const { left, top, column_step, row_step } = sections[tile.section];
  return [
    left + tile.left * column_step,
    top + tile.top * row_step,
    tile.width * tile.across * column_step,
    tile.height * tile.down * row_step,
  ];
}
