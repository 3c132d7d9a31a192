// Small helpers for the document. Text reaches it only through `el` and `fill`, as text nodes.

/** @typedef {Node | string | false | null} Child */

const INVISIBLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;
const TOAST_MS = 5000;
const DOWNLOAD_MS = 60_000;
const MOST_FILE_BYTES = 64 * 1024 * 1024;

/**
 * Spells out control, bidi and zero-width characters, so that they can neither hide nor reorder.
 * @param {string} text
 */
function visible(text) {
  return text.replace(INVISIBLE, (character) => {
    const hex = character.codePointAt(0)?.toString(16).toUpperCase();
    return `‹U+${hex?.padStart(4, "0")}›`;
  });
}

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new TypeError(`#${id} is not a ${type.name}`);
  return found;
}

/** @param {string} id */
export const byId = (id) => find(id, HTMLElement);
/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);
/** @param {string} id */
export const dialog = (id) => find(id, HTMLDialogElement);
export const dialogIsOpen = () => document.querySelector("dialog[open]") !== null;

/**
 * Replaces an element's children.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  const present = children.filter((child) => child !== false && child !== null);
  parent.replaceChildren(...present.map((c) => (typeof c === "string" ? visible(c) : c)));
}

/**
 * Like `fill`, but leaves equal text alone, so that a selection stays and nothing is read out twice.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== visible(text)) fill(element, text);
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 */
export function el(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, name === "title" ? visible(value) : value);
  }
  fill(element, ...children);
  return element;
}

/**
 * A cell that may be cut short, and so has its text as its tooltip.
 * @param {string} kind
 * @param {string} text
 */
export const cell = (kind, text) => el("td", { class: kind, title: text }, text);

/** @param {string | null} name */
export const cookieName = (name) => name || "(no name)";

const numbers = new Intl.NumberFormat("en");
/** @param {number} n */
export const number = (n) => numbers.format(n);
/**
 * @param {number} n
 * @param {string} noun
 */
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/**
 * A time in the local zone, as `2030-01-31 23:59:00`.
 * @param {string | number} time
 */
export function localTime(time) {
  const date = new Date(time);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace("T", " ");
}

/**
 * Turns a time as `localTime` shows it into one with a zone. Any other text stays as it is.
 * @param {string} text
 */
export function fromLocalTime(text) {
  const parts = /^(\d{4}-\d\d-\d\d)(?:[ T]+(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?))?$/i.exec(text);
  if (!parts) return text;
  const [, day, hour = "0", rest = ":00"] = parts;
  const date = new Date(`${day}T${hour.padStart(2, "0")}${rest}`);
  // A browser reads 30 February as a day in March.
  if (Number.isNaN(date.getTime()) || !localTime(date.getTime()).startsWith(day)) {
    throw new Error(`There is no such time as ${text}.`);
  }
  return date.toISOString();
}

/**
 * A time as `in 3 d` or `5 min ago`.
 * @param {string} time
 */
export function relativeTime(time) {
  const minutes = (Date.parse(time) - Date.now()) / 60_000;
  const span = Math.abs(minutes);
  if (span < 1) return minutes > 0 ? `in ${Math.ceil(60 * minutes)} s` : "just now";
  const [size, unit] = span < 59.5 ? [1, "min"] : span < 48 * 60 ? [60, "h"] : [24 * 60, "d"];
  const amount = `${Math.round(span / size)} ${unit}`;
  return minutes > 0 ? `in ${amount}` : `${amount} ago`;
}

/**
 * A test for text that holds every word of a search, in any case.
 * @param {string} search
 * @returns {(text: string) => boolean}
 */
export function matcher(search) {
  const words = search.toLowerCase().split(/\s+/).filter(Boolean);
  return (text) => words.every((word) => text.toLowerCase().includes(word));
}

/** @type {WeakMap<Element, {key: string, state: string}>} */
const drawn = new WeakMap();

/**
 * Makes a list's children match `items`. A child is drawn again only if its `state` has changed.
 * The list keeps one tab stop, and the focus if it had it.
 * @template T
 * @param {HTMLElement} list
 * @param {T[]} items
 * @param {{key(item: T): string, state(item: T): string, draw(item: T): HTMLElement}} how
 */
export function syncList(list, items, how) {
  const before = /** @type {HTMLElement[]} */ ([...list.children]);
  const hadFocus = list.contains(document.activeElement);
  const stop = before.findIndex((row) => row.tabIndex === 0);
  const stopKey = drawn.get(before[stop])?.key;
  const byKey = new Map(before.map((row) => [drawn.get(row)?.key, row]));

  const rows = items.map((item) => {
    const [key, state] = [how.key(item), how.state(item)];
    const old = byKey.get(key);
    const row = old && drawn.get(old)?.state === state ? old : how.draw(item);
    if (row !== old) row.tabIndex = -1;
    drawn.set(row, { key, state });
    return row;
  });
  const kept = new Set(rows);
  for (const row of before) if (!kept.has(row)) row.remove();
  let next = list.firstChild;
  for (const row of rows) {
    if (row === next) next = row.nextSibling;
    else list.insertBefore(row, next);
  }

  if (rows.length === 0) return;
  const same = rows.find((row) => drawn.get(row)?.key === stopKey);
  const current = same ?? rows[hadFocus ? Math.min(stop, rows.length - 1) : 0];
  current.tabIndex = 0;
  if (hadFocus && !list.contains(document.activeElement)) current.focus({ preventScroll: true });
}

