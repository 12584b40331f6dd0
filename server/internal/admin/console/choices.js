// Remembers the chosen domain and the filters from page to page, until the tab closes or the user signs out.

/** @import { Domain } from "./api.js" */

/**
 * Gives a control the value that it last had, and keeps what the user enters in it.
 * @template {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} Control
 * @param {string} name
 * @param {Control} control
 */
export function remembered(name, control) {
  const key = `choice ${name}`;
  const value = sessionStorage.getItem(key);
  // An option may have gone since, as a plan does when it leaves the rules.
  const isOffered = !(control instanceof HTMLSelectElement) || [...control.options].some((option) => option.value === value);
  if (value !== null && isOffered) control.value = value;
  control.addEventListener("input", () => sessionStorage.setItem(key, control.value));
  return control;
}

/** @param {string} name */
export const rememberDomain = (name) => sessionStorage.setItem("domain", name);

/**
 * Returns the domain that the address names, or else the one last chosen, or else the first.
 * @param {Domain[]} domains
 * @param {string} [named]
 * @returns {Domain | undefined}
 */
export function chooseDomain(domains, named) {
  if (named && domains.some(({ name }) => name === named)) rememberDomain(named);
  return domains.find(({ name }) => name === sessionStorage.getItem("domain")) ?? domains[0];
}
