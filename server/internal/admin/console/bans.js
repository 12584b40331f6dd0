// The Bans page, which lists the bans in force and lifts them.

/** @import { Page } from "./api.js" */
import { call, pathOf } from "./api.js";
import { remembered } from "./choices.js";
import { Status, card, details, empty, field, h, keepFresh, wordsOf } from "./dom.js";
import { MASK, formatEntries, parseEntries, unescaped } from "./entries.js";
import { SteadyRows, keyed, redraw } from "./redraw.js";
import { visible } from "./text.js";
import { after } from "./times.js";

/**
 * @typedef {{id: string, domain: string, rule: string, limit: string, entries: {key: string, value: string}[], group?: string,
 *   count: number, since: string, until: string, seconds_left: number}} Ban
 * @typedef {Ban & {still_spent?: boolean, wait_seconds?: number, was_reset?: boolean}} LiftedBan
 */

const SHOWN = 100;

/** @param {AbortSignal} leaving */
export function bansPage(leaving) {
  const status = new Status();
  const list = h("div", "list");
  const placeholder = "An address, an id, or key=value";
  const search = remembered("bans", h("input", { type: "search", spellcheck: false, placeholder }));
  const rows = new SteadyRows(list, (/** @type {Ban} */ ban) => ban.id);
  /** @type {Page<Ban>} */
  let page = { items: [] };
  /**
   * The bans that were lifted here. Each keeps its row, so that no other comes under the pointer.
   * @type {Map<string, {ban: Ban, answer: LiftedBan, at: number}>}
   */
  const lifted = new Map();
  /** @type {{id: string, text: string} | undefined} */
  let failure;
  /** @type {Set<string>} */
  const underWay = new Set();
  // Answers may come out of order, and only that to the latest request is shown.
  let latestRequest = 0;

  const draw = () => {
    const inForce = page.items.filter((ban) => !lifted.has(ban.id));
    const bans = [...inForce, ...[...lifted.values()].map(({ ban }) => ban)];
    const longestFirst = bans.sort((a, b) => Date.parse(b.until) - Date.parse(a.until) || a.id.localeCompare(b.id));
    const shown = rows.arrange(longestFirst);
    redraw(list,
      ...shown.map(({ key, item, gone }) => keyed(key, row(item, gone))),
      !shown.length && empty(unescaped(search.value) ? "No ban matches." : "Nobody is banned."),
      !!page.next && h("p", "quiet", `There are more than these ${SHOWN}. Find one, or run tollgate ban list.`));
  };
  const refresh = async () => {
    const request = ++latestRequest;
    /** @type {Page<Ban>} */
    const answer = await call("GET", `bans?${new URLSearchParams([["limit", String(SHOWN)], ...queryOf(search.value)])}`);
    if (request !== latestRequest) return;
    page = answer;
    for (const ban of page.items) {
      const isBannedAgain = lifted.get(ban.id)?.ban.since !== ban.since;
      if (isBannedAgain) lifted.delete(ban.id);
    }
    draw();
  };
  /**
   * @param {Ban} ban
   * @param {boolean} withReset
   */
  const lift = async (ban, withReset) => {
    if (underWay.has(ban.id)) return;
    underWay.add(ban.id);
    failure = undefined;
    try {
      /** @type {LiftedBan} */
      const answer = await call("DELETE", pathOf("bans", ban.id) + (withReset ? "?reset=true" : ""));
      lifted.set(ban.id, { ban, answer, at: Date.now() });
    } catch (error) {
      failure = { id: ban.id, text: wordsOf(error) };
    }
    underWay.delete(ban.id);
    const hadFocus = list.contains(document.activeElement);
    draw();
    // The Reset button goes once it has worked, and the keyboard must not lose its place with it.
    const hasLostFocus = hadFocus && !list.contains(document.activeElement);
    if (hasLostFocus) document.getElementById(`lift-${ban.id}`)?.focus({ preventScroll: true });
  };
  /**
   * @param {Ban} ban
   * @param {boolean} hasEnded
   */
  const row = (ban, hasEnded) => {
    const lifting = lifted.get(ban.id);
    const isOver = hasEnded || lifting !== undefined;
    return h("div", "stack tight",
      h("div", "row",
        describe(ban, isOver),
        // A button that is only marked as disabled keeps the focus.
        h("button", {
          className: "admin-only",
          id: `lift-${ban.id}`,
          ariaLabel: `Lift the ban on ${whom(ban)}`,
          ariaDisabled: String(isOver),
          onclick: isOver ? null : () => lift(ban, false),
        }, "Lift")),
      h("div", { className: "stack tight", role: "status" },
        lifting && describeLifting(ban, lifting.answer, lifting.at, () => lift(ban, true)),
        failure?.id === ban.id && h("p", "message bad", failure.text)));
  };
  search.oninput = () => {
    lifted.clear();
    rows.release();
    status.run(refresh);
  };
  keepFresh(leaving, status, refresh);
  return [h("h1", "", "Bans"), status.element,
    card("In force", "on all replicas", h("div", "filters", field("Find a ban", search)), list)];
}

/**
 * Looks for entries as the page prints them, and for any other text within a value.
 * @param {string} text
 */
function queryOf(text) {
  if (!text.includes("=")) return unescaped(text) ? [["search", unescaped(text)]] : [];
  // An entry with no value is still being typed, or was copied while it was masked.
  const entries = parseEntries(text).filter(({ value }) => value && value !== MASK);
  return entries.map(({ key, value }) => ["entry", `${key}=${value}`]);
}

/** @param {Ban} ban */
const whom = (ban) => formatEntries(ban.entries);

/**
 * @param {Ban} ban
 * @param {boolean} isOver
 */
const describe = (ban, isOver) => h("div", "stack tight",
  h("h3", "", h("code", "", whom(ban)), " ",
    ban.group !== undefined && h("span", "tag plain", "all its members"), " ",
    ban.count > 1 && h("span", "tag bad", `ban ${ban.count}`)),
  details(visible(ban.domain), visible(ban.limit), isOver ? "no longer in force" : `ends ${after(ban.seconds_left)}`));

/**
 * @param {Ban} ban
 * @param {LiftedBan} answer
 * @param {number} at when the answer came
 * @param {() => void} reset
 */
function describeLifting(ban, answer, at, reset) {
  const done = answer.was_reset ? "The ban is lifted, and the bucket is reset." : "The ban is lifted.";
  if (!answer.still_spent) return h("p", "message", done);
  const room = answer.wait_seconds ? ` It has room again ${after(answer.wait_seconds, at)}.` : "";
  return h("div", "message warn row",
    h("p", "", `${done} The bucket is still spent, so calls are denied and can earn another ban.${room}`),
    !answer.was_reset && h("button", { className: "small", ariaLabel: `Reset the bucket of ${whom(ban)}`, onclick: reset }, "Reset"));
}
