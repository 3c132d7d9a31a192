// How a request was classed and what became of each cookie, for both traffic and explain.

import { cookieName, el, number } from "./dom.js";

/** @typedef {import("./api.js").Verdict} Verdict */
/** @typedef {import("./api.js").Explanation} Explanation */

/** @type {Record<string, string>} */
const TONES = { sent: "good", withheld: "warn", refused: "bad", evicted: "bad" };
const TALLIES = [["sent"], ["withheld"], ["stored", "replaced", "deleted"], ["refused"]];

/**
 * @param {string} outcome
 * @param {string} text
 */
const badge = (outcome, text) => el("span", { class: `tag ${TONES[outcome] ?? "info"}` }, text);

/**
 * Table cells that count the cookies sent, withheld, set and refused.
 * @param {Explanation} explanation
 */
export function drawTally({ cookies, set_cookies }) {
  const verdicts = [...cookies, ...set_cookies];
  return TALLIES.map((outcomes) => {
    const n = verdicts.filter(({ outcome }) => outcomes.includes(outcome)).length;
    return el("td", { class: "tally" }, n > 0 && badge(outcomes[0], number(n)));
  });
}

/** @param {import("./api.js").Context} context */
function drawContext(context) {
  /** @type {(text: string, evidence: string | null) => HTMLElement} */
  const fact = (text, evidence) =>
    el("span", { class: "tag" }, evidence ? `${text}, by ${evidence}` : text);
  return el(
    "p",
    { class: "context" },
    fact(context.secure ? "secure" : "not secure", null),
    fact(context.cross_site ? "cross-site" : "same-site", context.cross_site_evidence),
    fact(context.top_level ? "top-level" : "not top-level", context.top_level_evidence),
  );
}

/** @param {Verdict} verdict */
function drawCookie({ name, domain, path }) {
  const place = `${domain}${path ?? ""}`;
  return el(
    "p",
    { class: "which" },
    el("bdi", { class: "name", title: name }, cookieName(name)),
    el("bdi", { class: "muted", title: place }, place),
  );
}

/**
 * Neighbours with the same outcome and reason, so that it need be said only once.
 * @param {Verdict[]} verdicts
 */
function runsOf(verdicts) {
  /** @type {Verdict[][]} */
  const runs = [];
  for (const verdict of verdicts) {
    const run = runs.at(-1);
    if (run?.[0].outcome === verdict.outcome && run[0].reason === verdict.reason) run.push(verdict);
    else runs.push([verdict]);
  }
  return runs;
}

/** @param {Verdict[]} run */
function drawRun(run) {
  const { outcome, reason, sentence, section } = run[0];
  const source = { class: "muted", title: `rfc6265bis-22, section ${section}` };
  return el(
    "li",
    {},
    badge(outcome, outcome),
    ...run.map(drawCookie),
    el("p", { class: "why" }, `${sentence} `, el("span", source, `${reason} · §${section}`)),
  );
}

/**
 * @param {string} title
 * @param {Verdict[]} verdicts
 * @param {string} none What to say if there are none.
 */
function drawGroup(title, verdicts, none) {
  const list = el(
    "ul",
    { class: "verdicts", "aria-label": title },
    ...runsOf(verdicts).map(drawRun),
  );
  return [el("h3", {}, title), verdicts.length > 0 ? list : el("p", { class: "muted" }, none)];
}

/** @param {Explanation} explanation */
export function drawExplanation({ context, cookies, set_cookies }) {
  return [
    drawContext(context),
    ...drawGroup("Request cookies", cookies, "The jar has no cookie for this site."),
    ...drawGroup("Response cookies", set_cookies, "No Set-Cookie lines."),
  ];
}
