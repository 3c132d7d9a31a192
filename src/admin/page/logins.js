// Each rule's accounts: the last login, any pause, and a login on demand.

import { listLogins, logIn } from "./api.js";
import { attempt, byId, cell, el, fill, relativeTime, syncList } from "./dom.js";
import { currentJar, jarChanged } from "./jars.js";

/** @typedef {import("./api.js").Account} Account */

const OUTCOMES = {
  "logged-in": "Logged in.",
  unconfirmed: "No step failed, but the rule has nothing to confirm the login by.",
  failed: "",
};

export const showLogins = () => attempt(pollLogins);

export async function pollLogins() {
  if (byId("logins").hidden) return;
  const accounts = await listLogins();
  syncList(byId("login-rows"), accounts, {
    key: (account) => `${account.rule} ${account.jars}`,
    state: (account) => JSON.stringify([account, describe(account)]),
    draw: drawRow,
  });
  byId("login-note").hidden = accounts.length > 0;
}

/** @param {Account} account */
function describe({ last, paused_until }) {
  if (!last) return { when: "never", result: "" };
  const pause = paused_until ? `Paused; next try ${relativeTime(paused_until)}. ` : "";
  const success = last.confirmed ? "Logged in" : "Not confirmed";
  const result = last.error ? `Failed: ${last.error}` : success;
  return { when: `${relativeTime(last.time)}, jar ${last.jar}`, result: pause + result };
}

/** @param {Account} account */
function drawRow(account) {
  const { when, result } = describe(account);
  const button = el("button", { class: "quiet" }, "Log in now");
  button.addEventListener("click", () => attempt(() => tryNow(account)));
  return el(
    "tr",
    {},
    cell("", account.rule),
    cell("", account.jars.join(", ")),
    cell("", when),
    cell(account.last?.error ? "failed" : "", result),
    el("td", {}, button),
  );
}

/**
 * The chosen jar if the account is for it, or else one that it is for.
 * @param {Account} account
 */
function jarFor({ jars, last }) {
  const literal = (/** @type {string} */ text) => text.replace(/[^\w*]/g, "\\$&");
  const pattern = new RegExp(`^(${jars.map(literal).join("|").replaceAll("*", ".*")})$`);
  if (pattern.test(currentJar())) return currentJar();
  return last?.jar ?? jars.find((jar) => !jar.includes("*")) ?? currentJar();
}

/** @param {Account} account */
async function tryNow(account) {
  const jar = jarFor(account);
  const pane = byId("login-steps");
  const title = el("h2", {}, `${account.rule}, jar ${jar}`);
  fill(pane, title, el("p", { class: "muted" }, "Logging in…"));
  const report = await logIn(jar, account.rule).catch((error) => {
    fill(pane, title);
    throw error;
  });
  fill(
    pane,
    title,
    report.error
      ? el("p", { class: "problem" }, `The login failed: ${report.error}.`)
      : el("p", {}, OUTCOMES[report.outcome]),
    ...report.steps.map(({ kind, text }) =>
      kind === "request" ? el("h3", { class: "mono" }, text) : el("p", {}, text),
    ),
  );
  jarChanged(jar);
  await pollLogins();
}
