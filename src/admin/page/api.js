// The calls of openapi.json that the page makes, and their types.

/**
 * @typedef {object} Server
 * @property {string} version
 * @property {string | null} proxy
 * @property {string} store
 * @property {string | null} ca_fingerprint
 * @property {boolean} needs_password
 * @property {boolean} has_history
 * @property {string} ca_file
 * @property {string | null} state_dir
 */

/** @typedef {{name: string, cookies: number, tokens: number, last_used: string}} Jar */

/**
 * @typedef {object} Cookie
 * @property {string} id
 * @property {string} name
 * @property {string | null} value
 * @property {number} size
 * @property {string} domain
 * @property {boolean} host_only
 * @property {string} path
 * @property {string | null} partition
 * @property {boolean} secure
 * @property {boolean} http_only
 * @property {string} same_site
 * @property {boolean} session
 * @property {string | null} expires
 * @property {string} created
 * @property {string} updated
 * @property {string} last_access
 */

/**
 * @typedef {object} Verdict
 * @property {string} name
 * @property {string} domain
 * @property {string | null} path
 * @property {string} outcome
 * @property {string} reason
 * @property {string} sentence
 * @property {string} section
 */

/**
 * @typedef {object} Context
 * @property {boolean} secure
 * @property {boolean} cross_site
 * @property {string | null} cross_site_evidence
 * @property {boolean} top_level
 * @property {string | null} top_level_evidence
 */

/** @typedef {{context: Context, cookies: Verdict[], set_cookies: Verdict[]}} Explanation */

/**
 * @typedef {object} Fetch
 * @property {number} id
 * @property {number | null} parent
 * @property {string | null} fault
 * @property {string} time
 * @property {string} jar
 * @property {string} client
 * @property {string} method
 * @property {string} url
 * @property {number} status
 * @property {string | null} error
 * @property {number} duration_ms
 * @property {string} cause
 * @property {string | null} rule
 * @property {string[]} tokens
 */

/**
 * @typedef {object} LoginEvent
 * @property {number | null} parent
 * @property {string} time
 * @property {string} jar
 * @property {string} rule
 * @property {string} outcome
 * @property {string} reason
 * @property {string} sentence
 */

/** @typedef {Fetch & Explanation} RequestEvent */
/** @typedef {RequestEvent & {first_status: number | null, logins: LoginEvent[]}} HistoryEntry */

/**
 * @typedef {({type: "request"} & RequestEvent)
 *   | ({type: "login"} & LoginEvent)
 *   | {type: "finished", id: number, status: number, error: string | null, duration_ms: number}
 *   | {type: "change", time: string, jar: string | null, command: string, sentence: string}
 *   | {type: "missed", count: number}} TrafficEvent
 */

/**
 * @typedef {object} Account
 * @property {string} rule
 * @property {string[]} jars
 * @property {{time: string, jar: string, confirmed: boolean, error: string | null} | null} last
 * @property {number} failures
 * @property {string | null} paused_until
 * @property {{time: string, jar: string, steps: Step[], error: string | null} | null} attempt
 */

/**
 * @typedef {object} LoginReport
 * @property {"logged-in" | "unconfirmed" | "failed"} outcome
 * @property {string | null} error
 * @property {Step[]} steps
 */

/**
 * @typedef {object} Imported
 * @property {string} format
 * @property {number} imported
 * @property {number} kept
 * @property {number} evicted
 * @property {number} did_not_fit
 * @property {number} shortened
 * @property {{line: number, name: string | null, reason: string, sentence: string}[]} skipped
 * @property {string | null} hint
 */

/**
 * @typedef {object} Fault
 * @property {number} id
 * @property {string} mark
 * @property {string | null} jar
 * @property {string | null} method
 * @property {string | null} host
 * @property {string | null} path
 * @property {number | null} times
 */

/** @typedef {{kind: string, text: string}} Step */
/** @typedef {{jar: string, name: string, domain: string, path: string}} CookieName */
/** @typedef {{verdicts: Verdict[], remarks: string[]}} Stored */
/** @typedef {Record<string, string>} Query */

