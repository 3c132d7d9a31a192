// The calls of openapi.json that the page makes, and their types.

/**
 * @typedef {object} Server
 * @property {string} version
 * @property {string | null} proxy
 * @property {string} store
 * @property {string | null} ca_fingerprint
 * @property {boolean} needs_password
 */

/** @typedef {{name: string, cookies: number, last_used: string}} Jar */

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
 * @typedef {object} Exchange
 * @property {"request"} type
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

/** @typedef {Exchange & Explanation} RequestEvent */
/** @typedef {{type: "login", jar: string, rule: string, sentence: string}} LoginEvent */
/** @typedef {RequestEvent | LoginEvent | {type: "missed", count: number}} TrafficEvent */

/**
 * @typedef {object} Account
 * @property {string} rule
 * @property {string[]} jars
 * @property {{time: string, jar: string, confirmed: boolean, error: string | null} | null} last
 * @property {number} failures
 * @property {string | null} paused_until
 */

/**
 * @typedef {object} LoginReport
 * @property {"logged-in" | "unconfirmed" | "failed"} outcome
 * @property {string | null} error
 * @property {{kind: string, text: string}[]} steps
 */

/**
 * @typedef {object} Imported
 * @property {string} format
 * @property {number} imported
 * @property {number} kept
 * @property {number} evicted
 * @property {{line: number, name: string | null, reason: string, sentence: string}[]} skipped
 * @property {string | null} hint
 */

/** @typedef {Record<string, string>} Query */

const PAGE = "10000";

/** Fires `refused` when the token turns out to be wrong. */
export const tokenEvents = new EventTarget();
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
  const response = await fetch(url, { ...options, headers, cache: "no-store" }).catch(() => {
    throw new Error("jarkeeper does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401 && used === token) tokenEvents.dispatchEvent(new Event("refused"));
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

/** @type {(jar: string, filter: Query) => Promise<number>} */
export const countCookies = async (jar, filter) =>
  (await json(inJar(jar, "cookies"), { ...filter, limit: "1" })).total;

/** @type {(jar: string, id: string) => Promise<Cookie & {value: string}>} */
export const getCookie = (jar, id) => json(inJar(jar, "cookies", id));

/** @type {(jar: string, url: string, line: string) => Promise<{verdicts: Verdict[]}>} */
export const setCookie = (jar, url, line) => send("POST", inJar(jar, "cookies"), { url, line });

/** @type {(jar: string, id: string, fields: object) => Promise<{verdicts: Verdict[]}>} */
export const editCookie = (jar, id, fields) => send("PATCH", inJar(jar, "cookies", id), fields);

/** @type {(jar: string, id: string) => Promise<{removed: number}>} */
export const deleteCookie = (jar, id) => json(inJar(jar, "cookies", id), {}, { method: "DELETE" });

/** @type {(jar: string, filter: Query) => Promise<{removed: number}>} */
export const clearCookies = (jar, filter) =>
  json(inJar(jar, "cookies"), filter, { method: "DELETE" });

/** @type {(jar: string) => Promise<{removed: number}>} */
export const endSession = (jar) => json(inJar(jar, "end-session"), {}, { method: "POST" });

/** @typedef {{url: string, method: string, headers: string[], set_cookies: string[]}} Question */
/** @type {(jar: string, question: Question) => Promise<Explanation>} */
export const explain = (jar, question) => send("POST", inJar(jar, "explain"), question);

/** @type {(jar: string, query: Query, file: Blob) => Promise<Imported>} */
export const importFile = (jar, query, body) => {
  const headers = { "Content-Type": "application/octet-stream" };
  return json(inJar(jar, "import"), query, { method: "POST", headers, body });
};

/** @type {(jar: string, format: string) => Promise<{file: Blob, leftOut: number}>} */
export const exportJar = async (jar, format) => {
  const response = await call(inJar(jar, "export"), { format });
  const leftOut = Number(response.headers.get("Jarkeeper-Left-Out"));
  return { file: await response.blob(), leftOut };
};

/** @type {() => Promise<Account[]>} */
export const listLogins = async () => (await json("logins")).logins;

/** @type {(jar: string, rule: string) => Promise<LoginReport>} */
export const logIn = (jar, rule) => send("POST", inJar(jar, "login"), { rule });

/** @type {(format: string) => Promise<Blob>} */
export const getCa = async (format) => (await call("ca", { format })).blob();

/**
 * Reads the event stream until it ends. EventSource would do, but it cannot send the token.
 * @param {string} jar Empty for all jars.
 * @param {AbortSignal} signal
 * @param {() => void} onOpen
 * @param {(event: TrafficEvent) => void} onEvent
 */
export async function watch(jar, signal, onOpen, onEvent) {
  const { body } = await call("events", { jar }, { signal });
  if (!body) return;
  onOpen();
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (unfinished + piece.value).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) onEvent(JSON.parse(line.slice(5)));
  }
}
