// The History card of a consumer's or a group's page: its calls and its units by the hour or the day, and when it was throttled.

import { ApiError, call } from "./api.js";
import { remembered } from "./choices.js";
import { Status, card, empty, h, quiet, table } from "./dom.js";
import { exact, sum } from "./figures.js";
import { redraw } from "./redraw.js";
import { plural } from "./text.js";

/**
 * The shapes are those of openapi.json.
 * @typedef {Record<string, number>} Figures
 * @typedef {{start: string, allowed: number, denied: number, refused_probes: number,
 *   units: Figures, estimated: Figures, unsettled?: Figures, denied_by: Figures}} Period
 * @typedef {{from: string, to: string, step: string, items: Period[]}} History
 */

// These are in milliseconds.
const HOUR = 3600e3;
const DAY = 24 * HOUR;
const REFRESH_INTERVAL = 10e3;

const THROTTLED_SHOWN = 8;

// Each range gives a time in its first period, from the time now.
/** @type {{name: string, step: string, from: (now: number) => number}[]} */
const ranges = [
  { name: "Today (UTC)", step: "hour", from: (now) => now - (now % DAY) },
  { name: "Last 24 hours", step: "hour", from: (now) => now - 23 * HOUR },
  { name: "Last 7 days", step: "hour", from: (now) => now - 7 * DAY + HOUR },
  { name: "Last 30 days", step: "day", from: (now) => now - 29 * DAY },
  { name: "Last 400 days", step: "day", from: (now) => now - 399 * DAY },
];

const lengthOf = (/** @type {string} */ step) => (step === "day" ? DAY : HOUR);

/**
 * Shows what a consumer or a group has used, on every replica.
 * @param {string} path the consumer's or the group's
 * @param {AbortSignal} [leaving] if given, the card is kept fresh until then. A group's history takes too much reading for that.
 */
export function historyCard(path, leaving) {
  const status = new Status();
  const body = h("div", "stack");
  const picker = h("select", { ariaLabel: "Range of the history" }, ...ranges.map((range) => h("option", {}, range.name)));
  picker.style.width = "auto";
  picker.value = "Last 24 hours";
  remembered("history", picker);

  const refresh = () => status.run(async () => {
    const range = ranges[picker.selectedIndex];
    const from = new Date(range.from(Date.now())).toISOString();
    const query = new URLSearchParams({ from, step: range.step });
    /** @type {History | undefined} */
    const history = await call("GET", `${path}/history?${query}`).catch((error) => {
      if (error instanceof ApiError && error.status === 404) return undefined;
      throw error;
    });
    if (range !== ranges[picker.selectedIndex]) return;
    picker.hidden = !history;
    redraw(body, ...describeHistory(history));
  });
  picker.onchange = refresh;
  if (leaving) {
    const timer = setInterval(() => {
      if (leaving.aborted) clearInterval(timer);
      else if (!document.hidden) refresh();
    }, REFRESH_INTERVAL);
  }
  refresh();
  return card("History", picker, status.element, body);
}

/** @param {History | undefined} history undefined if none is kept */
function describeHistory(history) {
  if (!history) return [quiet("Add ", h("code", "", "history: true"), " to the rule's plan to keep each consumer's usage.")];
  if (history.items.length === 0) return [empty("No usage in this time.")];
  return [callsChart(history), ...metersOf(history).map((meter) => meterChart(history, meter)), throttling(history)];
}

/** @param {History} history */
const metersOf = (history) => [...new Set(history.items.flatMap((period) => Object.keys(period.units)))].sort();

/**
 * @param {Figures} figures
 * @param {string} name may be one that every object inherits, such as "constructor"
 */
const figure = (figures, name) => (Object.hasOwn(figures, name) ? figures[name] : 0);

/**
 * Days are UTC's, so hours are shown in it too.
 * @param {string | number} time
 * @param {string} step
 */
function when(time, step) {
  const text = new Date(time).toISOString();
  return step === "day" ? text.slice(0, 10) : `${text.slice(0, 10)} ${text.slice(11, 16)}`;
}

