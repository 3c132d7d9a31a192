// Files in and out: import, export and the CA's certificate.

import { exportJar, findCookies, getCa, importFile } from "./api.js";
import {
  byId,
  cell,
  confirmed,
  cookieName,
  count,
  dialog,
  dialogIsOpen,
  download,
  el,
  fill,
  find,
  input,
  messageOf,
  number,
  onSubmit,
  openDialog,
  readFile,
  report,
  toast,
} from "./dom.js";
import { currentJar, showFilledJar, typedJar } from "./jars.js";

/** @typedef {import("./api.js").Imported} Imported */

const MOST_SKIPPED_DRAWN = 500;
/** @type {Record<string, string>} */
const ENDINGS = {
  netscape: "cookies.txt",
  wget: "cookies.txt",
  playwright: "state.json",
  json: "cookies.json",
};

const picker = input("import-file");
const pasted = find("import-text", HTMLTextAreaElement);

/** @param {import("./api.js").Server} server */
export function describeCa({ ca_fingerprint }) {
  byId("open-ca").hidden = ca_fingerprint === null;
  fill(byId("ca-fingerprint"), ca_fingerprint);
}

/**
 * The server's advice names the command's flag, where this page has a field.
 * @param {string} text
 */
const withoutFlags = (text) => text.replace(/(, as in| with) --url( \S+\/)?/, " in the field for it");

/** @param {Imported["skipped"]} skipped */
function drawSkipped(skipped) {
  const head = el(
    "tr",
    {},
    el("th", { class: "line" }, "Line"),
    el("th", { class: "name" }, "Cookie"),
    el("th", {}, "Why it was skipped"),
  );
  const rows = skipped
    .slice(0, MOST_SKIPPED_DRAWN)
    .map(({ line, name, reason, sentence }) =>
      el(
        "tr",
        {},
        el("td", {}, String(line)),
        cell("name", name === null ? "" : cookieName(name)),
        el("td", { class: "why" }, `${withoutFlags(sentence)} `, el("span", { class: "muted" }, reason)),
      ),
    );
  const rest = skipped.length - rows.length;
  return el(
    "div",
    { class: "scroll", tabindex: "0", role: "group", "aria-label": "Skipped cookies" },
    el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows)),
    rest > 0 && el("p", { class: "note" }, `And ${count(rest, "other")}.`),
  );
}

/**
 * @param {string} jar
 * @param {Imported} outcome
 */
function reportImport(jar, outcome) {
  const { format, imported, kept, evicted, did_not_fit, shortened, skipped, hint } = outcome;
  const facts = [`The file was read as ${format}.`];
  if (kept > 0) facts.push(`The jar kept its own value for ${count(kept, "cookie")}.`);
  if (skipped.length > 0) facts.push(`Skipped ${count(skipped.length, "cookie")}.`);

  const warnings = [];
  if (did_not_fit > 0) {
    warnings.push(`${count(did_not_fit, "cookie")} did not fit the jar's limits, and are not in it.`);
  }
  if (evicted > did_not_fit) {
    warnings.push(`The jar evicted ${count(evicted - did_not_fit, "cookie")} to make room.`);
  }
  if (shortened > 0) {
    warnings.push(`The expiry of ${count(shortened, "cookie")} was cut to the longest allowed.`);
  }
  if (hint !== null) warnings.push(hint);
  const part = did_not_fit > 0 ? `${number(imported - did_not_fit)} of ` : "";
  report(
    `Imported ${part}${count(imported, "cookie")} into ${jar}`,
    el("p", {}, facts.join(" ")),
    ...warnings.map((warning) => el("p", { class: "advice" }, warning)),
    skipped.length > 0 && drawSkipped(skipped),
  );
}

