// The page: it asks for the server's state, once for a result and again and again for a live run.
import { ask, element, make, warning } from "./common.js";
import { Layers } from "./layers.js";
import { MapView } from "./map.js";
import { setUpTools } from "./tools.js";

const REFRESH_MS = 500;
const ANSWER_MS = 10000; // A process that is silent for this long is taken to have hung.
const GONE = "The indexing process has ended or does not answer, so nothing is being indexed. See its terminal.";

export const view = new MapView();
const layers = new Layers(view);
const offerToTools = setUpTools(view, layers);
const formatCount = (value) => Math.round(value).toLocaleString("en");
let title = document.title;
let shownWarnings = "";
let shownVerdict = "";

// The tab's title shows trouble too, since the page is often behind the microscope's own windows.
function showState(state, trouble) {
  document.title = trouble ? `⚠ ${state} · ${title}` : title;
  element("state").textContent = state;
  element("trouble").hidden = !trouble;
  if (element("trouble").textContent !== (trouble ?? "")) element("trouble").textContent = trouble;
}

// Until a live run has finished, its verdict is on the points so far.
function showVerdict(verdict, isFinal) {
  if (!verdict || JSON.stringify([verdict, isFinal]) === shownVerdict) return;
  shownVerdict = JSON.stringify([verdict, isFinal]);
  const headline = make("b", {}, isFinal ? verdict.headline : `So far ${verdict.headline.toLowerCase()}`);
  Object.assign(element("verdict"), { hidden: false, className: verdict.word });
  element("verdict").replaceChildren(headline, ` ${verdict.reasons.join(" ")} `, make("b", {}, "Next:"), ` ${verdict.next}`);
}

// They are left alone unless they change, so that their text can be selected.
function showWarnings(warnings) {
  if (JSON.stringify(warnings) === shownWarnings) return;
  shownWarnings = JSON.stringify(warnings);
  element("warnings").replaceChildren(...warnings.map(warning));
}

// As in the report, only none is 0.0%, and only all is 100.0%.
function formatPercent(part, whole) {
  const figure = ((100 * part) / whole).toFixed(1);
  if (figure === "0.0" && part > 0) return "<0.1%";
  return figure === "100.0" && part < whole ? ">99.9%" : `${figure}%`;
}

function showRun({ points, expected, indexed, rate, backlog }) {
  element("run").hidden = false;
  element("points").textContent = formatCount(points) + (expected ? ` of ${formatCount(expected)}` : "");
  element("indexed").textContent = points ? formatPercent(indexed, points) : "–";
  element("rate").textContent = formatCount(rate);
  element("backlog").textContent = formatCount(backlog);
}

async function refresh() {
  try {
    const now = await (await ask("state", {}, { signal: AbortSignal.timeout(ANSWER_MS) })).json();
    title = element("title").textContent = now.title;
    showState(now.state ?? "", now.trouble);
    showVerdict(now.verdict, !now.state || now.state === "finished");
    showWarnings(now.warnings);
    offerToTools(now);
    if (now.state) showRun(now);
    if (now.state === "failed") return;
    const drawing = layers.offer(now);
    if (!now.state || now.state === "finished") {
      await drawing;
      await layers.fetchAll();
      await ask("state", { has_all: 1 }).catch(() => {}); // A live run waits a moment for this before it exits.
      return;
    }
  } catch {
    showState("not running", GONE);
    element("rate").textContent = "–";
    element("backlog").textContent = "–";
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
