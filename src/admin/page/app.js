// Start-up: the token, the views, the address bar, shortcuts and polling.

import { apiEvents, getServer, useToken } from "./api.js";
import { describeProxy, pollCookies, showCookies } from "./cookies.js";
import {
  byId,
  dialogIsOpen,
  fill,
  hasModifier,
  input,
  messageOf,
  onSubmit,
  openDialog,
  setProblem,
  setText,
  toast,
} from "./dom.js";
import { showExplain } from "./explain.js";
import { chooseJar, chosenJar, jarEvents, loadJars } from "./jars.js";
import { pollLogins, showLogins } from "./logins.js";
import { pollFaults, showTesting } from "./testing.js";
import { describeHistory, showTraffic, stopTraffic } from "./traffic.js";
import { describeCa } from "./transfer.js";

const TOKEN_KEY = "jarkeeper-token";
const TOKEN_REFUSED = "jarkeeper does not accept this token.";
const POLL_MS = 2000;
/** Polling takes at most one part in this many of the time, however large the store. */
const POLL_SHARE = 10;

/** What each view does when it comes into sight. */
const VIEWS = new Map([
  ["cookies", showCookies],
  ["traffic", showTraffic],
  ["explain", showExplain],
  ["logins", showLogins],
  ["testing", showTesting],
]);

const tabs = [...byId("views").querySelectorAll("button")];
let view = "cookies";
/** @type {"locked" | "starting" | "open"} */
let state = "locked";

/** @param {string} name */
function showView(name) {
  view = name;
  for (const tab of tabs) {
    tab.setAttribute("aria-current", tab.value === view ? "page" : "false");
    byId(tab.value).hidden = tab.value !== view;
  }
  VIEWS.get(view)?.();
  writeAddress();
}

/**
 * Shows a view that the user has asked for, so that Back returns to the one before.
 * @param {string} name
 */
function goTo(name) {
  if (name !== view) history.pushState(null, "", addressOf(name));
  showView(name);
}

/** @param {string} view */
function addressOf(view) {
  const jar = chosenJar();
  return `#${new URLSearchParams(jar ? { view, jar } : { view })}`;
}

function writeAddress() {
  history.replaceState(null, "", addressOf(view));
}

function closeDialogs() {
  for (const open of document.querySelectorAll("dialog")) open.close();
}

/** A form that waits says so in its own place, since a dialog hides the toast. */
function sayItIsSlow() {
  const text = "jarkeeper has not answered yet. It may still carry this out.";
  const form = document.querySelector("form[aria-busy]");
  if (form instanceof HTMLElement && form.checkVisibility()) setProblem(form, text);
  else toast(text);
}

/** Takes the view, the jar and any token from the address, and leaves no token there. */
function readAddress() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const token = fields.get("token")?.replaceAll(" ", "+");
  const [wanted, jar] = [fields.get("view") ?? "", fields.get("jar")];
  // A dialog is about the jar that was chosen when it opened.
  closeDialogs();
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  if (VIEWS.has(wanted)) view = wanted;
  if (jar) chooseJar(jar);
  writeAddress();
  if (state === "open" && !token) showView(view);
  else start();
}

/** @param {string} problem */
function lock(problem) {
  state = "locked";
  sessionStorage.removeItem(TOKEN_KEY);
  stopTraffic();
  closeDialogs();
  byId("app").hidden = byId("offline").hidden = true;
  byId("gate").hidden = false;
  setProblem(byId("gate"), problem);
  input("token").select();
  input("token").focus();
}

async function start() {
  const token = sessionStorage.getItem(TOKEN_KEY);
  if (!token) return lock("");
  useToken(token);
  state = "starting";
  await update();
}

async function enter() {
  const server = await getServer();
  await loadJars();
  const proxy = server.proxy && `proxy ${server.proxy}`;
  fill(byId("server"), [proxy, server.store, `v${server.version}`].filter(Boolean).join(" · "));
  describeProxy(server);
  describeCa(server);
  describeHistory(server);
  state = "open";
  input("token").value = "";
  byId("gate").hidden = true;
  byId("app").hidden = false;
  showView(view);
}

/** Brings the page up to date, or says why it cannot. */
async function update() {
  const banner = byId("offline");
  try {
    // After an outage the server may be another one, with another address or CA.
    if (state === "starting" || !banner.hidden) await enter();
    else await loadJars().then(pollCookies).then(pollLogins).then(pollFaults);
    banner.hidden = true;
  } catch (error) {
    setText(banner, `${messageOf(error)} Trying again…`);
    banner.hidden = state === "locked";
  }
}

async function poll() {
  const began = performance.now();
  if (state !== "locked" && !document.hidden) await update();
  setTimeout(poll, Math.max(POLL_MS, POLL_SHARE * (performance.now() - began)));
}

/**
 * A shortcut works the control in sight that names it in `data-shortcut`.
 * @param {KeyboardEvent} event
 */
function onKey(event) {
  if (event.defaultPrevented || hasModifier(event) || dialogIsOpen()) return;
  const { target, key } = event;
  if (target instanceof HTMLElement && target.matches("input:not([type=checkbox]), textarea, select")) {
    if (key === "Escape") target.blur();
    return;
  }
  for (const control of byId("app").querySelectorAll("[data-shortcut]")) {
    if (!(control instanceof HTMLElement) || control.dataset.shortcut !== key) continue;
    if (control.closest("[hidden]")) continue;
    event.preventDefault();
    control.focus();
    if (control instanceof HTMLInputElement) control.select();
    else control.click();
    return;
  }
}

for (const tab of tabs) tab.addEventListener("click", () => goTo(tab.value));
for (const button of document.querySelectorAll("[data-close]")) {
  button.addEventListener("click", () => button.closest("dialog")?.close());
}
byId("open-keys").addEventListener("click", () => openDialog("keys"));
onSubmit("gate", async () => {
  sessionStorage.setItem(TOKEN_KEY, input("token").value.trim());
  await start();
  // A submission that ends without an error clears the form's message.
  if (state === "locked") throw new Error(TOKEN_REFUSED);
});
apiEvents.addEventListener("slow", sayItIsSlow);
apiEvents.addEventListener("refused", () => lock(TOKEN_REFUSED));
jarEvents.addEventListener("chosen", writeAddress);
document.addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", () => {
  if (state !== "locked" && !document.hidden) update();
});
window.addEventListener("hashchange", readAddress);

readAddress();
setTimeout(poll, POLL_MS);
