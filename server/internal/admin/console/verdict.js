// Shows the server's verdict on a call or a bucket. The server gets it from a dry run of the real decision,
// so no page works one out from a bucket's numbers.

/** @import { NextCall, Verdict } from "./api.js" */
import { h, quiet, sentence } from "./dom.js";
import { visible } from "./text.js";
import { clockAfter } from "./times.js";

/** @type {Record<Verdict, {label: string, tone: string}>} */
const LOOKS = {
  passes: { label: "passes", tone: "" },
  some_pass: { label: "some calls pass", tone: "warn" },
  held: { label: "held", tone: "warn" },
  would_be_throttled: { label: "would be throttled", tone: "warn" },
  throttled: { label: "throttled", tone: "bad" },
  never: { label: "always denied", tone: "bad" },
};

/**
 * Returns the class that colours a verdict.
 * @param {Verdict} verdict
 */
export const toneOf = (verdict) => LOOKS[verdict].tone;

/** @param {Verdict} verdict */
export const verdictTag = (verdict) => h("span", `tag ${toneOf(verdict)}`, LOOKS[verdict].label);

/**
 * Returns the server's words, with the time of day at which any wait ends.
 * @param {{verdict: Verdict, summary: string, wait_seconds?: number}} answer
 */
export function summaryOf({ verdict, summary, wait_seconds }) {
  // A hold begins only when the call is made, and nobody knows when a place will be free.
  const hasEnd = wait_seconds && !["passes", "held", "never"].includes(verdict) && !summary.includes("until a place");
  return visible(summary) + (hasEnd ? `, until ${clockAfter(wait_seconds)}` : "");
}

/**
 * Names the limit that decides, if one does.
 * @param {NextCall} next
 */
export function causeOf({ limit, holder }) {
  if (!limit) return "";
  const whose = holder === "group" ? "the group's limit" : "the limit";
  return `Decided by ${whose} “${visible(limit)}”.`;
}

/**
 * Says what a call would get, and what each kind of call would if they differ.
 * @param {string} subject
 * @param {NextCall} next
 */
export const verdictMessage = (subject, next) => h("div", `message stack tight ${toneOf(next.verdict)}`,
  h("p", "", h("b", "", `${subject}: `), sentence(next.calls ? LOOKS[next.verdict].label : summaryOf(next)), " ", causeOf(next)),
  ...(next.calls ?? []).map((kind) => h("div", "", h("code", "", visible(kind.call)), " ", quiet(summaryOf(kind)))),
  next.outage && quiet("Redis is away, so this is what this replica does without it."));
