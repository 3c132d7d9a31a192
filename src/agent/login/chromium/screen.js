// Runs in each frame of a login's browser, in a world that the page's own scripts cannot reach. It
// reports what a person would see, and types and clicks. `screen.rs` decides what to do.

/** @type {any} */ (globalThis).jarkeeper ??= (() => {
  const MAX_TEXT = 200;
  const MAX_ELEMENTS = 20000;
  const MAX_CLICKABLES = 500;
  const MAX_BUTTONS = 8;
  const MAX_CAPTION = 60;
  const TYPED = ["text", "email", "tel", "number", "password"];
  const CLICKABLE =
    "a, button, summary, input[type=submit], input[type=button], input[type=image], [onclick], " +
    "[role=button], [role=link], [role=menuitem], [role=tab]";
  const CAPTCHA =
    ".g-recaptcha, .h-captcha, .cf-turnstile, input[name*=captcha i]:not([type=hidden]), " +
    "input[id*=captcha i]:not([type=hidden]), iframe[src*=captcha]:not([src*=invisible]), " +
    "iframe[src*=turnstile]";

  /** Each element that has been reported, at the index that is its id. @type {HTMLElement[]} */
  const reported = [];

  /** @param {HTMLElement} element */
  function idOf(element) {
    const known = reported.indexOf(element);
    return known >= 0 ? known : reported.push(element) - 1;
  }

  /**
   * The elements below `root` in the order in which they are shown, with those in shadow trees.
   * @param {Element} root
   * @param {HTMLElement[]} found
   */
  function descendants(root, found = []) {
    const slotted = root instanceof HTMLSlotElement ? root.assignedElements() : [];
    for (const child of slotted.length > 0 ? slotted : (root.shadowRoot ?? root).children) {
      if (found.length < MAX_ELEMENTS) {
        if (child instanceof HTMLElement) found.push(child);
        descendants(child, found);
      }
    }
    return found;
  }

  /** @param {Element} element */
  function parentOf(element) {
    const parent = element.assignedSlot ?? element.parentNode;
    if (parent instanceof ShadowRoot) return parent.host;
    return parent instanceof Element ? parent : null;
  }

  /** The element and those around it, the innermost first. @param {Element} element */
  function ancestors(element) {
    const found = [];
    for (let next = /** @type {Element?} */ (element); next; next = parentOf(next)) found.push(next);
    return found;
  }

  /** A field that is tiny, or far off the page, is a trap for robots. @param {HTMLElement} element */
  function isVisible(element) {
    const box = element.getBoundingClientRect();
    const isOnPage = box.right + scrollX > 0 && box.bottom + scrollY > 0;
    const isDrawn = element.checkVisibility({ checkVisibilityCSS: true, checkOpacity: true });
    return box.width > 2 && box.height > 2 && isOnPage && isDrawn;
  }

  /** @param {(string | null | undefined)[]} texts */
  function join(...texts) {
    return texts.join(" ").replace(/\s+/g, " ").trim().slice(0, MAX_TEXT).toWellFormed();
  }

  /** The text in an element, and in its slots. @param {Element} element */
  function textOf(element) {
    const slots = [...element.querySelectorAll("slot")];
    const slotted = slots.flatMap((slot) => slot.assignedNodes({ flatten: true }));
    const own = element instanceof HTMLElement ? element.innerText : "";
    return join(own, ...slotted.map((node) => node.textContent));
  }

  /** @param {Element} element @param {string[]} names */
  function attributes(element, ...names) {
    return join(...names.map((name) => element.getAttribute(name)));
  }

  /** @param {HTMLElement} element @returns {element is HTMLInputElement} */
  function isField(element) {
    if (!(element instanceof HTMLInputElement) || !TYPED.includes(element.type)) return false;
    // An empty read-only field is often made writable by a click.
    const isFixed = element.readOnly && element.value !== "";
    const isSearch = /search/i.test(attributes(element, "name", "id", "placeholder", "role"));
    return !element.disabled && !isFixed && !isSearch && isVisible(element);
  }

  /** @param {HTMLElement} element */
  function isClickable(element) {
    if (element.matches(CLICKABLE)) return isVisible(element);
    // Frameworks make buttons of plain elements, and only the cursor shows it.
    const isShortText = element.childElementCount === 0 && element.textContent?.trim();
    if (!isShortText || (element.textContent ?? "").length > MAX_CAPTION) return false;
    const isInControl = ancestors(element).some((outer) => outer.matches(`${CLICKABLE}, label`));
    return !isInControl && getComputedStyle(element).cursor === "pointer" && isVisible(element);
  }

  /** @param {HTMLElement} element */
  function describeClickable(element) {
    const text = element instanceof HTMLInputElement ? element.value : textOf(element);
    return {
      id: idOf(element),
      caption: join(text || attributes(element, "aria-label", "title", "alt")).slice(0, MAX_CAPTION).toWellFormed(),
      marks: attributes(element, "id", "name", "class", "type", "href"),
    };
  }

  /** @param {HTMLInputElement} field */
  function describeField(field) {
    const marks = attributes(field, "name", "id", "placeholder", "aria-label", "autocomplete");
    return {
      id: idOf(field),
      isPassword: field.type === "password",
      isFilled: field.value !== "",
      marks: join(marks, field.type === "email" ? "email" : ""),
      caption: join(...[...(field.labels ?? [])].map(textOf)),
      autocomplete: attributes(field, "autocomplete").toLowerCase(),
      maxLength: field.maxLength > 0 ? field.maxLength : null,
    };
  }

  /**
   * The element that holds a field's form. With no `<form>`, that is the largest one which does not
   * take in another form's password.
   * @param {HTMLInputElement} field
   * @param {HTMLInputElement[]} fields
   * @param {HTMLElement[]} clickables
   */
  function containerOf(field, fields, clickables) {
    const around = ancestors(field);
    const form = field.form ?? around.find((outer) => outer instanceof HTMLFormElement);
    if (form) return form;
    // Each entry is the chain of elements around one password field.
    const passwords = fields.filter((other) => other.type === "password").map(ancestors);
    const aroundButtons = new Set(clickables.filter(textOf).flatMap(ancestors));
    const container = around.find((element, index) => {
      const inParent = passwords.filter((chain) => chain.includes(around[index + 1]));
      const inElement = passwords.filter((chain) => chain.includes(element));
      return inElement.length > 0 && inParent.length > inElement.length && aroundButtons.has(element);
    });
    return container ?? document.documentElement;
  }

  /** @param {HTMLElement} element */
  function isShownCaptcha(element) {
    return element.matches(CAPTCHA) && element.dataset.size !== "invisible" && element.checkVisibility();
  }

  /** Returns all that a person sees in this frame. */
  function survey() {
    const hasRoom = innerWidth > 2 && innerHeight > 2 && document.documentElement;
    const all = hasRoom ? descendants(document.documentElement) : [];
    const fields = all.filter(isField);
    const clickables = all.filter(isClickable).slice(0, MAX_CLICKABLES);
    const headings = all.filter((element) => element.matches("h1, h2, h3, h4, legend") && isVisible(element));

    const forms = [];
    for (const [container, own] of Map.groupBy(fields, (field) => containerOf(field, fields, clickables))) {
      const start = all.indexOf(own[0]);
      const following = clickables.filter((clickable) => all.indexOf(clickable) > start);
      const inside = following.filter((clickable) => ancestors(clickable).includes(container));
      const heading = headings.findLast((element) => all.indexOf(element) < start);
      const action = container.getAttribute("action") ?? "";
      const isForm = container instanceof HTMLFormElement;
      forms.push({
        label: isForm ? attributes(container, "id", "name", "class", "action") : "",
        heading: heading ? textOf(heading) : "",
        action: URL.canParse(action, document.baseURI) ? new URL(action, document.baseURI).href : "",
        fields: own.map(describeField),
        buttons: (inside.some(textOf) ? inside : following).slice(0, MAX_BUTTONS).map(describeClickable),
      });
    }
    return {
      url: location.origin === origin ? location.href : origin,
      isLoading: document.readyState === "loading",
      title: join(document.title),
      hasCaptcha: all.some(isShownCaptcha),
      forms,
      clickables: clickables.map(describeClickable),
    };
  }

  /**
   * Replaces a field's text. It goes straight into that field, so a page that moves the focus
   * cannot get it typed elsewhere. Returns whether the field is still there.
   * @param {number} id
   * @param {string} text
   */
  function type(id, text) {
    const field = reported[id];
    if (!(field instanceof HTMLInputElement) || !field.isConnected) return false;
    field.focus();
    field.select();
    field.dispatchEvent(new KeyboardEvent("keydown", { bubbles: true, composed: true }));
    const hasFocus = field.matches(":focus");
    if (!hasFocus || !document.execCommand("insertText", false, text)) {
      field.value = text;
      field.dispatchEvent(new InputEvent("input", { bubbles: true, composed: true }));
    }
    field.dispatchEvent(new KeyboardEvent("keyup", { bubbles: true, composed: true }));
    field.dispatchEvent(new Event("change", { bubbles: true }));
    return true;
  }

  /** Returns whether the element is still there, and takes clicks. @param {number} id */
  function click(id) {
    const element = reported[id];
    if (!element?.isConnected || element.matches(":disabled")) return false;
    element.focus();
    for (const name of ["pointerdown", "mousedown", "pointerup", "mouseup"]) {
      element.dispatchEvent(new PointerEvent(name, { bubbles: true, composed: true }));
    }
    // A dialog that the click opens would hold up our call.
    setTimeout(() => element.click());
    return true;
  }

  /** @param {number} id */
  function isShown(id) {
    return id in reported && isVisible(reported[id]);
  }

  /** Returns whether the element is still there. @param {number} id */
  function focus(id) {
    reported[id]?.focus();
    return isShown(id);
  }

  return { survey, type, click, isShown, focus };
})();
