// Runs in each frame under `login --browser`, in a world that the page's own scripts cannot reach.
// It reports the name and the password, so that they can be told from other values in the recording.

{
  /** A button can turn these into fields of plain text. @type {WeakSet<HTMLInputElement>} */
  const passwordFields = new WeakSet();

  /** @param {HTMLInputElement} field */
  const isPassword = (field) => {
    if (field.type === "password" || /password/i.test(field.name + field.autocomplete)) {
      passwordFields.add(field);
    }
    return passwordFields.has(field) && field.autocomplete !== "one-time-code";
  };

  /** @param {Event} event */
  const onEvent = (event) => {
    const target = event.composedPath()[0];
    if (!(target instanceof HTMLInputElement)) return;
    const root = /** @type {ParentNode} */ (target.form ?? target.getRootNode());
    const inputs = [...root.querySelectorAll("input")];
    const password = inputs.find(isPassword);
    const texts = inputs.filter((it) => ["text", "email", "tel"].includes(it.type) && !isPassword(it));
    // Beside a password, the name is in the first field that has any text.
    const name = password ? texts.find((it) => it.value) : texts.find((it) => it === target);
    for (const field of [name, password]) {
      if (!field) continue;
      const typed = { value: field.value, isPassword: field === password, isBesidePassword: !!password };
      /** @type {any} */ (globalThis).jarkeeper(JSON.stringify(typed));
    }
  };

  for (const name of ["input", "change"]) addEventListener(name, onEvent, true);
}
