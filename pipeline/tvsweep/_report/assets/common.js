// What every page needs: its data, and ways to build text and to write numbers.

const $ = (selector, root = document) => root.querySelector(selector);
const $$ = (selector, root = document) => [...root.querySelectorAll(selector)];
const DATA = JSON.parse($("#data").textContent);
const METRICS = DATA.metrics;

/** Strings among the children become text nodes: no name is ever parsed as markup. */
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** A menu may be open while a running sweep updates the page, so only what differs is touched. */
function fillSelect(select, options, chosen) {
  const listed = [...select.options];
  for (const extra of listed.slice(options.length)) extra.remove();
  options.forEach(([value, textContent], i) => {
    if (!listed[i]) select.append(element("option", { value, textContent }));
    else if (listed[i].value !== String(value) || listed[i].textContent !== textContent) {
      Object.assign(listed[i], { value, textContent });
    }
  });
  choose(select, chosen);
}

function choose(select, value) {
  if (select.value !== String(value)) select.value = value;
}

/** Give each cell its column's title, with which a narrow screen shows a row as a card. */
function labelCells(root) {
  for (const table of $$(".scroll table", root)) {
    const titles = $$("th", table).map((header) => header.textContent);
    for (const cell of $$("td", table)) cell.dataset.label = titles[cell.cellIndex];
    table.classList.add("labelled");
  }
}
labelCells(document);

function fromBase64(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

function inflate(text) {
  const stream = new Response(fromBase64(text)).body;
  return new Response(stream.pipeThrough(new DecompressionStream("deflate")));
}

/** The columns that series.py packed, by name. */
function unpack({ names, values }) {
  const numbers = new Float32Array(fromBase64(values).buffer);
  const length = numbers.length / names.length;
  const columns = Object.create(null); // a user's metric may have any name
  names.forEach((name, i) => (columns[name] = [...numbers.subarray(i * length, (i + 1) * length)]));
  return columns;
}

function showNumber(value, style) {
  if (!Number.isFinite(value)) return value === Infinity ? "∞" : "–";
  const digits = Number(style.slice(1, -1));
  if (style.endsWith("f")) return value.toFixed(digits);
  const padded = (text) => text.replace(/e(.)(\d)$/, "e$10$2");
  if (style.endsWith("e")) return padded(value.toExponential(digits));
  // As Python writes it, so that the tables and the slider agree.
  const short = Number(value.toPrecision(digits));
  return short && Math.abs(short) < 1e-4 ? padded(short.toExponential()) : String(short);
}

const showMetric = (name, value) => showNumber(value, METRICS[name].style);

/** The first of the items with the least cost. */
function least(items, cost) {
  return items.reduce((best, item) => (cost(item) < cost(best) ? item : best));
}

/**
 * A function that has `draw` run soon, once at a time, and always after its last call.
 * It gives a promise of the moment when all is drawn.
 */
function coalesced(draw, busy) {
  let running = null;
  let stale = false;
  async function run() {
    busy.setAttribute("aria-busy", "true");
    try {
      while (stale) {
        await new Promise(requestAnimationFrame);
        stale = false;
        await draw();
      }
    } finally {
      running = null;
      busy.setAttribute("aria-busy", "false");
    }
  }
  return () => {
    stale = true;
    return (running ??= run());
  };
}

/** Have `redraw` called when `node` changes width, or the colour scheme changes. */
function followLayout(node, redraw) {
  let width;
  new ResizeObserver(() => {
    if (width !== node.clientWidth) redraw();
    width = node.clientWidth;
  }).observe(node);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
}
