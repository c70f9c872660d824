// The viewer's source of pictures: tiles from the server, which reads them from the store.

const TOKEN = new URLSearchParams(location.search).get("token");
const TILE_SIDE = DATA.tileSide;
const POLL_MILLISECONDS = 1500;
// On a large store, polling takes no more than this share of the server's time.
const POLL_SHARE = 0.2;
const fetchedTiles = recent(128);

const addressOf = (path, query) => `${path}?${new URLSearchParams({ ...query, token: TOKEN })}`;

async function ask(path, parameters = {}) {
  const response = await fetch(addressOf(path, parameters)).catch(() => null);
  if (!response || response.status === 403) {
    throw new Error("The viewer has stopped. Run tvsweep view again, and open its new address.");
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const askJson = async (path, parameters) => (await ask(path, parameters)).json();

/** The value of each float16, by its bits. Few browsers have Float16Array yet. */
const HALF_FLOATS = new Float32Array(2 ** 16).map((_, bits) => {
  const [sign, exponent, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, bits & 1023];
  if (exponent === 31) return fraction ? NaN : sign * Infinity;
  return sign * (exponent ? (1024 + fraction) * 2 ** (exponent - 25) : fraction * 2 ** -24);
});

function fromHalfFloats(buffer) {
  const bits = new Uint16Array(buffer);
  const values = new Float32Array(bits.length);
  for (let i = 0; i < bits.length; i++) values[i] = HALF_FLOATS[bits[i]];
  return values;
}

async function fetchTile(tile, parameters) {
  const response = await ask("tile", parameters);
  const buffer = await response.arrayBuffer();
  const levels = tile.down * tile.across > 1 ? fromHalfFloats(buffer) : new Float32Array(buffer);
  const size = tile.height * tile.width;
  const planes = Array.from({ length: levels.length / size }, (_, channel) =>
    levels.subarray(channel * size, (channel + 1) * size),
  );
  const shareRead = Number(response.headers.get("Share-Read"));
  return { ...tile, planes, shareRead, firstChannel: Number(parameters.channel ?? 0) };
}

/** Along one axis: each visible tile's first pixel, its samples, and the pixels to a sample. */
function spans(count, step, origin, [from, to], density) {
  const coarsest = 2 ** Math.max(0, Math.floor(-Math.log2(density * step)));
  const block = Math.min(coarsest, count);
  const length = TILE_SIDE * block;
  const found = [];
  const first = Math.max(0, Math.floor((from - origin) / step / length)) * length;
  for (let start = first; start < count && origin + start * step < to; start += length) {
    const samples = Math.min(TILE_SIDE, Math.floor((count - start) / block));
    if (samples > 0) found.push([start, samples, block]);
  }
  return found;
}

/** The tiles that are on the screen, no finer than it can show. */
function visibleTiles({ sections }, { rows, columns, density }) {
  return sections.flatMap((s, section) =>
    spans(s.height, s.row_step, s.top, rows, density).flatMap(([top, height, down]) =>
      spans(s.width, s.column_step, s.left, columns, density).map(([left, width, across]) => {
        return { top, left, height, width, down, across, section };
      }),
    ),
  );
}

/** See explorer.js for what a source offers. */
const serverSource = {
  cases: [],
  isLive: true,
  sweep: DATA.sweep,

  async load({ name }) {
    const record = await askJson("chain", { chain: name });
    return { ...record, pictured: record.stored };
  },

  tiles(chain, variable, index, view) {
    const isInput = variable === "f" || variable === "reference";
    // A solve that has been done again, or scored against a new reference, is another picture.
    const version = ["seconds", "rmse"].map((name) => chain.curves[name]?.[isInput ? 0 : index]);
    const tiles = visibleTiles(chain.display, view).map(async (tile) => {
      const { rows, columns } = chain.display.sections[tile.section];
      const cut = Object.entries(view.at).filter(([axis]) => axis !== rows && axis !== columns);
      const parameters = {
        chain: chain.name,
        variable,
        ...(!isInput && { lam: chain.lams[index] }),
        ...(view.channel !== "" && { channel: view.channel }),
        ...Object.fromEntries(cut),
        ...tile,
      };
      const key = JSON.stringify([parameters, version]);
      const fetched = await fetchedTiles(key, () => fetchTile(tile, parameters));
      if (fetched.shareRead < 1) fetchedTiles.forget(key);
      return fetched;
    });
    return Promise.all(tiles);
  },

  downloadAddress: ({ name, lams }, variable, index) =>
    addressOf("download", { chain: name, variable, lam: lams[index] }),
};

const explorer = new Explorer($("#explorer"), serverSource);

function complain(error) {
  Object.assign($("#trouble"), { hidden: !error, textContent: error?.message ?? "" });
}

/** The tables take every chain's numbers, so they come after the pictures, and on request. */
const loadOverview = coalesced(async () => {
  try {
    const { html, means, tuning } = await askJson("overview");
    $("#overview").innerHTML = html; // from the report's template, which escapes every name
    $("#as-of").textContent = `The tables are as of ${new Date().toLocaleTimeString()}.`;
    labelCells($("#overview"));
    startTable(explorer);
    startTuning(tuning);
    startMeans(means);
  } catch (error) {
    complain(error);
  }
}, $("#overview"));

async function takeIn(catalogue) {
  $("header .facts").replaceChildren(...catalogue.facts.map((fact) => element("span", {}, fact)));
  const { progress, isStopped, cases } = catalogue;
  Object.assign($("#progress"), { value: progress, hidden: progress === 1 || isStopped });
  $("#stopped").hidden = !isStopped;
  $("#waiting").hidden = cases.length > 0 || isStopped;
  Object.assign(METRICS, catalogue.metrics);
  await explorer.setCases(cases);
}

/** Follow the store: closely while a run is at work, and otherwise only to see one begin. */
async function follow(known) {
  const started = performance.now();
  try {
    const isQuiet = known && !known.run.isRunning;
    const isSame = isQuiet && JSON.stringify(await askJson("run")) === JSON.stringify(known.run);
    const catalogue = isSame ? known : await askJson("catalogue");
    if (catalogue.stamp !== known?.stamp) {
      await takeIn(catalogue);
      if (!known || !catalogue.run.isRunning) loadOverview();
    }
    known = catalogue;
    complain(null);
  } catch (error) {
    complain(error);
  }
  $("#live").setAttribute("aria-busy", "false");
  const pause = Math.max(POLL_MILLISECONDS, (performance.now() - started) / POLL_SHARE);
  setTimeout(() => follow(known), pause);
}

// For refused.html. Unlike a cookie, this is not shared with other servers on the same host.
localStorage.setItem("tvsweep-token", TOKEN);
$("#update").onclick = loadOverview;
follow(null);
