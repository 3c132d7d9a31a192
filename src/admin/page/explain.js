// The explain form: what a request would carry, without making it.

import { explain } from "./api.js";
import { byId, el, fill, find, input, onSubmit } from "./dom.js";
import { currentJar, jarEvents } from "./jars.js";
import { drawExplanation } from "./verdicts.js";

const FROM_ELSEWHERE = ["Referer: https://other.example/", "Sec-Fetch-Site: cross-site"];
/** @type {Record<string, string[]>} */
const PRESETS = {
  direct: [],
  link: [...FROM_ELSEWHERE, "Sec-Fetch-Dest: document"],
  frame: [...FROM_ELSEWHERE, "Sec-Fetch-Dest: iframe"],
};

const form = find("explain-form", HTMLFormElement);
const headers = find("explain-headers", HTMLTextAreaElement);
const setCookies = find("explain-lines", HTMLTextAreaElement);
const answer = byId("explanation");

/** Asks again, since the jar may have changed. */
export function showExplain() {
  if (!byId("explain").hidden && form.checkValidity()) form.requestSubmit();
}

/** @param {HTMLTextAreaElement} field */
const linesOf = (field) => field.value.split("\n").filter((line) => line.trim() !== "");

function question() {
  return {
    jar: currentJar(),
    url: input("explain-url").value,
    method: input("explain-method").value.trim(),
    headers: linesOf(headers),
    set_cookies: linesOf(setCookies).map((line) => line.replace(/^\s*set-cookie:\s*/i, "")),
  };
}

/** @returns {Promise<void>} */
async function ask() {
  const asked = question();
  const { jar, ...request } = asked;
  const explanation = await explain(jar, request).catch((error) => {
    fill(answer);
    throw error;
  });
  // The form ignores a submission while it waits, so one that was ignored is made up for here.
  if (JSON.stringify(question()) !== JSON.stringify(asked)) return ask();
  fill(
    answer,
    el("h2", {}, `${request.method} ${request.url}`),
    el("p", { class: "muted" }, `with the jar ${jar}`),
    ...drawExplanation(explanation),
  );
}

for (const button of byId("presets").querySelectorAll("button")) {
  button.addEventListener("click", () => {
    headers.value = PRESETS[button.value].join("\n");
    showExplain();
  });
}
onSubmit("explain-form", ask);
jarEvents.addEventListener("chosen", showExplain);
jarEvents.addEventListener("changed", showExplain);
