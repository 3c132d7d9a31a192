// The list of jars, and which of them the page is about.

import { listJars } from "./api.js";
import {
  arrowKeys,
  byId,
  count,
  dialogIsOpen,
  el,
  input,
  matcher,
  number,
  setText,
  syncList,
} from "./dom.js";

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
  // A dialog is about the jar that was current when it opened.
  if (chosen === null && jars.length > 0 && !dialogIsOpen()) {
    const used = (/** @type {Jar} */ jar) => Date.parse(jar.last_used);
    chooseJar(jars.reduce((latest, jar) => (used(jar) > used(latest) ? jar : latest)).name);
  }
  draw();
}

/** Reads the jars again, after the page has changed one. The choice stays as it is. */
export function refreshJars() {
  jarEvents.dispatchEvent(new Event("changed"));
  // The next poll reports a failure.
  loadJars().catch(() => {});
}

/**
 * Shows a jar that a dialog has just put cookies into, unless the user has moved on since.
 * @param {string} name
 * @param {HTMLDialogElement} dialog
 */
export function showFilledJar(name, dialog) {
  if (dialog.open) chooseJar(name);
  refreshJars();
}

/**
 * The jar that a field names. A stray space at its end would make a second jar that looks the same.
 * @param {string} id
 */
export function typedJar(id) {
  const text = input(id).value;
  return jars.some((jar) => jar.name === text) ? text : text.trim();
}

/**
 * A jar's name, with any space at its ends made visible.
 * @param {string} name
 */
const shownName = (name) => name.replace(/^\s+|\s+$/g, (spaces) => "␣".repeat(spaces.length));

/** @param {Jar} jar */
function drawJar({ name, cookies, tokens }) {
  const button = el(
    "button",
    { title: name, "aria-current": String(name === chosen) },
    el("span", { class: "name" }, shownName(name)),
    el("span", { class: "muted" }, cookies === 0 && tokens > 0 ? "token" : number(cookies)),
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
    shown.unshift(currentSummary() ?? { name: chosen, cookies: 0, tokens: 0, last_used: "" });
  }
  syncList(list, shown, {
    key: (jar) => jar.name,
    state: (jar) => `${jar.cookies} ${jar.tokens} ${jar.name === chosen}`,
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
