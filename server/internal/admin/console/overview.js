// The Overview page: the health of the store and the rules, recent traffic, and the most throttled keys.

/** @import { Overview, Throttled } from "./api.js" */
import { call, pathOf } from "./api.js";
import { Status, card, empty, fill, h, keepFresh, quiet, sentence, table } from "./dom.js";
import { chart, number, percent, sum } from "./figures.js";
import { SteadyRows, keyed, redraw } from "./redraw.js";
import { plural, visible } from "./text.js";
import { ago, duration } from "./times.js";
import { unmatchedCard } from "./unmatched.js";

/** @param {AbortSignal} leaving */
export async function overviewPage(leaving) {
  const status = new Status();
  const top = h("div", "stack");
  const keys = h("div", "");
  const replica = quiet();
  const rows = new SteadyRows(keys, (/** @type {Throttled} */ key) => JSON.stringify([key.domain, key.rule, key.limit, key.key]));
  let reveal = false;
  const refresh = async () => {
    const wasRevealed = reveal;
    /** @type {Overview} */
    const overview = await call("GET", `overview?reveal=${reveal}`);
    // A late answer must not show values that have been hidden since.
    if (reveal !== wasRevealed) return;
    redraw(replica, coverage(overview));
    redraw(top, ...health(overview), overview.unmatched.length > 0 && unmatchedCard(overview.unmatched), ...traffic(overview));
    redraw(keys, throttled(rows.arrange(overview.throttled)));
  };
  const toggle = h("button", { className: "small admin-only" }, "Reveal values");
  toggle.onclick = () => {
    reveal = !reveal;
    rows.release();
    fill(toggle, reveal ? "Hide values" : "Reveal values");
    status.run(refresh);
  };
  keepFresh(leaving, status, refresh);
  return [h("div", "row", h("h1", "", "Overview"), replica), status.element, top, card("Most throttled keys", toggle, keys)];
}

/** @param {Overview} o */
function coverage(o) {
  const all = o.replicas_covered + o.replicas_silent;
  if (o.alone) return `Traffic is for this replica only (${o.replica}). ${sentence(o.alone)}`;
  if (all === 1) return `Traffic is for this replica only (${o.replica})`;
  if (o.replicas_silent) return `Traffic is for ${o.replicas_covered} of ${all} replicas. The rest send no reports.`;
  return `Traffic is for all ${all} replicas`;
}

/** @param {Overview} o */
function storeTile(o) {
  if (o.store === "memory") return tile("Store", "Memory", o.policy_lasts ? "saved to disk" : "lost at restart");
  if (!o.store_up) return tile("Store", "Redis is failing", "answering by on_store_error", true);
  const replicas = plural(Math.max(o.replicas, o.replicas_covered), "replica");
  return tile("Store", "Redis is up", `shared by ${replicas}`);
}

/** @param {Overview} o */
function rulesTile(o) {
  if (!o.rules_tried_at) return tile("Rules", "Waiting", "none have arrived", true);
  if (o.rules_error) return tile("Rules", "Refused", `tried ${ago(o.rules_tried_at)}`, true);
  const link = (/** @type {string} */ text) => h("a", { href: "#/rules" }, text);
  if (o.rules_refusals) return tile("Rules", "Refused", link(`by ${plural(o.rules_refusals, "other replica")}`), true);
  if (o.rules_versions > 1) return tile("Rules", "Differ", link(`${o.rules_versions} versions in force`), true);
  return tile("Rules", "Current", `loaded ${ago(o.rules_tried_at)}`);
}

/**
 * @param {string} name
 * @param {string} figure
 * @param {string | Node} detail
 * @param {boolean} [bad]
 */
const tile = (name, figure, detail, bad) =>
  h("div", "card stack tight", quiet(name), h("div", bad ? "figure denied" : "figure", figure), quiet(detail));

/** @param {Overview} o */
function policyWarning(o) {
  const code = (/** @type {string} */ text) => h("code", "", text);
  if (o.policy_lost) {
    return h("div", "message bad",
      `${o.store === "memory" ? "The policy file" : "Redis"} has lost consumers and groups. `,
      "Those that a replica has cached keep their plans there, and the rest get the default. ",
      "Restore them with ", code("tollgate policy import"), ", or run ", code("tollgate policy accept-loss"), ".");
  }
  return o.store !== "memory" && !o.policy_lasts &&
    h("div", "message bad", "Redis may lose consumers and groups, at a restart or when it is full. Give it ",
      code("appendonly yes"), " and ", code("maxmemory-policy noeviction"), ".");
}

/** @param {Overview} o */
function health(o) {
  const recentSpans = 5;
  const allowed = sum(o.calls.allowed.slice(-recentSpans));
  const denied = sum(o.calls.denied.slice(-recentSpans));
  const seconds = recentSpans * o.span_seconds;
  return [
    o.shadow_mode && h("div", "message warn", "This replica runs with ", h("code", "", "--shadow-mode"),
      ", so it lets every call pass, even one that is over a limit."),
    policyWarning(o),
    o.rules_error &&
      h("div", "message bad", "The latest rules were refused. Any earlier ones stay in force.", h("pre", "", o.rules_error)),
    h("div", "tiles",
      tile("Calls a second", number((allowed + denied) / seconds), `last ${seconds} s`),
      tile("Denied", percent(denied / (allowed + denied || 1)), `last ${seconds} s`),
      storeTile(o),
      rulesTile(o)),
  ];
}

/** @param {Overview} o */
function traffic(o) {
  const span = `last ${duration(o.calls.allowed.length * o.span_seconds)}`;
  if (sum(o.calls.allowed) + sum(o.calls.denied) === 0) {
    return [card("Traffic", span, empty("No calls yet. Send one through Envoy, or with ", h("code", "", "tollgate call"), "."))];
  }
  // They are sorted by name, so that the charts do not move about as their traffic changes.
  const rules = o.rules.sort((a, b) => (a.domain + a.rule).localeCompare(b.domain + b.rule)).map((rule) =>
    keyed(`${rule.domain} ${rule.rule}`,
      h("div", "stack tight", h("h3", "", rule.rule || "(override)", " ", quiet(rule.domain)), chart(rule, o.span_seconds))));
  return [
    card("Traffic", span, chart(o.calls, o.span_seconds, true)),
    card("By rule", "the busiest", rules.length
      ? h("div", "charts", ...rules)
      : empty("These calls matched no limit. ", h("a", { href: "#/try" }, "Try one"), " to see why.")),
  ];
}

/** @param {{key: string, item: Throttled, gone: boolean}[]} rows */
function throttled(rows) {
  if (!rows.length) return empty("Nothing has been denied in the last five minutes.");
  const cells = rows.map(({ item, gone }) => [keyCell(item), item.domain, item.limit, gone ? quiet("few") : number(item.denials)]);
  return table(["Key", "~Domain", "Limit", "Denials"], cells, rows.map(({ key }) => key));
}

/** @param {Throttled} key */
function keyCell(key) {
  if (!key.consumer) return h("code", "", visible(key.key));
  const href = `#/${pathOf("consumers", key.domain, key.consumer)}`;
  return h("a", { className: "code", href }, visible(key.key));
}
