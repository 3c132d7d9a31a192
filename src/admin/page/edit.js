// Changes to a jar: adding, editing and deleting a cookie, ending the session, and clearing.

import * as api from "./api.js";
import {
  attempt,
  byId,
  confirmed,
  cookieName,
  count,
  dialog,
  el,
  fill,
  find,
  input,
  localTime,
  onSubmit,
  openDialog,
  toast,
} from "./dom.js";
import { currentJar, jarChanged } from "./jars.js";

const DAY_MS = 24 * 60 * 60 * 1000;

const value = find("edit-value", HTMLTextAreaElement);
const sameSite = find("edit-same-site", HTMLSelectElement);
const expires = input("edit-expires");
const session = input("edit-session");

/** The cookie in the editor, and its fields as they were when it opened. */
let editing = { jar: "", id: "", fields: editorFields() };

function editorFields() {
  return {
    value: value.value,
    expires: session.checked || !expires.value ? null : new Date(expires.value).toISOString(),
    secure: input("edit-secure").checked,
    http_only: input("edit-http-only").checked,
    same_site: sameSite.value,
  };
}

/**
 * @param {string} jar
 * @param {string} id
 */
export async function openEditor(jar, id) {
  const cookie = await api.getCookie(jar, id);
  const facts = [
    ["Domain", `${cookie.domain}, ${cookie.host_only ? "this host alone" : "with those below it"}`],
    ["Path", cookie.path],
    ...(cookie.partition === null ? [] : [["Partition", cookie.partition]]),
    ["Created", localTime(cookie.created)],
    ["Last used", localTime(cookie.last_access)],
  ];
  fill(byId("edit-title"), `Edit ${cookieName(cookie.name)}`);
  fill(
    byId("edit-facts"),
    ...facts.flatMap(([term, fact]) => [el("dt", {}, term), el("dd", {}, fact)]),
  );
  openDialog("edit");
  value.value = cookie.value;
  expires.value = localTime(cookie.expires ?? Date.now() + DAY_MS);
  expires.disabled = session.checked = cookie.session;
  input("edit-secure").checked = cookie.secure;
  input("edit-http-only").checked = cookie.http_only;
  sameSite.value = cookie.same_site;
  editing = { jar, id, fields: editorFields() };
}

/**
 * @param {string} jar
 * @param {api.Cookie} cookie
 */
export async function removeCookie(jar, { id, name, domain, path }) {
  const text = `${cookieName(name)}, of ${domain}${path}, will be removed from ${jar}.`;
  if (!(await confirmed("Delete this cookie?", text, "Delete"))) return;
  reportRemoval(jar, await api.deleteCookie(jar, id));
}

/**
 * @param {string} jar
 * @param {{removed: number}} answer
 */
function reportRemoval(jar, { removed }) {
  toast(`Removed ${count(removed, "cookie")}.`);
  jarChanged(jar);
}

/**
 * Throws a refusal, so that the form shows it and stays open.
 * @param {string} jar
 * @param {{verdicts: api.Verdict[]}} answer
 */
function reportVerdicts(jar, { verdicts: [own, ...evicted] }) {
  if (own.outcome === "refused") throw new Error(`Refused (${own.reason}). ${own.sentence}`);
  const also = evicted.length > 0 ? ` It evicted ${count(evicted.length, "cookie")}.` : "";
  toast(`${cookieName(own.name)}: ${own.outcome}. ${own.sentence}${also}`);
  jarChanged(jar);
}

async function add() {
  const jar = input("add-jar").value;
  const line = input("add-line").value.replace(/^\s*set-cookie:\s*/i, "");
  reportVerdicts(jar, await api.setCookie(jar, input("add-url").value, line));
  dialog("add").close();
}

async function save() {
  // Only what was touched is sent: the editor cannot hold a value's bytes that are not UTF-8.
  const before = new Map(Object.entries(editing.fields));
  const changes = Object.entries(editorFields()).filter(([name, now]) => before.get(name) !== now);
  if (changes.length > 0) {
    const { jar, id } = editing;
    reportVerdicts(jar, await api.editCookie(jar, id, Object.fromEntries(changes)));
  }
  dialog("edit").close();
}

async function endSession() {
  const jar = currentJar();
  const text = `The session cookies of ${jar} will be removed, as when a browser closes.`;
  if (!(await confirmed("End the session?", text, "End session"))) return;
  reportRemoval(jar, await api.endSession(jar));
}

async function clear() {
  const jar = currentJar();
  const fields = ["domain", "since", "until"].map((name) => [
    name,
    input(`clear-${name}`).value.trim(),
  ]);
  const filter = Object.fromEntries(fields);
  const total = await api.countCookies(jar, filter);
  if (total === 0) throw new Error("No cookie matches.");
  const what = fields.some(([, text]) => text) ? "The cookies that match" : "All cookies";
  const text = `${what} will be removed from ${jar}.`;
  if (!(await confirmed(`Clear ${count(total, "cookie")}?`, text, "Clear"))) return;
  reportRemoval(jar, await api.clearCookies(jar, filter));
  dialog("clear").close();
}

byId("open-add").addEventListener("click", () => {
  openDialog("add");
  input("add-jar").value = currentJar();
});
byId("open-clear").addEventListener("click", () => {
  fill(byId("clear-title"), `Clear ${currentJar()}`);
  openDialog("clear");
});
byId("end-session").addEventListener("click", () => attempt(endSession));
dialog("edit").addEventListener("close", () => dialog("edit").open || value.form?.reset());
session.addEventListener("change", () => (expires.disabled = session.checked));
value.addEventListener("keydown", (event) => {
  // A value has no line breaks, so Enter is free to save.
  if (event.key !== "Enter" || event.isComposing) return;
  event.preventDefault();
  value.form?.requestSubmit();
});
onSubmit("add-form", add);
onSubmit("edit-form", save);
onSubmit("clear-form", clear);
