// The list behind the Traffic view: each client's request with what it caused, and notes between.

/** @typedef {import("./api.js").RequestEvent} RequestEvent */
/** @typedef {import("./api.js").LoginEvent} LoginEvent */

/**
 * @typedef {object} Exchange
 * @property {"exchange"} kind
 * @property {string} key
 * @property {string} time
 * @property {RequestEvent} request The client's own, with the origin's first response.
 * @property {{status: number, error: string | null, duration_ms: number}} end What the client got.
 * @property {RequestEvent[]} effects The requests of a login, a replay or a redirect.
 * @property {LoginEvent[]} logins
 * @property {boolean} isUnfolded
 */

/**
 * @typedef {object} Note
 * @property {"note"} kind
 * @property {string} key
 * @property {string} time
 * @property {string} text
 * @property {string} tone
 * @property {string | null} jar Null if it holds for every jar.
 * @property {boolean} isGap True if it marks requests that are missing, and so fits any search.
 */

/** @typedef {Exchange | Note} Entry */

export const MOST_KEPT = 500;

/**
 * A server that has restarted gives the same ids again, so the time is part of the key.
 * @param {RequestEvent} request
 */
export const keyOf = (request) => `${request.id} ${request.time}`;

/** @param {LoginEvent} login */
export function toneOf({ outcome, reason }) {
  if (outcome === "logged-in" || outcome === "renewed") return "good";
  if (outcome === "failed") return "bad";
  return ["session-good", "own-login", "logout"].includes(reason) ? "plain" : "warn";
}

export class TrafficList {
  /** @type {Entry[]} Newest first. */
  entries = [];
  /** @type {Entry | null} The entry that is being read, which outlives the others. */
  pinned = null;
  /** The history may not bring back what was cleared at this time. */
  #clearedAt = 0;
  #notes = 0;

  /**
   * Later releases may add types of event, and those are passed over.
   * @param {import("./api.js").TrafficEvent} event
   */
  add(event) {
    if (event.type === "request") {
      this.#addRequest(event);
    } else if (event.type === "finished") {
      const exchange = this.#find(event.id);
      if (exchange) exchange.end = event;
    } else if (event.type === "login") {
      const exchange = this.#find(event.parent);
      if (exchange) exchange.logins.push(event);
      else this.#addNote(`${event.rule}: ${event.sentence}`, toneOf(event), event);
    } else if (event.type === "change") {
      this.#addNote(`${event.command}: ${event.sentence}`, "plain", event);
    } else if (event.type === "missed") {
      this.addGap(`Missed ${event.count} requests: they came faster than this page could read.`);
    }
    this.#trim();
  }

  /** @param {string} text */
  addGap(text) {
    const newest = this.entries[0];
    if (newest?.kind === "note" && newest.text === text) return;
    // The browser's clock may differ from the server's, so a gap takes the time of its neighbour.
    const time = newest?.time ?? new Date(0).toISOString();
    this.#addNote(text, "warn", { time, jar: null }).isGap = true;
  }

  /**
   * Adds what the server's history has and the list lacks.
   * @param {import("./api.js").HistoryEntry[]} history
   */
  merge(history) {
    const known = new Set(this.entries.map((entry) => entry.key));
    /** @type {Exchange | null} */
    let exchange = null;
    for (const request of history) {
      if (request.parent !== null) {
        exchange?.effects.push(request);
      } else if (known.has(keyOf(request)) || Date.parse(request.time) <= this.#clearedAt) {
        exchange = null;
      } else {
        exchange = newExchange({ ...request, status: request.first_status ?? request.status });
        exchange.end = request;
        exchange.logins = request.logins;
        this.entries.unshift(exchange);
      }
    }
    this.entries.sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
    this.#trim();
  }

  clear() {
    const times = this.entries.map((entry) => Date.parse(entry.time));
    this.#clearedAt = Math.max(this.#clearedAt, ...times);
    this.entries = [];
  }

  /** @param {RequestEvent} request */
  #addRequest(request) {
    const parent = this.#find(request.parent);
    const siblings = parent ? parent.effects.map(keyOf) : this.entries.map((entry) => entry.key);
    if (siblings.includes(keyOf(request))) return;
    if (parent) parent.effects.push(request);
    else this.entries.unshift(newExchange(request));
  }

  /**
   * @param {string} text
   * @param {string} tone
   * @param {{time: string, jar: string | null}} about
   */
  #addNote(text, tone, { time, jar }) {
    /** @type {Note} */
    const note = { kind: "note", key: `note ${++this.#notes}`, time, text, tone, jar, isGap: false };
    this.entries.unshift(note);
    return note;
  }

  /** @param {number | null} id */
  #find(id) {
    for (const entry of this.entries) {
      if (entry.kind === "exchange" && entry.request.id === id) return entry;
    }
    return null;
  }

  #trim() {
    while (this.entries.length > MOST_KEPT) {
      this.entries.splice(this.entries.at(-1) === this.pinned ? -2 : -1, 1);
    }
  }
}

/**
 * @param {RequestEvent} request
 * @returns {Exchange}
 */
function newExchange(request) {
  return {
    kind: "exchange",
    key: keyOf(request),
    time: request.time,
    request,
    end: request,
    effects: [],
    logins: [],
    isUnfolded: false,
  };
}
