// The tabs beside the map: a point, the thresholds, pole figures, a profile and the summary.
import { ask, coalesced, download, element, make, press, saveFigure, table, warning } from "./common.js";
import { thresholdTool } from "./thresholds.js";

const PROMPT = "Click a point to see its pattern beside its simulation. Drag to pan, and scroll to zoom.";

// Returns the function that takes the server's state.
export function setUpTools(view, layers) {
  let tab = "point";
  let described = "";
  let isLarge = false;
  let isStale = false; // the point that is shown

  const showPoint = coalesced(async () => {
    let hasPatterns = false;
    isStale = false;
    try {
      const { title, rows, panels, notes } = await (await ask("point", { ...view.picked, ...layers.thresholds })).json();
      const panel = ([label, src]) => make("figure", {}, src ? make("img", { src, alt: "" }) : "", make("figcaption", {}, label));
      const patterns = make("div", { className: isLarge ? "patterns large" : "patterns" }, ...panels.map(panel));
      patterns.onclick = () => (isLarge = patterns.classList.toggle("large"));
      element("point").replaceChildren(make("h2", {}, title), ...notes.map(warning), patterns, table(rows));
      hasPatterns = panels.length > 0;
    } catch (error) {
      element("point").replaceChildren(warning(error.message));
    }
    element("save-point").hidden = !hasPatterns;
  });

  const poles = () => ({ view: "poles", ...(element("pole-phase").value && { phase: element("pole-phase").value }) });
  const line = () => ({ ...view.line[0], end_row: view.line[1].row, end_col: view.line[1].col });
  const showPoles = coalesced(() => showFigure("poles", poles(), "The pole figures"));
  const showProfile = coalesced(async () => {
    element("profile-buttons").hidden = !(await showFigure("profile", { view: "profile", ...line() }, "The profile"));
  });
  const onOpening = {
    point: () => view.picked && isStale && showPoint(),
    thresholds: thresholdTool(layers, () => (isStale = true)),
    poles: showPoles,
  };

  function open(name) {
    tab = name;
    press(element("tabs").children, "tab", name);
    for (const button of element("tabs").children) element(`${button.dataset.tab}-tab`).hidden = button.dataset.tab !== name;
    view.drawsLines = name === "profile";
    view.redraw();
    onOpening[name]?.();
  }

  for (const button of element("tabs").children) button.onclick = () => open(button.dataset.tab);
  view.onPick = () => {
    isStale = true;
    open("point");
  };
  view.onLine = showProfile;
  element("pole-phase").onchange = showPoles;
  element("save-map").onclick = () =>
    view.frame && saveFigure(layers.chosen, { view: "map", layer: layers.chosen, ...view.bounds, ...layers.thresholds });
  element("save-point").onclick = () => saveFigure("patterns", { view: "point", ...view.picked });
  element("save-poles").onclick = () => saveFigure("poles", poles());
  element("save-profile").onclick = () => saveFigure("profile", { view: "profile", ...line() });
  element("save-csv").onclick = () => download("profile.csv", "profile.csv", line());
  open(tab);

  return ({ phases, summary, missing }) => {
    if (JSON.stringify([phases, summary]) === described) return;
    described = JSON.stringify([phases, summary]);
    const options = phases.map((name, value) => make("option", { value }, name));
    element("pole-phase").replaceChildren(make("option", { value: "" }, "The commonest phase"), ...options);
    element("pole-phase").hidden = phases.length < 2;
    element("summary-tab").replaceChildren(summary ? table(summary) : "The summary comes when the run has finished.");
    if (!view.picked) element("point").replaceChildren(make("p", {}, PROMPT), ...missing.map(warning));
    isStale = true; // The finished map has other values than the growing one.
    onOpening[tab]?.();
  };
}

// Shows a figure in the element of this ID, or why there is none. Returns whether there is one.
async function showFigure(id, query, alt) {
  const old = element(id).querySelector("img")?.src;
  element(id).replaceChildren(make("p", { className: "remark" }, "Drawing…"));
  if (old) URL.revokeObjectURL(old);
  try {
    element(id).replaceChildren(make("img", { alt, src: URL.createObjectURL(await (await ask("figure", query)).blob()) }));
    return true;
  } catch (error) {
    element(id).replaceChildren(warning(error.message));
    return false;
  }
}
