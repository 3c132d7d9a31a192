// The table of the current jar's cookies, and what shows when there are none.

import { getCookie, listCookies } from "./api.js";
import {
  arrowKeys,
  attempt,
  byId,
  cell,
  cookieName,
  copy,
  count,
  dialogIsOpen,
  el,
  fill,
  find,
  hasModifier,
  input,
  localTime,
  matcher,
  messageOf,
  number,
  relativeTime,
  setText,
  syncList,
} from "./dom.js";
import { openEditor, removeCookie } from "./edit.js";
import { chosenJar, currentJar, currentSummary, jarEvents } from "./jars.js";

/** @typedef {import("./api.js").Cookie} Cookie */

/** Rows are drawn this many at a time, as scrolling nears the last. Search and sort see them all. */
const BATCH = 100;
/** A cookie can change while its jar's summary does not, so the table is read this often anyway. */
const STALE_MS = 10_000;

/** @type {Record<string, (cookie: Cookie) => string | number>} */
const SORT_KEYS = {
  name: (cookie) => cookie.name.toLowerCase(),
  // Labels from the right, to keep a site's hosts together.
  domain: (cookie) =>
    `${cookie.domain.split(".").reverse().join(".")} ${cookie.name.toLowerCase()}`,
  path: (cookie) => cookie.path,
  expires: (cookie) => (cookie.session || !cookie.expires ? Infinity : Date.parse(cookie.expires)),
  updated: (cookie) => -Date.parse(cookie.updated),
};

const section = byId("cookies");
const rows = byId("cookie-rows");
const more = byId("more-cookies");
const search = input("search");
const showValues = input("show-values");
const headings = [...byId("cookie-table").querySelectorAll("button")];

/** @type {Cookie[] | null} Null until the jar has been read. */
let cookies = null;
/** @type {Set<string>} The ids of the cookies whose values were asked for one by one. */
const revealed = new Set();
let order = { column: "domain", direction: 1 };
let limit = BATCH;
let lastLoad = { summary: "", time: 0 };
let failure = "";

const summary = () => JSON.stringify(currentSummary() ?? null);

export function showCookies() {
  if (!section.hidden) load();
}

export async function pollCookies() {
  // A dialog gives the focus back to the row that opened it, so that row must stay.
  if (section.hidden || dialogIsOpen()) return;
  const moved = summary() !== lastLoad.summary;
  if (moved || failure || Date.now() - lastLoad.time > STALE_MS) await load();
}

/** @param {import("./api.js").Server} server */
export function describeProxy({ proxy, needs_password, ca_file, state_dir, store }) {
  byId("proxy-advice").hidden = proxy === null;
  const address = proxy?.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  const user = needs_password ? "USER:PASSWORD" : "alice:x";
  const url = shellWord(`http://${user}@${address}`);
  fill(byId("curl-line"), `curl -x ${url} --cacert ${shellWord(ca_file)} URL`);

  // `run` has a proxy of its own, so it cannot reach jars that are in this server's memory.
  byId("run-advice").hidden = store === "memory";
  const words = ["jarkeeper", "run"];
  if (state_dir !== null) words.push("--state-dir", shellWord(state_dir));
  if (store === "redis") words.push("--store", "REDIS_URL");
  fill(byId("run-line"), `${words.join(" ")} -- curl URL`);
}

