// Writes a descriptor's entries as key=value,key=value, and reads that form back. So whatever one page prints can be
// pasted into a search on another.

import { trimmed, visible } from "./text.js";

/** @typedef {{key: string, value?: string}} Entry */

/** This stands for a value that is not revealed. */
export const MASK = "••••••";

/** @param {Entry[]} entries */
export const formatEntries = (entries) => entries.map(({ key, value }) => `${escaped(key)}=${escaped(value ?? MASK)}`).join(",");

/** @param {string} text */
function escaped(text) {
  // A backslash is spelled out only where it could be read as the start of an escape.
  const unambiguous = text.replace(/\\(?=,|u\{|$)/g, "\\u{5c}");
  return visible(unambiguous).replaceAll(",", "\\,");
}

/**
 * Reads entries, without the spaces around them. One with no = has no value.
 * @param {string} text
 * @returns {Entry[]}
 */
export const parseEntries = (text) => text.split(/(?<!\\),/).filter(trimmed).map((entry) => {
  const split = entry.indexOf("=");
  if (split < 0) return { key: unescaped(entry) };
  return { key: unescaped(entry.slice(0, split)), value: unescaped(entry.slice(split + 1)) };
});

/**
 * Reads one key, value or id as the pages print it.
 * @param {string} text
 */
export const unescaped = (text) => trimmed(text).replace(/\\,|\\u\{(10[0-9a-f]{4}|[0-9a-f]{1,5})\}/g,
  (_, code) => (code ? String.fromCodePoint(parseInt(code, 16)) : ","));
