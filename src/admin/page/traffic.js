// The Traffic view: the stream and the history as rows, and the details of the chosen request.

import { getHar, getHistory, watch } from "./api.js";
import {
  arrowKeys,
  attempt,
  byId,
  cell,
  count,
  download,
  el,
  fill,
  input,
  localTime,
  matcher,
  number,
  setText,
  syncList,
  toast,
} from "./dom.js";
import { MOST_KEPT, TrafficList, keyOf, toneOf } from "./exchanges.js";
import { currentJar, jarEvents } from "./jars.js";
import { drawExplanation, drawTally } from "./verdicts.js";

/** @typedef {import("./api.js").RequestEvent} RequestEvent */
/** @typedef {import("./exchanges.js").Entry} Entry */
/** @typedef {import("./exchanges.js").Exchange} Exchange */
/** @typedef {{key: string, state: string, draw(): HTMLElement}} Row */

const DRAW_MS = 250;
const RETRY_MS = { first: 500, most: 5000 };
const STATES = {
  connecting: "Connecting…",
  live: "Live",
  paused: "Paused",
  lost: "Connection lost. Reconnecting…",
};
/** @type {Record<string, string>} */
const CAUSES = { login: "for a login", replay: "again", redirect: "to follow a redirect" };

const rows = byId("traffic-rows");
const search = input("traffic-search");
const oneJar = input("one-jar");
const list = new TrafficList();

/** @type {{exchange: Exchange, request: RequestEvent} | null} */
let chosen = null;
/** @type {AbortController | null} */
let stream = null;
let hasHistory = false;
let paused = false;
let drawTimer = 0;
let drawnDetails = "";

/** @param {import("./api.js").Server} server */
export function describeHistory({ has_history }) {
  hasHistory = has_history;
  byId("save-har").hidden = !has_history;
}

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

const watchedJar = () => (oneJar.checked ? currentJar() : "");

async function connect() {
  stream?.abort();
  stream = new AbortController();
  const { signal } = stream;
  let delay = RETRY_MS.first;
  const onOpen = async () => {
    delay = RETRY_MS.first;
    // The stream is open by now, so no request can fall between it and the history.
    if (hasHistory) list.merge(await getHistory(watchedJar(), MOST_KEPT));
    if (!signal.aborted) setState("live");
    draw();
  };
  /** @param {import("./api.js").TrafficEvent} event */
  const onEvent = (event) => {
    list.add(event);
    drawTimer ||= setTimeout(draw, DRAW_MS);
  };
  setState("connecting");
  while (!signal.aborted) {
    // However the stream ends, the remedy is to open it again.
    await watch(watchedJar(), signal, onOpen, onEvent).catch(() => {});
    if (signal.aborted) return;
    setState("lost");
    list.addGap("The connection was lost here, so requests may be missing.");
    draw();
    await new Promise((resolve) => setTimeout(resolve, delay));
    delay = Math.min(2 * delay, RETRY_MS.most);
  }
}

/** @param {Entry} entry */
function searchText(entry) {
  if (entry.kind === "note") return `${entry.jar ?? ""} ${entry.text}`;
  const words = [entry.request.jar, entry.end.status, ...entry.logins.map((it) => it.sentence)];
  for (const { method, url, status, fault, cookies, set_cookies } of requestsOf(entry)) {
    words.push(method, url, status, fault ?? "");
    for (const { name, outcome, reason } of [...cookies, ...set_cookies]) {
      words.push(name, outcome, reason);
    }
  }
  return words.join(" ");
}

/** @param {Exchange} exchange */
const requestsOf = ({ request, effects }) => [request, ...effects];

/** @param {Entry} entry */
function isWanted(entry) {
  if (entry.kind === "note" && entry.isGap) return true;
  const jar = entry.kind === "note" ? entry.jar : entry.request.jar;
  if (oneJar.checked && jar !== null && !`${jar}/`.startsWith(`${currentJar()}/`)) return false;
  return search.value === "" || matcher(search.value)(searchText(entry));
}

function draw() {
  clearTimeout(drawTimer);
  drawTimer = 0;
  if (byId("traffic").hidden) return;
  const shown = list.entries.filter(isWanted);
  syncList(rows, shown.flatMap(rowsOf), {
    key: (row) => row.key,
    state: (row) => row.state,
    draw: (row) => row.draw(),
  });
  drawDetails();

  const found = shown.filter((entry) => entry.kind === "exchange").length;
  const all = list.entries.filter((entry) => entry.kind === "exchange").length;
  const part = found < all ? `${number(found)} of ` : "";
  const bound = list.entries.length === MOST_KEPT ? "; older ones are dropped" : "";
  setText(byId("traffic-count"), `${part}${count(all, "request")}${bound}`);
  const waiting = "Requests through the proxy appear here as they finish.";
  setText(byId("traffic-note"), all > 0 ? "No request matches." : waiting);
  byId("traffic-note").hidden = found > 0;
}

/**
 * @param {Entry} entry
 * @returns {Row[]}
 */
function rowsOf(entry) {
  if (entry.kind === "note") {
    const text = entry.jar === null ? entry.text : `Jar ${entry.jar}, ${entry.text}`;
    return [{ key: entry.key, state: "", draw: () => drawNote(text, entry.tone) }];
  }
  const { end, effects, logins, isUnfolded } = entry;
  const state = `${end.status} ${effects.length} ${logins.length} ${isUnfolded}`;
  const all = [{ key: entry.key, state, draw: () => drawRequest(entry, entry.request) }];
  if (!isUnfolded) return all;
  for (const effect of effects) {
    all.push({ key: keyOf(effect), state: "", draw: () => drawRequest(entry, effect) });
  }
  for (const [index, login] of logins.entries()) {
    const key = `${entry.key} login ${index}`;
    all.push({ key, state: "", draw: () => drawNote(login.sentence, toneOf(login)) });
  }
  return all;
}

