// The list of jars, and which of them the page is about.

import { listJars } from "./api.js";
import { arrowKeys, byId, count, el, input, matcher, number, setText, syncList } from "./dom.js";

/** @typedef {import("./api.js").Jar} Jar */

const MOST_DRAWN = 200;
const SEARCH_FROM = 12;

/** Fires `chosen` when the current jar becomes another, and `changed` when the page changed it. */
export const jarEvents = new EventTarget();

const list = byId("jars");
const search = input("jar-search");
/** @type {Jar[]} */
let jars = [];
/** @type {string | null} */
let chosen = null;

/** Null until there is a jar to choose. */
export const chosenJar = () => chosen;
export const currentJar = () => chosen ?? "default";
export const currentSummary = () => jars.find((jar) => jar.name === chosen);

/** @param {string} name */
export function chooseJar(name) {
  if (name === chosen) return;
  chosen = name;
  draw();
  jarEvents.dispatchEvent(new Event("chosen"));
}

export async function loadJars() {
  jars = await listJars();
  if (chosen === null && jars.length > 0) {
    const used = (/** @type {Jar} */ jar) => Date.parse(jar.last_used);
    chooseJar(jars.reduce((latest, jar) => (used(jar) > used(latest) ? jar : latest)).name);
  }
  draw();
}

/**
 * Shows a jar that the page has just changed.
 * @param {string} name
 */
export function jarChanged(name) {
  if (name === chosen) jarEvents.dispatchEvent(new Event("changed"));
  else chooseJar(name);
  // The next poll reports a failure.
  loadJars().catch(() => {});
}

/** @param {Jar} jar */
function drawJar({ name, cookies }) {
  const button = el(
    "button",
    { title: name, "aria-current": String(name === chosen) },
    el("span", { class: "name" }, name),
    el("span", { class: "muted" }, number(cookies)),
  );
  button.addEventListener("click", () => chooseJar(name));
  return button;
}

function draw() {
  const matches = matcher(search.value);
  const found = jars.filter((jar) => matches(jar.name));
  const shown = found.slice(0, MOST_DRAWN);
  // The chosen jar stays in sight, even when it is empty and so no longer exists.
  if (chosen !== null && !shown.some((jar) => jar.name === chosen)) {
    shown.unshift(currentSummary() ?? { name: chosen, cookies: 0, last_used: "" });
  }
  syncList(list, shown, {
    key: (jar) => jar.name,
    state: (jar) => `${jar.cookies} ${jar.name === chosen}`,
    draw: drawJar,
  });
  syncList(byId("jar-names"), shown, {
    key: (jar) => jar.name,
    state: () => "",
    draw: (jar) => el("option", { value: jar.name }),
  });

  search.hidden = jars.length < SEARCH_FROM && search.value === "";
  const rest = found.length - MOST_DRAWN;
  const none = shown.length === 0 ? "None yet." : "";
  setText(byId("jars-note"), rest > 0 ? `Search to see ${count(rest, "more jar")}.` : none);
}

search.addEventListener("input", draw);
arrowKeys(list, search);