/** @param {string} text */
function shellWord(text) {
  return /^[\w/.:@=+,-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

async function load() {
  const mine = { summary: summary(), time: Date.now() };
  lastLoad = mine;
  try {
    const found = await read(currentJar());
    if (mine !== lastLoad) return;
    [cookies, failure] = [sorted(found), ""];
  } catch (error) {
    if (mine !== lastLoad) return;
    failure = messageOf(error);
  }
  draw();
}

/**
 * A jar's cookies, with only the values that were asked for.
 * @param {string} jar
 */
async function read(jar) {
  const found = await listCookies(jar, showValues.checked);
  const wanted = (/** @type {Cookie} */ cookie) => cookie.value === null && revealed.has(cookie.id);
  return Promise.all(found.map((cookie) => (wanted(cookie) ? getCookie(jar, cookie.id) : cookie)));
}

/** @param {Cookie[]} list */
function sorted(list) {
  return list
    .map((cookie) => ({ cookie, key: SORT_KEYS[order.column](cookie) }))
    .sort((a, b) => order.direction * (Number(a.key > b.key) - Number(a.key < b.key)))
    .map(({ cookie }) => cookie);
}

/** @param {Cookie} cookie */
const domainOf = (cookie) => (cookie.host_only ? cookie.domain : `.${cookie.domain}`);
/** @param {Cookie} cookie */
const expiryOf = ({ session, expires }) =>
  session || !expires ? "Session" : relativeTime(expires);

function draw() {
  const matches = matcher(search.value);
  const all = cookies ?? [];
  const found = all.filter((c) => matches(`${c.name} ${domainOf(c)} ${c.path} ${c.value ?? ""}`));
  syncList(rows, found.slice(0, limit), {
    key: (cookie) => cookie.id,
    state: (cookie) =>
      JSON.stringify([
        { ...cookie, last_access: 0 },
        expiryOf(cookie),
        relativeTime(cookie.updated),
      ]),
    draw: drawRow,
  });

  const empty = cookies?.length === 0;
  byId("cookie-table").hidden = all.length === 0;
  const tokens = currentSummary()?.tokens ?? 0;
  byId("no-cookies").hidden = !empty || tokens > 0;
  byId("token-note").hidden = tokens === 0;
  const session = `${currentJar()} has a session, by ${count(tokens, "token")} from a login.`;
  setText(byId("token-note"), `${session} End session drops it.`);
  setText(byId("no-cookies-title"), chosenJar() ? `${currentJar()} is empty` : "No cookies yet");
  find("open-export", HTMLButtonElement).disabled = empty;
  for (const id of ["end-session", "open-clear"]) {
    find(id, HTMLButtonElement).disabled = empty && tokens === 0;
  }
  more.hidden = found.length <= limit;
  // Observing afresh reports the present state, so a tall window gets as many batches as it needs.
  nearEnd.disconnect();
  nearEnd.observe(more);

  const note = failure || (all.length > 0 && found.length === 0 ? "No cookie matches." : "");
  byId("cookie-note").hidden = note === "";
  setText(byId("cookie-note"), note);
  const part = found.length < all.length ? `${number(found.length)} of ` : "";
  setText(byId("cookie-count"), cookies ? `${part}${count(all.length, "cookie")}` : "");
  for (const heading of headings) {
    const direction = order.direction > 0 ? "ascending" : "descending";
    heading.parentElement?.setAttribute(
      "aria-sort",
      heading.value === order.column ? direction : "none",
    );
  }
}

function drawFromTop() {
  limit = BATCH;
  byId("cookie-scroll").scrollTop = 0;
  draw();
}

/** @param {Cookie} cookie */
function drawFlags({ secure, http_only, same_site, partition }) {
  /** @type {[present: boolean, short: string, long: string][]} */
  const all = [
    [partition !== null, "Partitioned", `Partitioned under ${partition}`],
    [secure, "Secure", "Secure"],
    [http_only, "HttpOnly", "HttpOnly"],
    [same_site !== "Default", same_site, `SameSite=${same_site}`],
  ];
  const flags = all.filter(([present]) => present);
  const title = flags.map(([, , long]) => long).join("; ");
  const tags = flags.map(([, short]) => el("span", { class: "tag" }, short));
  return el("td", { class: "flags", title }, ...tags);
}

/**
 * A row's button. Tab skips it, since the row has a key for the same thing.
 * @param {string} label
 * @param {() => void} action
 * @param {Record<string, string>} attributes
 */
function rowButton(label, action, attributes = {}) {
  const button = el("button", { class: "quiet", tabindex: "-1", ...attributes }, label);
  button.addEventListener("click", action);
  return button;
}

/** @param {Cookie} cookie */
function drawRow(cookie) {
  const jar = currentJar();
  const edit = () => attempt(() => openEditor(jar, cookie.id));
  const remove = () => attempt(() => removeCookie(jar, cookie));
  const copyValue = () => attempt(async () => copy((await getCookie(jar, cookie.id)).value));
  const toggle = () => {
    if (!revealed.delete(cookie.id)) revealed.add(cookie.id);
    load();
  };

  const value =
    cookie.value === null
      ? rowButton("••••••••", toggle, {
          "aria-label": "Show value",
          title: `Show the value (${count(cookie.size, "byte")})`,
        })
      : rowButton(cookie.value || "(empty)", toggle, { class: "quiet mono", title: cookie.value });
  const row = el(
    "tr",
    {},
    cell("name", cookieName(cookie.name)),
    el("td", { class: "value" }, value),
    cell("domain", domainOf(cookie)),
    cell("path", cookie.path),
    drawFlags(cookie),
    el(
      "td",
      { class: "expires", title: cookie.expires ? localTime(cookie.expires) : "" },
      expiryOf(cookie),
    ),
    el("td", { class: "updated", title: localTime(cookie.updated) }, relativeTime(cookie.updated)),
    el(
      "td",
      { class: "actions" },
      rowButton("Copy", copyValue),
      rowButton("Edit", edit),
      rowButton("Delete", remove),
    ),
  );

  /** @type {Record<string, () => void>} */
  const keys = { Enter: edit, Delete: remove, Backspace: remove, v: toggle, c: copyValue };
  row.addEventListener("keydown", (event) => {
    const pressesButton = event.key === "Enter" && event.target !== row;
    if (!keys[event.key] || pressesButton || hasModifier(event)) return;
    event.preventDefault();
    keys[event.key]();
  });
  row.addEventListener("dblclick", ({ target }) => target instanceof HTMLButtonElement || edit());
  return row;
}

const nearEnd = new IntersectionObserver(
  (entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    limit += BATCH;
    draw();
  },
  { root: byId("cookie-scroll"), rootMargin: "600px" },
);

for (const heading of headings) {
  heading.addEventListener("click", () => {
    order = {
      column: heading.value,
      direction: order.column === heading.value ? -order.direction : 1,
    };
    cookies &&= sorted(cookies);
    drawFromTop();
  });
}
for (const command of section.querySelectorAll(".command")) {
  const text = () => command.querySelector("code")?.textContent ?? "";
  command.querySelector("button")?.addEventListener("click", () => attempt(() => copy(text())));
}
search.addEventListener("input", drawFromTop);
showValues.addEventListener("change", () => {
  revealed.clear();
  // Masking must not wait for the server.
  for (const cookie of cookies ?? []) cookie.value = null;
  draw();
  load();
});
jarEvents.addEventListener("changed", showCookies);
jarEvents.addEventListener("chosen", () => {
  [cookies, failure, showValues.checked] = [null, "", false];
  lastLoad = { summary: "", time: 0 };
  revealed.clear();
  drawFromTop();
  showCookies();
});
arrowKeys(rows, search);
