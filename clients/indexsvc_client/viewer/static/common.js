// Making elements, and asking the server. Text always goes in as text, never as HTML.

export const element = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const warning = (text) => make("p", { className: "warning" }, text);
export const table = (rows) =>
  make("table", {}, ...rows.map(([label, text]) => make("tr", {}, make("th", {}, label), make("td", {}, text))));

// Marks the one button whose data of this name has this value.
export function press(buttons, name, value) {
  for (const button of buttons) button.setAttribute("aria-pressed", button.dataset[name] === value);
}

const ENDED = "The command that served this page has ended. To look further, open the result with indexsvc view.";
const TRIES = 12;
const RETRY_MS = 250;

// The server's answer. If there is none, the error's message is fit to show.
// It is asked again for a while, since the port is closed for a moment when a live run hands over to the viewer.
export async function ask(path, query = {}, { tries = TRIES, ...options } = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, options).catch(() => null);
  if (!response && tries <= 1) throw new Error(ENDED);
  if (!response) {
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
    return ask(path, query, { tries: tries - 1, ...options });
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Runs a task one at a time. Calls that come while it runs are merged into one more run.
export function coalesced(task) {
  let running = null;
  let isWanted = false;
  async function run() {
    try {
      while (isWanted) {
        isWanted = false;
        await task();
      }
    } finally {
      running = null;
    }
  }
  return () => {
    isWanted = true;
    return (running ??= run());
  };
}

// Shows a line of text over the map, or none.
export function notice(text) {
  element("notice").hidden = !text;
  element("notice").textContent = text ?? "";
}

export async function download(name, path, query) {
  notice("Saving…");
  try {
    const href = URL.createObjectURL(await (await ask(path, query)).blob());
    make("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
    notice(null);
  } catch (error) {
    notice(error.message);
  }
}

// Saves a view in the format that is chosen.
export function saveFigure(name, query) {
  const format = element("format").value;
  return download(`${name}.${format}`, "figure", { ...query, format });
}
