/** @import { Bucket, Limit, Traffic } from "./api.js" */
import { h, quiet } from "./dom.js";

/** @param {number} n */
export const number = (n) => n.toLocaleString("en", { maximumFractionDigits: n >= 10 ? 0 : n >= 1 ? 2 : 3 });

/** @param {number} n */
export const exact = (n) => n.toLocaleString("en", { maximumFractionDigits: 6 });

/** @param {number[]} counts */
export const sum = (counts) => counts.reduce((a, b) => a + b, 0);

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** @param {string} time */
export const ago = (time) => `${duration(Math.max(Date.now() - Date.parse(time), 0) / 1000)} ago`;

/** @param {Limit} limit */
export const rate = (limit) => `${exact(limit.limit)} ${limit.meter ? `${limit.meter} ` : ""}${isInFlight(limit) ? "" : "per "}${limit.period}`;

/** @param {Limit} limit */
const isInFlight = (limit) => limit.period === "in flight";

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
    bars.setAttribute("d", traffic[kind].map((n, i) => `M${i + 0.1} ${kind === "denied" ? -allowed[i] : 0}v${-n}h.8v${n}z`).join(""));
    svg.append(bars);
  }
  const top = spanSeconds === 60 ? `${number(peak)}/min` : `${number(peak / spanSeconds)}/s`;
  return h("div", "stack tight", svg, h("div", "row quiet",
    h("span", "", h("b", "allowed", `${number(sum(allowed))} allowed`), " · ", h("b", "denied", `${number(sum(denied))} denied`)),
    `peak ${top}`));
}

/**
 * Shows how much of a bucket is used.
 * @param {Bucket} bucket
 * @param {HTMLElement} [action]
 */
export function gauge(bucket, action) {
  const share = bucket.burst ? Math.min(bucket.used / bucket.burst, 1) : 1;
  // A bucket refills all the time, but requests come whole.
  const used = bucket.meter || bucket.burst < 1 ? bucket.used : Math.ceil(bucket.used);
  const level = h("div", "");
  level.style.width = `${share * 100}%`;
  let state = bucket.used > 0 ? `all back in ${duration(bucket.reset_seconds)}` : "unused";
  if (bucket.exceeded) state = bucket.refusal ? `refused by ${bucket.refusal}` : `room again in ${duration(bucket.wait_seconds)}`;
  if (isInFlight(bucket)) state = bucket.exceeded ? "no place is free" : `${exact(bucket.remaining)} free`;
  if (bucket.refusal === "ban") state = `banned, with room again in ${duration(bucket.wait_seconds)}`;
  return h("div", "stack tight",
    h("div", "row",
      h("h3", "", bucket.name, " ", quiet(rate(bucket), bucket.holder === "group" && ", shared by the group"), " ",
        bucket.exceeded && h("span", "tag bad", bucket.action === "deny" ? "throttled" : `over: ${bucket.action}`)),
      action),
    h("div", { className: bucket.exceeded ? "fill bad" : "fill", role: "meter", ariaLabel: `${bucket.name} used`, ariaValueNow: (share * 100).toFixed() }, level),
    h("div", "row", quiet(`${number(used)} of ${exact(bucket.burst)} used`), quiet(state)));
}
