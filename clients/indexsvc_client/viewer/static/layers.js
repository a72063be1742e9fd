// Fetching layers, and showing the chosen one with its key. They are kept, so they outlast the server.
import { ask, coalesced, element, make, notice, press } from "./common.js";

const KEPT_CELLS = 1e8; // in all the layers together
const SLOW_MS = 300; // A layer that takes longer is said to be on its way.

export class Layers {
  chosen = "ipf";
  thresholds = {}; // those that have been dragged
  #view;
  #names = [];
  #version = null;
  #held = new Map();
  #keys = new Map();
  #shownKey = "";

  constructor(view) {
    this.#view = view;
  }

  // Takes the server's list of layers and their version.
  offer({ layers, version }) {
    this.#version = version;
    const names = layers.map(([name]) => name);
    if (names.join() !== this.#names.join()) {
      this.#names = names;
      const button = ([name, label]) => {
        const made = make("button", { onclick: () => this.choose(name) }, label);
        made.dataset.layer = name;
        return made;
      };
      element("layers").replaceChildren(...layers.map(button));
      press(element("layers").children, "layer", this.chosen);
    }
    return this.refresh();
  }

  choose(name) {
    this.chosen = name;
    press(element("layers").children, "layer", name);
    return this.refresh();
  }

  refresh = coalesced(async () => {
    const name = this.chosen;
    const slow = setTimeout(notice, SLOW_MS, "Drawing…");
    let problem = null;
    await this.#fetch(name).catch((error) => (problem = error.message));
    clearTimeout(slow);
    notice(problem);
    const layer = this.#held.get(name);
    if (!layer) return;
    this.#view.show(layer.frame, layer.cells);
    await this.#showKey(layer);
    element("map").dataset.layer = name;
  });

  // Fetches the other layers ahead of time, as far as they fit.
  async fetchAll() {
    for (const name of this.#names) {
      const size = this.#held.get(this.chosen)?.cells.length ?? 0;
      if (size * (this.#held.size + 1) <= KEPT_CELLS) await this.#fetch(name).catch(() => {});
    }
    element("layers").dataset.all = true;
  }

  async #fetch(name) {
    const old = this.#held.get(name);
    const thresholds = name === "classes" ? { ...this.thresholds } : {};
    const trial = JSON.stringify(thresholds);
    if (old?.version === this.#version && old.trial === trial) return;
    // A growing map sends only the rows that have changed. A finished one has a negative version.
    const since = old?.version >= 0 ? { since: old.version } : {};
    const buffer = await (await ask("layer", { layer: name, ...thresholds, ...since })).arrayBuffer();
    const start = 4 + new DataView(buffer).getUint32(0, true);
    const layer = JSON.parse(new TextDecoder().decode(buffer.slice(4, start)));
    const cells = grown(layer.version >= 0 ? old : null, layer.frame);
    new Uint8Array(cells.buffer).set(new Uint8Array(buffer, start), 4 * layer.from_row * layer.frame.cols);
    this.#held.delete(name);
    this.#held.set(name, { ...layer, cells, trial });
    for (const oldest of this.#held.keys()) {
      if (this.#held.size * cells.length > KEPT_CELLS && oldest !== name) this.#held.delete(oldest);
    }
  }

  async #showKey({ title, swatches, scale, gradient, ipf_phases }) {
    const described = JSON.stringify([title, swatches, scale, ipf_phases]);
    if (described === this.#shownKey) return;
    this.#shownKey = described;
    const pictures = ipf_phases.map((phase) => this.#ipfKey(phase));
    element("layer-title").textContent = title;
    element("key").replaceChildren(
      ...pictures,
      ...(scale ? colourBar(scale, gradient) : []),
      ...swatches.map(swatch),
      make("div", { className: "swatch" }, make("i", { className: "hole" }), "no point"),
    );
  }

  #ipfKey(phase) {
    if (!this.#keys.has(phase)) {
      this.#keys.set(phase, make("img", { src: `figure?view=key&phase=${phase}`, alt: "The IPF colour key" }));
    }
    return this.#keys.get(phase);
  }
}

// The cells of a frame, holding those of an earlier and smaller layer, if there is one.
function grown(old, { rows, cols }) {
  if (old?.frame.rows === rows && old.frame.cols === cols) return old.cells;
  const cells = new Uint32Array(rows * cols);
  for (let row = 0; row < (old?.frame.rows ?? 0); row++) {
    cells.set(old.cells.subarray(row * old.frame.cols, (row + 1) * old.frame.cols), row * cols);
  }
  return cells;
}

function swatch([label, colour, percent]) {
  const patch = make("i");
  patch.style.background = colour;
  return make("div", { className: "swatch" }, patch, label, make("b", {}, percent));
}

function colourBar({ low, high, label, mark }, gradient) {
  const bar = make("div", { className: "gradient" });
  bar.style.background = `linear-gradient(to right, ${gradient.join()})`;
  if (mark !== null) bar.appendChild(make("i")).style.left = `${(100 * (mark - low)) / (high - low)}%`;
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(high - low)));
  const ticks = [low, (low + high) / 2, high].map((value) => make("span", {}, value.toFixed(decimals)));
  return [bar, make("div", { className: "ends" }, ...ticks), make("p", {}, label)];
}
