// Keeps a page up to date without getting in the way of someone who is using it.

/** @import { Child } from "./dom.js" */

// Rows that are held in place pile up as others come and go, so beyond this many the list starts afresh.
const MAX_STEADY_ROWS = 300;

/**
 * Names what an element shows, so that redraw never reuses it for something else.
 * @template {HTMLElement} T
 * @param {string} key
 * @param {T} element
 */
export function keyed(key, element) {
  element.dataset.key = key;
  return element;
}

/**
 * Makes an element's children look like the given ones, and changes only what differs. The nodes that stay keep
 * their focus, their selected text and a click that has begun. The children must be newly made, and of their
 * properties only attributes and onclick are carried over.
 * @param {Element} element
 * @param {Child[]} children
 */
export function redraw(element, ...children) {
  const wanted = document.createElement("div");
  wanted.append(...children.filter((child) => child !== false && child !== undefined));
  const focused = document.activeElement;
  patchChildren(element, wanted);
  // A node loses the focus when it moves among its siblings.
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/**
 * Nodes of one identity can stand in for each other. A link is never reused for another address.
 * @param {Node} node
 */
function identityOf(node) {
  if (!(node instanceof Element)) return node.nodeName;
  const name = node.getAttribute("data-key") ?? node.getAttribute("class");
  return JSON.stringify([node.nodeName, name, node.getAttribute("href")]);
}

/**
 * @param {Element} element
 * @param {Element} wanted
 */
function patchChildren(element, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const unused = new Map();
  for (const node of element.childNodes) {
    const alike = unused.get(identityOf(node)) ?? [];
    alike.push(node);
    unused.set(identityOf(node), alike);
  }
  const nodes = [...wanted.childNodes].map((model) => {
    const node = unused.get(identityOf(model))?.shift();
    if (node instanceof Text && model instanceof Text) patchText(node, model.data);
    if (node instanceof Element && model instanceof Element) patchElement(node, model);
    return node ?? model;
  });
  // These go first, so that the nodes after them need not move.
  for (const node of [...unused.values()].flat()) node.remove();
  nodes.forEach((node, i) => {
    const present = element.childNodes[i] ?? null;
    if (node !== present) element.insertBefore(node, present);
  });
}

/**
 * @param {Element} element
 * @param {Element} wanted
 */
function patchElement(element, wanted) {
  for (const name of element.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) element.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (element.getAttribute(name) === value) continue;
    // The content security policy refuses a style that is set as an attribute.
    if (name === "style" && element instanceof HTMLElement) element.style.cssText = value;
    else element.setAttribute(name, value);
  }
  if (element instanceof HTMLElement && wanted instanceof HTMLElement) element.onclick = wanted.onclick;
  patchChildren(element, wanted);
}

/**
 * Replaces only the part that differs, so that a selection in the rest stays.
 * @param {Text} node
 * @param {string} text
 */
function patchText(node, text) {
  const old = node.data;
  if (old === text) return;
  const shorter = Math.min(old.length, text.length);
  let head = 0;
  while (head < shorter && old[head] === text[head]) head++;
  let tail = 0;
  while (head + tail < shorter && old.at(-1 - tail) === text.at(-1 - tail)) tail++;
  node.replaceData(head, old.length - head - tail, text.slice(head, text.length - tail));
}

/**
 * Holds a list's rows in their places while the pointer or the keyboard is in it. Meanwhile a row that
 * has gone stays and is marked, and new rows join at the end.
 * @template T
 */
export class SteadyRows {
  /** @type {{key: string, item: T, gone: boolean}[]} */
  #rows = [];

  /**
   * @param {Element} element
   * @param {(item: T) => string} nameOf
   */
  constructor(element, nameOf) {
    this.element = element;
    this.nameOf = nameOf;
  }

  /** Forgets the places, for when the user has asked for a different list. */
  release() {
    this.#rows = [];
  }

  /** @param {T[]} items the latest, in their proper order */
  arrange(items) {
    const names = items.map(this.nameOf);
    const latest = items.map((item, i) => {
      // Masked values can give several rows one name.
      const namesakes = names.slice(0, i).filter((name) => name === names[i]).length;
      return { key: `${namesakes} ${names[i]}`, item, gone: false };
    });
    const held = this.#rows.map((row) => latest.find(({ key }) => key === row.key) ?? { ...row, gone: true });
    const steady = [...held, ...latest.filter((row) => !held.includes(row))];
    const isInUse = this.element.matches(":hover, :has(:focus-visible)");
    this.#rows = isInUse && steady.length <= MAX_STEADY_ROWS ? steady : latest;
    return this.#rows;
  }
}

/**
 * Drops the second click of a double click if the first has brought another control under the pointer.
 * It also drops one that would submit a form again, and wipe out what the first was told.
 */
export function guardDoubleClicks() {
  /** @type {Element | null} */
  let firstClicked = null;
  addEventListener("click", (event) => {
    const control = event.target instanceof Element ? event.target.closest("a, button") : null;
    if (event.detail <= 1) {
      firstClicked = control;
      return;
    }
    const isAnother = control !== null && control !== firstClicked;
    if (isAnother || control?.matches("form button:not([type=button])")) {
      event.preventDefault();
      event.stopPropagation();
    }
  }, { capture: true });
}