/** @type {Record<string, number>} */
const STEPS = {
  ArrowDown: 1,
  ArrowUp: -1,
  j: 1,
  k: -1,
  PageDown: 15,
  PageUp: -15,
  End: Infinity,
  Home: -Infinity,
};

/** @param {KeyboardEvent} event */
export const hasModifier = (event) => event.ctrlKey || event.metaKey || event.altKey;

/**
 * Lets the arrow keys move through a list, and into it from its search field.
 * @param {HTMLElement} list
 * @param {HTMLInputElement} search
 */
export function arrowKeys(list, search) {
  const rows = () => /** @type {HTMLElement[]} */ ([...list.children]);
  list.addEventListener("focusin", () => {
    for (const row of rows()) {
      const index = row.contains(document.activeElement) ? 0 : -1;
      if (row.tabIndex !== index) row.tabIndex = index;
    }
  });
  list.addEventListener("keydown", (event) => {
    const step = STEPS[event.key];
    if (!step || hasModifier(event)) return;
    event.preventDefault();
    const all = rows();
    const to = all.findIndex((row) => row.tabIndex === 0) + step;
    all[Math.max(0, Math.min(to, all.length - 1))].focus();
  });
  search.addEventListener("keydown", (event) => {
    if (event.key !== "ArrowDown" && event.key !== "Enter") return;
    event.preventDefault();
    rows()[0]?.focus();
  });
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

let toastTimer = 0;

/**
 * Says something for a few seconds.
 * @param {string} text
 * @param {"done" | "failed"} kind
 */
export function toast(text, kind = "done") {
  const box = byId("toast");
  box.className = kind;
  fill(box, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(box), kind === "done" ? TOAST_MS : 2 * TOAST_MS);
}

/**
 * Runs an action, and shows its failure in a toast.
 * @param {() => Promise<unknown>} action
 */
export function attempt(action) {
  action().catch((error) => toast(messageOf(error), "failed"));
}

/**
 * Shows a problem inside a form or dialog. Empty text takes it away.
 * @param {HTMLElement} form
 * @param {string} text
 */
export function setProblem(form, text) {
  const place = form.querySelector(".problem");
  if (place) fill(place, text);
}

/**
 * Runs an action when a form is submitted, one at a time, and shows its failure in the form.
 * @param {string} id
 * @param {(fields: FormData) => Promise<unknown>} action
 */
export function onSubmit(id, action) {
  const form = find(id, HTMLFormElement);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (form.hasAttribute("aria-busy")) return;
    form.setAttribute("aria-busy", "true");
    setProblem(form, "");
    action(new FormData(form))
      // That takes away any note that it was slow.
      .then(() => setProblem(form, ""))
      .catch((error) => setProblem(form, messageOf(error)))
      .finally(() => form.removeAttribute("aria-busy"));
  });
}

/**
 * Opens a dialog with its form reset.
 * @param {string} id
 */
export function openDialog(id) {
  const box = dialog(id);
  box.querySelector("form")?.reset();
  // A form that still waits for its last answer ignores a new submission, and must say so.
  if (!box.querySelector("[aria-busy]")) setProblem(box, "");
  box.showModal();
}

/**
 * Asks before a step that cannot be undone.
 * @param {string} title
 * @param {string} text
 * @param {string} verb The label of the button that agrees.
 * @param {string[]} items A list to show below the text.
 * @returns {Promise<boolean>}
 */
export function confirmed(title, text, verb, items = []) {
  const box = dialog("confirm");
  fill(byId("confirm-title"), title);
  fill(byId("confirm-text"), text);
  fill(byId("confirm-items"), ...items.map((item) => el("li", {}, item)));
  fill(byId("confirm-yes"), verb);
  byId("confirm-yes").onclick = () => box.close("yes");
  box.returnValue = "";
  box.showModal();
  return new Promise((resolve) => {
    // A close event comes late: one that finds the dialog open belongs to an earlier question.
    box.onclose = () => box.open || resolve(box.returnValue === "yes");
  });
}

/** @param {string} text */
export async function copy(text) {
  if (!navigator.clipboard) throw new Error("Browsers allow copying only on localhost or HTTPS.");
  await navigator.clipboard.writeText(text);
  toast("Copied.");
}

/**
 * @param {Blob} file
 * @param {string} name
 */
export function download(file, name) {
  const href = URL.createObjectURL(file);
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MS);
}

/**
 * Reads a file before it is sent, since `fetch` reports one that it cannot read as a lost server.
 * @param {File} file
 */
export async function readFile(file) {
  if (file.size > MOST_FILE_BYTES) throw new Error("The file is larger than 64 MiB.");
  try {
    return new Blob([await file.arrayBuffer()]);
  } catch {
    throw new Error(`${file.name} cannot be read. It may be a folder, or have changed since.`);
  }
}

/**
 * Shows an outcome that is too long, or too important, for a toast.
 * @param {string} title
 * @param {Child[]} body
 */
export function report(title, ...body) {
  fill(byId("report-title"), title);
  fill(byId("report-body"), ...body);
  openDialog("report");
}