/**
 * @param {string} text
 * @param {string} tone
 */
const drawNote = (text, tone) =>
  el("tr", { class: `gap ${tone}` }, el("td", { colspan: "8" }, text));

/**
 * @param {Exchange} exchange
 * @param {RequestEvent} request The exchange's own, or one of its effects.
 */
function drawRequest(exchange, request) {
  const isOwn = request === exchange.request;
  const { status } = isOwn ? exchange.end : request;
  const row = el(
    "tr",
    { class: isOwn ? "" : "effect", "aria-current": String(request === chosen?.request) },
    cell("time", localTime(request.time).slice(11)),
    cell("jar", request.jar),
    el(
      "td",
      { class: status >= 400 || status === 0 ? "status failed" : "status" },
      status === 0 ? "TLS" : String(status),
    ),
    el(
      "td",
      { class: "request", title: request.url },
      isOwn && drawFold(exchange),
      request.fault !== null && el("span", { class: "tag warn" }, "fault"),
      request.cause !== "client" && el("span", { class: "tag" }, request.cause),
      el("span", { class: "muted" }, request.method),
      ` ${request.url.replace(/^https:\/\//, "")}`,
    ),
    ...drawTally(request),
  );
  const pick = () => {
    rows.querySelector("[aria-current=true]")?.setAttribute("aria-current", "false");
    row.setAttribute("aria-current", "true");
    chosen = { exchange, request };
    list.pinned = exchange;
    drawDetails();
  };
  // Focus comes as the mouse goes down, before new rows can move this one from under it.
  row.addEventListener("focus", pick);
  row.addEventListener("click", pick);
  row.addEventListener("keydown", ({ key }) => {
    if (key !== "ArrowRight" && key !== "ArrowLeft") return;
    exchange.isUnfolded = key === "ArrowRight";
    draw();
  });
  return row;
}

/**
 * The button that shows what a client's request has caused. It has the tone of the last decision.
 * @param {Exchange} exchange
 */
function drawFold(exchange) {
  const { effects, logins, isUnfolded } = exchange;
  if (effects.length === 0 && logins.length === 0) return null;
  const last = logins.at(-1);
  const label = last ? last.outcome.replace("-", " ") : `${effects.length} more`;
  const button = el(
    "button",
    { class: `tag fold ${last ? toneOf(last) : ""}`, "aria-expanded": String(isUnfolded) },
    label,
  );
  button.tabIndex = -1;
  button.addEventListener("click", () => {
    exchange.isUnfolded = !isUnfolded;
    draw();
  });
  return button;
}

function drawDetails() {
  const pane = byId("request");
  const state = chosen
    ? `${keyOf(chosen.request)} ${chosen.exchange.end.status} ${chosen.exchange.logins.length}`
    : "none";
  if (state === drawnDetails) return;
  drawnDetails = state;
  pane.scrollTop = 0;
  if (!chosen) {
    const advice = "Choose a request to see why each cookie was sent, withheld or refused.";
    return fill(pane, el("p", { class: "note" }, advice));
  }

  const { exchange, request } = chosen;
  const isOwn = request === exchange.request;
  const { status, error, duration_ms } = isOwn ? exchange.end : request;
  const duration = `${duration_ms.toFixed(duration_ms < 10 ? 1 : 0)} ms`;
  const facts = [];
  if (status !== request.status) facts.push(`The origin first answered ${request.status}`);
  if (request.rule !== null) facts.push(`Rule ${request.rule}`);
  for (const name of request.tokens) facts.push(`token ${name}`);
  if (request.cause in CAUSES) facts.push(`sent ${CAUSES[request.cause]}`);
  if (request.fault !== null) facts.push(request.fault);
  const logins = isOwn ? exchange.logins : [];
  fill(
    pane,
    el("h2", {}, `${request.method} ${request.url}`),
    el(
      "p",
      { class: "muted" },
      status === 0 ? "No request was made · jar " : `${status} in ${duration} · jar `,
      el("bdi", {}, request.jar),
      ` · from ${request.client}`,
    ),
    facts.length > 0 && el("p", { class: "muted" }, facts.join(" · ")),
    error !== null && el("p", { class: "problem" }, error),
    ...logins.map((login) => el("p", { class: `decision ${toneOf(login)}` }, login.sentence)),
    ...(status === 0 ? [] : drawExplanation(request)),
  );
}

function changeScope() {
  if (stream) connect();
  draw();
}

function togglePause() {
  paused = !paused;
  fill(byId("pause"), paused ? "Resume" : "Pause");
  if (!paused) return connect();
  stopTraffic();
  const fate = hasHistory ? "are filled in from the history on Resume" : "are not shown";
  list.addGap(`Paused here. Requests made during the pause ${fate}.`);
  draw();
}

async function saveHar() {
  download(await getHar(watchedJar()), "jarkeeper.har");
  toast("Saved jarkeeper.har, with its secrets masked.");
}

byId("pause").addEventListener("click", togglePause);
byId("save-har").addEventListener("click", () => attempt(saveHar));
byId("clear-traffic").addEventListener("click", () => {
  list.clear();
  chosen = null;
  draw();
});
search.addEventListener("input", draw);
oneJar.addEventListener("change", changeScope);
jarEvents.addEventListener("chosen", () => oneJar.checked && changeScope());
arrowKeys(rows, search);
