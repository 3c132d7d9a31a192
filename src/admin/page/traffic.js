// Live traffic: the stream, a bounded list of its requests, and the details of the chosen one.

import { watch } from "./api.js";
import {
  arrowKeys,
  byId,
  cell,
  count,
  el,
  fill,
  input,
  localTime,
  matcher,
  number,
  setText,
  syncList,
} from "./dom.js";
import { currentJar, jarEvents } from "./jars.js";
import { drawExplanation, drawTally } from "./verdicts.js";

/** @typedef {import("./api.js").RequestEvent} RequestEvent */
/** @typedef {import("./api.js").TrafficEvent | {type: "lost"}} Happening */
/** @typedef {{id: number, event: Happening}} Entry */

const MOST_KEPT = 500;
const DRAW_MS = 250;
const RETRY_MS = { first: 500, most: 5000 };
const STATES = {
  connecting: "Connecting…",
  live: "Live",
  paused: "Paused",
  lost: "Connection lost. Reconnecting…",
};

const rows = byId("traffic-rows");
const search = input("traffic-search");
const oneJar = input("one-jar");

/** @type {Entry[]} Newest first. */
let entries = [];
/** @type {Entry | null} */
let chosen = null;
/** @type {AbortController | null} */
let stream = null;
let paused = false;
let lastId = 0;
let drawTimer = 0;

/** Watching costs the proxy work, so it begins only when the view is first opened. */
export function showTraffic() {
  if (!stream && !paused) connect();
  draw();
}

export function stopTraffic() {
  stream?.abort();
  stream = null;
  setState("paused");
}

/** @param {keyof typeof STATES} state */
function setState(state) {
  byId("traffic-state").className = state;
  setText(byId("traffic-state"), STATES[state]);
  byId("traffic-dot").className = `dot ${state}`;
  byId("traffic-dot").hidden = state === "paused";
}

async function connect() {
  stream?.abort();
  stream = new AbortController();
  const { signal } = stream;
  let delay = RETRY_MS.first;
  const onOpen = () => {
    delay = RETRY_MS.first;
    setState("live");
  };
  setState("connecting");
  while (!signal.aborted) {
    // However the stream ends, the remedy is to open it again.
    await watch(oneJar.checked ? currentJar() : "", signal, onOpen, record).catch(() => {});
    if (signal.aborted) return;
    setState("lost");
    record({ type: "lost" });
    await new Promise((resolve) => setTimeout(resolve, delay));
    delay = Math.min(2 * delay, RETRY_MS.most);
  }
}

/** @param {Happening} event */
function record(event) {
  // Later releases may add types of event.
  if (!["request", "login", "missed", "lost"].includes(event.type)) return;
  if (event.type === "lost" && entries[0]?.event.type === "lost") return;
  entries.unshift({ id: ++lastId, event });
  // The request being read outlives the others.
  if (entries.length > MOST_KEPT) entries.splice(entries.at(-1) === chosen ? -2 : -1, 1);
  drawTimer ||= setTimeout(draw, DRAW_MS);
}

/** @param {RequestEvent} request */
function searchText({ jar, method, url, status, cookies, set_cookies }) {
  const verdicts = [...cookies, ...set_cookies].map((v) => `${v.name} ${v.outcome} ${v.reason}`);
  return [jar, method, url, status, ...verdicts].join(" ");
}

function draw() {
  clearTimeout(drawTimer);
  drawTimer = 0;
  if (byId("traffic").hidden) return;
  const matches = matcher(search.value);
  /** @param {RequestEvent} request */
  const wanted = (request) =>
    (!oneJar.checked || `${request.jar}/`.startsWith(`${currentJar()}/`)) &&
    (search.value === "" || matches(searchText(request)));
  const shown = entries.filter(({ event }) => event.type !== "request" || wanted(event));
  syncList(rows, shown, { key: ({ id }) => String(id), state: () => "", draw: drawRow });

  const [found, all] = [shown, entries].map(
    (list) => list.filter((e) => e.event.type === "request").length,
  );
  const part = found < all ? `${number(found)} of ` : "";
  const bound = entries.length === MOST_KEPT ? "; older ones are dropped" : "";
  setText(byId("traffic-count"), `${part}${count(all, "request")}${bound}`);
  const waiting = "Requests through the proxy appear here as they finish.";
  setText(byId("traffic-note"), all > 0 ? "No request matches." : waiting);
  byId("traffic-note").hidden = found > 0;
}

/** @param {Entry} entry */
function drawRow(entry) {
  const { event } = entry;
  if (event.type === "login") {
    const text = `${event.rule}, jar ${event.jar}: ${event.sentence}`;
    return el("tr", { class: "gap" }, el("td", { colspan: "8", title: text }, text));
  }
  if (event.type !== "request") {
    const text =
      event.type === "missed"
        ? `Missed ${count(event.count, "request")}: they came faster than this page could read.`
        : "The connection was lost here, so requests may be missing.";
    return el("tr", { class: "gap" }, el("td", { colspan: "8" }, text));
  }
  const place = event.url.replace(/^https:\/\//, "");
  const row = el(
    "tr",
    { "aria-current": String(entry === chosen) },
    cell("time", localTime(event.time).slice(11)),
    cell("jar", event.jar),
    el("td", { class: event.status >= 400 ? "status failed" : "status" }, String(event.status)),
    el("td", { title: event.url }, el("span", { class: "muted" }, event.method), ` ${place}`),
    ...drawTally(event),
  );
  const pick = () => {
    rows.querySelector("[aria-current=true]")?.setAttribute("aria-current", "false");
    row.setAttribute("aria-current", "true");
    if (chosen !== entry) choose(entry);
  };
  // Focus comes as the mouse goes down, before new rows can move this one from under it.
  row.addEventListener("focus", pick);
  row.addEventListener("click", pick);
  return row;
}

/** @param {Entry | null} entry */
function choose(entry) {
  chosen = entry;
  const pane = byId("request");
  pane.scrollTop = 0;
  if (entry?.event.type !== "request") {
    const advice = "Choose a request to see why each cookie was sent, withheld or refused.";
    return fill(pane, el("p", { class: "note" }, advice));
  }
  const { method, url, status, duration_ms, jar, client, error, cause, rule, tokens } = entry.event;
  const notes = [
    `Rule ${rule}`,
    ...tokens.map((name) => `token ${name}`),
    ...(cause === "client" ? [] : [`sent for a ${cause}`]),
  ];
  const duration = `${duration_ms.toFixed(duration_ms < 10 ? 1 : 0)} ms`;
  fill(
    pane,
    el("h2", {}, `${method} ${url}`),
    el(
      "p",
      { class: "muted" },
      `${status} in ${duration} · jar `,
      el("bdi", {}, jar),
      ` · from ${client}`,
    ),
    rule !== null && el("p", { class: "muted" }, notes.join(" · ")),
    error !== null && el("p", { class: "problem" }, error),
    ...drawExplanation(entry.event),
  );
}

function changeScope() {
  if (stream) connect();
  draw();
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  fill(byId("pause"), paused ? "Resume" : "Pause");
  if (paused) stopTraffic();
  else connect();
});
byId("clear-traffic").addEventListener("click", () => {
  entries = [];
  choose(null);
  draw();
});
search.addEventListener("input", draw);
oneJar.addEventListener("change", changeScope);
jarEvents.addEventListener("chosen", () => oneJar.checked && changeScope());
arrowKeys(rows, search);
choose(null);
