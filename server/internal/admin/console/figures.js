// How numbers and limits are worded, and how traffic is drawn.

/** @import { Limit, Traffic } from "./api.js" */
import { h } from "./dom.js";
import { MINUTE } from "./times.js";

// A bucket counts in internal tokens, so a level in the limit's own unit can be out by a millionth.
const NOISE = 1.5e-6;

/**
 * Rounds a count or a rate for reading: the smaller it is, the more decimals it keeps.
 * @param {number} n
 */
export function number(n) {
  let maximumFractionDigits = 3;
  if (n >= 10) maximumFractionDigits = 0;
  else if (n >= 1) maximumFractionDigits = 2;
  return n.toLocaleString("en", { maximumFractionDigits });
}

/**
 * Words an amount of a meter, which may be money: a fraction has two decimals at least.
 * @param {number} n
 * @param {number} [decimals] the most to keep
 */
function amount(n, decimals = 6) {
  const rounded = Number(n.toFixed(decimals));
  return rounded.toLocaleString("en", { minimumFractionDigits: Number.isInteger(rounded) ? 0 : 2, maximumFractionDigits: 6 });
}

/** @param {number} level */
export function withoutNoise(level) {
  const rounded = Number(level.toFixed(3));
  return rounded !== 0 && Math.abs(level - rounded) < NOISE ? rounded : level;
}

/**
 * Words a bucket's level, as in "249.60 of 250". Rounding never makes it read as all or nothing.
 * @param {number} level
 * @param {number} whole
 */
export function partOf(level, whole) {
  const part = withoutNoise(level);
  const decimals = part >= 10 ? 2 : 4;
  const misleads = [0, whole].includes(Number(part.toFixed(decimals)));
  return `${amount(part, misleads ? 6 : decimals)} of ${amount(whole)}`;
}

/**
 * Words a share, which reads 0% or 100% only if it is.
 * @param {number} share
 */
export function percent(share) {
  const hundredths = withoutNoise(share * 100);
  if (hundredths > 0 && hundredths < 1) return "<1%";
  return `${hundredths < 100 ? Math.min(Math.round(hundredths), 99) : Math.round(hundredths)}%`;
}

/** @param {number} n */
export const exact = (n) => n.toLocaleString("en", { maximumFractionDigits: 6 });

/** @param {number[]} counts */
export const sum = (counts) => counts.reduce((a, b) => a + b, 0);

/** @param {Limit} limit */
export function rate(limit) {
  const meter = limit.meter ? `${limit.meter} ` : "";
  const per = isInFlight(limit) ? "" : "per ";
  return `${limit.meter ? amount(limit.limit) : exact(limit.limit)} ${meter}${per}${limit.period}`;
}

/** @param {Limit} limit */
export const isInFlight = (limit) => limit.period === "in flight";

/**
 * Draws allowed calls as bars with denied ones on top, and their totals.
 * @param {Traffic} traffic
 * @param {number} spanSeconds
 * @param {boolean} [tall]
 */
export function chart(traffic, spanSeconds, tall) {
  const { allowed, denied } = traffic;
  const peak = Math.max(...allowed.map((n, i) => n + denied[i]));
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("class", tall ? "chart tall" : "chart");
  svg.setAttribute("viewBox", `0 ${-peak} ${allowed.length} ${peak || 1}`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.ariaHidden = "true";
  for (const kind of /** @type {const} */ (["allowed", "denied"])) {
    const bars = document.createElementNS(svg.namespaceURI, "path");
    bars.setAttribute("class", kind);
    // SVG's y axis points down, so heights are negative.
    const baseOf = (/** @type {number} */ i) => (kind === "denied" ? -allowed[i] : 0);
    bars.setAttribute("d", traffic[kind].map((n, i) => `M${i + 0.1} ${baseOf(i)}v${-n}h.8v${n}z`).join(""));
    svg.append(bars);
  }
  const top = spanSeconds === MINUTE ? `${number(peak)}/min` : `${number(peak / spanSeconds)}/s`;
  return h("div", "stack tight", svg, h("div", "row quiet",
    h("span", "",
      h("b", "allowed", `${number(sum(allowed))} allowed`), " · ",
      h("b", "denied", `${number(sum(denied))} denied`)),
    `peak ${top}`));
}
