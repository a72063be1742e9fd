"use strict";
const element = (id) => document.getElementById(id);
const count = (value) => Math.round(value).toLocaleString("en");
let drawn = "";

async function fetchOk(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

// The maps are held as blobs, so they stay on the page after the run has ended.
async function drawLayer(layer) {
  const blob = await (await fetchOk(`${layer}.png`)).blob();
  URL.revokeObjectURL(element(layer).src);
  element(layer).src = URL.createObjectURL(blob);
}

function legendEntry([label, colour]) {
  const entry = document.createElement("span");
  const swatch = document.createElement("i");
  swatch.style.background = colour;
  entry.append(swatch, label);
  return entry;
}

async function refresh() {
  try {
    const now = await (await fetchOk("state")).json();
    if (drawn !== now.state + now.points) {
      await Promise.all(["orientation", "similarity", "classes"].map(drawLayer));
      drawn = now.state + now.points;
    }
    document.title = element("title").textContent = now.title;
    element("state").textContent = now.state;
    element("points").textContent = count(now.points) + (now.expected ? ` of ${count(now.expected)}` : "");
    element("indexed").textContent = now.points ? `${((100 * now.indexed) / now.points).toFixed(1)}%` : "–";
    element("rate").textContent = count(now.rate);
    element("backlog").textContent = count(now.backlog);
    element("classes-caption").textContent = now.state === "finished" ? "Classes" : "Classes (provisional)";
    element("legend").replaceChildren(...now.classes.map(legendEntry));
    if (now.state === "finished") return;
  } catch {
    element("state").textContent = "not running";
  }
  setTimeout(refresh, 500);
}

refresh();
