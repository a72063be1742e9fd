// The page: it asks for the server's state again and again, and often while a run goes on.
import { ask, element, make, warning } from "./common.js";
import { Layers } from "./layers.js";
import { MapView } from "./map.js";
import { setUpTools } from "./tools.js";

const REFRESH_MS = 500;
const RESTING_MS = 1500; // Asking then shows that the page is still open, and finds out if another has taken its port.
const ANSWER_MS = 10000; // A process that is silent for this long is taken to have hung.
const GONE = "The indexing process has ended or does not answer, so nothing is being indexed. See its terminal.";

export const view = new MapView();
const layers = new Layers(view);
const offerToTools = setUpTools(view, layers);
const formatCount = (value) => Math.round(value).toLocaleString("en");
let title = document.title;
let shownWarnings = "";
let shownVerdict = "";
let last = null; // the last state
let hasEnded = false; // nothing more will change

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

function show(now) {
  title = element("title").textContent = now.title;
  showState(now.state ?? "", now.trouble);
  showVerdict(now.verdict, !now.state || now.state === "finished");
  showWarnings(now.warnings);
  offerToTools(now);
  if (now.state) showRun(now);
  hasEnded = !now.state || now.state === "finished" || now.state === "failed";
  if (now.state === "failed") return;
  const drawing = layers.offer(now);
  if (hasEnded) drawing.then(fetchAll);
}

async function fetchAll() {
  await layers.fetchAll();
  await ask("state", { has_all: 1 }).catch(() => {}); // A live run waits a moment for this before it exits.
}

async function refresh() {
  try {
    const now = await (await ask("state", {}, { tries: 1, signal: AbortSignal.timeout(ANSWER_MS) })).json();
    // Another process has the port. Unless it shows the same result, nothing that is on the screen holds for it.
    if (last && now.page !== last.page && !(hasEnded && now.result && now.result === last.result)) {
      location.reload();
      return;
    }
    last = now;
    if (!hasEnded) show(now);
  } catch {
    if (!hasEnded) {
      showState("not running", GONE);
      element("rate").textContent = "–";
      element("backlog").textContent = "–";
    }
  }
  setTimeout(refresh, hasEnded ? RESTING_MS : REFRESH_MS);
}

addEventListener("pagehide", () => fetch("state?closing=1", { keepalive: true }).catch(() => {}));
refresh();
