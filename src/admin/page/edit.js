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
  fromLocalTime,
  input,
  localTime,
  onSubmit,
  openDialog,
  report,
  toast,
} from "./dom.js";
import { currentJar, currentSummary, refreshJars, showFilledJar, typedJar } from "./jars.js";

const DAY_MS = 24 * 60 * 60 * 1000;
const MOST_LISTED = 100;

const value = find("edit-value", HTMLTextAreaElement);
const sameSite = find("edit-same-site", HTMLSelectElement);
const expires = input("edit-expires");
const session = input("edit-session");

/** The cookie in the editor, and its fields as they were when it opened. */
let editing = { jar: "", id: "", fields: editorFields() };
/** The jar that the Clear dialog was opened for. */
let clearing = "";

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
  reportRemoval(await api.deleteCookie(jar, id));
}

/** @param {{removed: number}} answer */
function reportRemoval({ removed }) {
  toast(`Removed ${count(removed, "cookie")}.`);
  refreshJars();
}

/**
 * Says what became of a cookie. A refusal is thrown, so that the form shows it and stays open.
 * @param {string} jar
 * @param {api.Stored} answer
 * @param {HTMLDialogElement} box The dialog that asked for it.
 */
function reportStored(jar, { verdicts: [own, ...evicted], remarks }, box) {
  if (own.outcome === "refused") throw new Error(`Refused (${own.reason}). ${own.sentence}`);
  showFilledJar(jar, box);
  box.close();
  const title = `${cookieName(own.name)}: ${own.outcome}`;
  const surprises = [...remarks];
  if (evicted.length > 0) {
    const names = evicted.map((verdict) => cookieName(verdict.name)).join(", ");
    surprises.push(`To make room, the jar evicted ${names}.`);
  }
  if (surprises.length === 0) toast(`${title}. ${own.sentence}`);
  else report(`${title}, but take note`, ...surprises.map((it) => el("p", { class: "advice" }, it)));
}

async function add() {
  const jar = typedJar("add-jar");
  const line = input("add-line").value.replace(/^\s*set-cookie:\s*/i, "");
  reportStored(jar, await api.setCookie(jar, input("add-url").value, line), dialog("add"));
}

async function save() {
  // Only what was touched is sent: the editor cannot hold a value's bytes that are not UTF-8.
  const before = new Map(Object.entries(editing.fields));
  const changes = Object.entries(editorFields()).filter(([name, now]) => before.get(name) !== now);
  if (changes.length === 0) return dialog("edit").close();
  const { jar, id } = editing;
  reportStored(jar, await api.editCookie(jar, id, Object.fromEntries(changes)), dialog("edit"));
}

async function endSession() {
  const jar = currentJar();
  const text = `The session cookies and tokens of ${jar} will be removed, as when a browser closes.`;
  if (!(await confirmed("End the session?", text, "End session"))) return;
  const { removed, tokens, persistent } = await api.endSession(jar);
  let summary = `Removed ${count(removed, "cookie")}`;
  if (tokens > 0) summary += ` and ${count(tokens, "token")}`;
  if (persistent.length > 0) {
    summary += `. ${count(persistent.length, "persistent cookie")} may keep a site logged in`;
  }
  toast(`${summary}.`);
  refreshJars();
}

async function clear() {
  const jar = clearing;
  const filter = {
    domain: input("clear-domain").value.trim(),
    since: fromLocalTime(input("clear-since").value.trim()),
    until: fromLocalTime(input("clear-until").value.trim()),
  };
  const isWhole = Object.values(filter).every((text) => text === "");
  const { cookies, total } = await api.findCookies(jar, filter, MOST_LISTED);
  const tokens = isWhole ? (currentSummary()?.tokens ?? 0) : 0;
  if (total === 0 && tokens === 0) throw new Error("No cookie matches.");

  const items = cookies.map(
    ({ name, domain, updated }) => `${cookieName(name)} of ${domain}, received ${localTime(updated)}`,
  );
  if (total > cookies.length) items.push(`and ${count(total - cookies.length, "other")}`);
  if (tokens > 0) items.push(`${count(tokens, "token")} from a login`);
  const title = total > 0 ? `Clear ${count(total, "cookie")}?` : "Clear the session?";
  if (!(await confirmed(title, `These will be removed from ${jar}:`, "Clear", items))) return;
  reportRemoval(await api.clearCookies(jar, filter));
  dialog("clear").close();
}

byId("open-add").addEventListener("click", () => {
  openDialog("add");
  input("add-jar").value = currentJar();
});
byId("open-clear").addEventListener("click", () => {
  clearing = currentJar();
  fill(byId("clear-title"), `Clear ${clearing}`);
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