const PAGE = "10000";
/** After this long, the user is told that a change is still on its way. */
const SLOW_MS = 2000;

/** Fires `refused` when the token turns out to be wrong, and `slow` when a change takes long. */
export const apiEvents = new EventTarget();
let token = "";

/** @param {string} text */
export function useToken(text) {
  token = text;
}

/**
 * @param {string} path
 * @param {Query} query Empty values are left out.
 * @param {RequestInit & {headers?: Record<string, string>}} options
 */
async function call(path, query = {}, options = {}) {
  const search = Object.entries(query)
    .filter(([, value]) => value !== "")
    .map(([name, value]) => `${name}=${encodeURIComponent(value)}`)
    .join("&");
  // A header cannot hold every character; a token with others is simply wrong.
  const used = token;
  const headers = { ...options.headers, Authorization: `Bearer ${used.replace(/[^ -~]/g, "?")}` };
  const url = `/api/v1/${path}${search && "?"}${search}`;
  const isChange = options.method !== undefined;
  const timer = setTimeout(() => isChange && apiEvents.dispatchEvent(new Event("slow")), SLOW_MS);
  let response;
  try {
    response = await fetch(url, { ...options, headers, cache: "no-store" });
  } catch {
    throw new Error("jarkeeper does not answer.");
  } finally {
    clearTimeout(timer);
  }
  if (response.ok) return response;
  if (response.status === 401 && used === token) apiEvents.dispatchEvent(new Event("refused"));
  const body = await response.json().catch(() => null);
  throw new Error(body?.error ?? `jarkeeper answered with status ${response.status}.`);
}

/**
 * @param {string} path
 * @param {Query} [query]
 * @param {Parameters<typeof call>[2]} [options]
 */
const json = async (path, query, options) => (await call(path, query, options)).json();

/**
 * @param {string} method
 * @param {string} path
 * @param {object} body
 */
function send(method, path, body) {
  const headers = { "Content-Type": "application/json" };
  return json(path, {}, { method, headers, body: JSON.stringify(body) });
}

/**
 * Every page of a list.
 * @param {string} path
 * @param {string} field
 * @param {Query} query
 */
async function all(path, field, query = {}) {
  const items = [];
  let after = "";
  do {
    const page = await json(path, { ...query, limit: PAGE, after });
    items.push(...page[field]);
    after = page.next;
  } while (after);
  return items;
}

/**
 * @param {string} jar
 * @param {string[]} rest
 */
function inJar(jar, ...rest) {
  // Browsers resolve these as path segments, even when they are percent-encoded.
  if (jar === "." || jar === "..") throw new Error(`A browser cannot address the jar “${jar}”.`);
  return ["jars", jar, ...rest].map(encodeURIComponent).join("/");
}

/** @type {() => Promise<Server>} */
export const getServer = () => json("server");

/** @type {() => Promise<Jar[]>} */
export const listJars = () => all("jars", "jars");

/** @type {(jar: string, values: boolean) => Promise<Cookie[]>} */
export const listCookies = (jar, values) =>
  all(inJar(jar, "cookies"), "cookies", { values: String(values) });

/** @type {(jar: string, filter: Query, most: number) => Promise<{cookies: Cookie[], total: number}>} */
export const findCookies = (jar, filter, most) =>
  json(inJar(jar, "cookies"), { ...filter, limit: String(most) });

/** @type {(jar: string, id: string) => Promise<Cookie & {value: string}>} */
export const getCookie = (jar, id) => json(inJar(jar, "cookies", id));

/** @type {(jar: string, url: string, line: string) => Promise<Stored>} */
export const setCookie = (jar, url, line) => send("POST", inJar(jar, "cookies"), { url, line });

/** @type {(jar: string, id: string, fields: object) => Promise<Stored>} */
export const editCookie = (jar, id, fields) => send("PATCH", inJar(jar, "cookies", id), fields);

