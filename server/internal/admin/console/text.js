// Helpers for wording, and for showing text that callers have sent.

/**
 * Spells out the characters in a caller's text that are invisible, or would reorder what is around them.
 * @param {string} text
 */
export const visible = (text) => text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);

/**
 * @param {number} n
 * @param {string} noun
 */
export const plural = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
