// Decoding the pictures that coding.py packed. A picture is a flat array of grey levels: its tiles
// end to end, each a plane for each channel.

const ORIGIN = -1;
const CHAINS_KEPT = 3;
const decodedByChain = new Map();

const levelCount = ({ tiles, channels }) =>
  channels * tiles.reduce((sum, tile) => sum + tile.height * tile.width, 0);

async function inflateLevels(text, count) {
  const bytes = new Int8Array(await inflate(text).arrayBuffer());
  const levels = new Int16Array(bytes.subarray(0, count));
  if (bytes.length > count) for (let i = 0; i < count; i++) levels[i] += 256 * bytes[count + i];
  return levels;
}

/** Decode each picture once, for as long as its chain is among the last few to be looked at. */
function remembered(chain, key, decode) {
  const decoded = decodedByChain.get(chain) ?? new Map();
  decodedByChain.delete(chain);
  decodedByChain.set(chain, decoded);
  if (decodedByChain.size > CHAINS_KEPT) decodedByChain.delete(decodedByChain.keys().next().value);
  if (!decoded.has(key)) decoded.set(key, decode());
  return decoded.get(key);
}

function inputLevels(chain) {
  const { picture } = chain.case;
  return remembered(chain, "f", async () => {
    const levels = await inflateLevels(picture.f, levelCount(picture));
    for (let i = 1; i < levels.length; i++) levels[i] += levels[i - 1];
    return levels;
  });
}

async function frameLevels(chain, variable, index) {
  const count = levelCount(chain.case.picture);
  if (index === ORIGIN) return variable === "u" ? inputLevels(chain) : new Int16Array(count);
  if (!chain.frames[index][variable]) {
    return subtract(await inputLevels(chain), await frameLevels(chain, "u", index));
  }
  return remembered(chain, variable + index, async () => {
    const [first, second, residue] = chain.frames[index][variable];
    const [a, b, levels] = await Promise.all([
      frameLevels(chain, variable, first),
      frameLevels(chain, variable, second),
      inflateLevels(residue, count),
    ]);
    for (let i = 0; i < count; i++) levels[i] += (a[i] + b[i]) >> 1;
    return levels;
  });
}

function subtract(a, b) {
  const difference = new Int16Array(a.length);
  for (let i = 0; i < a.length; i++) difference[i] = a[i] - b[i];
  return difference;
}

/** Each tile with its own planes of levels. */
function tilesOf(picture, levels) {
  let start = 0;
  return picture.tiles.map((tile) => {
    const size = tile.height * tile.width;
    const planes = Array.from({ length: picture.channels }, () =>
      levels.subarray(start, (start += size)),
    );
    return { ...tile, planes };
  });
}

/** Paint a tile. A signed picture has a `gain`, and its zero at mid-grey. */
function paintTile(canvas, { width, height, planes }, gain) {
  const image = new ImageData(width, height);
  const [scale, offset] = gain ? [gain, 128] : [1, 0];
  const pixels = image.data;
  const [red, green, blue] = planes.length === 1 ? [planes[0], planes[0], planes[0]] : planes;
  for (let i = 0; i < red.length; i++) {
    pixels[4 * i] = offset + scale * red[i];
    pixels[4 * i + 1] = offset + scale * green[i];
    pixels[4 * i + 2] = offset + (blue ? scale * blue[i] : 0);
    pixels[4 * i + 3] = 255;
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}
