// The Testing view: the clock, faults, snapshots and a reset.

import * as api from "./api.js";
import {
  attempt,
  byId,
  confirmed,
  cookieName,
  count,
  download,
  el,
  fill,
  find,
  input,
  onSubmit,
  readFile,
  setText,
  syncList,
  toast,
} from "./dom.js";
import { currentJar, jarEvents, refreshJars } from "./jars.js";

const MOST_NAMED = 50;

const effect = find("fault-effect", HTMLSelectElement);
const snapshotFile = input("snapshot-file");

export function showTesting() {
  for (const name of byId("testing").querySelectorAll(".chosen-jar")) setText(name, currentJar());
  attempt(pollFaults);
}

export async function pollFaults() {
  if (byId("testing").hidden) return;
  const faults = await api.listFaults();
  syncList(byId("fault-rows"), faults, {
    key: (fault) => fault.mark,
    state: (fault) => String(fault.times),
    draw: drawFault,
  });
  byId("no-faults").hidden = faults.length > 0;
}

/** @param {api.Fault} fault */
function drawFault({ id, mark, jar, method, host, path, times }) {
  const requests = [method, host, path].filter(Boolean).join(" ") || "every request";
  const left = times === null ? "until it is cleared" : `${count(times, "time")} left`;
  const button = el("button", {}, "Remove");
  button.addEventListener("click", () => attempt(() => api.clearFault(id).then(pollFaults)));
  const text = `${mark} · ${jar === null ? "every jar" : `jar ${jar}`} · ${requests} · ${left}`;
  return el("li", {}, el("span", {}, text), button);
}

/**
 * The jar that a form's radio buttons choose, or null for all.
 * @param {FormData} fields
 */
const jarOf = (fields) => (fields.get("scope") === "all" ? null : currentJar());

/** @param {FormData} fields */
async function advanceClock(fields) {
  const time = input("clock-time").value.trim();
  fill(byId("clock-result"));
  const { jars, expired } = await api.advanceClock(jarOf(fields), time);
  if (jars === 0) throw new Error("There is no such jar, so nothing has aged.");
  const names = expired
    .slice(0, MOST_NAMED)
    .map(({ jar, name, domain }) => el("li", {}, `${cookieName(name)} of ${domain}, in ${jar}`));
  const summary = `${count(jars, "jar")} aged by ${time}, and lost ${count(expired.length, "cookie")}.`;
  fill(byId("clock-result"), el("p", {}, summary), el("ul", {}, ...names));
  refreshJars();
}

/** @param {FormData} fields */
async function addFault(fields) {
  const times = input("fault-times").value;
  await api.addFault({
    jar: jarOf(fields),
    path: input("fault-path").value.trim() || null,
    delay: input("fault-delay").value.trim() || null,
    times: times === "" ? null : Number(times),
    status: effect.value === "status" ? Number(input("fault-status").value) : null,
    drop: effect.value === "drop",
    no_cookies: effect.value === "no-cookies",
  });
  await pollFaults();
}

async function saveSnapshot() {
  download(await api.getSnapshot(), "jarkeeper-snapshot.json");
  toast("Saved jarkeeper-snapshot.json. It holds logins, so keep it as you would a password.");
}

async function restoreSnapshot() {
  const file = snapshotFile.files?.[0];
  if (!file) return;
  // Choosing the same file again must count as a change.
  const contents = await readFile(file).finally(() => (snapshotFile.value = ""));
  const text = `All jars will be replaced by those of ${file.name}. Any other jar is removed.`;
  if (!(await confirmed("Restore the snapshot?", text, "Restore"))) return;
  const { jars, removed_jars } = await api.restoreSnapshot(contents);
  toast(`Restored ${count(jars, "jar")}, and removed ${count(removed_jars, "other")}.`);
  refreshJars();
}

async function reset() {
  const text = "Every jar and login, and all pauses, faults and history will be forgotten.";
  if (!(await confirmed("Reset everything?", text, "Reset"))) return;
  const { jars } = await api.reset();
  toast(`Forgot ${count(jars, "jar")}.`);
  refreshJars();
  await pollFaults();
}

effect.addEventListener("change", () => {
  input("fault-status").disabled = effect.value !== "status";
});
byId("save-snapshot").addEventListener("click", () => attempt(saveSnapshot));
byId("restore-snapshot").addEventListener("click", () => snapshotFile.click());
snapshotFile.addEventListener("change", () => attempt(restoreSnapshot));
byId("reset").addEventListener("click", () => attempt(reset));
jarEvents.addEventListener("chosen", showTesting);
onSubmit("clock-form", advanceClock);
onSubmit("fault-form", addFault);
