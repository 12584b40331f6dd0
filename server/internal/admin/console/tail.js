// The Live calls page, which streams a sample of one replica's decisions.

/** @import { Charge, TailCall, TailDescriptor, TailEvent } from "./api.js" */
import { ApiError, stream } from "./api.js";
import { remembered } from "./choices.js";
import { Status, details, empty, field, fill, form, h, quiet } from "./dom.js";
import { MASK, formatEntries, parseEntries } from "./entries.js";
import { exact, partOf } from "./figures.js";
import { redraw } from "./redraw.js";
import { plural, trimmed, visible } from "./text.js";
import { after } from "./times.js";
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
  const entry = h("input", { name: "entry", spellcheck: false, autocomplete: "off", placeholder: "key, or key=value,key=value" });
  const result = h("select", { name: "result" }, h("option", { value: "" }, "any"),
    ...RESULTS.map((value) => h("option", { value, selected: value === chosen }, value)));
  // A link to one result is to all such calls, which an earlier filter could hide.
  if (!chosen) {
    for (const control of [domain, entry, result]) remembered(`tail ${control.name}`, control);
  }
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
      redraw(replica, `A sample from this replica only (${event.replica})`);
      status.run(async () => {}); // This clears the error of an earlier attempt.
    }
    skipped += event.skipped ?? 0;
    // New calls would push away the text that the user is selecting.
    const isHeld = isSelectingIn(calls);
    if (event.call && isHeld) skipped++;
    if (event.call && !isHeld) calls.prepend(describeCall(event.call));
    redraw(state, isHeld ? "Held while text is selected" : "Live", skipped > 0 && `, with ${plural(skipped, "call")} not shown`);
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
    const wanted = [
      ["domain", trimmed(domain.value)],
      ["result", result.value],
      // A value that was copied while it was masked stands for any.
      ...parseEntries(entry.value).map(({ key, value = MASK }) => ["entry", value === MASK ? key : `${key}=${value}`]),
    ];
    filter = new URLSearchParams(wanted.filter(([, value]) => value));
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

/** @param {Element} element */
function isSelectingIn(element) {
  const selection = getSelection();
  const hasSelection = selection !== null && !selection.isCollapsed && element.contains(selection.anchorNode);
  return hasSelection || element.matches(":active");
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
    ...call.descriptors.map((descriptor) => describeDescriptor(descriptor, call)),
    call.shortened && quiet("and more")));

/**
 * @param {TailDescriptor} d
 * @param {TailCall} call
 */
const describeDescriptor = (d, call) => h("div", "",
  h("code", "", formatEntries(d.entries)), " ",
  d.unmatched
    ? h("span", "tag bad", `no rule: ${REASONS[d.unmatched] ?? d.unmatched}`)
    : details(
      d.rule && `rule ${visible(d.rule)}`,
      d.plan && `plan ${d.plan}`,
      d.not_asked ? "limits not asked during a ban" : !call.error && !d.limits && "no limit"),
  ...(d.limits ?? []).map((charge) => describeCharge(charge, call)));

/**
 * @param {Charge} c
 * @param {TailCall} call
 */
const describeCharge = (c, call) => h("div", c.result === "denied" ? "quiet denied" : "quiet",
  `${visible(c.name)}: ${c.result.replaceAll("_", " ")}`, c.reason && ` by ${c.reason}`,
  `, price ${exact(c.price)}`, c.meter && ` ${visible(c.meter)}`, `, ${partOf(c.remaining, c.burst)} left`,
  c.wait_seconds !== undefined && `, room ${after(c.wait_seconds, Date.parse(call.time))}`);
