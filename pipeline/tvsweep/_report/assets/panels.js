// The picture panels, which zoom and pan as one. They show a sheet: one picture, or the three
// sections of a volume. A zoom is the number of CSS pixels to a pixel of the sheet.

const FIT = 0;
// Magnified this much, square pixels no longer beat against a fine texture.
const CRISP_ZOOM = 4;
const WINDOW_OUTLINE = "#ffd23f";
const NO_DISPLAY = { width: 1, height: 1, sections: [], sides: {} };

class Panels {
  /** `onMove` is called when the reader has zoomed, panned or wiped. */
  constructor(root, onMove) {
    Object.assign(this, { root, onMove, display: NO_DISPLAY, at: {}, panels: new Map() });
    this.pointer = null; // or its place on a panel, in CSS pixels
    this.chosenZoom = null;
    this.chosenCentre = null;
    this.wipe = null; // or the share of a panel's width that lies left of the line
    for (const figure of $$(".panel", root)) {
      const panel = { figure, canvas: $("canvas", figure), layers: new Map() };
      this.panels.set(figure.id.replace("panel-", ""), panel);
      listenForGestures(this, panel);
    }
    for (const button of $$("#zoom button")) {
      button.onclick = () => this.zoomTo(Number(button.value));
    }
  }

  /** Turn to another input. One of the same size keeps the view, so that the two can be compared. */
  open(display, judgesNoise) {
    display ??= NO_DISPLAY;
    const { width, height, sections, sides, focus, middle } = display;
    if (JSON.stringify(sides) !== JSON.stringify(this.display.sides)) {
      Object.assign(this, { chosenCentre: null, at: { ...middle } });
    } else if (JSON.stringify(display.window) !== JSON.stringify(this.display.window)) {
      this.chosenCentre = null;
    }
    const [front] = sections;
    const [row, column] = focus ?? [front?.height / 2, front?.width / 2];
    this.home = front ? [column * front.column_step, row * front.row_step] : [0, 0];
    // Until the new pictures come, the old ones must not be read out in the new units.
    if (JSON.stringify(display) !== JSON.stringify(this.display)) {
      for (const panel of this.panels.values()) panel.layers = new Map();
    }
    Object.assign(this, { display, judgesNoise });
    this.root.style.setProperty("--aspect", Math.min(Math.max(width / height, 0.75), 2.5));
  }

  /** Give a panel its tiles, or else the reason why there are none. */
  set(name, { tiles, gain, title, about, absent, wipedWith }) {
    const panel = this.panels.get(name);
    if (title) $(".title", panel.figure).textContent = panel.canvas.ariaLabel = title;
    $(".about", panel.figure).textContent = about;
    Object.assign($(".absent", panel.figure), { hidden: Boolean(tiles), textContent: absent });
    const painted = gain === panel.gain ? panel.layers : new Map();
    const layers = (tiles ?? []).map((tile) => [tile, painted.get(tile) ?? paintTile(tile, gain)]);
    Object.assign(panel, { gain, layers: new Map(layers), rival: this.panels.get(wipedWith) });
  }

  zoomTo(zoom, centre = this.chosenCentre) {
    Object.assign(this, { chosenZoom: zoom, chosenCentre: zoom === FIT ? null : centre });
    this.moved();
  }

  wipeTo(share) {
    this.wipe = share;
    this.moved();
  }

  moved() {
    this.draw();
    this.onMove();
  }

  toggleRealPixels() {
    this.zoomTo(this.placement().zoom === FIT ? 1 : FIT);
  }

  /** Scaling averages noise away, so where it is judged, the view opens on real pixels. */
  firstZoom(box, fit) {
    if (!this.judgesNoise || fit >= CRISP_ZOOM) return FIT;
    const { window } = this.display;
    if (!window) return Math.max(1, Math.floor(fit));
    const [, , width, height] = tileArea(this.display, window);
    const filling = Math.floor(Math.min(box.width / width, box.height / height));
    return Math.min(Math.max(1, filling), CRISP_ZOOM);
  }

  /** CSS pixels to a pixel of the sheet, and where the sheet's corner lies. */
  placement() {
    const box = this.panels.get("f").canvas.getBoundingClientRect();
    const { width, height } = this.display;
    const fit = Math.min(box.width / width, box.height / height);
    const zoom = this.chosenZoom ?? this.firstZoom(box, fit);
    const scale = zoom || fit;
    const view = [box.width / scale, box.height / scale];
    const { window } = this.display;
    const home = window ? within(this.home, view, tileArea(this.display, window)) : this.home;
    const [x, y] = within(this.chosenCentre ?? home ?? [0, 0], view, [0, 0, width, height]);
    const [left, top] = [box.width / 2 - x * scale, box.height / 2 - y * scale];
    return { box, fit, zoom, scale, left, top, centre: [x, y] };
  }

