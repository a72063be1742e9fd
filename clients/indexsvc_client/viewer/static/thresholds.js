// The decision tree's histograms, whose thresholds can be dragged.
import { ask, coalesced, element, make, saveFigure, warning } from "./common.js";

const SVG = "http://www.w3.org/2000/svg";

// Returns the function that draws them. `onChange` is called whenever a threshold has changed.
export function thresholdTool(layers, onChange) {
  const histograms = new Map();

  const refresh = coalesced(async () => {
    try {
      const { decisions, to_keep, files } = await (await ask("decisions", layers.thresholds)).json();
      element("keep-thresholds").hidden = !Object.keys(layers.thresholds).length;
      element("keep-thresholds").lastChild.textContent = command(Object.entries(to_keep), files);
      for (const decision of decisions) {
        if (!histograms.has(decision.name)) histograms.set(decision.name, new Histogram(decision.name, change));
        histograms.get(decision.name).show({ ...decision, threshold: layers.thresholds[decision.name] ?? decision.threshold });
      }
      const boxes = [...histograms.values()].map((histogram) => histogram.box);
      if (element("thresholds").firstChild !== boxes[0]) element("thresholds").replaceChildren(...boxes);
    } catch (error) {
      element("thresholds").replaceChildren(warning(error.message));
    }
  });

  function apply() {
    layers.choose("classes");
    refresh();
    onChange();
  }

  function change(name, value) {
    layers.thresholds[name] = value;
    apply();
  }

  element("reset-thresholds").onclick = () => {
    layers.thresholds = {};
    apply();
  };
  element("save-histograms").onclick = () => saveFigure("histograms", { view: "histograms", ...layers.thresholds });
  return refresh;
}

// What keeps these thresholds. A result that has no file was given to the page in Python.
function command(thresholds, files) {
  if (!files) return `reclassify(result, Thresholds(${thresholds.map((each) => each.join("=")).join(", ")}))`;
  const flags = thresholds.map(([name, value]) => `--${name}-threshold ${value}`);
  return `indexsvc reclassify ${files[0]} --out ${files[1]} ${flags.join(" ")}`;
}

class Histogram {
  #limits = [0, 1];
  #input = make("input", { type: "number", min: 0, max: 1, step: "any", placeholder: "none" });
  #sides = [make("span"), make("span")];
  #ends = make("div", { className: "ends remark" });
  #bars = document.createElementNS(SVG, "path");
  #line = document.createElementNS(SVG, "line");

  constructor(name, onChange) {
    const picture = document.createElementNS(SVG, "svg");
    setAttributes(picture, { viewBox: "0 0 1 1", preserveAspectRatio: "none", id: `${name}-histogram` });
    picture.append(this.#bars, this.#line);
    const label = make("label", {}, this.#sides[0], " < ", this.#input, " ≤ ", this.#sides[1]);
    this.box = make("div", { className: "decision" }, label, picture, this.#ends);

    const set = (value) => {
      const threshold = Math.min(Math.max(value, 0), 1);
      this.#mark(threshold);
      onChange(name, threshold);
    };
    const follow = (event) => {
      const { left, width } = picture.getBoundingClientRect();
      const [low, high] = this.#limits;
      const decimals = 2 - Math.floor(Math.log10(high - low));
      const fraction = Math.min(Math.max((event.clientX - left) / width, 0), 1);
      set(Number((low + fraction * (high - low)).toFixed(decimals + 1)));
    };
    picture.onpointerdown = (event) => {
      picture.setPointerCapture(event.pointerId);
      follow(event);
    };
    picture.onpointermove = (event) => picture.hasPointerCapture(event.pointerId) && follow(event);
    this.#input.id = `${name}-threshold`;
    this.#input.onchange = () => Number.isFinite(this.#input.valueAsNumber) && set(this.#input.valueAsNumber);
  }

  // Counts are on a logarithmic scale, so that a few anomalies are seen beside many normal points.
  show({ label, below, above, threshold, edges, counts }) {
    this.#limits = [edges[0], edges.at(-1)];
    const top = Math.log1p(Math.max(...counts, 1));
    const bars = counts.map((count, bin) => `V${1 - (0.95 * Math.log1p(count)) / top}H${(bin + 1) / counts.length}`);
    this.#bars.setAttribute("d", `M0 1${bars.join("")}V1Z`);
    [this.#sides[0].textContent, this.#sides[1].textContent] = [below, above];
    const [low, high] = this.#limits.map((limit) => String(Number(limit.toFixed(4))));
    this.#ends.replaceChildren(...[low, label, high].map((text) => make("span", {}, text)));
    this.#mark(threshold);
  }

  #mark(threshold) {
    const [low, high] = this.#limits;
    const x = threshold === null ? -1 : Math.min(Math.max((threshold - low) / (high - low), 0), 1);
    setAttributes(this.#line, { x1: x, x2: x, y1: 0, y2: 1 });
    this.#input.value = threshold === null ? "" : Number(threshold.toPrecision(6));
  }
}

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
}