/** @type {(jar: string, id: string) => Promise<{removed: number}>} */
export const deleteCookie = (jar, id) => json(inJar(jar, "cookies", id), {}, { method: "DELETE" });

/** @type {(jar: string, filter: Query) => Promise<{removed: number}>} */
export const clearCookies = (jar, filter) =>
  json(inJar(jar, "cookies"), filter, { method: "DELETE" });

/** @type {(jar: string) => Promise<{removed: number, tokens: number, persistent: CookieName[]}>} */
export const endSession = (jar) => json(inJar(jar, "end-session"), {}, { method: "POST" });

/** @typedef {{url: string, method: string, headers: string[], set_cookies: string[]}} Question */
/** @type {(jar: string, question: Question) => Promise<Explanation>} */
export const explain = (jar, question) => send("POST", inJar(jar, "explain"), question);

/** @type {(jar: string, query: Query, file: Blob) => Promise<Imported>} */
export const importFile = (jar, query, body) => {
  const headers = { "Content-Type": "application/octet-stream" };
  return json(inJar(jar, "import"), query, { method: "POST", headers, body });
};

/** @type {(jar: string, format: string) => Promise<{file: Blob, leftOut: number, losses: string}>} */
export const exportJar = async (jar, format) => {
  const response = await call(inJar(jar, "export"), { format });
  const leftOut = Number(response.headers.get("Jarkeeper-Left-Out"));
  const losses = response.headers.get("Jarkeeper-Losses") ?? "";
  return { file: await response.blob(), leftOut, losses };
};

/** @type {(jar: string) => Promise<Account[]>} With a jar, only the accounts that it uses. */
export const listLogins = async (jar) => (await json("logins", { jar })).logins;

/** @type {(jar: string, rule: string) => Promise<LoginReport>} */
export const logIn = (jar, rule) => send("POST", inJar(jar, "login"), { rule });

/** @type {(jar: string | null, by: string) => Promise<{jars: number, expired: CookieName[]}>} */
export const advanceClock = (jar, by) =>
  send("POST", jar === null ? "advance-clock" : inJar(jar, "advance-clock"), { by });

/** @type {() => Promise<{jars: number}>} */
export const reset = () => send("POST", "reset", { yes: true });

/** @type {() => Promise<Blob>} */
export const getSnapshot = async () => (await call("snapshot")).blob();

/** @type {(file: Blob) => Promise<{jars: number, removed_jars: number}>} */
export const restoreSnapshot = (body) => json("snapshot", {}, { method: "PUT", body });

/** @type {() => Promise<Fault[]>} */
export const listFaults = async () => (await json("faults")).faults;

/** @type {(order: object) => Promise<Fault>} */
export const addFault = (order) => send("POST", "faults", order);

/** @type {(id: number) => Promise<{removed: number}>} */
export const clearFault = (id) => json("faults", { id: String(id) }, { method: "DELETE" });

/** @type {(jar: string, last: number) => Promise<HistoryEntry[]>} */
export const getHistory = async (jar, last) =>
  (await json("history", { jar, last: String(last) })).requests;

/** @type {(jar: string) => Promise<Blob>} */
export const getHar = async (jar) => (await call("history.har", { jar })).blob();

/** @type {(format: string) => Promise<Blob>} */
export const getCa = async (format) => (await call("ca", { format })).blob();

/**
 * Reads the event stream until it ends. EventSource would do, but it cannot send the token.
 * @param {string} jar Empty for all jars.
 * @param {AbortSignal} signal
 * @param {() => Promise<void>} onOpen Events wait until it is done.
 * @param {(event: TrafficEvent) => void} onEvent
 */
export async function watch(jar, signal, onOpen, onEvent) {
  const { body } = await call("events", { jar }, { signal });
  if (!body) return;
  await onOpen();
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (unfinished + piece.value).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) onEvent(JSON.parse(line.slice(5)));
  }
}
