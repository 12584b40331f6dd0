// Helpers for wording, and for showing text that callers have sent.

/**
 * Spells out the characters in a caller's text that are invisible, or would reorder what is around them.
 * A space at either end is one of those.
 * @param {string} text
 */
export const visible = (text) => text.replace(/[\p{C}\p{Zl}\p{Zp}]|^\s|\s$/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);

/**
 * Drops the spaces, wide or of no width, that come along with pasted text.
 * @param {string} text
 */
export const trimmed = (text) => text.replace(/^[\s\u200b]+|[\s\u200b]+$/g, "");

/**
 * @param {number} n
 * @param {string} noun
 */
export const plural = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