/** @param {FormData} fields */
async function runImport(fields) {
  const jar = typedJar("import-jar");
  const mode = String(fields.get("mode"));
  const file = await readFile(picker.files?.[0] ?? new File([pasted.value], "The text"));
  if (mode === "replace") {
    const { total } = await findCookies(jar, {}, 1);
    const title = `Replace ${count(total, "cookie")}?`;
    const warning = `${jar} will be emptied before the file is read in.`;
    if (total > 0 && !(await confirmed(title, warning, "Replace"))) return;
  }
  const imported = await importFile(jar, { mode, url: input("import-url").value }, file).catch(
    (error) => {
      throw new Error(withoutFlags(messageOf(error)));
    },
  );
  showFilledJar(jar, dialog("import"));
  dialog("import").close();
  reportImport(jar, imported);
}

/** @param {FormData} fields */
async function runExport(fields) {
  const [jar, format] = [currentJar(), String(fields.get("format"))];
  const { file, leftOut, losses } = await exportJar(jar, format);
  const name = `${jar.replace(/[^\p{L}\p{N}_.-]/gu, "_")}-${ENDINGS[format]}`;
  download(file, name);
  dialog("export").close();
  if (leftOut === 0 && losses === "") return toast(`Exported ${name}.`);
  report(
    leftOut > 0 ? `Exported, with ${count(leftOut, "cookie")} left out` : "Exported, but not whole",
    losses !== "" && el("p", { class: "advice" }, losses),
    format !== "json" && el("p", {}, "The JSON format holds every cookie and attribute."),
  );
}

/** An import reads a file or pasted text, so choosing one takes the other away. */
function useFile() {
  const hasFile = Boolean(picker.files?.length);
  if (hasFile) pasted.value = "";
  byId("remove-file").hidden = !hasFile;
}

function removeFile() {
  picker.value = "";
  useFile();
}

/** @param {FormData} fields */
async function downloadCa(fields) {
  const format = String(fields.get("format"));
  download(await getCa(format), `jarkeeper-ca.${format}`);
  dialog("ca").close();
}

function openImport() {
  openDialog("import");
  input("import-jar").value = currentJar();
  useFile();
}

/** @param {DragEvent} event */
const carriesFiles = (event) => event.dataTransfer?.types.includes("Files") ?? false;

/** @param {DragEvent} event */
function onDrop(event) {
  if (!carriesFiles(event)) return;
  event.preventDefault();
  byId("drop").hidden = true;
  const files = event.dataTransfer?.files;
  if (byId("app").hidden || !files?.length) return;
  if (files.length > 1) return toast("Drop one file at a time.", "failed");
  if (event.dataTransfer?.items[0].webkitGetAsEntry()?.isDirectory) {
    return toast("That is a folder. Drop the cookie file that is in it.", "failed");
  }
  dialog("report").close();
  if (!dialogIsOpen()) openImport();
  if (!dialog("import").open) return;
  picker.files = files;
  useFile();
  input("import-jar").focus();
  input("import-jar").select();
}

window.addEventListener("dragover", (event) => {
  if (!carriesFiles(event)) return;
  event.preventDefault();
  byId("drop").hidden = byId("app").hidden || dialogIsOpen();
});
// The overlay covers the window and has no child elements, so leaving it is leaving the window.
byId("drop").addEventListener("dragleave", () => (byId("drop").hidden = true));
byId("drop").addEventListener("pointermove", () => (byId("drop").hidden = true));
window.addEventListener("drop", onDrop);

picker.addEventListener("change", useFile);
pasted.addEventListener("input", removeFile);
byId("remove-file").addEventListener("click", removeFile);
byId("open-import").addEventListener("click", openImport);
byId("choose-file").addEventListener("click", () => {
  openImport();
  picker.click();
});
byId("open-export").addEventListener("click", () => {
  fill(byId("export-title"), `Export ${currentJar()}`);
  openDialog("export");
});
byId("open-ca").addEventListener("click", () => openDialog("ca"));
onSubmit("import-form", runImport);
onSubmit("export-form", runExport);
onSubmit("ca-form", downloadCa);
