// The helpers from which every page is built. The console has no framework, and never turns text into HTML.

import { keyed } from "./redraw.js";
import { trimmed } from "./text.js";

/** @typedef {Node | string | false | undefined} Child false and undefined are left out, so a child can be conditional */

const REFRESH_INTERVAL_MS = 2000;

/**
 * Makes an element. Strings become text nodes, so nothing is ever read as HTML.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Partial<HTMLElementTagNameMap[Tag]>} properties or just the class
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  fill(element, ...children);
  return element;
}

/**
 * Replaces an element's children. Focus stays on the control with the same id.
 * What changes by itself, while the user may be clicking or selecting, needs redraw instead.
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement?.id;
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

/**
 * @param {string} title
 * @param {Child} aside
 * @param {Child[]} children
 */
export const card = (title, aside, ...children) => keyed(title,
  h("section", "card stack", h("div", "row", h("h2", "", title), typeof aside === "string" ? quiet(aside) : aside), ...children));

/** @param {Child[]} children */
export const quiet = (...children) => h("span", "quiet", ...children);

/**
 * Joins short remarks into one quiet line, and leaves out those that do not apply.
 * @param {(string | false | undefined)[]} remarks
 */
export const details = (...remarks) => quiet(remarks.filter(Boolean).join(" · "));

/** @param {Child[]} children */
export const empty = (...children) => h("p", "empty", ...children);

/**
 * @param {string} name
 * @param {HTMLElement} control
 * @param {Child} [hint]
 */
export const field = (name, control, hint) => h("label", "", name, control, hint && quiet(hint));

/**
 * An input, and a way to read it. Text that is left alone comes back whole, even the line breaks which an
 * input drops. Text that the user has entered is trimmed.
 * @param {Partial<HTMLInputElement>} properties
 * @param {string} text
 * @returns {[HTMLInputElement, () => string]}
 */
export function textInput(properties, text) {
  const input = h("input", { ...properties, value: text });
  const shown = input.value;
  return [input, () => (input.value === shown ? text : trimmed(input.value))];
}

/**
 * @param {string[]} headings those that start with ~ are left out on a narrow screen
 * @param {Child[][]} rows
 * @param {string[]} [keys] what each row shows, in a table that is redrawn
 */
export function table(headings, rows, keys = []) {
  const classOf = (/** @type {number} */ i) => (headings[i].startsWith("~") ? "wide-only" : "");
  const row = (/** @type {Child[]} */ cells) => h("tr", "", ...cells.map((cell, i) => h("td", classOf(i), cell)));
  return h("table", "",
    h("thead", "", h("tr", "", ...headings.map((text, i) => h("th", classOf(i), text.replace("~", ""))))),
    h("tbody", "", ...rows.map((cells, i) => keyed(keys[i] ?? "", row(cells)))));
}

/** @typedef {string | {warning: string} | void} Report a warning says that the work was done, with a catch */

/**
 * The outcome of the user's last action. It is the only one on show, so an old success never stands beside a new error.
 * @type {Outcome | undefined}
 */
let lastOutcome;

/** An element that says why a part of a page cannot be read, which screen readers announce. */
export class Status {
  element = h("p", { className: "message", role: "status" });

  /**
   * Runs work, and shows what it returns or why it failed.
   * @param {() => Promise<Report>} work
   */
  async run(work) {
    try {
      const report = (await work()) ?? "";
      if (typeof report === "string") this.show(report);
      else this.show(report.warning, "warn");
    } catch (error) {
      this.show(wordsOf(error), "bad");
    }
  }

  /**
   * @param {string} text
   * @param {"warn" | "bad"} [tone]
   */
  show(text, tone) {
    this.element.className = `message ${tone ?? ""}`;
    // Setting the same text again could have it announced again at each refresh.
    if (this.element.textContent === text) return;
    if (tone === "bad") lastOutcome?.dropSuccess();
    this.element.textContent = text;
  }
}

/** An element that shows the outcome of something that the user did. */
export class Outcome extends Status {
  #isBusy = false;

  /**
   * Does nothing while earlier work is under way, so a double click acts once.
   * @param {() => Promise<Report>} work
   */
  async run(work) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    lastOutcome?.show("");
    lastOutcome = this;
    await super.run(work);
    this.#isBusy = false;
  }

  dropSuccess() {
    if (!this.element.classList.contains("bad")) this.show("");
  }
}

/** @param {unknown} error */
export const wordsOf = (error) => sentence(error instanceof Error ? error.message : String(error));

/** @param {string} text */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");

/**
 * @param {() => Promise<Report>} submit
 * @param {Child[]} children
 */
export const form = (submit, ...children) => formWith(new Outcome(), submit, ...children);

/**
 * A form whose outcome can outlast it.
 * @param {Outcome} outcome
 * @param {() => Promise<Report>} submit
 * @param {Child[]} children
 */
export function formWith(outcome, submit, ...children) {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    outcome.run(submit);
  };
  // "Saved" is no longer true of a form that has been edited since.
  const oninput = () => lastOutcome?.dropSuccess();
  return h("form", { className: "stack", onsubmit, oninput }, ...children, outcome.element);
}

/**
 * Refreshes a page now and every two seconds, until the user leaves it.
 * @param {AbortSignal} leaving
 * @param {Status} status
 * @param {() => Promise<void>} refresh
 */
export async function keepFresh(leaving, status, refresh) {
  while (!leaving.aborted) {
    if (!document.hidden) await status.run(refresh);
    await new Promise((resolve) => setTimeout(resolve, REFRESH_INTERVAL_MS));
  }
}
