// The Live calls page, which streams a sample of one replica's decisions.

/** @import { Charge, TailCall, TailDescriptor, TailEvent } from "./api.js" */
import { ApiError, stream } from "./api.js";
import { Status, details, empty, field, fill, form, h, quiet } from "./dom.js";
import { duration, exact } from "./figures.js";
import { plural, visible } from "./text.js";
import { REASONS } from "./unmatched.js";

const RESULTS = ["allowed", "denied", "unmatched", "delayed", "flagged", "degraded", "shadow", "settled", "invalid", "error"];
const CALLS_KEPT = 100;
const CALLS_A_SECOND = 10;
const RECONNECT_PAUSE_MS = 2000;

/**
 * @param {string | undefined} chosen the result to start with
 * @param {AbortSignal} leaving
 */
export function tailPage(chosen, leaving) {
  const domain = h("input", { name: "domain", spellcheck: false, placeholder: "any" });
  const entry = h("input", { name: "entry", spellcheck: false, autocomplete: "off", placeholder: "key, or key=value" });
  const result = h("select", { name: "result" }, h("option", { value: "" }, "any"),
    ...RESULTS.map((value) => h("option", { value, selected: value === chosen }, value)));
  const pause = h("button", "small", "Pause");
  const toggle = h("button", "small admin-only", "Reveal values");
  const status = new Status();
  const replica = quiet();
  const state = quiet();
  const calls = h("div", "list");
  const none = empty("Calls appear here as they are decided.");
  let paused = false;
  let reveal = false;
  let skipped = 0;
  let filter = new URLSearchParams();
  let watching = new AbortController();

  const show = (/** @type {TailEvent} */ event) => {
    if (event.end) throw new ApiError(0, `the tail has ended: ${event.end}`);
    if (event.replica) {
      fill(replica, `A sample from this replica only (${event.replica})`);
      status.run(async () => {}); // This clears the error of an earlier attempt.
    }
    skipped += event.skipped ?? 0;
    fill(state, skipped ? `Live, with ${plural(skipped, "call")} not shown` : "Live");
    if (event.call) calls.prepend(describeCall(event.call));
    calls.children[CALLS_KEPT]?.remove();
    none.hidden = calls.hasChildNodes();
  };

  // The stream is closed while nobody can see it, so that it costs the server nothing.
  const watch = async () => {
    watching.abort();
    watching = new AbortController();
    const ending = AbortSignal.any([leaving, watching.signal]);
    fill(pause, paused ? "Resume" : "Pause");
    fill(state, paused ? "Paused" : "Connecting");
    while (!paused && !document.hidden && !ending.aborted) {
      try {
        await stream(`tail?${filter}&rate=${CALLS_A_SECOND}&reveal=${reveal}`, ending, show);
      } catch (error) {
        if (ending.aborted) return;
        fill(state, "Not connected");
        await status.run(() => Promise.reject(error));
        // A filter that is refused would only be refused again.
        if (error instanceof ApiError && error.status === 400) return;
      }
      await new Promise((resolve) => setTimeout(resolve, RECONNECT_PAUSE_MS));
    }
  };
  const startAfresh = () => {
    fill(calls);
    none.hidden = false;
    skipped = 0;
    watch();
  };
  const apply = async () => {
    const filledIn = [domain, entry, result].filter(({ value }) => value.trim());
    filter = new URLSearchParams(filledIn.map(({ name, value }) => [name, value.trim()]));
    paused = false;
    startAfresh();
  };
  result.onchange = apply;
  pause.onclick = () => {
    paused = !paused;
    watch();
  };
  toggle.onclick = () => {
    reveal = !reveal;
    fill(toggle, reveal ? "Hide values" : "Reveal values");
    startAfresh();
  };
  document.addEventListener("visibilitychange", watch, { signal: leaving });
  apply();
  return [
    h("div", "row", h("h1", "", "Live calls"), replica),
    h("div", "card", form(apply, h("div", "filters",
      field("Domain", domain),
      field("Entry", entry),
      field("Result", result),
      h("button", "primary", "Filter")))),
    status.element,
    h("section", "card stack", h("div", "row", state, h("div", "row", pause, toggle)), none, calls),
  ];
}

/** @param {string} result */
function classOfResult(result) {
  if (["denied", "invalid", "error"].includes(result)) return "tag bad";
  return result === "allowed" ? "tag" : "tag plain";
}

/** @param {TailCall} call */
const describeCall = (call) => h("div", "call",
  h("div", "",
    h("span", classOfResult(call.result), call.result), " ",
    quiet(new Date(call.time).toLocaleTimeString("en-GB"), " ", visible(call.domain),
      call.held_seconds !== undefined && `, held for ${Math.round(call.held_seconds * 1000)} ms`)),
  h("div", "stack tight",
    call.error && h("p", "denied", visible(call.error)),
    ...call.descriptors.map((descriptor) => describeDescriptor(descriptor, !call.error)),
    call.shortened && quiet("and more")));

/**
 * @param {TailDescriptor} d
 * @param {boolean} decided
 */
const describeDescriptor = (d, decided) => h("div", "",
  h("code", "", visible(d.entries.map(({ key, value }) => `${key}=${value ?? "••••••"}`).join(","))), " ",
  d.unmatched
    ? h("span", "tag bad", `no rule: ${REASONS[d.unmatched] ?? d.unmatched}`)
    : details(
      d.rule && `rule ${visible(d.rule)}`,
      d.plan && `plan ${d.plan}`,
      d.not_asked ? "limits not asked during a ban" : decided && !d.limits && "no limit"),
  ...(d.limits ?? []).map(describeCharge));

/** @param {Charge} c */
const describeCharge = (c) => h("div", c.result === "denied" ? "quiet denied" : "quiet",
  `${visible(c.name)}: ${c.result.replaceAll("_", " ")}`, c.reason && ` by ${c.reason}`,
  `, price ${exact(c.price)}`, c.meter && ` ${visible(c.meter)}`, `, ${exact(c.remaining)} of ${exact(c.burst)} left`,
  c.wait_seconds !== undefined && `, room in ${duration(c.wait_seconds)}`);
