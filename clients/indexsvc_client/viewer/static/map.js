// The map: drawing, panning and zooming. Each pixel of the screen looks up its own cell, so the time that a drawing
// takes does not depend on the size of the map, and hexagons are exact.
import { element } from "./common.js";

const HEXAGON_ROW_SQUARED = 0.75; // the square of the distance between rows of hexagons, in steps
const LARGEST_CELL_PX = 160;
const CLICK_PX = 4; // A press that moves less than this is a click.
const SCALE_BAR_PX = 150; // at most
const MOST_PIXELS = 2e6; // A denser screen is drawn at a lower resolution.
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const within = (value, first, count) => Math.min(Math.max(value, first), first + count - 1);

export class MapView {
  // Places are in steps from the centre of the frame's first cell. `x` and `y` are the place at the view's top left.
  x = 0;
  y = 0;
  zoom = 1; // pixels to a column
  isFitted = true;
  frame = null;
  cells = null; // RGBA, row by row
  picked = null; // the point that was clicked, as a row and a column of the scan
  line = null; // the two ends of the profile
  drawsLines = false;
  onPick = () => {};
  onLine = () => {};
  #canvas = element("map");
  #image = null;
  #isDue = false;

  constructor() {
    new ResizeObserver(() => this.redraw()).observe(this.#canvas);
    this.#canvas.onpointerdown = (event) => this.#drag(event);
    this.#canvas.addEventListener("pointermove", (event) => {
      const point = this.#pointAt(event);
      element("place").textContent = point ? `row ${point.row}, column ${point.col}` : "";
    });
    this.#canvas.addEventListener("wheel", (event) => this.#scroll(event), { passive: false });
    this.#canvas.onkeydown = (event) => this.#step(event);
    element("zoom-in").onclick = () => this.#zoomBy(2);
    element("zoom-out").onclick = () => this.#zoomBy(0.5);
    element("fit").onclick = () => {
      this.isFitted = true;
      this.redraw();
    };
  }

  show(frame, cells) {
    this.frame = frame.rows ? frame : null;
    this.cells = cells;
    this.redraw();
  }

  redraw() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.draw();
    });
  }

  draw() {
    const { clientWidth, clientHeight } = this.#canvas;
    if (!this.frame || !clientWidth || !clientHeight) return;
    if (this.isFitted) this.#fit();
    const density = Math.min(devicePixelRatio, Math.sqrt(MOST_PIXELS / (clientWidth * clientHeight)));
    const [width, height] = [Math.round(clientWidth * density), Math.round(clientHeight * density)];
    if (this.#image?.width !== width || this.#image?.height !== height) {
      for (const canvas of [this.#canvas, element("marks")]) Object.assign(canvas, { width, height });
      this.#image = new ImageData(width, height);
    }
    const pixels = new Uint32Array(this.#image.data.buffer);
    const cells = this.cells;
    const [left, across, down] = [this.x, 1 / (this.zoom * density), 1 / (this.#rowZoom * density)];
    for (let line = 0, at = 0; line < height; line++) {
      const y = this.y + (line + 0.5) * down;
      for (let i = 0; i < width; i++) {
        const cell = cellAt(this.frame, left + (i + 0.5) * across, y);
        pixels[at++] = cell < 0 ? 0 : cells[cell];
      }
    }
    this.#canvas.getContext("2d").putImageData(this.#image, 0, 0);
    this.#drawMarks(density);
    this.#drawScaleBar();
  }

  // Where the centre of a point lies in the view, in pixels.
  pixelOf({ row, col }) {
    const { first_row, first_col, hexagonal } = this.frame;
    const x = col - first_col + (hexagonal ? (row & 1) / 2 : 0);
    return [(x - this.x) * this.zoom, (row - first_row - this.y) * this.#rowZoom];
  }

  // The first and the last row and column whose centres are in view.
  get bounds() {
    const [top, left] = [this.y + this.frame.first_row, this.x + this.frame.first_col];
    const bottom = top + this.#canvas.clientHeight / this.#rowZoom;
    return { top, left, bottom, right: left + this.#canvas.clientWidth / this.zoom };
  }

  get #rowZoom() {
    return this.zoom * this.frame.row_height;
  }

  get #fittedZoom() {
    const { rows, cols, row_height } = this.frame;
    return 0.98 * Math.min(this.#canvas.clientWidth / (cols + 0.5), this.#canvas.clientHeight / (rows * row_height));
  }

  #fit() {
    this.zoom = this.#fittedZoom;
    this.x = (this.frame.cols - (this.frame.hexagonal ? 0.5 : 1) - this.#canvas.clientWidth / this.zoom) / 2;
    this.y = (this.frame.rows - 1 - this.#canvas.clientHeight / this.#rowZoom) / 2;
  }

  // The place under the pixel (across, down) stays where it is.
  #zoomBy(factor, across = this.#canvas.clientWidth / 2, down = this.#canvas.clientHeight / 2) {
    if (!this.frame) return;
    const [x, y] = [this.x + across / this.zoom, this.y + down / this.#rowZoom];
    const fitted = this.#fittedZoom;
    this.zoom = Math.min(Math.max(this.zoom * factor, fitted / 2), Math.max(LARGEST_CELL_PX, fitted));
    [this.x, this.y] = [x - across / this.zoom, y - down / this.#rowZoom];
    this.isFitted = false;
    this.redraw();
  }

  #scroll(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.#zoomBy(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
  }

  // The point under the pointer. Beside the map there is none, unless the nearest will do.
  #pointAt(event, takesNearest = false) {
    if (!this.frame) return null;
    const { left, top } = this.#canvas.getBoundingClientRect();
    const { rows, cols, first_row, first_col, hexagonal } = this.frame;
    const [x, y] = [this.x + (event.clientX - left) / this.zoom, this.y + (event.clientY - top) / this.#rowZoom];
    const cell = cellAt(this.frame, x, y);
    if (cell >= 0) return { row: first_row + Math.floor(cell / cols), col: first_col + (cell % cols) };
    if (!takesNearest) return null;
    const row = within(Math.round(y), 0, rows);
    return { row: first_row + row, col: first_col + within(Math.round(hexagonal ? x - (row & 1) / 2 : x), 0, cols) };
  }

  #drag(press) {
    if (!this.frame || press.button > 1) return;
    const start = this.drawsLines && !press.shiftKey && !press.button ? this.#pointAt(press, true) : null;
    const line = this.line;
    const [x, y] = [this.x, this.y];
    let hasMoved = false;
    this.#canvas.setPointerCapture(press.pointerId);
    this.#canvas.onpointermove = (event) => {
      const [across, down] = [event.clientX - press.clientX, event.clientY - press.clientY];
      hasMoved ||= Math.hypot(across, down) >= CLICK_PX;
      if (!hasMoved) return;
      if (start) {
        this.line = [start, this.#pointAt(event, true)];
      } else {
        [this.x, this.y] = [x - across / this.zoom, y - down / this.#rowZoom];
        this.isFitted = false;
      }
      this.redraw();
    };
    this.#canvas.onpointerup = this.#canvas.onpointercancel = (event) => {
      this.#canvas.onpointermove = this.#canvas.onpointerup = this.#canvas.onpointercancel = null;
      const isDone = event.type === "pointerup";
      if (start) this.#endLine(isDone && hasMoved ? [start, this.#pointAt(event, true)] : null, line);
      else if (isDone && !hasMoved) this.#pick(this.#pointAt(event));
    };
  }

  // A drag that has not left its first point, or was broken off, keeps the line from before.
  #endLine(drawn, before) {
    const isLine = drawn && (drawn[0].row !== drawn[1].row || drawn[0].col !== drawn[1].col);
    this.line = isLine ? drawn : before;
    this.redraw();
    if (isLine) this.onLine();
  }

  #step(event) {
    if (!(event.key in ARROWS) || !this.frame) return;
    event.preventDefault();
    const { rows, cols, first_row, first_col } = this.frame;
    const from = this.picked ?? { row: first_row + (rows >> 1), col: first_col + (cols >> 1) };
    const [down, across] = ARROWS[event.key];
    this.#pick({ row: within(from.row + down, first_row, rows), col: within(from.col + across, first_col, cols) });
  }

  #pick(point) {
    if (!point) return;
    this.picked = point;
    this.redraw();
    this.onPick();
  }

  #drawMarks(density) {
    const pen = element("marks").getContext("2d");
    pen.reset();
    pen.scale(density, density);
    if (this.line && this.drawsLines) {
      const [start, end] = this.line.map((point) => this.pixelOf(point));
      pen.arc(...start, 3, 0, 2 * Math.PI);
      pen.moveTo(...start);
      pen.lineTo(...end);
    }
    if (this.picked) {
      const [x, y] = this.pixelOf(this.picked);
      const radius = Math.max(0.75 * this.zoom, 7);
      pen.moveTo(x + radius, y);
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    for (const [strokeStyle, lineWidth] of [["#000", 4], ["#fff", 2]]) Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  }

  // The bar's length is 1, 2 or 5 times a power of ten. plot/drawing.py has the same rule, for figures.
  #drawScaleBar() {
    const step = this.frame.step_um?.[0] ?? 1;
    const longest = Math.max(SCALE_BAR_PX / this.zoom, this.frame.step_um ? 0 : 1) * step;
    const decade = 10 ** Math.floor(Math.log10(longest));
    const length = decade * [5, 2, 1].find((factor) => factor * decade <= longest * 1.001);
    const bar = element("scale-bar");
    const unit = this.frame.step_um ? "µm" : length === 1 ? "step" : "steps";
    bar.hidden = false;
    bar.firstChild.style.width = `${(length / step) * this.zoom}px`;
    bar.lastChild.textContent = `${Number(length.toPrecision(1))} ${unit}`;
  }
}

// The number of the cell at a place, or −1 outside the frame. Odd rows of hexagons are half a step to the right.
// `nearest_hexagon` in plot/frame.py has the same rule, for figures. This one runs for each pixel at every zoom.
function cellAt({ rows, cols, hexagonal }, x, y) {
  let row = Math.floor(hexagonal ? y : y + 0.5);
  let col = Math.floor(x + 0.5);
  if (hexagonal) {
    const [shift, nextShift] = row & 1 ? [0.5, 0] : [0, 0.5];
    const nextCol = Math.floor(x - nextShift + 0.5);
    col = Math.floor(x - shift + 0.5);
    const here = (x - shift - col) ** 2 + HEXAGON_ROW_SQUARED * (y - row) ** 2;
    if ((x - nextShift - nextCol) ** 2 + HEXAGON_ROW_SQUARED * (row + 1 - y) ** 2 < here) {
      row++;
      col = nextCol;
    }
  }
  return row < 0 || row >= rows || col < 0 || col >= cols ? -1 : row * cols + col;
}
