// The report's source of pictures: those that coding.py packed into the page. Each is a flat array
// of whole grey levels: its tiles end to end, each a plane for each channel.

const ORIGIN = -1;
const FARTHEST_LEVEL = 8000;
const SHOWN_CHANNELS = 3;
// A picture is decoded from its neighbours', so a chain's are kept while it is being looked at.
const decodedOf = recent(3);
const recentTiles = recent(12);

const planeCount = ({ display }) => Math.min(display.channels, SHOWN_CHANNELS);
const levelCount = (picture) =>
  planeCount(picture) * picture.tiles.reduce((sum, tile) => sum + tile.height * tile.width, 0);

async function inflateLevels(text, count) {
  const bytes = new Int8Array(await inflate(text).arrayBuffer());
  const levels = new Int16Array(bytes.subarray(0, count));
  if (bytes.length > count) for (let i = 0; i < count; i++) levels[i] += 256 * bytes[count + i];
  return levels;
}

function remembered(chain, key, decode) {
  const decoded = decodedOf(chain, () => new Map());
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
    const [f, u] = [await inputLevels(chain), await frameLevels(chain, "u", index)];
    return f.map((level, i) => level - u[i]);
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

async function decodeTiles(chain, variable, index) {
  const { picture } = chain.case;
  const levels = new Float32Array(
    await (variable === "f" ? inputLevels(chain) : frameLevels(chain, variable, index)),
  );
  const missing =
    picture.missing &&
    variable !== "u" &&
    (await remembered(chain, "missing", () => inflateLevels(picture.missing, levels.length)));
  for (let i = 0; i < levels.length; i++) {
    if (missing && missing[i]) levels[i] = NaN;
    else if (Math.abs(levels[i]) >= FARTHEST_LEVEL) levels[i] *= Infinity;
  }
  let start = 0;
  return picture.tiles.map((tile) => ({
    ...tile,
    rounding: variable === "v" ? 1 : 0.5, // v may be the difference of two rounded pictures
    planes: Array.from({ length: planeCount(picture) }, () =>
      levels.subarray(start, (start += tile.height * tile.width)),
    ),
  }));
}

/** A report holds only its sweep's name, since both may move. It often lies in that folder. */
function sweepFolder(name) {
  const folder = location.protocol === "file:" ? decodeURIComponent(new URL(".", location).pathname) : "";
  return folder.endsWith(`/${name}/`) ? folder.slice(0, -1).replace(/^\/(?=\w:)/, "") : `./${name}`;
}

/** See explorer.js for what a source offers. */
const pageSource = {
  cases: DATA.cases,
  isLive: false,
  sweep: sweepFolder(DATA.sweep),

  async load(chain) {
    const { picture } = chain.case;
    return {
      pictured: Object.keys(chain.frames).map(Number),
      variables: ["f", "u", "v"],
      display: picture && { ...picture.display, window: picture.tiles.find((t) => t.is_window) },
    };
  },

  tiles(chain, variable, index) {
    const key = variable === "f" ? chain.case : [chain.name, variable, index].join();
    return recentTiles(key, () => decodeTiles(chain, variable, index));
  },
};

const explorer = $("#explorer") && new Explorer($("#explorer"), pageSource);
startTable(explorer);
startTuning(DATA.tuning);
startMeans(DATA.means);
startConvergence(DATA.problems);
const plainness = (chain) => !(chain.shown in chain.frames) * 2 + (chain.selected === null);
if (explorer) {
  const first = least([...explorer.chains.values()], plainness);
  const rival = first.case.chains.find((chain) => chain !== first && !plainness(chain));
  explorer.start(first, $(".pictures-first") ? rival : undefined);
}