/** @param {History} history */
function callsChart(history) {
  const total = (/** @type {"allowed" | "denied"} */ kind) =>
    h("b", kind, `${exact(sum(history.items.map((period) => period[kind])))} ${kind}`);
  return bars(history, h("span", "", total("allowed"), " · ", total("denied")), (period) => [period.allowed, period.denied],
    (period) => `${exact(period.allowed)} allowed, ${exact(period.denied)} denied`);
}

/**
 * @param {History} history
 * @param {string} meter
 */
function meterChart(history, meter) {
  const total = (/** @type {"units" | "estimated"} */ kind) =>
    exact(sum(history.items.map((period) => figure(period[kind], meter))));
  const units = total("units");
  const estimated = total("estimated");
  const unsettledIn = (/** @type {Period} */ period) => figure(period.unsettled ?? {}, meter);
  const unsettled = sum(history.items.map(unsettledIn));
  const title = h("span", "",
    h("b", "allowed", `${units} ${meter}`),
    estimated !== units && ` · ${estimated} estimated`,
    unsettled > 0 && " · ",
    unsettled > 0 && h("b", "denied", `${plural(unsettled, "call")} unsettled`));
  return bars(history, title, (period) => [Math.max(figure(period.units, meter), 0), 0],
    (period) => `${exact(figure(period.units, meter))} ${meter}, ${exact(figure(period.estimated, meter))} estimated` +
      (unsettledIn(period) > 0 ? `, ${plural(unsettledIn(period), "call")} unsettled` : ""));
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * Draws a bar for each period, at its position in time.
 * @param {History} history
 * @param {HTMLElement} title
 * @param {(period: Period) => [allowed: number, denied: number]} heights
 * @param {(period: Period) => string} describe
 */
function bars(history, title, heights, describe) {
  const { step, items } = history;
  const positionOf = (/** @type {string} */ time) => (Date.parse(time) - Date.parse(history.from)) / lengthOf(step);
  const peak = Math.max(...items.map((period) => sum(heights(period))));
  // A few denials must show beside a great many calls.
  const share = (/** @type {number} */ n) => (n > 0 ? Math.max(n / peak, 0.025) : 0);
  const bar = (/** @type {Period} */ period) => {
    const x = positionOf(period.start);
    const [allowed, denied] = heights(period).map(share);
    return shape("g", {},
      shape("title", {}, `${when(period.start, step)}: ${describe(period)}`),
      // This lets the whole column show the tooltip, however short the bar is.
      shape("rect", { x, y: -1.05, width: 1, height: 1.05, fill: "transparent" }),
      shape("path", { class: "allowed", d: `M${x + 0.1} 0v${-allowed}h.8v${allowed}z` }),
      shape("path", { class: "denied", d: `M${x + 0.1} ${-allowed}v${-denied}h.8v${denied}z` }));
  };
  const viewBox = `0 -1.05 ${positionOf(history.to)} 1.05`;
  const svg = shape("svg", { class: "chart", viewBox, preserveAspectRatio: "none", "aria-hidden": "true" }, ...items.map(bar));
  const lastStart = Date.parse(history.to) - lengthOf(step);
  return h("div", "stack tight",
    h("div", "row quiet", title, `peak ${exact(peak)} ${step === "day" ? "a day" : "an hour"}`),
    svg,
    h("div", "row quiet", h("span", "", when(history.from, step)), h("span", "", `${when(lastStart, step)} UTC`)));
}

/**
 * Lists the latest periods in which the consumer was turned away.
 * @param {History} history
 */
function throttling(history) {
  const throttled = history.items.filter((period) => period.denied + period.refused_probes > 0).reverse();
  if (throttled.length === 0) return quiet("Not throttled in this time.");
  const causes = (/** @type {Period} */ period) => [
    ...Object.entries(period.denied_by)
      .sort((a, b) => b[1] - a[1])
      .map(([limit, calls], _, all) => (all.length > 1 ? `${limit} (${exact(calls)})` : limit)),
    ...(period.refused_probes ? [`${exact(period.refused_probes)} refused probes`] : []),
  ].join(", ");
  const rows = throttled
    .slice(0, THROTTLED_SHOWN)
    .map((period) => [when(period.start, history.step), causes(period), exact(period.denied)]);
  const more = throttled.length - THROTTLED_SHOWN;
  return h("div", "stack tight",
    table(["Throttled (UTC)", "By", "Denied"], rows),
    more > 0 && quiet(`and ${more} earlier`));
}
