// The picture panels, which zoom and pan as one.

const FIT = 0;
const MOST_ZOOM = 64;

class Viewer {
  constructor(root) {
    this.root = root;
    this.zoom = FIT;
    this.panels = new Map();
    for (const figure of $$(".panel", root)) {
      const panel = { figure, canvas: $("canvas", figure), layers: [], tiles: [] };
      this.panels.set(figure.id.replace("panel-", ""), panel);
      this.listen(panel);
    }
    for (const button of $$("#zoom button")) {
      button.onclick = () => this.zoomTo(Number(button.value));
    }
  }

  /** Turn to another input. One of the same size keeps the view, so that the two can be compared. */
  open({ shape: [height, width], picture }) {
    const [row, column] = picture?.focus ?? [0, 0];
    const isSameSize = height === this.height && width === this.width;
    Object.assign(this, { height, width, picture });
    this.home = [column, row];
    if (!isSameSize || this.zoom === FIT || picture?.tiles.length > 1) this.centre = this.home;
    this.root.style.setProperty("--aspect", Math.min(Math.max(width / height, 0.75), 2.5));
  }

  /** Give a panel its levels, or else the reason why there are none. */
  set(name, { levels, gain, about, absent }) {
    const panel = this.panels.get(name);
    $(".about", panel.figure).textContent = about;
    Object.assign($(".absent", panel.figure), { hidden: Boolean(levels), textContent: absent });
    if (levels === panel.levels && gain === panel.gain) return;
    Object.assign(panel, { levels, gain, tiles: levels ? tilesOf(this.picture, levels) : [] });
    panel.tiles.forEach((tile, i) =>
      paintTile((panel.layers[i] ??= element("canvas")), tile, gain),
    );
  }

  zoomTo(zoom, centre = this.zoom === FIT ? this.home : this.centre) {
    Object.assign(this, { zoom, centre });
    this.draw();
  }

  toggleRealPixels() {
    this.zoomTo(this.zoom === FIT ? 1 : FIT);
  }

  /** CSS pixels to an image pixel, and where the image's corner lies. */
  placement() {
    const box = this.panels.get("f").canvas.getBoundingClientRect();
    const fit = Math.min(box.width / this.width, box.height / this.height);
    const scale = this.zoom || fit;
    const within = (centre, side, view) =>
      side <= view ? side / 2 : Math.min(Math.max(centre, view / 2), side - view / 2);
    const x = within(this.centre[0], this.width, box.width / scale);
    const y = within(this.centre[1], this.height, box.height / scale);
    const [left, top] = [box.width / 2 - x * scale, box.height / 2 - y * scale];
    return { box, fit, scale, left, top, centre: [x, y] };
  }

  draw() {
    const { box, scale, left, top } = this.placement();
    const density = devicePixelRatio;
    const [width, height] = [box.width, box.height].map((side) => Math.round(side * density));
    this.root.classList.toggle("zoomed", this.zoom !== FIT);
    for (const button of $$("#zoom button")) {
      button.setAttribute("aria-pressed", Number(button.value) === this.zoom);
    }
    for (const { canvas, tiles, layers } of this.panels.values()) {
      const context = Object.assign(canvas, { width, height }).getContext("2d");
      // At a scale that is not whole, square pixels would beat against a fine texture.
      context.imageSmoothingEnabled = !Number.isInteger(scale) && scale < 4;
      context.imageSmoothingQuality = "high";
      // Seen whole, a sharp window in a soft picture would pass for a feature of it.
      tiles.slice(0, this.zoom === FIT ? 1 : 2).forEach((tile, i) => {
        const area = [
          left + tile.left * scale,
          top + tile.top * scale,
          tile.width * tile.across * scale,
          tile.height * tile.down * scale,
        ].map((length) => Math.round(length * density));
        context.drawImage(layers[i], ...area);
        if (i > 0) {
          context.strokeStyle = "#ffd23f";
          context.strokeRect(area[0] - 0.5, area[1] - 0.5, area[2] + 1, area[3] + 1);
        }
      });
    }
  }

  listen({ canvas }) {
    const pointAt = (event) => {
      const { scale, left, top } = this.placement();
      return [(event.offsetX - left) / scale, (event.offsetY - top) / scale];
    };
    let grip = null;
    canvas.onpointerdown = (event) => {
      grip = { point: pointAt(event), zoom: this.zoom };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      const point = pointAt(event);
      if (event.buttons && grip?.zoom) {
        const centre = this.placement().centre.map((at, i) => at + grip.point[i] - point[i]);
        this.zoomTo(this.zoom, centre);
      } else this.probe(point.map(Math.floor));
    };
    canvas.onpointerleave = () => this.probe([-1, -1]);
    canvas.onclick = (event) => {
      if (this.zoom !== FIT) return;
      const zoom = 2 ** Math.max(0, Math.ceil(Math.log2(1.5 * this.placement().fit)));
      this.zoomTo(zoom, this.picture.tiles.length > 1 ? this.home : pointAt(event));
    };
    // The first click of the two may be the one that zoomed in.
    let zoomAtFirstClick = FIT;
    canvas.onmousedown = (event) => {
      if (event.detail === 1) zoomAtFirstClick = this.zoom;
    };
    canvas.ondblclick = () => {
      if (zoomAtFirstClick !== FIT) this.zoomTo(FIT);
    };
    // A pinch on a touchpad arrives as the wheel with Ctrl. The bare wheel scrolls the page.
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      const { scale, fit, centre } = this.placement();
      const zoom = Math.min(scale * 1.01 ** -Math.min(Math.max(event.deltaY, -30), 30), MOST_ZOOM);
      const moved = pointAt(event).map((at, i) => at + ((centre[i] - at) * scale) / zoom);
      this.zoomTo(zoom <= fit ? FIT : zoom, moved);
    };
  }

  /** Show every panel's value at one pixel, where the report has real pixels. */
  probe([x, y]) {
    for (const { figure, tiles, gain } of this.panels.values()) {
      const tile = tiles.at(-1);
      let text = "";
      const [column, row] = [x - tile?.left, y - tile?.top];
      if (column >= 0 && row >= 0 && column < tile.width && row < tile.height) {
        const { black, white } = this.picture;
        const value = (level) => (gain ? 0 : black) + (level * (white - black)) / 255;
        const digits = Math.min(Math.max(Math.ceil(-Math.log10(white - black)) + 2, 0), 20);
        text = tile.planes
          .map((p) => value(p[row * tile.width + column]).toFixed(digits))
          .join(" ");
        if (figure.id === "panel-f") text = `[${y}, ${x}] ${text}`;
      }
      $(".probe", figure).textContent = text;
    }
  }
}
