// Each rule's accounts: how the last login went, step by step, and a login on demand.

import { listLogins, logIn } from "./api.js";
import {
  attempt,
  byId,
  dialog,
  el,
  fill,
  input,
  localTime,
  onSubmit,
  openDialog,
  relativeTime,
  syncList,
} from "./dom.js";
import { currentJar, refreshJars, typedJar } from "./jars.js";

/** @typedef {import("./api.js").Account} Account */

/** @type {Account[]} */
let accounts = [];
/** The key of the account whose steps are shown. */
let chosen = "";
/** The key of the account that the dialog asks a jar for. */
let asking = "";
/** @type {Set<string>} The keys of the accounts that this page is logging in. */
const running = new Set();
/** @type {Map<string, string>} By key, why a login that this page asked for could not start. */
const notStarted = new Map();
let drawnSteps = "";

/** @param {Account} account */
const keyOf = (account) => JSON.stringify([account.rule, account.jars]);

export const showLogins = () => attempt(pollLogins);

export async function pollLogins() {
  if (byId("logins").hidden) return;
  accounts = await listLogins("");
  draw();
}

function draw() {
  if (accounts.length > 0 && !accounts.some((account) => keyOf(account) === chosen)) {
    chosen = keyOf(accounts.find((account) => account.last?.error) ?? accounts[0]);
  }
  syncList(byId("login-rows"), accounts, {
    key: keyOf,
    state: (account) => JSON.stringify([describe(account), keyOf(account) === chosen]),
    draw: drawRow,
  });
  byId("login-note").hidden = accounts.length > 0;
  drawSteps(accounts.find((account) => keyOf(account) === chosen));
}

/**
 * An account's state in a word, with the tone of that word and the sentences that explain it.
 * @param {Account} account
 * @returns {{state: string, tone: string, lines: string[]}}
 */
function describe(account) {
  const { last, paused_until } = account;
  if (running.has(keyOf(account))) return { state: "Logging in…", tone: "info", lines: [] };
  if (!last) return { state: "Not tried", tone: "", lines: [] };

  const lines = [];
  if (last.error) lines.push(`The login failed: ${last.error}.`);
  else if (!last.confirmed) lines.push("No step failed, but nothing shows that the login worked.");
  lines.push(`Last tried ${relativeTime(last.time)}, for the jar ${last.jar}.`);
  if (paused_until) {
    const clock = localTime(paused_until).slice(11);
    lines.push(`Next try at ${clock}, ${relativeTime(paused_until)}.`);
    return { state: "Paused", tone: "bad", lines };
  }
  if (last.error) {
    lines.push("The next request that is refused will try again.");
    return { state: "Failed", tone: "bad", lines };
  }
  if (!last.confirmed) return { state: "Not confirmed", tone: "warn", lines };
  return { state: "Logged in", tone: "good", lines };
}

/** @param {Account} account */
function drawRow(account) {
  const key = keyOf(account);
  const { state, tone, lines } = describe(account);
  const button = el("button", {}, "Log in now");
  button.disabled = running.has(key);
  button.addEventListener("click", (event) => {
    // A quick login is over before the second click of a double click.
    if (event.detail <= 1) begin(account);
  });
  const row = el(
    "li",
    { "aria-current": String(key === chosen) },
    el(
      "p",
      { class: "account" },
      el("span", { class: `tag ${tone}` }, state),
      el("bdi", { class: "name" }, account.rule),
      el("bdi", { class: "muted" }, `jars: ${account.jars.join(", ")}`),
    ),
    button,
    ...lines.map((line) => el("p", { class: "why" }, line)),
  );
  const choose = () => {
    chosen = key;
    draw();
  };
  row.addEventListener("click", choose);
  row.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && event.target === row) choose();
  });
  return row;
}

/** @param {Account | undefined} account */
function drawSteps(account) {
  const problem = notStarted.get(chosen);
  // Drawing the same again would lose the reader's selection.
  const state = JSON.stringify([chosen, account?.attempt, account?.last, problem]);
  if (state === drawnSteps) return;
  drawnSteps = state;
  const pane = byId("login-steps");
  if (!account) return fill(pane);

  const parts = [el("h2", {}, account.rule)];
  if (problem) parts.push(el("p", { class: "problem" }, problem));
  if (account.attempt) {
    const { time, jar, steps, error } = account.attempt;
    parts.push(el("p", { class: "muted" }, `The attempt of ${localTime(time)}, for the jar ${jar}`));
    for (const { kind, text } of steps) {
      parts.push(kind === "request" ? el("h3", { class: "mono" }, text) : el("p", {}, text));
    }
    if (error) parts.push(el("p", { class: "problem" }, `The login failed: ${error}.`));
  } else if (account.last) {
    const why = "Another process made the last attempt, so its steps are not known here.";
    parts.push(el("p", { class: "note" }, why));
  } else {
    parts.push(el("p", { class: "note" }, "The steps of a login appear here."));
  }
  fill(pane, ...parts);
}

/**
 * Logs in at once if the account has one jar. If it has several, we must not guess which is meant.
 * @param {Account} account
 */
function begin(account) {
  const { jars, last } = account;
  if (jars.length === 1 && !jars[0].includes("*")) return attempt(() => run(account, jars[0]));
  asking = keyOf(account);
  fill(byId("login-jar-text"), `This account of ${account.rule} is for: ${jars.join(", ")}.`);
  openDialog("login-jar");
  const suggestion = last?.jar ?? jars.find((jar) => !jar.includes("*"));
  input("login-jar-name").value = suggestion ?? currentJar();
}

async function runForTypedJar() {
  const jar = typedJar("login-jar-name");
  // Only the server knows which of several patterns a jar falls under.
  const account = (await listLogins(jar)).find((own) => keyOf(own) === asking);
  if (!account) throw new Error(`The jar ${jar} does not use this account. Name one that does.`);
  dialog("login-jar").close();
  attempt(() => run(account, jar));
}

/**
 * @param {Account} account
 * @param {string} jar
 */
async function run(account, jar) {
  const key = keyOf(account);
  if (running.has(key)) return;
  running.add(key);
  notStarted.delete(key);
  chosen = key;
  draw();
  try {
    const { error, steps } = await logIn(jar, account.rule);
    if (error && steps.length === 0) notStarted.set(key, `The login did not start: ${error}.`);
    accounts = await listLogins("");
  } finally {
    running.delete(key);
    draw();
  }
  refreshJars();
}

onSubmit("login-jar-form", runForTypedJar);
