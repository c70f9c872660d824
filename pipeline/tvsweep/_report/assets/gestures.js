// What the pointer does on a picture: pan, zoom, drag the wipe's line, and read values.

const MOST_ZOOM = 64;
const WIPE_GRIP = 12; // CSS pixels on either side of the line

function listenForGestures(panels, panel) {
  const { canvas } = panel;
  const pointAt = (event) => {
    const { scale, left, top } = panels.placement();
    return [(event.offsetX - left) / scale, (event.offsetY - top) / scale];
  };
  const shareAt = (event) => Math.min(Math.max(event.offsetX / canvas.clientWidth, 0), 1);
  const isOnLine = (event) =>
    panels.wipe !== null &&
    panel.rival &&
    Math.abs(event.offsetX - panels.wipe * canvas.clientWidth) <= WIPE_GRIP;
  let grip = null;

  canvas.onpointerdown = (event) => {
    grip = { point: pointAt(event), zoom: panels.placement().zoom, isLine: isOnLine(event) };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    const point = pointAt(event);
    panels.pointer = [event.offsetX, event.offsetY];
    if (event.buttons && grip?.isLine) panels.wipeTo(shareAt(event));
    else if (event.buttons && grip?.zoom) {
      const { zoom, centre } = panels.placement();
      panels.zoomTo(
        zoom,
        centre.map((at, i) => at + grip.point[i] - point[i]),
      );
    } else {
      canvas.classList.toggle("on-line", Boolean(isOnLine(event)));
      panels.probe();
    }
  };
  canvas.onpointerleave = () => {
    panels.pointer = null;
    panels.probe();
  };
  canvas.onclick = (event) => {
    const { zoom, fit } = panels.placement();
    if (zoom !== FIT || grip?.isLine) return;
    const closer = 2 ** Math.max(0, Math.ceil(Math.log2(1.5 * fit)));
    panels.zoomTo(closer, panels.display.window ? null : pointAt(event));
  };
  // The first click of the two may be the one that zoomed in.
  let zoomAtFirstClick = FIT;
  canvas.onmousedown = (event) => {
    if (event.detail === 1) zoomAtFirstClick = panels.placement().zoom;
  };
  canvas.ondblclick = () => {
    if (zoomAtFirstClick !== FIT) panels.zoomTo(FIT);
  };
  // A pinch on a touchpad arrives as the wheel with Ctrl. The bare wheel scrolls the page.
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const { scale, fit, centre } = panels.placement();
    const zoom = Math.min(scale * 1.01 ** -Math.min(Math.max(event.deltaY, -30), 30), MOST_ZOOM);
    const moved = pointAt(event).map((at, i) => at + ((centre[i] - at) * scale) / zoom);
    panels.zoomTo(zoom <= fit ? FIT : zoom, moved);
  };
}
