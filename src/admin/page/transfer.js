// Files in and out: import, export and the CA's certificate.

import { countCookies, exportJar, getCa, importFile } from "./api.js";
import {
  byId,
  cell,
  confirmed,
  cookieName,
  count,
  dialog,
  dialogIsOpen,
  el,
  fill,
  find,
  input,
  onSubmit,
  openDialog,
  toast,
} from "./dom.js";
import { currentJar, jarChanged } from "./jars.js";

/** @typedef {import("./api.js").Imported} Imported */

const MOST_BYTES = 64 * 1024 * 1024;
const MOST_SKIPPED_DRAWN = 500;
const DOWNLOAD_MS = 60_000;
/** @type {Record<string, string>} */
const ENDINGS = {
  netscape: "cookies.txt",
  wget: "cookies.txt",
  playwright: "state.json",
  json: "cookies.json",
};

const picker = input("import-file");

/** @param {import("./api.js").Server} server */
export function describeCa({ ca_fingerprint }) {
  byId("open-ca").hidden = ca_fingerprint === null;
  fill(byId("ca-fingerprint"), ca_fingerprint);
}

/**
 * @param {Blob} file
 * @param {string} name
 */
function download(file, name) {
  const href = URL.createObjectURL(file);
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MS);
}

/**
 * @param {string} title
 * @param {import("./dom.js").Child[]} body
 */
function report(title, ...body) {
  fill(byId("report-title"), title);
  fill(byId("report-body"), ...body);
  openDialog("report");
}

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
        el("td", { class: "why" }, `${sentence} `, el("span", { class: "muted" }, reason)),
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
 * @param {Imported} imported
 */
function reportImport(jar, { format, imported, kept, evicted, skipped, hint }) {
  const facts = [
    `The file was read as ${format}.`,
    kept > 0 && `The jar kept its own value for ${count(kept, "cookie")}.`,
    evicted > 0 && `The jar's limits evicted ${count(evicted, "cookie")}.`,
    skipped.length > 0 && `Skipped ${count(skipped.length, "cookie")}.`,
  ];
  report(
    `Imported ${count(imported, "cookie")} into ${jar}`,
    el("p", {}, facts.filter(Boolean).join(" ")),
    hint !== null && el("p", { class: "advice" }, hint),
    skipped.length > 0 && drawSkipped(skipped),
  );
}

/** @param {FormData} fields */
async function runImport(fields) {
  const [jar, mode, file] = [
    input("import-jar").value,
    String(fields.get("mode")),
    picker.files?.[0] ?? new File([find("import-text", HTMLTextAreaElement).value], "the text"),
  ];
  if (file.size > MOST_BYTES) throw new Error("The file is larger than 64 MiB.");
  const doomed = mode === "replace" ? await countCookies(jar, {}) : 0;
  const warning = `${jar} will be emptied before the file is read in.`;
  if (doomed > 0 && !(await confirmed(`Replace ${count(doomed, "cookie")}?`, warning, "Replace")))
    return;
  const imported = await importFile(jar, { mode, url: input("import-url").value }, file);
  dialog("import").close();
  jarChanged(jar);
  reportImport(jar, imported);
}

/** @param {FormData} fields */
async function runExport(fields) {
  const [jar, format] = [currentJar(), String(fields.get("format"))];
  const { file, leftOut } = await exportJar(jar, format);
  const name = `${jar.replace(/[^\p{L}\p{N}_.-]/gu, "_")}-${ENDINGS[format]}`;
  download(file, name);
  dialog("export").close();
  if (leftOut === 0) return toast(`Exported ${name}.`);
  const why = `${name} lacks what its format cannot hold. The JSON format holds every cookie.`;
  report(`Exported, with ${count(leftOut, "cookie")} left out`, el("p", {}, why));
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
  dialog("report").close();
  if (!dialogIsOpen()) openImport();
  if (!dialog("import").open) return;
  picker.files = files;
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