  /** The part of the sheet that is on the screen, and the device's pixels to one of the sheet. */
  view() {
    const { box, scale, left, top } = this.placement();
    return {
      columns: [-left / scale, (box.width - left) / scale],
      rows: [-top / scale, (box.height - top) / scale],
      density: scale * devicePixelRatio,
      at: { ...this.at },
    };
  }

  draw() {
    const place = this.placement();
    const [width, height] = [place.box.width, place.box.height].map(onDevice);
    this.root.classList.toggle("zoomed", place.zoom !== FIT);
    for (const button of $$("#zoom button")) {
      button.setAttribute("aria-pressed", Number(button.value) === place.zoom);
    }
    for (const panel of this.panels.values()) {
      const context = Object.assign(panel.canvas, { width, height }).getContext("2d");
      this.drawLayers(context, panel, place);
      if (this.wipe === null || !panel.rival) continue;
      const line = Math.round(this.wipe * width);
      context.beginPath();
      context.rect(line, 0, width, height);
      context.clip();
      context.clearRect(0, 0, width, height);
      this.drawLayers(context, panel.rival, place);
      context.fillStyle = WINDOW_OUTLINE;
      context.fillRect(line, 0, onDevice(2), height);
    }
    this.probe();
  }

  drawLayers(context, { layers }, { zoom, scale, left, top }) {
    context.imageSmoothingEnabled = !Number.isInteger(scale) && scale < CRISP_ZOOM;
    context.imageSmoothingQuality = "high";
    for (const [tile, layer] of layers) {
      // Seen whole, a sharp window in a soft picture would pass for a feature of it.
      if (tile.is_window && zoom === FIT) continue;
      const [x, y, width, height] = tileArea(this.display, tile);
      // Edges are rounded, and not sizes, so that neighbouring tiles meet.
      const [x0, x1] = [x, x + width].map((at) => onDevice(left) + onDevice(at * scale));
      const [y0, y1] = [y, y + height].map((at) => onDevice(top) + onDevice(at * scale));
      context.drawImage(layer, x0, y0, Math.max(x1 - x0, 1), Math.max(y1 - y0, 1));
      if (tile.is_window) {
        context.strokeStyle = WINDOW_OUTLINE;
        context.strokeRect(x0 - 0.5, y0 - 0.5, x1 - x0 + 1, y1 - y0 + 1);
      }
    }
  }

  /** Show every panel's value under the pointer, where it has real pixels. */
  probe() {
    const { box, scale, left, top } = this.placement();
    const point = this.pointer && [(this.pointer[0] - left) / scale, (this.pointer[1] - top) / scale];
    const isBeyondLine = point && this.wipe !== null && this.pointer[0] > this.wipe * box.width;
    for (const panel of this.panels.values()) {
      const { layers, gain } = isBeyondLine && panel.rival ? panel.rival : panel;
      const readings = point ? [...layers.keys()].map((tile) => this.read(tile, point)) : [];
      const found = readings.find(Boolean);
      const place = found && panel.figure.id === "panel-f" ? `[${found.place.join(", ")}] ` : "";
      $(".probe", panel.figure).textContent = found ? place + showPixel(this.display, found, gain) : "";
    }
  }

  read(tile, [x, y]) {
    const [left, top, width, height] = tileArea(this.display, tile);
    const column = Math.floor(((x - left) / width) * tile.width);
    const row = Math.floor(((y - top) / height) * tile.height);
    const isInside = column >= 0 && row >= 0 && column < tile.width && row < tile.height;
    if (!isInside || tile.down * tile.across > 1) return null;
    const { rows, columns } = this.display.sections[tile.section];
    const at = { ...this.at, [rows]: tile.top + row, [columns]: tile.left + column };
    return {
      ...tile,
      place: Object.keys(this.display.sides).map((axis) => at[axis]),
      levels: tile.planes.map((plane) => plane[row * tile.width + column]),
    };
  }
}

/** The nearest centre at which a view of this size stays inside an area, or else is centred on it. */
function within(centre, view, [left, top, ...size]) {
  return [left, top].map((start, i) => {
    const margin = Math.min(view[i], size[i]) / 2;
    return Math.min(Math.max(centre[i], start + margin), start + size[i] - margin);
  });
}

const onDevice = (length) => Math.round(length * devicePixelRatio);
